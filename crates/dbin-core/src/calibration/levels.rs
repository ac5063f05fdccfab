//! Reads a threshold and a confidence from the curves for one k.

use crate::format::calibration::{Curve, GRID_POINTS, Level};
use crate::format::features::{Coefficients, Features};

/// The values of k that are replayed. Others are interpolated; larger ones are searched exactly.
pub const REPLAYED_K: [usize; 10] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1_000];
pub const MAX_REPLAYED_K: usize = REPLAYED_K[REPLAYED_K.len() - 1];

/// Standard errors of margin between what the sample delivered and what is promised or reported.
pub const MARGIN: f64 = 2.0;

/// The coefficients that order the clusters where the sample has nothing to say, as when no query has a neighbour outside
/// its own cluster: near planes and low ranks first.
pub fn prior() -> Coefficients {
    Features { gaussian: -1.0, plane: -3.0, rank: -1.0, rows: 0.5, ..Features::default() }.to_array()
}

/// What a threshold must keep to.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct ErrorLimits {
    /// The share of the answers that may be inexact.
    pub miss_rate: f32,
    /// For a recall: the share of the neighbours that may be lost. Keeping to either of the two will do.
    pub recall_loss: Option<f32>,
    /// The chance of being inexact that any one answer may have.
    pub miss_probability: f32,
}

impl Level {
    /// The grid point of the laxest threshold that keeps to the `limits`, if any does.
    pub(super) fn stopping_point(&self, limits: ErrorLimits) -> Option<f32> {
        let by_recall = limits.recall_loss.and_then(|limit| last_within(&self.recall_loss, limit));
        let laxest = last_within(&self.miss_rate, limits.miss_rate).into_iter().chain(by_recall).reduce(f32::max)?;
        let backstop = self.miss_probability.partition_point(|own| *own <= limits.miss_probability).checked_sub(1)?;
        Some(self.tightened(laxest).min(backstop as f32))
    }

    /// A stricter grid point, if a few more rows avoid most of its misses. Where clusters are well apart, the allowance
    /// would otherwise go to the few queries on a border, and save next to nothing.
    fn tightened(&self, grid_point: f32) -> f32 {
        /// A twentieth more rows must cut the misses to a quarter.
        const AFFORDABLE_ROWS: f32 = 1.05;
        const WORTHWHILE_CUT: f32 = 4.0;
        /// A lone miss in the sample adds less than this share of the rate's floor, and is no sign of a border.
        const NOISE_SHARE: f32 = 0.5;
        let affordable = AFFORDABLE_ROWS * value_at(&self.share_scanned, grid_point);
        let strict = grid_point.min(self.share_scanned.partition_point(|share| *share > affordable) as f32);
        let floor = self.miss_rate[0];
        let avoidable = |grid_point: f32| value_at(&self.miss_rate, grid_point) - floor;
        if WORTHWHILE_CUT * avoidable(strict) + NOISE_SHARE * floor < avoidable(grid_point) {
            strict
        } else {
            grid_point
        }
    }

    /// The chance that an answer is not exact, given the grid points of Λ and of the threshold. A search that is well
    /// under its threshold has dropped there in one step, but is taken to be no worse than one that is on it.
    pub(crate) fn miss_probability_at(&self, expected: f32, threshold: f32) -> f32 {
        let [expected, threshold] = [expected, threshold].map(|grid_point| grid_point.ceil() as usize);
        self.miss_probability[expected]
            .max(self.miss_probability_after_drop[expected].min(self.miss_probability[threshold]))
    }
}

/// The last grid point at which a rising `curve` is within `limit`, if there is one.
pub(crate) fn last_within(curve: &Curve, limit: f32) -> Option<f32> {
    let last = curve.partition_point(|value| *value <= limit).checked_sub(1)?;
    Some(last as f32 + curve.get(last + 1).map_or(0.0, |next| (limit - curve[last]) / (next - curve[last])))
}

pub(super) fn value_at(curve: &Curve, grid_point: f32) -> f32 {
    let below = (grid_point as usize).min(GRID_POINTS - 2);
    curve[below] + (curve[below + 1] - curve[below]) * (grid_point - below as f32)
}
