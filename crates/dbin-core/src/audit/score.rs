//! The verdicts on audited searches, added up.

use crate::search::Neighbour;
use crate::target::Target;

/// What one search delivered: 0 or 1 for a tolerance, and its recall for a recall.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    pub target: Target,
    /// Takes every row that the search never saw to pass its filter, which the audit cannot apply.
    pub delivered: f64,
    /// Takes none to pass.
    pub at_most: f64,
    /// Had the search stopped where the table's own calibration said.
    pub uncorrected: f64,
}

impl Verdict {
    /// For a search that `missed` so many of the `k` nearest rows, and `gained` so many through the audit's calibration.
    pub fn new(target: Target, k: usize, missed: usize, gained: usize, filtered: bool) -> Self {
        let worth = |missed: usize| match target {
            Target::Tolerance(_) => f64::from(u8::from(missed == 0)),
            Target::Recall(_) => 1.0 - missed.min(k) as f64 / k as f64,
        };
        let delivered = worth(missed);
        Self { target, delivered, at_most: if filtered { 1.0 } else { delivered }, uncorrected: worth(missed + gained) }
    }

    /// How many rows of `answer` would give way to nearer ones among `others`. Both come nearest first, and `others`
    /// has no row of the answer. A row is nearer only by more than `rounding_error`.
    pub fn missed(answer: &[Neighbour], others: &[Neighbour], rounding_error: f64) -> usize {
        answer
            .iter()
            .rev()
            .zip(others)
            .take_while(|(own, other)| other.distance + rounding_error < own.distance)
            .count()
    }
}

/// Sums over verdicts.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Score {
    count: f64,
    asked: f64,
    /// Each is a sum and a sum of squares.
    delivered: [f64; 2],
    at_most: [f64; 2],
    uncorrected: [f64; 2],
}

impl Score {
    /// Whenever the count passes `memory`, all earlier verdicts lose half their weight.
    pub fn add(&mut self, verdict: Verdict, memory: f64) {
        if self.count >= memory {
            bytemuck::cast_slice_mut::<_, f64>(std::slice::from_mut(self)).iter_mut().for_each(|sum| *sum /= 2.0);
        }
        let Self { count, asked, delivered, at_most, uncorrected } = self;
        (*count, *asked) = (*count + 1.0, *asked + verdict.target.value());
        for (sums, value) in
            [(delivered, verdict.delivered), (at_most, verdict.at_most), (uncorrected, verdict.uncorrected)]
        {
            *sums = [sums[0] + value, sums[1] + value * value];
        }
    }

    pub fn count(&self) -> f64 {
        self.count
    }

    pub fn asked(&self) -> f64 {
        self.asked / self.count
    }

    pub fn delivered(&self) -> f64 {
        self.delivered[0] / self.count
    }

    /// A 95% interval for what all the searches delivered, audited or not.
    pub fn interval(&self) -> [f64; 2] {
        const Z_95: f64 = 1.96;
        [self.delivered_bound(-Z_95), self.bound(self.at_most, Z_95)]
    }

    /// The end of an interval that reaches `z` standard errors up, or down if `z` is negative.
    pub(super) fn delivered_bound(&self, z: f64) -> f64 {
        self.bound(self.delivered, z)
    }

    pub(super) fn uncorrected_bound(&self, z: f64) -> f64 {
        self.bound(self.uncorrected, z)
    }

    /// Wilson's score interval. A recall varies less than a hit or a miss does, and so counts as several trials. One
    /// search that missed everything is supposed in judging that, since a small sample may lack the bad cases.
    fn bound(&self, [sum, squares]: [f64; 2], z: f64) -> f64 {
        let (mean, supposed) = ((sum / self.count).clamp(0.0, 1.0), sum / (self.count + 1.0));
        let variance = squares / (self.count + 1.0) - supposed * supposed;
        let trials = self.count * if variance > 0.0 { (supposed * (1.0 - supposed) / variance).max(1.0) } else { 1.0 };
        let spread = (trials * mean * (1.0 - mean) + z * z / 4.0).sqrt();
        ((trials * mean + z * z / 2.0 + z * spread) / (trials + z * z)).clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn a_tolerance_gets_wilsons_interval() {
        let mut score = Score::default();
        (0..100).for_each(|search| score.add(Verdict::new(Target::Tolerance(0.9), 10, search / 90, 0, false), 1e9));
        let [low, high] = score.interval();
        assert_eq!(score.delivered(), 0.9);
        assert!((low - 0.8256).abs() < 1e-4 && (high - 0.9448).abs() < 1e-4, "{low} to {high}");
    }

    #[test]
    fn the_interval_holds_the_true_figure_about_19_times_in_20() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let cases = [(Target::Tolerance(0.9), 0.05, 1, 0.95), (Target::Recall(0.9), 0.2, 3, 0.94)];
        for (target, chance, lost, truth) in cases {
            let mut holds = || {
                let mut score = Score::default();
                for _ in 0..300 {
                    score.add(
                        Verdict::new(target, 10, if random.random_bool(chance) { lost } else { 0 }, 0, false),
                        1e9,
                    );
                }
                score.interval()[0] <= truth && truth <= score.interval()[1]
            };
            let held = (0..1_000).filter(|_| holds()).count();
            assert!((930..990).contains(&held), "{target:?}: {held}");
        }
    }

    #[test]
    fn ties_and_rounding_are_no_misses() {
        let rows =
            |distances: &[f64]| distances.iter().map(|&distance| Neighbour { distance, tid: 0 }).collect::<Vec<_>>();
        let answer = rows(&[1.0, 2.0, 3.0]);
        assert_eq!(Verdict::missed(&answer, &rows(&[3.0, 4.0]), 0.0), 0);
        assert_eq!(Verdict::missed(&answer, &rows(&[2.999, 4.0]), 0.01), 0);
        assert_eq!(Verdict::missed(&answer, &rows(&[2.5, 2.6]), 0.0), 1);
        assert_eq!(Verdict::missed(&answer, &rows(&[0.1, 1.5, 1.6]), 0.0), 2);
    }
}
