//! Searches several indexes as one, as for the partitions of a table.
//!
//! They share one ball, round the k nearest rows of all, and one allowance. Each has its own calibration, so what is added up is
//! their *loads*: the shares of their thresholds that their Λ take. The parts with the highest scan, until the sum is 1.

use super::interface::{Answer, IndexView, Neighbour, Store, Superseded};
use super::least::Least;
use super::states::Search;

/// Its request says how many parts there are.
pub struct Part<'a, S> {
    pub search: Search,
    pub view: IndexView<'a>,
    pub store: S,
}

struct Union<'p, 'a, S> {
    parts: &'p mut [Part<'a, S>],
    nearest: Least<Neighbour>,
    loads: Vec<f32>,
}

/// Each answer has its part's rows among the `k` nearest, and any that are tied with those. `known` are the distances of rows
/// that were found elsewhere.
pub fn search_union<S: Store>(parts: &mut [Part<S>], k: usize, known: &[f64]) -> Result<Vec<Answer>, Superseded> {
    let (count, loads) = (parts.len(), vec![0.0; parts.len()]);
    if parts.iter().any(|part| part.search.is_covered()) {
        parts.iter_mut().for_each(|part| part.search.vouch(part.view));
    }
    let mut union = Union { parts, nearest: Least::new(k), loads };
    union.admit(known.iter().copied());
    let mut order: Vec<usize> = (0..count).collect();
    let remoteness = |part: usize| union.parts[part].search.remoteness(union.parts[part].view);
    order.sort_by(|&a, &b| remoteness(a).total_cmp(&remoteness(b)));
    for &part in &order {
        // Each level is more than this, so no part stops before the sum allows it.
        union.parts[part].search.share = (count as f32).recip();
        union.advance(part)?;
    }
    while let Some(level) = union.next_level() {
        order.iter().try_for_each(|&part| union.bring_under(part, level))?;
    }

    // Each part now stops in its own way, which may take it through drifted clusters, or all that the ball reaches.
    let spare = (1.0 - union.total()) / count as f32;
    let shares: Vec<f32> = union.loads.iter().map(|load| load + spare).collect();
    for &part in &order {
        union.parts[part].search.share = shares[part];
        while union.advance(part)? {}
    }
    let answer = |Part { search, view, store }: &mut Part<S>| {
        let mut answer = search.answer(*view, store)?;
        answer.report.share = Some(search.share.into());
        Ok(answer)
    };
    union.parts.iter_mut().map(answer).collect()
}

impl<S: Store> Union<'_, '_, S> {
    fn admit(&mut self, distances: impl Iterator<Item = f64>) {
        let before = self.nearest.greatest();
        distances.for_each(|distance| self.nearest.offer(Neighbour { distance, tid: 0 }));
        if let Some(last) = self.nearest.greatest().filter(|last| Some(*last) != before && !last.distance.is_nan()) {
            self.parts.iter_mut().for_each(|part| part.search.pool.narrow(last.distance));
        }
    }

    /// Scans one of a part's clusters. Returns false if the part has stopped instead.
    fn advance(&mut self, part: usize) -> Result<bool, Superseded> {
        let Part { search, view, store } = &mut self.parts[part];
        let scanned = search.step(*view, store)?;
        let found: Vec<f64> = search.pool.take_new_distances().collect();
        self.admit(found.into_iter());
        Ok(scanned.is_some())
    }

    fn total(&self) -> f32 {
        self.loads.iter().sum()
    }

    fn measure(&mut self, part: usize) -> f32 {
        let Part { search, view, .. } = &mut self.parts[part];
        self.loads[part] = search.load(*view);
        self.loads[part]
    }

    /// The load under which the next round brings each part. `None` once the sum allows a stop. In a round a part scans
    /// several clusters in a row, so that it fetches ahead to some purpose, and the others need no λ for each ball on the way.
    fn next_level(&mut self) -> Option<f32> {
        /// A round lowers the highest load by at most this factor.
        const MAX_FALL: f32 = 4.0;
        let highest = (0..self.parts.len()).map(|part| self.measure(part)).fold(0.0, f32::max);
        (self.total() > 1.0).then(|| highest / self.total().min(MAX_FALL))
    }

    fn bring_under(&mut self, part: usize, level: f32) -> Result<(), Superseded> {
        while self.measure(part) >= level && self.total() > 1.0 {
            self.advance(part)?;
        }
        Ok(())
    }
}
