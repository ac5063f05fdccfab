//! Expectation-maximisation on batches of points: repeated on the first batch, then stepwise on later ones
//! (Cappé and Moulines, JRSS B 2009), so that only the sufficient statistics outlive a batch.

use ndarray::Array2;

use super::Batch;
use super::moments::{Moments, mixture_of};
use crate::lanes::squared_gap;
use crate::mixture::{BayesRule, Covariance, Mixture, nearest, row_of};
use crate::space::narrow;
use crate::workers::Workers;

/// The model has stopped moving when a round shifts the means, in mean square, by this share of the clusters'
/// own variance.
const SETTLED: f64 = 2e-4;

/// Means keep moving the same way for many rounds, so each step is lengthened by this share, which about halves the
/// rounds needed (Salakhutdinov and Roweis, ICML 2003).
const OVERSHOOT: f32 = 0.8;

pub struct Em<'a> {
    clusters: Vec<Moments>,
    /// Whether the Bayes rule gave each cluster a point in the rounds that its statistics cover.
    used: Vec<bool>,
    means: Array2<f32>,
    covariance: Covariance,
    workers: &'a Workers,
}

impl<'a> Em<'a> {
    /// Runs up to `rounds` rounds on `batch`, first under the shared covariance and then under the one asked for.
    pub fn start(
        batch: &Batch,
        means: Array2<f32>,
        covariance: Covariance,
        rounds: usize,
        workers: &'a Workers,
    ) -> Self {
        let clusters = vec![Moments::new(means.ncols(), covariance); means.nrows()];
        let mut em =
            Self { used: vec![false; clusters.len()], clusters, means, covariance: Covariance::Shared, workers };
        em.settle(batch, rounds);
        if covariance != Covariance::Shared {
            em.covariance = covariance;
            em.settle(batch, rounds);
        }
        em
    }

    fn settle(&mut self, batch: &Batch, rounds: usize) {
        for round in 1..=rounds {
            let goes_on = round < rounds && self.covariance == Covariance::Shared;
            let still = self.step(batch, 0.0, if goes_on { OVERSHOOT } else { 0.0 });
            let revived = goes_on && self.revive(batch);
            if still && !revived {
                break;
            }
        }
    }

    /// One round, in which earlier points keep the share `memory` of their weight. True if the model stood still.
    pub fn step(&mut self, batch: &Batch, memory: f64, overshoot: f32) -> bool {
        let members = self.expect(batch, memory);
        self.workers.for_each(self.clusters.iter_mut().zip(members), |(cluster, members)| {
            cluster.fade(memory);
            for (i, weight) in members {
                cluster.add(row_of(batch.points.view(), i as usize), weight.into());
            }
        });
        let mut moved = 0.0;
        for (cluster, mut mean) in self.clusters.iter().zip(self.means.rows_mut()) {
            let mean = mean.as_slice_mut().expect("tables of points are row-major");
            let after: Vec<f32> = narrow(&cluster.mean).collect();
            moved += cluster.weight * f64::from(squared_gap(mean, &after));
            mean.iter_mut().zip(after).for_each(|(mean, after)| *mean = after + overshoot * (after - *mean));
        }
        // Soft assignments creep, so a small step says less about how far there is to go.
        let settled = if self.covariance == Covariance::Shared { SETTLED } else { SETTLED / 100.0 };
        moved <= settled * self.clusters.iter().map(Moments::inertia).sum::<f64>()
    }

    /// The expectation step: each cluster's points, with the weight that it takes of them.
    fn expect(&mut self, batch: &Batch, memory: f64) -> Vec<Vec<(u32, f32)>> {
        let mut members = vec![Vec::new(); self.clusters.len()];
        self.used.iter_mut().for_each(|used| *used &= memory > 0.0);
        if self.covariance == Covariance::Shared {
            for (i, label) in nearest(self.means.view(), batch.points.view(), self.workers).into_iter().enumerate() {
                members[label as usize].push((i as u32, batch.weights[i] as f32));
                self.used[label as usize] = true;
            }
            return members;
        }
        let mixture = mixture_of(&self.clusters, self.covariance);
        let shares = BayesRule::new(&mixture).with_costs(&mixture, batch.points.view(), self.workers, responsibilities);
        for (i, shares) in shares.iter().enumerate() {
            self.used[usize::from(shares[0].0)] = true;
            for &(j, share) in shares.iter().filter(|(_, share)| *share > 0.0) {
                members[usize::from(j)].push((i as u32, share * batch.weights[i] as f32));
            }
        }
        members
    }

    /// Moves the mean of each empty cluster onto one of the points that lie farthest from theirs.
    fn revive(&mut self, batch: &Batch) -> bool {
        let empty: Vec<usize> = (0..self.used.len()).filter(|&j| !self.used[j]).collect();
        if empty.is_empty() {
            return false;
        }
        let points = batch.points.view();
        let labels = nearest(self.means.view(), points, self.workers);
        let gap = |i: usize| squared_gap(row_of(points, i), row_of(self.means.view(), labels[i] as usize));
        let mut far: Vec<(f32, usize)> = (0..labels.len()).map(|i| (gap(i), i)).filter(|(gap, _)| *gap > 0.0).collect();
        far.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        for (&j, &(_, i)) in empty.iter().zip(&far) {
            self.means.row_mut(j).assign(&points.row(i));
        }
        !far.is_empty()
    }

    /// The mixture, without the clusters to which the Bayes rule gave no point.
    pub fn finish(self) -> Mixture {
        let kept = self.clusters.into_iter().zip(self.used).filter_map(|(cluster, used)| used.then_some(cluster));
        mixture_of(&kept.collect::<Vec<_>>(), self.covariance)
    }
}

/// A point's posterior over its few likeliest clusters, the likeliest first.
fn responsibilities(_: usize, costs: &[f32]) -> [(u16, f32); 6] {
    let mut best = [(0, f32::INFINITY); 6];
    for (j, &cost) in costs.iter().enumerate() {
        if cost < best[5].1 {
            best[5] = (j as u16, cost);
            best.sort_by(|a, b| a.1.total_cmp(&b.1));
        }
    }
    let odds = best.map(|(j, cost)| (j, if cost - best[0].1 < 20.0 { (0.5 * (best[0].1 - cost)).exp() } else { 0.0 }));
    let total: f32 = odds.iter().map(|(_, odds)| odds).sum();
    odds.map(|(j, odds)| (j, odds / total))
}
