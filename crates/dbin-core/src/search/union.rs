//! Searches several indexes as one, as for the partitions of a table.
//!
//! They share one ball, round the k nearest rows of all, and one allowance. Each has its own calibration, so what is added up is
//! their *loads*: the shares of their thresholds that their Λ take. The part with the highest scans, until the sum is 1.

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
        // The highest load is more than this, so no part stops before the sum allows it.
        union.parts[part].search.share = (count as f32).recip();
        union.step(part)?;
    }
    while union.loads.iter().sum::<f32>() > 1.0 {
        let highest = (0..count).max_by(|&a, &b| union.loads[a].total_cmp(&union.loads[b]));
        union.step(highest.expect("there is a load"))?;
    }

    // Each part now stops in its own way, which may take it through drifted clusters, or all that the ball reaches.
    let spare = (1.0 - union.loads.iter().sum::<f32>()) / count as f32;
    let shares: Vec<f32> = union.loads.iter().map(|load| load + spare).collect();
    for &part in &order {
        union.parts[part].search.share = shares[part];
        while union.advance(part)?.is_some() {}
    }
    let answer = |Part { search, view, store }: &mut Part<S>| {
        let mut answer = search.answer(*view, store)?;
        answer.report.share = Some(search.share.into());
        Ok(answer)
    };
    union.parts.iter_mut().map(answer).collect()
}

impl<S: Store> Union<'_, '_, S> {
    /// Returns whether the ball has become smaller.
    fn admit(&mut self, distances: impl Iterator<Item = f64>) -> bool {
        let before = self.nearest.greatest();
        distances.for_each(|distance| self.nearest.offer(Neighbour { distance, tid: 0 }));
        let last = self.nearest.greatest().filter(|last| Some(*last) != before && !last.distance.is_nan());
        last.inspect(|last| self.parts.iter_mut().for_each(|part| part.search.pool.narrow(last.distance))).is_some()
    }

    /// Scans one of a part's clusters, and says whether the ball has become smaller. `None` if the part has stopped instead.
    fn advance(&mut self, part: usize) -> Result<Option<bool>, Superseded> {
        let Part { search, view, store } = &mut self.parts[part];
        let scanned = search.step(*view, store)?;
        let found: Vec<f64> = search.pool.take_new_distances().collect();
        let is_smaller = self.admit(found.into_iter());
        Ok(scanned.map(|_| is_smaller))
    }

    fn step(&mut self, part: usize) -> Result<(), Superseded> {
        let changed = if self.advance(part)? == Some(true) { 0..self.parts.len() } else { part..part + 1 };
        for (load, Part { search, view, .. }) in self.loads[changed.clone()].iter_mut().zip(&mut self.parts[changed]) {
            *load = search.load(*view);
        }
        Ok(())
    }
}
