//! Finds the strictness with which a calibration holds for clusters that it has not seen, by replaying some of their rows.
//!
//! Those rows' neighbours are looked for in ever more clusters, nearest first, so the work follows the repair and not the table.

use crate::calibration::Calibration;
use crate::calibration::levels::{MARGIN, last_within};
use crate::encoder::Encoder;
use crate::format::calibration::{Curve, threshold_at};
use crate::index_stats::IndexStats;
use crate::prepared::PreparedModel;
use crate::rows::row_of;
use crate::statistics::wilson_upper;
use crate::training::{GroundTruth, replay_under};
use crate::workers::Workers;

/// The first round reads so many of the clusters nearest each query, and each further one twice as many.
const FIRST_RANKS: usize = 16;
/// A round that finds less than this share of the neighbours, at the largest k, is the last.
const LAST_SHARE: f64 = 0.01;
const KS: [usize; 3] = [1, 10, 100];
/// At these, the thresholds of the two samples are compared. Those that the queries are too few to show are extrapolated.
const ALLOWANCES: [f32; 5] = [0.2, 0.1, 0.05, 0.01, 0.003];

pub struct Check<'a> {
    prepared: &'a PreparedModel,
    workers: &'a Workers,
    /// Is to be shown the rows of each round's clusters.
    pub encoder: Encoder<'a>,
    /// By cluster: its best rank for any query, and whether it is in the round at hand.
    ranks: Vec<usize>,
    is_in_round: Vec<bool>,
    /// The ranks below this have had their round.
    done: usize,
}

impl<'a> Check<'a> {
    /// So many queries show a share of misses of 0.05 within a factor of 2.
    pub const QUERIES: usize = 400;

    pub fn new(prepared: &'a PreparedModel, truth: GroundTruth, workers: &'a Workers) -> Self {
        let mut ranks = vec![usize::MAX; prepared.model.mixture.clusters()];
        for query in 0..truth.queries().nrows() {
            workers.host.check_interrupts();
            let squared = prepared.squared_distances_to_centroids(row_of(truth.queries(), query));
            let mut order: Vec<usize> = (0..squared.len()).collect();
            order.sort_unstable_by_key(|&cluster| squared[cluster].to_bits());
            order.into_iter().enumerate().for_each(|(rank, cluster)| ranks[cluster] = ranks[cluster].min(rank));
        }
        let encoder = Encoder::with(prepared, Some(truth), workers);
        Self { prepared, workers, encoder, ranks, is_in_round: Vec::new(), done: 0 }
    }

    /// The clusters whose rows are wanted next.
    pub fn next_round(&mut self) -> Option<Vec<usize>> {
        if self.done > 0
            && self.encoder.truth().share_in(KS[KS.len() - 1], &self.is_in_round, self.workers) < LAST_SHARE
        {
            return None;
        }
        let next = self.ranks.iter().copied().filter(|rank| (self.done..self.ranks.len()).contains(rank)).min()?;
        let round = self.done..(2 * next).max(FIRST_RANKS);
        self.is_in_round = self.ranks.iter().map(|rank| round.contains(rank)).collect();
        self.done = round.end;
        Some((0..self.ranks.len()).filter(|&cluster| self.is_in_round[cluster]).collect())
    }

    /// The strictness, which is at least 1, and infinite if none will do or the queries are too few to tell.
    pub fn finish(mut self, calibration: &Calibration, stats: &IndexStats) -> f32 {
        let truth = self.encoder.truth();
        if truth.queries().is_empty() {
            return f32::INFINITY;
        }
        let (levels, searches) = replay_under(calibration, &KS, self.prepared, stats, truth, self.workers);
        let curves = levels
            .iter()
            .flat_map(|(own, found)| [(&own.miss_rate, &found.miss_rate), (&own.recall_loss, &found.recall_loss)]);
        let all = curves.flat_map(|(own, found)| ratios(own, found, searches));
        all.reduce(f32::max).map_or(f32::INFINITY, |ratio| ratio.max(1.0))
    }

    /// The same where the model is not the index's yet, and the encoder has been shown all the rows, without their clusters.
    pub fn finish_ahead(mut self, calibration: &Calibration) -> f32 {
        /// On the way the model is part old and part new, and neither end shows how its borders fare.
        const ON_THE_WAY: f32 = 1.5;
        let stats = self.encoder.take_stats();
        ON_THE_WAY * self.finish(calibration, &stats)
    }
}

/// For each allowance that can be judged: the calibration's `own` threshold, over the one that so many `searches` have `found`.
fn ratios(own: &Curve, found: &Curve, searches: f64) -> Vec<f32> {
    /// A threshold falls about as its allowance to this power.
    const POWER: f32 = 1.25;
    let (mut ratios, mut last) = (Vec::new(), None);
    for allowance in ALLOWANCES {
        // A sample without a miss must come out well under an allowance to say anything of it.
        if 2.0 * wilson_upper(0.0, searches, MARGIN) <= f64::from(allowance) {
            last = Some((allowance, last_within(found, allowance).map_or(0.0, threshold_at)));
        }
        if let (Some((shown, threshold)), Some(own)) = (last, last_within(own, allowance)) {
            ratios.push(threshold_at(own) / (threshold * (allowance / shown).powf(POWER)));
        }
    }
    ratios
}

#[cfg(test)]
mod tests {
    use super::*;

    fn strictness(own: impl Fn(f32) -> f32, found: impl Fn(f32) -> f32) -> f32 {
        let curve =
            |misses: &dyn Fn(f32) -> f32| std::array::from_fn(|point| misses(threshold_at(point as f32)).min(1.0));
        ratios(&curve(&own), &curve(&found), 400.0).into_iter().fold(0.0, f32::max)
    }

    #[test]
    fn the_strictness_serves_allowances_that_the_sample_is_too_small_to_show() {
        let usual = |threshold: f32| threshold.powf(0.8);
        assert!((strictness(usual, |threshold| usual(3.0 * threshold)) - 3.0).abs() < 0.05);
        // Where clusters were far apart, any threshold did.
        assert!(usual(512.0 / strictness(|_| 0.001, usual)) < 0.0031);
        assert!(strictness(usual, |_| 0.1).is_infinite());
    }
}
