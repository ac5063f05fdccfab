//! What stopping at each threshold on Λ delivered and cost, for one k.

use super::coverage::{RARE_BALLS, Tail};
use super::outlook::{Coefficients, FEATURES};

/// Thresholds run from 2⁻¹¹ to 2⁹, six to a doubling.
pub const THRESHOLDS: usize = 121;
const STEPS_PER_DOUBLING: f32 = 6.0;
const LOWEST_POWER: f32 = -11.0;
const LOWEST_THRESHOLD: f32 = 1.0 / (1 << -LOWEST_POWER as u32) as f32;

/// Places on the grid that make a factor of about 1.5.
const LEAP: usize = 4;

/// Standard errors of margin between what the sample delivered and what is promised or reported.
const MARGIN: f64 = 2.0;

/// The threshold at a place on the grid.
pub fn threshold_at(place: f32) -> f32 {
    (place / STEPS_PER_DOUBLING + LOWEST_POWER).exp2()
}

pub fn place_of(expected: f32) -> f32 {
    ((expected.log2() - LOWEST_POWER) * STEPS_PER_DOUBLING).clamp(0.0, (THRESHOLDS - 1) as f32)
}

pub type Curve = [f32; THRESHOLDS];

#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Level {
    pub k: u32,
    pub coefficients: [f32; FEATURES],
    /// An upper bound on the share of answers that are not exact. It never falls along the grid.
    pub miss: Curve,
    /// An upper bound on 1 − recall. It never falls along the grid.
    pub loss: Curve,
    /// The mean share of the rows in the clusters scanned.
    pub share: Curve,
    /// The chance that an answer is not exact, given that Λ has this value.
    pub doubt: Curve,
    /// The same, given also that Λ leapt there from half as much again or more. That can be worse.
    pub doubt_after_leap: Curve,
    pub tail: Tail,
}

impl Level {
    /// The chance that an answer is not exact, with Λ at `place` and the threshold at `stop`. A search that is well
    /// under its threshold has leapt there, but is taken to be no worse than one that is on it.
    pub fn doubt_at(&self, place: f32, stop: f32) -> f32 {
        let [place, stop] = [place, stop].map(|place| place.ceil() as usize);
        self.doubt[place].max(self.doubt_after_leap[place].min(self.doubt[stop]))
    }

    /// A stricter place than `place`, if a twentieth more rows avoid three quarters of its misses. Where clusters are
    /// well apart, the allowance would otherwise go to the few queries on a border, and save next to nothing.
    pub fn tightened(&self, place: f32) -> f32 {
        let affordable = 1.05 * value_at(&self.share, place);
        let strict = place.min(self.share.partition_point(|share| *share > affordable) as f32);
        let avoidable = |place: f32| value_at(&self.miss, place) - self.miss[0];
        // A lone miss in the sample adds less than this, and is no sign of a border.
        let noise = 0.5 * self.miss[0];
        if 4.0 * avoidable(strict) + noise < avoidable(place) { strict } else { place }
    }
}

/// The last place on the grid at which `curve` is within `budget`, if there is one.
pub fn last_within(curve: &Curve, budget: f32) -> Option<f32> {
    let last = curve.partition_point(|value| *value <= budget).checked_sub(1)?;
    Some(last as f32 + curve.get(last + 1).map_or(0.0, |next| (budget - curve[last]) / (next - curve[last])))
}

pub fn value_at(curve: &Curve, place: f32) -> f32 {
    let below = (place as usize).min(THRESHOLDS - 2);
    curve[below] + (curve[below + 1] - curve[below]) * (place - below as f32)
}

/// Sums over replayed searches.
#[derive(Clone)]
pub struct Outcomes {
    queries: f64,
    /// At each threshold: answers that were not exact, the share of neighbours lost, its square, the share scanned.
    stops: [[f64; 4]; THRESHOLDS],
    /// For each range of Λ: searches that passed through it, and those whose answer was not exact then.
    passes: [[f64; 2]; THRESHOLDS],
    /// Those of them that came by a leap.
    leaps: [[f64; 2]; THRESHOLDS],
    /// The final ball of each search.
    pub ball_sizes: Vec<f32>,
}

/// A replayed search after one of its steps.
#[derive(Clone, Copy)]
pub struct Moment {
    pub expected: f32,
    pub lost: f64,
    pub share: f64,
}

impl Moment {
    pub fn stops_every_search(&self) -> bool {
        self.expected <= LOWEST_THRESHOLD
    }
}

impl Outcomes {
    pub fn new() -> Self {
        let passes = [[0.0; 2]; THRESHOLDS];
        Self { queries: 0.0, stops: [[0.0; 4]; THRESHOLDS], passes, leaps: passes, ball_sizes: Vec::new() }
    }

    /// Follows one search for as long as some threshold has not stopped it.
    pub fn record(&mut self, moments: impl Iterator<Item = Moment>, weight: f64) {
        self.queries += weight;
        let (mut running, mut highest) = (THRESHOLDS, threshold_at((THRESHOLDS - 1) as f32));
        for Moment { expected, lost, share } in moments {
            if expected > highest {
                continue;
            }
            let place = (place_of(expected).ceil() as usize).min(running - 1);
            let missed = f64::from(u8::from(lost > 0.0));
            for sums in &mut self.stops[place..running] {
                add(sums, &[missed, lost, lost * lost, share].map(|term| weight * term));
            }
            add(&mut self.passes[place], &[weight, weight * missed]);
            if running - place >= LEAP {
                add(&mut self.leaps[place], &[weight, weight * missed]);
            }
            (running, highest) = (place, threshold_at(place as f32 - 1.0));
            if running == 0 {
                return;
            }
        }
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.queries += other.queries;
        add(self.stops.as_flattened_mut(), other.stops.as_flattened());
        add(self.passes.as_flattened_mut(), other.passes.as_flattened());
        add(self.leaps.as_flattened_mut(), other.leaps.as_flattened());
        self.ball_sizes.extend(other.ball_sizes);
        self
    }

    /// The independent searches that the recorded ones are worth.
    pub fn queries(&self) -> f64 {
        self.queries
    }

    /// The level for these searches, made stricter wherever the `others` fared worse.
    pub fn level_with(&self, others: &Self, k: usize, coefficients: Coefficients) -> Level {
        let (own, other) = (self.level(k, coefficients, true), others.level(k, coefficients, false));
        let worse = |own: Curve, other: Curve| std::array::from_fn(|place| own[place].max(other[place]));
        Level {
            miss: worse(own.miss, other.miss),
            loss: worse(own.loss, other.loss),
            share: worse(own.share, other.share),
            doubt: worse(own.doubt, other.doubt),
            doubt_after_leap: worse(own.doubt_after_leap, other.doubt_after_leap),
            tail: own.tail.wider(other.tail),
            ..own
        }
    }

    /// At a Λ that few of the searches came to, the doubt is large if `doubts_the_unseen`, and otherwise 0.
    fn level(&self, k: usize, coefficients: Coefficients, doubts_the_unseen: bool) -> Level {
        let n = self.queries.max(f64::MIN_POSITIVE);
        let loss = |[_, lost, squares, _]: [f64; 4]| {
            let variance = (squares / n - (lost / n).powi(2)).max(0.0);
            (lost + MARGIN) / n + MARGIN * (variance / n).sqrt()
        };
        Level {
            k: k as u32,
            coefficients,
            miss: rising(self.stops.map(|sums| wilson(sums[0], n))),
            loss: rising(self.stops.map(loss)),
            share: self.stops.map(|sums| (sums[3] / n) as f32),
            doubt: self.doubt(&self.passes, doubts_the_unseen),
            doubt_after_leap: self.doubt(&self.leaps, doubts_the_unseen),
            tail: Tail::of(&self.ball_sizes, RARE_BALLS),
        }
    }

    /// Isotonic regression of the misses on Λ, by pooling adjacent violators.
    fn doubt(&self, passes: &[[f64; 2]; THRESHOLDS], doubts_the_unseen: bool) -> Curve {
        const MIN_POOL: f64 = 200.0;
        let enough = MIN_POOL.min(self.queries / 4.0);
        // Each pool is (the place after its end, searches, misses).
        let mut pools: Vec<(usize, f64, f64)> = Vec::new();
        for (place, &[mut searches, mut misses]) in passes.iter().enumerate() {
            while let Some(&(_, before, missed_before)) = pools.last()
                && (before < enough || missed_before * searches >= misses * before && searches > 0.0)
            {
                (searches, misses) = (searches + before, misses + missed_before);
                pools.pop();
            }
            pools.push((place + 1, searches, misses));
        }
        rising(std::array::from_fn(|place| {
            let &(_, searches, misses) = pools.iter().find(|pool| place < pool.0).expect("the pools cover the grid");
            if searches >= enough || doubts_the_unseen { wilson(misses, searches) } else { 0.0 }
        }))
    }
}

fn add(sums: &mut [f64], terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}

/// The upper end of Wilson's score interval.
pub fn wilson(events: f64, trials: f64) -> f64 {
    let z = MARGIN;
    (events + z * z / 2.0 + z * (events * (1.0 - events / trials.max(f64::MIN_POSITIVE)).max(0.0) + z * z / 4.0).sqrt())
        / (trials + z * z)
}

fn rising(values: [f64; THRESHOLDS]) -> Curve {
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
    fn searches_that_leap_are_not_credited_with_the_record_of_those_that_creep() {
        let (mut outcomes, low, high) = (Outcomes::new(), 50, 60);
        let moment = |place: usize, missed: bool| Moment {
            expected: threshold_at(place as f32 - 0.5),
            lost: f64::from(u8::from(missed)),
            share: 1.0,
        };
        for query in 0..10_000 {
            if query < 1_000 {
                outcomes.record([moment(low, query % 10 < 3)].into_iter(), 1.0);
            } else {
                outcomes.record((low..=high).rev().map(|place| moment(place, query % 10 < (place - low) / 2)), 1.0);
            }
        }
        let level = outcomes.level_with(&outcomes, 10, [0.0; FEATURES]);
        assert!(level.doubt_at(low as f32, low as f32) < 0.04);
        assert!((0.3..0.34).contains(&level.doubt_at(low as f32, high as f32)));
    }
}
