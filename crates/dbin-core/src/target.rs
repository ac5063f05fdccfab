//! What a user asks of an answer, and how its allowance for error is shared out.

use statrs::distribution::{ContinuousCDF, Normal};

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// At least this share of the answers is exact.
    Tolerance(f64),
    /// On average, at least this share of the k nearest rows comes back.
    Recall(f64),
}

/// The part of the allowance that goes to rows ruled out by their codes. Unscanned clusters get the rest.
const CODE_SHARE: f64 = 0.05;

impl Target {
    pub const EXACT: Self = Self::Tolerance(1.0);

    /// Checks the arguments `tolerance` and `recall`. `None` if neither is given.
    pub fn from_arguments(tolerance: Option<f64>, recall: Option<f64>) -> Result<Option<Self>> {
        let (target, name, value) = match (tolerance, recall) {
            (None, None) => return Ok(None),
            (Some(value), None) => (Self::Tolerance(value), "tolerance", value),
            (None, Some(value)) => (Self::Recall(value), "recall", value),
            (Some(tolerance), Some(recall)) => {
                return Err(Error::invalid(
                    format!("both tolerance ({tolerance}) and recall ({recall}) are given"),
                    "Give one: tolerance for the share of exact answers, or recall for the share of neighbours found.",
                ));
            }
        };
        if value > 0.0 && value <= 1.0 {
            return Ok(Some(target));
        }
        Err(Error::invalid(
            format!("{name} must be above 0 and at most 1, not {value}"),
            "It is a share: use 0.95 for 95%, or 1 for an exact search.",
        ))
    }

    pub fn is_recall(self) -> bool {
        matches!(self, Self::Recall(_))
    }

    pub fn value(self) -> f64 {
        let (Self::Tolerance(value) | Self::Recall(value)) = self;
        value
    }

    /// The target for one of several searches whose answers are merged, each with its `share` of the allowance.
    pub fn split(self, share: f64) -> Self {
        let value = 1.0 - (1.0 - self.value()) * share;
        if self.is_recall() { Self::Recall(value) } else { Self::Tolerance(value) }
    }

    pub(crate) fn cluster_budget(self) -> f64 {
        (1.0 - self.value()) * (1.0 - CODE_SHARE)
    }

    /// No search for k rows stops while its confidence is lower, however well the others make up for it. An answer
    /// that has its recall is often not exact, the more so the larger k is.
    pub(crate) fn least_confidence(self, k: usize) -> f64 {
        let exact = if self.is_recall() { self.value().powf(k as f64) } else { self.value() };
        (exact / 2.0).max(1.0 - 10.0 * (1.0 - exact))
    }

    /// The chance, at most, that a code rules out any of the k nearest rows.
    pub(crate) fn code_budget(self) -> f64 {
        ((1.0 - self.value()) * CODE_SHARE).min(0.005)
    }

    /// The standard errors of margin that keep the codes within their budget, by the union bound.
    pub(crate) fn deviations(self, k: usize) -> f32 {
        -Normal::standard().inverse_cdf(self.code_budget() / k as f64) as f32
    }
}
