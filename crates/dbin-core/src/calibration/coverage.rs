//! Which queries a calibration speaks for: where its sample's queries lay, and how large their balls were.

use super::outlook::Position;
use super::sample::Sample;
use super::strata::Strata;
use super::twins::Grouping;
use crate::space::quantile;

/// The share of the sample to which a tail is fitted.
const TAIL_SHARE: f64 = 0.05;
/// The shares of the sample that are taken for rare: by the size of the ball, and by nearness to the table's centre.
/// Both mark a query that is a blend of rows, for which the regression can be far out.
pub const RARE_BALLS: f64 = 0.005;
const RARE_CENTRAL: f64 = 0.02;
/// The share of the sample, at each end of each coordinate of its positions, that is not typical.
const FRINGE: f64 = 0.0025;
/// A query may lie this much farther out than any of the sample's.
pub const NOVELTY_SLACK: f32 = 0.05;

/// The largest of some logarithms in the sample, as an exponential distribution.
#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Tail {
    /// Larger values are rare.
    start: f32,
    /// The mean excess of those.
    scale: f32,
}

impl Tail {
    /// No value is rare.
    pub const NONE: Self = Self { start: 1e30, scale: 1.0 };

    pub fn of(values: &[f32], rare_share: f64) -> Self {
        /// For a sample of like values. Distances are known to about a hundredth.
        const LEAST_SCALE: f32 = 0.02;
        if values.is_empty() {
            return Self { start: -1e30, scale: LEAST_SCALE };
        }
        let start = quantile(values.iter().map(|&value| value.into()).collect(), 1.0 - TAIL_SHARE) as f32;
        let excesses: Vec<f32> = values.iter().map(|value| value - start).filter(|excess| *excess >= 0.0).collect();
        let scale = (excesses.iter().sum::<f32>() / excesses.len().max(1) as f32).max(LEAST_SCALE);
        Self { start: start + scale * (TAIL_SHARE / rare_share).ln() as f32, scale }
    }

    /// The tail `blend` of the way from this one to `other`.
    pub fn toward(self, other: Self, blend: f32) -> Self {
        let mix = |own: f32, other: f32| own + (other - own) * blend;
        Self { start: mix(self.start, other.start), scale: mix(self.scale, other.scale) }
    }

    pub fn wider(self, other: Self) -> Self {
        if other.start > self.start { other } else { self }
    }

    /// How many times rarer this value is than one at the tail's start; 1 for a smaller value. The sample says that much
    /// less about such a query, so it gets that much less of the allowance.
    pub fn rarity(self, value: f32) -> f32 {
        ((value - self.start) / self.scale).clamp(0.0, 30.0).exp()
    }
}

/// The least and the greatest of some positions, along each coordinate.
#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Bounds([Position; 2]);

impl Bounds {
    /// Around all the `sets`, each without the share `fringe` at either end, and with `slack` to spare.
    fn around(sets: [&[Position]; 2], fringe: f64, slack: f32) -> Self {
        let bound = |share: f64, outer: fn(f32, f32) -> f32, slack: f32| {
            std::array::from_fn(|axis| {
                let sets = sets.iter().filter(|set| !set.is_empty());
                let bounds = sets.map(|set| quantile(set.iter().map(|at| at[axis].into()).collect(), share) as f32);
                bounds.reduce(outer).unwrap_or(0.0) + slack
            })
        };
        Self([bound(fringe, f32::min, -slack), bound(1.0 - fringe, f32::max, slack)])
    }

    pub fn hold(&self, position: Position) -> bool {
        let [least, greatest] = self.0;
        (0..position.len()).all(|axis| (least[axis]..=greatest[axis]).contains(&position[axis]))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Coverage {
    /// Where 99 in 100 of the sample's queries lay.
    pub typical: Bounds,
    /// Where all did.
    pub seen: Bounds,
    central: Tail,
    /// The share of the sample's rows that have twins.
    pub twinned: f32,
    /// The independent searches that the replayed ones were worth.
    pub independent: f32,
    pub grouping: Grouping,
    pub strata: Strata,
}

impl Coverage {
    pub(super) fn new(positions: [&[Position]; 2], sample: &Sample, independent: f32, strata: Strata) -> Self {
        let (typical, seen) = (Bounds::around(positions, FRINGE, 0.0), Bounds::around(positions, 0.0, NOVELTY_SLACK));
        let centrality = |set: &[Position]| set.iter().map(|&position| centrality(position)).collect::<Vec<_>>();
        let [one, other] = positions.map(|set| Tail::of(&centrality(set), RARE_CENTRAL));
        Self {
            typical,
            seen,
            central: one.wider(other),
            twinned: sample.twinned_share(),
            independent,
            grouping: sample.grouping,
            strata,
        }
    }

    /// Whether the query is more central than all but 2% of the sample, and all but this `share` of it.
    pub fn is_central(&self, position: Position, share: f64) -> bool {
        f64::from(self.rarity(position)) > (RARE_CENTRAL / share).max(1.0)
    }

    pub(super) fn rarity(&self, position: Position) -> f32 {
        self.central.rarity(centrality(position))
    }
}

fn centrality([_, from_centre]: Position) -> f32 {
    -from_centre
}
