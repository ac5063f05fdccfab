//! The stopping rules. Each says where λ comes from, how low Λ must fall, and what confidence an answer then has.

use super::calibrated::{CalibratedRule, Progress};
use super::frontier::{Frontier, Predictor};
use super::interface::{AuditReport, IndexView, Neighbour, Request, RuleKind};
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

#[derive(Clone)]
pub enum StoppingRule {
    /// The paper's section 4: stop once e^−Λ reaches the tolerance.
    Paper {
        tolerance: f64,
    },
    Calibrated(Box<CalibratedRule>),
}

impl StoppingRule {
    /// Also returns where λ first comes from, and the margin for the codes. That is certain unless a calibration covers the
    /// query.
    pub fn new(view: IndexView, ranked: &RankedClusters, request: Request) -> (Self, Predictor, Margin) {
        if request.rule == RuleKind::Paper && !request.target.is_exact() {
            return (Self::Paper { tolerance: request.target.value() }, Predictor::Gaussians, Margin::Certain);
        }
        let mut rule = Box::new(CalibratedRule::new(view, ranked, request));
        let (coefficients, margin) = match rule.first_coefficients(view) {
            Some(coefficients) => (coefficients, Margin::StandardErrors(request.target.standard_errors(request.k))),
            None => (prior(), Margin::Certain),
        };
        (Self::Calibrated(rule), Predictor::Regression(coefficients), margin)
    }

    /// Brings the frontier up to date too.
    pub fn forecast(&mut self, view: IndexView, frontier: &mut Frontier, progress: Progress) -> Forecast {
        match self {
            Self::Paper { tolerance } => {
                frontier.set_ball(view.prepared, view.stats, progress.ball, None);
                let expected = frontier.expected();
                Forecast { expected, threshold: Some(-tolerance.ln() as f32), confidence: f64::from(-expected).exp() }
            }
            Self::Calibrated(calibrated) => {
                let for_target = calibrated.rule(view, frontier, progress);
                let rule = for_target.or_else(|| calibrated.rule_without_threshold(view, frontier, progress));
                frontier.set_ball(
                    view.prepared,
                    view.stats,
                    progress.ball,
                    rule.as_ref().map(|rule| &rule.coefficients),
                );
                let expected = frontier.expected();
                Forecast {
                    expected,
                    threshold: for_target.map(|rule| rule.threshold),
                    confidence: rule.map_or(0.0, |rule| rule.confidence(expected)),
                }
            }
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

    pub fn report(&self, view: IndexView, frontier: &Frontier, pool: &Pool, answer: &[Neighbour]) -> AuditReport {
        match self {
            Self::Paper { .. } => AuditReport::default(),
            Self::Calibrated(calibrated) => calibrated.report(view, frontier.ranked(), pool, answer),
        }
    }
}
