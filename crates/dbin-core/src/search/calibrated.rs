//! The calibrated stopping rule of one search: which calibration it goes by, and with what further margin.
//!
//! There are up to two calibrations: the table's own, and the one that the audit has learned from real queries.

use super::frontier::Frontier;
use super::interface::{AuditReport, IndexView, Neighbour, Request};
use super::pool::Pool;
use crate::calibration::{Calibration, Rule, Rules, WhyExact};
use crate::format::features::{Coefficients, Profile};
use crate::ranking::RankedClusters;
use crate::target::Target;

/// The factor on Λ where the table's calibration is known to be unfit, and the audit's is out of date or has too small a
/// sample for the target. The audit adds to it if it is not enough.
const UNCHECKED_STRICTNESS: f32 = 4.0;
/// Means of rows overlap the most central rows. The share of the rows that may be taken for such, over the allowance.
const BLENDS: f64 = 0.4;
/// The [rarity](Rule::rarity) from which a query is rarer than all but about 1 in 200 of the sample's.
const RARE: f32 = 5.0;
/// A ball must be this many times the query's rounding error for its radius to mean anything.
const MIN_RESOLUTION: f32 = 100.0;
/// One that any calibration covers. A search that must be exact takes its order and its confidence on the way from it.
const LAX_TARGET: Target = Target::Tolerance(0.5);

/// Which calibration may stop the search.
#[derive(Clone)]
enum Source {
    /// Neither: the query is an outlier, or starts in a cluster that has drifted.
    Neither,
    Table,
    /// The query is of the kind that the audit has learned, but that calibration does not cover the target.
    TableWithMargin,
    /// Both must be satisfied, the table's first. So whatever queries the audit has been shown, no query that is typical of
    /// the table gets a worse answer.
    TableBeforeAudit,
    /// The table's was satisfied with this answer.
    AuditAfterTable(Vec<Neighbour>),
    /// The query is not typical of the table, and the audit's is trusted.
    Audit,
}

/// What a search has found so far, as far as its rule depends on that.
#[derive(Clone, Copy)]
pub struct Progress {
    /// Its squared radius.
    pub ball: Option<f32>,
    pub rows_in_ball: usize,
    /// The rows in the scanned clusters, for each that they had when the table was calibrated.
    pub growth: f32,
}

/// One calibration's rules for this query.
#[derive(Clone)]
struct QueryRules {
    for_target: Rules,
    for_lax_target: Rules,
}

#[derive(Clone)]
pub struct CalibratedRule {
    k: usize,
    target: Target,
    profile: Profile,
    /// The query's share of the allowance under the table's calibration.
    allowance_share: f64,
    source: Source,
    table: QueryRules,
    audit: Option<QueryRules>,
}

impl CalibratedRule {
    pub fn new(view: IndexView, ranked: &RankedClusters, Request { k, target, .. }: Request) -> Self {
        let rules = |share: f64| QueryRules {
            for_target: Rules::new(k, target.split(share)),
            for_lax_target: Rules::new(k, LAX_TARGET.split(share)),
        };
        let allowance_share = view.calibration.allowance_share(ranked.to_nearest());
        let mut rule = Self {
            k,
            target,
            profile: ranked.profile(view.prepared),
            allowance_share,
            source: Source::Neither,
            table: rules(allowance_share),
            audit: view.correction.learned.map(|learned| rules(learned.allowance_share(ranked.to_nearest()))),
        };
        rule.source = rule.choose_source(view, ranked);
        rule
    }

    fn choose_source(&self, view: IndexView, ranked: &RankedClusters) -> Source {
        let IndexView { prepared, calibration, stats, correction } = view;
        if !stats.drifted.is_empty() && stats.has_drifted(ranked.own_cluster(prepared)) {
            return Source::Neither;
        }
        let is_outlier = !calibration.covers_outlier_score(ranked.outlier_score(prepared));
        // Profiles move when the model does, so a calibration that may be out of date is applied to every query.
        let has_seen = |learned: &&Calibration| {
            !correction.trusted || learned.coverage().is_some_and(|coverage| coverage.seen.contain(self.profile))
        };
        let blends = BLENDS * (1.0 - self.target.value());
        let is_blend = || calibration.coverage().is_some_and(|coverage| coverage.is_central(self.profile, blends));
        let is_the_tables = || !is_outlier && self.is_typical(view) && !is_blend() && self.is_covered_in_stratum(view);
        match correction.learned.filter(has_seen).map(|learned| learned.covers(self.k, self.target)) {
            Some(true) if correction.trusted && !is_the_tables() => Source::Audit,
            _ if is_outlier => Source::Neither,
            Some(true) => Source::TableBeforeAudit,
            Some(false) => Source::TableWithMargin,
            None => Source::Table,
        }
    }

    fn is_typical(&self, view: IndexView) -> bool {
        view.calibration.coverage().is_none_or(|coverage| coverage.typical.contain(self.profile))
    }

    fn is_covered_in_stratum(&self, view: IndexView) -> bool {
        view.calibration.covers(self.k, self.target.split(self.allowance_share))
    }

    /// Those for the start of the search. `None` if no calibration covers it.
    pub fn first_coefficients(&mut self, view: IndexView) -> Option<Coefficients> {
        let start = Progress { ball: None, rows_in_ball: self.k, growth: 1.0 };
        self.rule_for_any_ball(view, start, |rules| &mut rules.for_target).map(|rule| rule.coefficients)
    }

    /// The rule that keeps the target for the ball as it is now, if there is one.
    pub fn rule<'a>(&mut self, view: IndexView<'a>, frontier: &Frontier, progress: Progress) -> Option<Rule<'a>> {
        let rule = self.rule_for_any_ball(view, progress, |rules| &mut rules.for_target)?;
        self.for_this_ball(rule, frontier, progress.ball)
    }

    /// A rule that only orders the clusters and gives a confidence.
    pub fn rule_without_threshold<'a>(
        &mut self,
        view: IndexView<'a>,
        frontier: &Frontier,
        progress: Progress,
    ) -> Option<Rule<'a>> {
        let rule = self.rule_for_any_ball(view, progress, |rules| &mut rules.for_lax_target)?;
        self.for_this_ball(rule, frontier, progress.ball).map(Rule::without_threshold)
    }

    fn rule_for_any_ball<'a>(
        &mut self,
        view: IndexView<'a>,
        progress: Progress,
        choose: impl FnOnce(&mut QueryRules) -> &mut Rules,
    ) -> Option<Rule<'a>> {
        let (calibration, rules, margin, growth) = match self.source {
            Source::Neither => return None,
            Source::Table | Source::TableBeforeAudit => (view.calibration, &mut self.table, 1.0, progress.growth),
            Source::TableWithMargin => (view.calibration, &mut self.table, UNCHECKED_STRICTNESS, progress.growth),
            Source::Audit | Source::AuditAfterTable(_) => {
                let margin = if view.correction.trusted { 1.0 } else { UNCHECKED_STRICTNESS };
                // The audit's calibration is renewed as the table grows.
                (view.correction.learned?, self.audit.as_mut()?, margin, progress.growth.min(1.0))
            }
        };
        // The rule is that for the rows which a ball of this size held at the calibration, and λ grows with the rows.
        // `IndexStats::growth_factor` has the other root of that factor.
        let rule = choose(rules).get(calibration, (progress.rows_in_ball as f32 / growth).max(1.0))?;
        Some(rule.stricter(margin * growth.max(1.0).sqrt() * view.correction.strictness))
    }

    fn for_this_ball<'a>(&self, rule: Rule<'a>, frontier: &Frontier, ball: Option<f32>) -> Option<Rule<'a>> {
        let is_resolved = |squared: f32| squared.sqrt() > MIN_RESOLUTION * frontier.rounding_error() || squared == 0.0;
        ball.is_none_or(is_resolved).then(|| match self.source {
            // A rare query needs no more margin while a calibration on real queries is still to be satisfied.
            Source::TableBeforeAudit => rule,
            _ => rule.stricter(rule.rarity(self.profile, frontier.ranked().ball_size(ball))),
        })
    }

    /// Goes on from the table's calibration to the audit's, if both must be satisfied. Returns whether it has.
    pub fn hand_over(&mut self, pool: &Pool) -> bool {
        let has_second = matches!(self.source, Source::TableBeforeAudit);
        if has_second {
            self.source = Source::AuditAfterTable(pool.answer());
        }
        has_second
    }

    pub fn before_hand_over(&self) -> Option<Self> {
        matches!(self.source, Source::AuditAfterTable(_))
            .then(|| Self { source: Source::TableBeforeAudit, ..self.clone() })
    }

    pub fn report(&self, view: IndexView, ranked: &RankedClusters, pool: &Pool, answer: &[Neighbour]) -> AuditReport {
        let rule = Rules::new(self.k, self.target).get(view.calibration, pool.rows_in_ball() as f32);
        let unfamiliar = match rule {
            Some(rule) => {
                !self.is_typical(view)
                    || rule.rarity(self.profile, ranked.ball_size(pool.ball())) > RARE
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
        let gained = match (&self.source, answer.last()) {
            (Source::AuditAfterTable(first), Some(last)) => {
                first.iter().filter(|row| row.distance > last.distance).count()
            }
            _ => 0,
        };
        let profile = (rule.is_some() || unfamiliar).then_some(self.profile);
        AuditReport { profile, unfamiliar, gained, rejected: pool.rejected_rows() }
    }
}
