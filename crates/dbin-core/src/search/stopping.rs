//! The stopping rules. Each says where λ comes from, how low Λ must fall, and what confidence an answer then has.

use super::calibrated::{CalibratedRule, Progress};
use super::frontier::{Frontier, Predictor};
use super::interface::{AuditReport, ExactReason, IndexView, Neighbour, Request, RuleKind};
use super::pool::Pool;
use crate::calibration::levels::prior;
use crate::quantized_query::Margin;
use crate::ranking::RankedClusters;

/// What a rule says of the unscanned clusters, for the ball as it is now.
pub struct Forecast {
    /// Λ.
    expected: f32,
    /// `None` if no value of Λ will do: the search must be exact.
    pub threshold: Option<f32>,
    /// The probability that they hold no row in the ball.
    pub confidence: f64,
}

impl Forecast {
    pub fn allows_stop(&self) -> bool {
        self.threshold.is_some_and(|threshold| self.expected <= threshold)
    }
}

/// All else that a rule decides about a search.
#[derive(Clone, Copy)]
pub struct ScanPolicy {
    /// That of the codes.
    pub margin: Margin,
    /// Its λ means nothing for a cluster that has drifted, so those are scanned whatever it is.
    pub scans_drifted: bool,
    /// Rows are passed over by their distance from the centroid alone.
    pub skips_shells: bool,
    pub reranks_each_cluster: bool,
    /// Clusters go by λ even when most will be scanned anyway.
    pub always_ranks: bool,
    /// Its threshold depends on the rows in the ball that are not wanted.
    pub counts_rows: bool,
}

impl ScanPolicy {
    /// For a search that no calibration covers.
    const EXACT: Self = Self {
        margin: Margin::Certain,
        scans_drifted: false,
        skips_shells: true,
        reranks_each_cluster: false,
        always_ranks: false,
        counts_rows: false,
    };
}

#[derive(Clone)]
pub enum StoppingRule {
    /// The paper's section 4: stop once e^−Λ reaches the tolerance.
    Paper {
        tolerance: f64,
    },
    Calibrated(Box<CalibratedRule>),
}

impl StoppingRule {
    /// Also returns where λ first comes from, and how the rule needs clusters to be scanned.
    pub fn new(
        view: IndexView,
        ranked: &RankedClusters,
        request: Request,
        has_new_value: bool,
    ) -> (Self, Predictor, ScanPolicy) {
        match request.rule {
            // The paper has no shells, and its λ costs far more for each new radius than a visit to the table does.
            RuleKind::Paper if !request.target.is_exact() => {
                let policy = ScanPolicy {
                    skips_shells: false,
                    reranks_each_cluster: true,
                    always_ranks: true,
                    ..ScanPolicy::EXACT
                };
                (Self::Paper { tolerance: request.target.value() }, Predictor::Gaussians, policy)
            }
            RuleKind::Calibrated | RuleKind::Paper => {
                let mut rule = Box::new(CalibratedRule::new(view, ranked, request, has_new_value));
                let (predictor, policy) = Self::start_of(&mut rule, view, request);
                (Self::Calibrated(rule), predictor, policy)
            }
        }
    }

    fn start_of(rule: &mut CalibratedRule, view: IndexView, request: Request) -> (Predictor, ScanPolicy) {
        let Some(coefficients) = rule.first_coefficients(view) else {
            return (Predictor::Regression(prior()), ScanPolicy::EXACT);
        };
        let margin = Margin::StandardErrors(request.target.standard_errors(request.k));
        (
            Predictor::Regression(coefficients),
            ScanPolicy { margin, scans_drifted: true, counts_rows: true, ..ScanPolicy::EXACT },
        )
    }

    pub fn is_covered(&self) -> bool {
        matches!(self, Self::Calibrated(calibrated) if calibrated.is_covered())
    }

    /// As [`CalibratedRule::vouch`]. Returns what [`Self::new`] does, if that has changed.
    pub fn vouch(
        &mut self,
        view: IndexView,
        ranked: &RankedClusters,
        request: Request,
    ) -> Option<(Predictor, ScanPolicy)> {
        let Self::Calibrated(rule) = self else { return None };
        rule.vouch(view, ranked).then(|| Self::start_of(rule, view, request))
    }

    /// Brings the frontier up to date, and judges it.
    pub fn update_forecast(&mut self, view: IndexView, frontier: &mut Frontier, progress: Progress) -> Forecast {
        match self {
            Self::Paper { tolerance } => {
                frontier.update_rates(view.prepared, view.stats, progress.ball, None);
                let expected = frontier.expected();
                Forecast { expected, threshold: Some(-tolerance.ln() as f32), confidence: f64::from(-expected).exp() }
            }
            Self::Calibrated(calibrated) => {
                let for_target = calibrated.for_target(view, frontier, progress);
                let in_use = for_target.or_else(|| calibrated.for_ordering_only(view, frontier, progress));
                frontier.update_rates(
                    view.prepared,
                    view.stats,
                    progress.ball,
                    in_use.as_ref().map(|threshold| &threshold.coefficients),
                );
                let expected = frontier.expected();
                let confidence = match for_target {
                    Some(threshold) if calibrated.is_part() => threshold.confidence_of_part(expected),
                    _ => in_use.map_or(0.0, |threshold| threshold.confidence(expected)),
                };
                Forecast { expected, threshold: for_target.map(|threshold| threshold.value), confidence }
            }
        }
    }

    /// Whether it can stop a search that does not count the rows in its ball.
    pub fn covers_wide_balls(&mut self, view: IndexView, progress: Progress) -> bool {
        match self {
            Self::Paper { .. } => true,
            Self::Calibrated(calibrated) => calibrated.covers_wide_balls(view, progress),
        }
    }

    pub fn why_exact(&mut self, view: IndexView, frontier: &Frontier, progress: Progress) -> ExactReason {
        match self {
            Self::Paper { .. } => ExactReason::LittleToSave,
            Self::Calibrated(calibrated) => calibrated.why_exact(view, frontier, progress),
        }
    }

    /// The rule has let the search stop. Returns whether a second calibration must now be satisfied too.
    pub fn hand_over(&mut self, pool: &Pool) -> bool {
        match self {
            Self::Paper { .. } => false,
            Self::Calibrated(calibrated) => calibrated.hand_over(pool),
        }
    }

    /// The rule as it was before a hand-over, if there was one.
    pub fn before_hand_over(&self) -> Option<Self> {
        match self {
            Self::Paper { .. } => None,
            Self::Calibrated(calibrated) => calibrated.before_hand_over().map(|rule| Self::Calibrated(Box::new(rule))),
        }
    }

    pub fn report(
        &self,
        view: IndexView,
        frontier: &Frontier,
        progress: Progress,
        answer: &[Neighbour],
    ) -> AuditReport {
        match self {
            Self::Paper { .. } => AuditReport::default(),
            Self::Calibrated(calibrated) => calibrated.report(view, frontier.ranked(), progress, answer),
        }
    }
}
