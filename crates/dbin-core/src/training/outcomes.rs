//! Adds up what stopping at each threshold on Λ delivered and cost, for one k, and turns that into a [`Level`].

use std::ops::AddAssign;

use crate::calibration::coverage::RARE_BALLS;
use crate::calibration::levels::MARGIN;
use crate::format::calibration::{Curve, GRID_POINTS, Level, Tail, grid_point_of, threshold_at};
use crate::format::features::Coefficients;
use crate::statistics::wilson_upper;

/// A step that lowers Λ by so many grid points, a factor of about 1.5, is a *drop*.
const DROP: usize = 4;

/// A replayed search after it has scanned a cluster.
#[derive(Clone, Copy)]
pub struct ReplayedStep {
    /// Λ.
    pub expected: f32,
    pub recall_loss: f64,
    pub share_scanned: f64,
}

/// Weighted sums over the searches, each where one threshold stops it.
#[derive(Clone, Copy, Default)]
struct Stops {
    misses: f64,
    recall_loss: f64,
    squared_recall_loss: f64,
    share_scanned: f64,
}

impl AddAssign for Stops {
    fn add_assign(&mut self, other: Self) {
        self.misses += other.misses;
        self.recall_loss += other.recall_loss;
        self.squared_recall_loss += other.squared_recall_loss;
        self.share_scanned += other.share_scanned;
    }
}

/// The searches whose Λ came to lie in one range, and those of them whose answer was not exact then.
#[derive(Clone, Copy, Default)]
struct Arrivals {
    searches: f64,
    misses: f64,
    /// The searches, without their weights.
    count: f64,
}

impl Arrivals {
    /// The share that missed, and one standard error more; or 0 if none did.
    fn seen_miss_rate(self) -> f64 {
        if self.misses > 0.0 { wilson_upper(self.misses / self.searches * self.count, self.count, 1.0) } else { 0.0 }
    }
}

impl AddAssign for Arrivals {
    fn add_assign(&mut self, other: Self) {
        self.searches += other.searches;
        self.misses += other.misses;
        self.count += other.count;
    }
}

/// What to make of a Λ that few of the searches came to.
#[derive(Clone, Copy, PartialEq)]
enum Unseen {
    Distrust,
    /// Unless some of them missed.
    Ignore,
}

#[derive(Clone)]
pub struct Outcomes {
    queries: f64,
    stops: [Stops; GRID_POINTS],
    arrivals: [Arrivals; GRID_POINTS],
    arrivals_by_drop: [Arrivals; GRID_POINTS],
    /// The final ball of each search.
    pub ball_sizes: Vec<f32>,
}

impl Outcomes {
    pub fn new() -> Self {
        let (stops, arrivals) = ([Stops::default(); _], [Arrivals::default(); _]);
        Self { queries: 0.0, stops, arrivals, arrivals_by_drop: arrivals, ball_sizes: Vec::new() }
    }

    /// Follows one search for as long as some threshold has not stopped it. What it misses counts `miss_factor` times.
    pub fn record(&mut self, steps: impl Iterator<Item = ReplayedStep>, weight: f64, miss_factor: f64) {
        self.queries += weight;
        let miss_weight = weight * miss_factor;
        // The thresholds below the grid point `running` have not stopped it, and `highest` is the greatest of them.
        let (mut running, mut highest) = (GRID_POINTS, threshold_at((GRID_POINTS - 1) as f32));
        for ReplayedStep { expected, recall_loss, share_scanned } in steps {
            if expected > highest {
                continue;
            }
            let reached = (grid_point_of(expected).ceil() as usize).min(running - 1);
            let misses = if recall_loss > 0.0 { miss_weight } else { 0.0 };
            let stop = Stops {
                misses,
                recall_loss: miss_weight * recall_loss,
                squared_recall_loss: miss_weight * (recall_loss * recall_loss),
                share_scanned: weight * share_scanned,
            };
            self.stops[reached..running].iter_mut().for_each(|sums| *sums += stop);
            let arrival = Arrivals { searches: weight, misses, count: 1.0 };
            self.arrivals[reached] += arrival;
            if running - reached >= DROP {
                self.arrivals_by_drop[reached] += arrival;
            }
            (running, highest) = (reached, threshold_at(reached as f32 - 1.0));
            if running == 0 {
                return;
            }
        }
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.queries += other.queries;
        for i in 0..GRID_POINTS {
            self.stops[i] += other.stops[i];
            self.arrivals[i] += other.arrivals[i];
            self.arrivals_by_drop[i] += other.arrivals_by_drop[i];
        }
        self.ball_sizes.extend(other.ball_sizes);
        self
    }

    /// The independent searches that the recorded ones are worth.
    pub fn queries(&self) -> f64 {
        self.queries
    }

    /// The level for these searches, made stricter wherever the `others` fared worse.
    pub fn level_with(&self, others: &[&Self], k: usize, coefficients: Coefficients) -> Level {
        let others = others.iter().map(|other| other.level(k, coefficients, Unseen::Ignore));
        let worse = |own: Curve, other: Curve| std::array::from_fn(|i| own[i].max(other[i]));
        others.fold(self.level(k, coefficients, Unseen::Distrust), |own, other| Level {
            miss_rate: worse(own.miss_rate, other.miss_rate),
            recall_loss: worse(own.recall_loss, other.recall_loss),
            share_scanned: worse(own.share_scanned, other.share_scanned),
            miss_probability: worse(own.miss_probability, other.miss_probability),
            miss_probability_after_drop: worse(own.miss_probability_after_drop, other.miss_probability_after_drop),
            ball_tail: own.ball_tail.wider(other.ball_tail),
            ..own
        })
    }

    fn level(&self, k: usize, coefficients: Coefficients, unseen: Unseen) -> Level {
        let n = self.queries.max(f64::MIN_POSITIVE);
        // A sample may lack the worst cases, so as many searches as the margin are supposed to have lost everything.
        let recall_loss = |sums: Stops| {
            let variance = (sums.squared_recall_loss / n - (sums.recall_loss / n).powi(2)).max(0.0);
            (sums.recall_loss + MARGIN) / n + MARGIN * (variance / n).sqrt()
        };
        Level {
            k: k as u32,
            coefficients,
            miss_rate: rising(self.stops.map(|sums| wilson_upper(sums.misses, n, MARGIN))),
            recall_loss: rising(self.stops.map(recall_loss)),
            share_scanned: self.stops.map(|sums| (sums.share_scanned / n) as f32),
            miss_probability: self.miss_probability(&self.arrivals, unseen),
            miss_probability_after_drop: self.miss_probability(&self.arrivals_by_drop, unseen),
            ball_tail: Tail::of(&self.ball_sizes, RARE_BALLS),
        }
    }

    /// A pool that is large enough for a margin can hide a few searches, at its upper end, that are mostly wrong. So no Λ is
    /// given less than what the searches nearest to it showed.
    fn miss_probability(&self, arrivals: &[Arrivals; GRID_POINTS], unseen: Unseen) -> Curve {
        /// A smaller pool's margin would exceed 2%. A small sample still gets so many pools.
        const MIN_POOL: f64 = 200.0;
        const MIN_POOLS: f64 = 4.0;
        let enough = MIN_POOL.min(self.queries / MIN_POOLS);
        let (large, small) = (pooled(arrivals, enough), pooled(arrivals, 0.0));
        rising(std::array::from_fn(|i| {
            let has_margin = large[i].searches >= enough || unseen == Unseen::Distrust;
            let bound = if has_margin { wilson_upper(large[i].misses, large[i].searches, MARGIN) } else { 0.0 };
            bound.max(small[i].seen_miss_rate())
        }))
    }
}

/// Isotonic regression of the misses on Λ, by pooling adjacent violators: each grid point's pool. All but the last have `enough`
/// searches.
fn pooled(arrivals: &[Arrivals; GRID_POINTS], enough: f64) -> [Arrivals; GRID_POINTS] {
    // Each with the grid point after its end.
    let mut pools: Vec<(usize, Arrivals)> = Vec::new();
    for (i, mut pool) in arrivals.iter().copied().enumerate() {
        while let Some(&(_, last)) = pools.last()
            && (last.searches < enough
                || last.misses * pool.searches >= pool.misses * last.searches && pool.searches > 0.0)
        {
            pool += last;
            pools.pop();
        }
        pools.push((i + 1, pool));
    }
    std::array::from_fn(|i| pools[pools.partition_point(|(end, _)| *end <= i)].1)
}

fn rising(values: [f64; GRID_POINTS]) -> Curve {
    let mut most = 0.0_f64;
    values.map(|value| {
        most = most.max(value).min(1.0);
        most as f32
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_that_drop_are_not_credited_with_the_record_of_those_that_creep() {
        let (mut outcomes, low, high) = (Outcomes::new(), 50, 60);
        let step = |grid_point: usize, missed: bool| ReplayedStep {
            expected: threshold_at(grid_point as f32 - 0.5),
            recall_loss: f64::from(u8::from(missed)),
            share_scanned: 1.0,
        };
        for query in 0..10_000 {
            if query < 1_000 {
                outcomes.record([step(low, query % 10 < 3)].into_iter(), 1.0, 1.0);
            } else {
                outcomes.record(
                    (low..=high).rev().map(|grid_point| step(grid_point, query % 10 < (grid_point - low) / 2)),
                    1.0,
                    1.0,
                );
            }
        }
        let level = outcomes.level_with(&[], 10, [0.0; _]);
        assert!(level.miss_probability_at(low as f32, low as f32) < 0.04);
        assert!((0.3..0.34).contains(&level.miss_probability_at(low as f32, high as f32)));
    }

    #[test]
    fn a_few_searches_that_are_mostly_wrong_are_neither_pooled_away_nor_ignored() {
        // Each kind is so many searches that end at a grid point, of which so many miss.
        let outcomes = |kinds: &[(usize, usize, usize)], weight: f64| {
            let mut outcomes = Outcomes::new();
            for (search, &(_, grid_point, misses)) in kinds.iter().flat_map(|kind| (0..kind.0).map(move |i| (i, kind)))
            {
                let (expected, recall_loss) = (threshold_at(grid_point as f32 - 0.5), u8::from(search < misses).into());
                outcomes.record([ReplayedStep { expected, recall_loss, share_scanned: 1.0 }].into_iter(), weight, 1.0);
            }
            outcomes
        };
        let (faultless, mixed) = (outcomes(&[(3_000, 70, 0)], 1.0), [(2_800, 1, 0), (160, 30, 3), (49, 60, 40)]);
        let alone = outcomes(&mixed, 1.0).level_with(&[], 10, [0.0; _]);
        let beside_others = faultless.level_with(&[&outcomes(&mixed, 0.02)], 10, [0.0; _]);
        for level in [alone, beside_others] {
            assert!((40.0 / 49.0..0.9).contains(&level.miss_probability_at(60.0, 60.0)));
            assert!(level.miss_probability_at(1.0, 60.0) < 0.1);
        }
    }
}
