//! A calibration's records, and their [bytes](super::bytes). [`crate::calibration`] puts them to use.

use std::io::Read;

use bytemuck::{Pod, Zeroable};

use super::bytes::{Reader, Writer, require};
use super::features::{Coefficients, FEATURES_OF_VERSION_1, Profile};
use super::layout::assert_layout;
use super::version;
use crate::error::Result;
use crate::host::Standalone;

/// The default has no levels, and covers nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Calibration {
    /// In order of k.
    pub(crate) levels: Vec<Level>,
    /// The largest [outlier score](super::features::outlier_score) that the sample speaks for.
    pub(crate) max_outlier_score: f32,
    /// `None` if there are no levels, and in version 1.
    pub(crate) coverage: Option<Coverage>,
    /// For balls that hold any number of rows. Each serves those that hold from its k centroids up to the next one's, and its λ is
    /// the odds that a cluster has a row in the ball.
    pub(crate) wide: Vec<Level>,
}

/// The thresholds on Λ at which a [`Curve`] has values: from 2⁻¹¹ to 2⁹, six to a doubling.
pub(crate) const GRID_POINTS: usize = 121;
const POINTS_PER_DOUBLING: f32 = 6.0;
const LOWEST_POWER: f32 = -11.0;
pub(crate) const LOWEST_THRESHOLD: f32 = 1.0 / (1 << -LOWEST_POWER as u32) as f32;

/// A *grid point* is an index into a curve, and may be fractional.
pub(crate) fn threshold_at(grid_point: f32) -> f32 {
    (grid_point / POINTS_PER_DOUBLING + LOWEST_POWER).exp2()
}

pub(crate) fn grid_point_of(threshold: f32) -> f32 {
    ((threshold.log2() - LOWEST_POWER) * POINTS_PER_DOUBLING).clamp(0.0, (GRID_POINTS - 1) as f32)
}

pub(crate) type Curve = [f32; GRID_POINTS];

/// What is known for one k: the regression, and what stopping at each threshold delivered and cost.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Level {
    pub k: u32,
    pub coefficients: Coefficients,
    /// An upper bound on the share of answers that are not exact. It never falls along the grid.
    pub miss_rate: Curve,
    /// An upper bound on 1 − recall. It never falls along the grid.
    pub recall_loss: Curve,
    /// The mean share of the rows in the clusters scanned.
    pub share_scanned: Curve,
    /// The chance that one answer is not exact, given that Λ has this value.
    pub miss_probability: Curve,
    /// The same, given also that Λ dropped there in one step from half as much again or more. That can be worse.
    pub miss_probability_after_drop: Curve,
    /// Of the [sizes](super::features::ball_size) of the final balls.
    pub ball_tail: Tail,
}
assert_layout!(
    Level, 2504, k: 0, coefficients: 4, miss_rate: 76, recall_loss: 560, share_scanned: 1044, miss_probability: 1528,
    miss_probability_after_drop: 2012, ball_tail: 2496,
);

/// The largest of some logarithms in the sample, as an exponential distribution.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Tail {
    /// Larger values are rare.
    pub start: f32,
    /// The mean excess of those.
    pub scale: f32,
}
assert_layout!(Tail, 8, start: 0, scale: 4);

impl Tail {
    /// Farther from 0 than any logarithm, and still safe to interpolate with.
    pub const FAR: f32 = 1e30;
    pub const NOTHING_IS_RARE: Self = Self { start: Self::FAR, scale: 1.0 };
}

/// What kinds of query the sample had.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Coverage {
    /// Where 99 in 100 of them lay, and where all did.
    pub(crate) typical: Bounds,
    pub(crate) seen: Bounds,
    /// Of their nearness to the table's centre.
    pub(crate) central: Tail,
    /// The share of them that have twins.
    pub twinned_share: f32,
    /// The independent searches that the replayed ones were worth.
    pub(crate) independent_searches: f32,
    pub grouping: Grouping,
    pub strata: Strata,
}
assert_layout!(
    Coverage, 84, typical: 0, seen: 16, central: 32, twinned_share: 40, independent_searches: 44, grouping: 48, strata: 60,
);

/// Of some profiles, along each coordinate.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Bounds {
    pub least: Profile,
    pub greatest: Profile,
}
assert_layout!(Bounds, 16, least: 0, greatest: 8);

/// What the sample has shown about the table's groups of [twins](crate::calibration::twins). The default knows nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Grouping {
    /// 1 if the table is a few large groups. Those are its kinds of row and not twins: they are too few to calibrate on,
    /// and a query of another kind is an outlier.
    pub(crate) few_kinds: u32,
    /// Where groups have no sharp edge, many rows have twins that cannot be told from neighbours. This share of the rows
    /// that show none are taken to have the median number.
    pub(crate) imputed_share: f32,
    pub(crate) median_twins: u32,
}
assert_layout!(Grouping, 12, few_kinds: 0, imputed_share: 4, median_twins: 8);

/// The sparsest three strata. Each lies within those after it.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Strata(pub(crate) [Stratum; 3]);

/// The share of the sample that is at least so sparse.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Stratum {
    /// A query belongs to it from this squared distance to the nearest centroid on.
    pub least_to_nearest: f32,
    pub share: f32,
}
assert_layout!(Stratum, 8, least_to_nearest: 0, share: 4);

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct LevelOfVersion1 {
    k: u32,
    coefficients: [f32; FEATURES_OF_VERSION_1],
    /// In the order of today's fields.
    curves: [Curve; 5],
}
assert_layout!(LevelOfVersion1, 2480, k: 0, coefficients: 4, curves: 60);

impl From<LevelOfVersion1> for Level {
    fn from(LevelOfVersion1 { k, coefficients, curves }: LevelOfVersion1) -> Self {
        let [miss_rate, recall_loss, share_scanned, miss_probability, miss_probability_after_drop] = curves;
        Self {
            k,
            coefficients: std::array::from_fn(|feature| coefficients.get(feature).copied().unwrap_or(0.0)),
            miss_rate,
            recall_loss,
            share_scanned,
            miss_probability,
            miss_probability_after_drop,
            ball_tail: Tail::NOTHING_IS_RARE,
        }
    }
}

impl Calibration {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.value(version::CALIBRATION);
        out.array(&self.levels);
        out.value(self.max_outlier_score);
        out.array(self.coverage.as_slice());
        out.array(&self.wide);
        out.finish()
    }

    pub fn from_bytes(mut bytes: impl Read) -> Result<Self> {
        let mut input = Reader::new(&mut bytes, &Standalone);
        let read = match input.value()? {
            own @ (version::CALIBRATION | version::CALIBRATION_WITHOUT_WIDE) => Self {
                levels: input.array()?,
                max_outlier_score: input.value()?,
                coverage: input.array()?.pop(),
                wide: if own == version::CALIBRATION { input.array()? } else { Vec::new() },
            },
            count => {
                let levels =
                    (0..count).map(|_| input.value::<LevelOfVersion1>().map(Level::from)).collect::<Result<_>>()?;
                let (max_outlier_score, _queries) = (input.value()?, input.value::<u32>()?);
                Self { levels, max_outlier_score, coverage: None, wide: Vec::new() }
            }
        };
        require(read.levels.is_sorted_by(|a, b| 0 < a.k && a.k < b.k), "calibration levels out of order")?;
        input.finish().map(|()| read)
    }
}
