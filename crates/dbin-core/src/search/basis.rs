//! Which calibration a search goes by: the table's own, the one that the audit has learned from real queries, or both.

use super::{Request, View};
use crate::calibration::outlook::Outlook;
use crate::calibration::{Calibration, Position, Rule};
use crate::target::Target;

/// What the audit asks of searches.
#[derive(Clone, Copy)]
pub struct Correction<'a> {
    /// Every threshold is divided by this.
    pub strictness: f32,
    pub learned: Option<&'a Calibration>,
    /// `learned` is up to date and audits bear it out, so it alone may stop a query that is not typical of the table's calibration.
    pub trusted: bool,
}

impl Correction<'_> {
    pub const NONE: Self = Self { strictness: 1.0, learned: None, trusted: false };
}

/// The margin where the table's calibration is known to be unfit, and the audit's is out of date or has too small a sample
/// for the target. The audit adds to it if it is not enough.
const UNCHECKED_STRICTNESS: f32 = 4.0;

/// Means of rows overlap the most central rows. The share of the rows that may be taken for such, over the allowance.
const BLENDS: f64 = 0.4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// Nothing speaks for the query, so the search is exact.
    None,
    Table,
    /// The query is of the kind that the audit has learned, which cannot vouch for the target.
    TableWithMargin,
    /// The search goes on from where the table's calibration stops it. So whatever queries the audit has been shown,
    /// no query that is typical of the table gets a worse answer.
    TableThenAudit,
    Audit,
}

/// The rows inside the query ball, dead and filtered ones included.
#[derive(Clone, Copy)]
pub struct Crowd {
    pub rows: f32,
    /// The rows in the scanned clusters, for each that they had when the table was calibrated.
    pub growth: f32,
}

pub fn is_familiar(view: View, position: Position) -> bool {
    view.calibration.coverage().is_none_or(|coverage| coverage.typical.hold(position))
}

impl Basis {
    pub fn of(view: View, outlook: &Outlook, position: Position, Request { k, target, .. }: Request) -> Self {
        let View { engine, calibration, population, correction } = view;
        if !population.drifted.is_empty() && population.drifted.contains(&(engine.own_cluster(outlook) as u32)) {
            return Self::None;
        }
        let by_table = calibration.covers(outlook.novelty(&engine.spreads));
        // Positions move when the model does, so a calibration that may be out of date is applied to every query.
        let has_seen = |learned: &&Calibration| {
            !correction.trusted || learned.coverage().is_some_and(|coverage| coverage.seen.hold(position))
        };
        let share = BLENDS * (1.0 - target.value());
        let is_blend = || calibration.coverage().is_some_and(|coverage| coverage.is_central(position, share));
        let vouches = || calibration.vouches(k, target.split(calibration.allowance(outlook.gap(0))));
        let is_the_tables = || by_table && is_familiar(view, position) && !is_blend() && vouches();
        match correction.learned.filter(has_seen).map(|learned| learned.vouches(k, target)) {
            Some(true) if correction.trusted && !is_the_tables() => Self::Audit,
            _ if !by_table => Self::None,
            Some(true) => Self::TableThenAudit,
            Some(false) => Self::TableWithMargin,
            None => Self::Table,
        }
    }

    /// See [`Calibration::rule`].
    pub fn rule<'a>(
        self,
        view: View<'a>,
        outlook: &Outlook,
        k: usize,
        crowd: Crowd,
        target: Target,
    ) -> Option<Rule<'a>> {
        let (calibration, margin) = match self {
            Self::None => return None,
            Self::Table | Self::TableThenAudit => (view.calibration, 1.0),
            Self::TableWithMargin => (view.calibration, UNCHECKED_STRICTNESS),
            Self::Audit => (view.correction.learned?, if view.correction.trusted { 1.0 } else { UNCHECKED_STRICTNESS }),
        };
        let target = target.split(calibration.allowance(outlook.gap(0)));
        // The audit's calibration is renewed as the table grows.
        let growth = if self == Self::Audit { crowd.growth.min(1.0) } else { crowd.growth };
        // The rule is that for the rows which a ball of this size held at the calibration, and λ grows with the rows.
        // `Population::inflation` has the other root of that factor.
        let margin = margin * growth.max(1.0).sqrt() * view.correction.strictness;
        Some(calibration.rule(k, (crowd.rows / growth).max(1.0), target)?.stricter(margin))
    }
}
