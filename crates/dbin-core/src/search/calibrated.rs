//! The calibrated stopping rule of one search: which calibration it goes by, and with what further strictness.
//!
//! There are up to two calibrations: the table's own, and the one that the audit has learned from real queries.

use super::drift::is_among_new_rows;
use super::frontier::Frontier;
use super::interface::{AuditReport, ExactReason, IndexView, Neighbour, Request};
use super::pool::Pool;
use crate::calibration::{Calibration, Threshold, Thresholds, WhyExact};
use crate::format::features::{Coefficients, Profile};
use crate::ranking::RankedClusters;
use crate::target::Target;

/// The factor on Λ where the table's calibration is known to be unfit: for a query among new rows, or where the audit's is
/// out of date or has too small a sample for the target. The audit adds to it if it is not enough.
const UNVERIFIED_STRICTNESS: f32 = 4.0;
/// Means of rows overlap the most central rows. The share of the rows that may be taken for such, over the allowance.
const MEAN_LIKE_SHARE: f64 = 0.4;
/// The [rarity](Threshold::rarity) from which a query is rarer than all but about 1 in 200 of the sample's.
const UNFAMILIAR_RARITY: f32 = 5.0;
/// A ball must be this many times the query's rounding error for its radius to mean anything.
const MIN_RESOLUTION: f32 = 100.0;
/// One that any calibration covers. A search that must be exact takes its order and its confidence on the way from it.
const ORDERING_TARGET: Target = Target::Tolerance(0.5);

/// The factor on Λ for a part of a union of two. A partition's own sample cannot tell a row's twins for such where many of them
/// are in other partitions.
const PARTS_STRICTNESS: f32 = 2.0;
/// Misses fall more slowly than Λ does, so the more parts share a threshold, the more they miss. The factor grows as their number
/// to this power.
const PARTS_POWER: f32 = 0.25;

/// The factor on a Λ from which clusters are left out. A filter may leave just those for which the regression is most often wrong.
const PARTIAL_STRICTNESS: f32 = 4.0;

/// Which calibration may stop the search.
#[derive(Clone)]
enum Authority {
    /// Neither: the query is an outlier, or a repair has left no calibration that holds.
    Neither,
    Table,
    /// The query is an outlier here, but not in another part of its union. In one table these clusters would be judged by the
    /// regression as any far ones are, and so they are, while the ball reaches no centroid.
    TableFromAfar,
    /// The query is of the kind that the audit has learned, but that calibration does not cover the target.
    TableStricter,
    /// Both must be satisfied, the table's first. So whatever queries the audit has been shown, no query that is typical of
    /// the table gets a worse answer.
    TableBeforeAudit,
    /// The table's was satisfied with this answer.
    AuditAfterTable(Vec<Neighbour>),
    /// The query is not typical of the table, and the audit's is trusted.
    Audit,
}

/// What a search has found so far, as far as its threshold depends on that.
#[derive(Clone, Copy, PartialEq)]
pub struct Progress {
    /// Its squared radius.
    pub ball: Option<f32>,
    /// `None` if they are not counted.
    pub rows_in_ball: Option<usize>,
    /// It matters only if those are not counted, or are more than k.
    pub centroids_in_ball: usize,
    /// The rows in the scanned clusters, for each that they had when the table was calibrated.
    pub scanned_growth: f32,
}

/// One calibration's thresholds for this query.
#[derive(Clone)]
struct QueryThresholds {
    for_target: Thresholds,
    for_ordering: Thresholds,
}

#[derive(Clone)]
pub struct CalibratedRule {
    k: usize,
    target: Target,
    parts: usize,
    /// It had a threshold at the start. Without one it has not scanned as a search that stops early must.
    is_covered: bool,
    /// In a category of the query.
    has_new_value: bool,
    profile: Profile,
    /// The query's share of the allowance under the table's calibration.
    allowance_share: f64,
    /// For the drift and the repairs since that was made.
    strictness: f32,
    authority: Authority,
    table: QueryThresholds,
    audit: Option<QueryThresholds>,
}

impl CalibratedRule {
    pub fn new(
        view: IndexView,
        ranked: &RankedClusters,
        Request { k, target, parts, .. }: Request,
        has_new_value: bool,
    ) -> Self {
        let thresholds = |share: f64| QueryThresholds {
            for_target: Thresholds::new(k, target.split(share)),
            for_ordering: Thresholds::new(k, ORDERING_TARGET.split(share)),
        };
        let allowance_share = view.calibration.allowance_share(ranked.to_nearest());
        let for_drift = if is_among_new_rows(view, ranked) { UNVERIFIED_STRICTNESS } else { 1.0 };
        let mut rule = Self {
            k,
            target,
            parts,
            is_covered: false,
            has_new_value,
            profile: ranked.profile(view.prepared),
            allowance_share,
            strictness: for_drift * view.stats.strictness(ranked.cluster(0)),
            authority: Authority::Neither,
            table: thresholds(allowance_share),
            audit: view.correction.learned.map(|learned| thresholds(learned.allowance_share(ranked.to_nearest()))),
        };
        rule.authority = rule.choose_authority(view, ranked);
        rule
    }

    fn choose_authority(&self, view: IndexView, ranked: &RankedClusters) -> Authority {
        let IndexView { prepared, calibration, correction, .. } = view;
        let is_outlier = !calibration.covers_outlier_score(ranked.outlier_score(prepared));
        if self.has_new_value || self.strictness.is_infinite() || is_outlier && self.awaits_maintenance(view, ranked) {
            return Authority::Neither;
        }
        // Profiles move when the model does, so a calibration that may be out of date is applied to every query.
        let has_seen = |learned: &&Calibration| {
            !correction.trusted || learned.coverage().is_some_and(|coverage| coverage.seen.contain(self.profile))
        };
        let mean_like = MEAN_LIKE_SHARE * (1.0 - self.target.value());
        let is_like_a_mean =
            || calibration.coverage().is_some_and(|coverage| coverage.is_central(self.profile, mean_like));
        let suits_table =
            || !is_outlier && self.is_typical(view) && !is_like_a_mean() && self.is_covered_in_stratum(view);
        match correction.learned.filter(has_seen).map(|learned| learned.covers(self.k, self.target)) {
            Some(true) if correction.trusted && !suits_table() => Authority::Audit,
            _ if is_outlier => Authority::Neither,
            Some(true) => Authority::TableBeforeAudit,
            Some(false) => Authority::TableStricter,
            None => Authority::Table,
        }
    }

    pub fn is_covered(&self) -> bool {
        self.is_covered
    }

    /// Says that another part of the union covers the query. Returns whether that makes a difference.
    pub fn vouch(&mut self, view: IndexView, ranked: &RankedClusters) -> bool {
        let is_outlier = matches!(self.authority, Authority::Neither) && !self.awaits_maintenance(view, ranked);
        if is_outlier {
            self.authority = Authority::TableFromAfar;
        }
        is_outlier
    }

    fn awaits_maintenance(&self, view: IndexView, ranked: &RankedClusters) -> bool {
        self.has_new_value || self.strictness.is_infinite() || view.stats.has_drifted(ranked.own_cluster(view.prepared))
    }

    fn is_typical(&self, view: IndexView) -> bool {
        view.calibration.coverage().is_none_or(|coverage| coverage.typical.contain(self.profile))
    }

    fn is_covered_in_stratum(&self, view: IndexView) -> bool {
        view.calibration.covers(self.k, self.target.split(self.allowance_share))
    }

    /// Those for the start of the search. `None` if no calibration covers it.
    pub fn first_coefficients(&mut self, view: IndexView) -> Option<Coefficients> {
        let start = Progress { ball: None, rows_in_ball: Some(self.k), centroids_in_ball: 0, scanned_growth: 1.0 };
        let threshold = self.look_up(view, start, |thresholds| &mut thresholds.for_target);
        self.is_covered = threshold.is_some();
        threshold.map(|threshold| threshold.coefficients)
    }

    pub fn covers_wide_balls(&mut self, view: IndexView, progress: Progress) -> bool {
        let wide = Progress { rows_in_ball: None, ..progress };
        self.look_up(view, wide, |thresholds| &mut thresholds.for_target).is_some()
    }

    pub fn is_part(&self) -> bool {
        self.parts > 1
    }

    /// The threshold that keeps the target for the ball as it is now, if there is one.
    pub fn for_target<'a>(
        &mut self,
        view: IndexView<'a>,
        frontier: &Frontier,
        progress: Progress,
    ) -> Option<Threshold<'a>> {
        self.is_covered.then_some(())?;
        let threshold = self.look_up(view, progress, |thresholds| &mut thresholds.for_target)?;
        self.adjust_to_ball(threshold, frontier, progress.ball)
    }

    /// Where there is none: a regression that still orders the clusters and gives a confidence.
    pub fn for_ordering_only<'a>(
        &mut self,
        view: IndexView<'a>,
        frontier: &Frontier,
        progress: Progress,
    ) -> Option<Threshold<'a>> {
        let threshold = self.look_up(view, progress, |thresholds| &mut thresholds.for_ordering)?;
        self.adjust_to_ball(threshold, frontier, progress.ball).map(Threshold::at_zero)
    }

    /// Heeds only how many rows the ball holds.
    fn look_up<'a>(
        &mut self,
        view: IndexView<'a>,
        progress: Progress,
        choose: impl FnOnce(&mut QueryThresholds) -> &mut Thresholds,
    ) -> Option<Threshold<'a>> {
        let (calibration, thresholds, strictness, growth) = match self.authority {
            Authority::Neither => return None,
            Authority::Table | Authority::TableFromAfar | Authority::TableBeforeAudit => {
                (view.calibration, &mut self.table, 1.0, progress.scanned_growth)
            }
            Authority::TableStricter => {
                (view.calibration, &mut self.table, UNVERIFIED_STRICTNESS, progress.scanned_growth)
            }
            Authority::Audit | Authority::AuditAfterTable(_) => {
                let strictness = if view.correction.trusted { 1.0 } else { UNVERIFIED_STRICTNESS };
                // The audit's calibration is renewed as the table grows.
                (view.correction.learned?, self.audit.as_mut()?, strictness, progress.scanned_growth.min(1.0))
            }
        };
        // The threshold is that for the rows which a ball of this size held at the calibration. λ grows with the rows: by the
        // root of their growth near the query here, and by the root of the whole table's in `IndexStats::growth_factor`.
        let threshold = choose(thresholds).get(
            calibration,
            progress.rows_in_ball.map(|rows| (rows as f32 / growth).max(1.0)),
            progress.centroids_in_ball,
        )?;
        let for_parts =
            if self.parts > 1 { PARTS_STRICTNESS * (self.parts as f32 / 2.0).powf(PARTS_POWER) } else { 1.0 };
        let for_changes = self.strictness * growth.max(1.0).sqrt();
        Some(threshold.stricter(for_parts * strictness * for_changes * view.correction.strictness))
    }

    /// Stricter for a rare query or ball, and `None` for a ball that is lost in rounding.
    fn adjust_to_ball<'a>(
        &self,
        threshold: Threshold<'a>,
        frontier: &Frontier,
        ball: Option<f32>,
    ) -> Option<Threshold<'a>> {
        let is_resolved = |squared: f32| squared.sqrt() > MIN_RESOLUTION * frontier.rounding_error() || squared == 0.0;
        if matches!(self.authority, Authority::TableFromAfar)
            && ball.is_none_or(|ball| ball >= frontier.ranked().to_nearest())
        {
            return None;
        }
        let threshold = if frontier.is_partial() { threshold.stricter(PARTIAL_STRICTNESS) } else { threshold };
        ball.is_none_or(is_resolved).then(|| match self.authority {
            // A rare query needs no more strictness while a calibration on real queries is still to be satisfied.
            Authority::TableBeforeAudit => threshold,
            _ => threshold.stricter(threshold.rarity(self.profile, frontier.ranked().ball_size(ball))),
        })
    }

    /// For a search that has given up stopping early.
    pub fn why_exact(&mut self, view: IndexView, frontier: &Frontier, progress: Progress) -> ExactReason {
        match view.calibration.why_exact(self.k, self.target) {
            Some(why) if !self.is_covered => ExactReason::Uncovered(why),
            _ if self.has_new_value => ExactReason::NewValue,
            _ if !self.is_covered && self.awaits_maintenance(view, frontier.ranked()) => ExactReason::Drifted,
            _ if !self.is_covered => ExactReason::Outlier,
            _ if progress.ball.is_none() => ExactReason::FewRows,
            _ if self.for_target(view, frontier, progress).is_some() => ExactReason::LittleToSave,
            _ => ExactReason::UncoveredBall,
        }
    }

    /// Goes on from the table's calibration to the audit's, if both must be satisfied. Returns whether it has.
    pub fn hand_over(&mut self, pool: &Pool) -> bool {
        let has_second = matches!(self.authority, Authority::TableBeforeAudit);
        if has_second {
            self.authority = Authority::AuditAfterTable(pool.answer());
        }
        has_second
    }

    pub fn before_hand_over(&self) -> Option<Self> {
        matches!(self.authority, Authority::AuditAfterTable(_))
            .then(|| Self { authority: Authority::TableBeforeAudit, ..self.clone() })
    }

    pub fn report(
        &self,
        view: IndexView,
        ranked: &RankedClusters,
        progress: Progress,
        answer: &[Neighbour],
    ) -> AuditReport {
        let threshold = Thresholds::new(self.k, self.target).get(
            view.calibration,
            progress.rows_in_ball.map(|rows| rows as f32),
            progress.centroids_in_ball,
        );
        let unfamiliar = match threshold {
            Some(threshold) => {
                !self.is_typical(view)
                    || threshold.rarity(self.profile, ranked.ball_size(progress.ball)) > UNFAMILIAR_RARITY
                    || self.allowance_share < 1.0 && !self.is_covered_in_stratum(view)
            }
            // Real queries can make up for a sample of rows that is of the wrong sort, but not for a table that is small.
            None => {
                matches!(
                    view.calibration.why_exact(self.k, self.target),
                    Some(WhyExact::FewGroups | WhyExact::Unpredictable)
                )
            }
        };
        let gained = match (&self.authority, answer.last()) {
            (Authority::AuditAfterTable(first), Some(last)) => {
                first.iter().filter(|row| row.distance > last.distance).count()
            }
            _ => 0,
        };
        let unfamiliar = unfamiliar && !self.has_new_value;
        let profile = (threshold.is_some() && !self.has_new_value || unfamiliar).then_some(self.profile);
        AuditReport { profile, unfamiliar, gained, ..AuditReport::default() }
    }
}
