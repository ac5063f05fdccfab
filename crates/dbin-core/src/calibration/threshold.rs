//! What a calibration gives for one k and one target: a threshold on Λ, and the regression that it holds for.

use super::coverage::OUTLIER_SLACK;
use super::levels::{ErrorLimits, MARGIN, MAX_REPLAYED_K, value_at};
use crate::format::calibration::{Calibration, Coverage, Level, grid_point_of, threshold_at};
use crate::format::features::{Coefficients, Profile};
use crate::statistics::wilson_upper;
use crate::summary::{MAX_QUERIES, training_queries};
use crate::target::Target;

/// It is interpolated between the two levels round its k.
#[derive(Clone, Copy)]
pub struct Threshold<'a> {
    /// Those of the regression for λ.
    pub coefficients: Coefficients,
    /// Stop once Λ is at most this.
    pub value: f32,
    /// The expected share of the rows in the clusters scanned.
    share_scanned: f32,
    levels: [&'a Level; 2],
    /// How far k lies from the first level toward the second.
    toward_second: f32,
    coverage: Option<&'a Coverage>,
    /// Λ is taken to be this many times what is predicted. The value has been divided by it.
    strictness: f32,
}

impl Threshold<'_> {
    /// The same regression, for a search that no Λ above 0 will stop.
    pub fn at_zero(self) -> Self {
        Self { value: 0.0, ..self }
    }

    /// The same, where Λ may be `factor` times what is predicted.
    pub fn stricter(self, factor: f32) -> Self {
        Self { value: self.value / factor, strictness: self.strictness * factor, ..self }
    }

    /// How many times rarer a query and its ball are than those that the sample often had; 1 if they are no rarer.
    pub fn rarity(&self, profile: Profile, ball_size: f32) -> f32 {
        let by_ball = self.levels[0].ball_tail.toward(self.levels[1].ball_tail, self.toward_second).rarity(ball_size);
        by_ball * self.coverage.map_or(1.0, |coverage| coverage.rarity(profile))
    }

    /// The probability that the unscanned clusters hold no nearer row, when Λ is `expected`.
    pub fn confidence(&self, expected: f32) -> f64 {
        /// A Λ that its grid point falls short of by more than rounding lies past the grid's end.
        const ON_GRID: f32 = 0.99;
        let (expected, threshold) = (expected * self.strictness, self.value * self.strictness);
        let grid_point = grid_point_of(expected);
        if threshold_at(grid_point) < ON_GRID * expected {
            return 0.0;
        }
        let [low, high] = self.levels.map(|level| level.miss_probability_at(grid_point, grid_point_of(threshold)));
        f64::from(1.0 - (low + (high - low) * self.toward_second))
    }

    /// The same for a part of a union. The sample's margin is most of a small chance of a miss, and would be added once for
    /// each part, so under the threshold that chance is taken to fall with Λ.
    pub fn confidence_of_part(&self, expected: f32) -> f64 {
        let load = if expected < self.value { expected / self.value } else { 1.0 };
        1.0 - f64::from(load) * (1.0 - self.confidence(expected.max(self.value)))
    }
}

/// One calibration's thresholds for the k nearest rows at one target. A search asks at each step, so the stopping points are kept.
#[derive(Clone)]
pub struct Thresholds {
    k: usize,
    target: Target,
    max_miss_probability: f32,
    /// The last found for an even level and for an odd one, since a threshold needs one of each; and for wide balls.
    known: [Option<StoppingPoint>; 3],
}

#[derive(Clone, Copy)]
struct StoppingPoint {
    /// That of the level.
    k: u32,
    limits: ErrorLimits,
    grid_point: Option<f32>,
}

impl Thresholds {
    pub fn new(k: usize, target: Target) -> Self {
        Self { k, target, max_miss_probability: 1.0 - target.least_confidence(k) as f32, known: [None; _] }
    }

    /// That for a ball that holds `rows_in_ball` in all, those beyond the k being dead or filtered out; or if those are too many or
    /// not counted, for one that holds so many `centroids`. `None` if the calibration, which is the same in each call, does not cover the target.
    ///
    /// The rows that count may be just those that a search tends to miss, so all in the ball are searched for.
    pub fn get<'a>(
        &mut self,
        calibration: &'a Calibration,
        rows_in_ball: Option<f32>,
        centroids: usize,
    ) -> Option<Threshold<'a>> {
        let by_count = rows_in_ball.and_then(|rows| self.by_count(calibration, rows));
        if by_count.is_some() || rows_in_ball.is_some_and(|rows| rows <= self.k as f32) {
            by_count
        } else {
            self.wide(calibration, centroids)
        }
    }

    fn wide<'a>(&mut self, calibration: &'a Calibration, centroids: usize) -> Option<Threshold<'a>> {
        let (level, miss_rate) = (
            calibration.wide.iter().rfind(|level| level.k as usize <= centroids)?,
            self.target.cluster_allowance() as f32,
        );
        let point = self.stopping_point(
            2,
            level,
            ErrorLimits { miss_rate, recall_loss: None, miss_probability: self.max_miss_probability },
        )?;
        Some(Threshold {
            coefficients: level.coefficients,
            value: threshold_at(point),
            share_scanned: value_at(&level.share_scanned, point),
            levels: [level; 2],
            toward_second: 0.0,
            coverage: calibration.coverage(),
            strictness: 1.0,
        })
    }

    fn by_count<'a>(&mut self, calibration: &'a Calibration, rows_in_ball: f32) -> Option<Threshold<'a>> {
        let all = &calibration.levels;
        let above = all.iter().position(|level| level.k as f32 >= rows_in_ball)?;
        let below = above.saturating_sub(1);
        let [low, high] = [below, above].map(|level| all[level].k as f32);
        let toward_second = if high > low { (rows_in_ball / low).ln() / (high / low).ln() } else { 1.0 };
        let below = if toward_second < 1.0 { below } else { above };

        let allowance = self.target.cluster_allowance() as f32;
        let limits = ErrorLimits {
            miss_rate: allowance,
            recall_loss: self.target.is_recall().then(|| allowance * (self.k as f32 / rows_in_ball).min(1.0)),
            miss_probability: self.max_miss_probability,
        };
        let points = [
            self.stopping_point(below % 2, &all[below], limits)?,
            self.stopping_point(above % 2, &all[above], limits)?,
        ];
        let (levels, mix) = ([&all[below], &all[above]], |low: f32, high: f32| low + (high - low) * toward_second);
        Some(Threshold {
            coefficients: std::array::from_fn(|i| mix(levels[0].coefficients[i], levels[1].coefficients[i])),
            value: threshold_at(mix(points[0], points[1])),
            share_scanned: mix(
                value_at(&levels[0].share_scanned, points[0]),
                value_at(&levels[1].share_scanned, points[1]),
            ),
            levels,
            toward_second,
            coverage: calibration.coverage(),
            strictness: 1.0,
        })
    }

    fn stopping_point(&mut self, slot: usize, level: &Level, limits: ErrorLimits) -> Option<f32> {
        let known = &mut self.known[slot];
        known.take_if(|known| known.k != level.k || known.limits != limits);
        known
            .get_or_insert_with(|| StoppingPoint { k: level.k, limits, grid_point: level.stopping_point(limits) })
            .grid_point
    }
}

/// Why a calibration does not cover a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhyExact {
    /// No sample is large enough to show so rare a miss, or is replayed for so large a k.
    StrictTarget,
    FewRows,
    /// The rows form too few groups of twins.
    FewGroups,
    /// Too many of the sample's neighbours lay in clusters where none was expected.
    Unpredictable,
}

impl Calibration {
    pub fn coverage(&self) -> Option<&Coverage> {
        self.coverage.as_ref()
    }

    /// Whether release 0.1.0 made it. That took a row's twins for neighbours that a new query would have too.
    pub fn is_outdated(&self) -> bool {
        !self.levels.is_empty() && self.coverage.is_none()
    }

    /// The share of the allowance for a query at this squared distance from the nearest centroid: see [`super::strata`].
    pub(crate) fn allowance_share(&self, to_nearest: f32) -> f64 {
        self.coverage.as_ref().map_or(1.0, |coverage| coverage.strata.share(to_nearest))
    }

    pub(crate) fn covers_outlier_score(&self, score: f32) -> bool {
        score <= self.max_outlier_score * (1.0 + OUTLIER_SLACK)
    }

    pub fn covers(&self, k: usize, target: Target) -> bool {
        Thresholds::new(k, target).by_count(self, k as f32).is_some()
    }

    /// The share of the rows that a search is expected to scan.
    pub fn expected_share(&self, k: usize, target: Target) -> f64 {
        Thresholds::new(k, target).by_count(self, k as f32).map_or(1.0, |threshold| threshold.share_scanned.into())
    }

    /// `None` if it covers the target.
    pub fn why_exact(&self, k: usize, target: Target) -> Option<WhyExact> {
        if self.covers(k, target) {
            return None;
        }
        // Even a sample without a miss covers no more than its size allows.
        let suffices = |searches: f32| wilson_upper(0.0, searches.into(), MARGIN) <= target.cluster_allowance();
        let most_searches = (MAX_QUERIES - training_queries(MAX_QUERIES)) as f32;
        let searches = self.coverage().map_or(0.0, |coverage| coverage.independent_searches);
        Some(if !suffices(most_searches) || k > MAX_REPLAYED_K {
            WhyExact::StrictTarget
        } else if suffices(searches) && self.levels.last().is_some_and(|level| level.k as usize >= k) {
            WhyExact::Unpredictable
        } else if self.coverage().is_some_and(Coverage::is_mostly_twinned) {
            WhyExact::FewGroups
        } else {
            WhyExact::FewRows
        })
    }
}
