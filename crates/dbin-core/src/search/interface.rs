//! What a search is given, and what it gives back.

use std::cmp::Ordering;

use crate::calibration::twins::Displacement;
use crate::calibration::{Calibration, WhyExact};
use crate::format::code::{CodeBlock, Tid};
use crate::format::features::Profile;
use crate::format::page::List;
use crate::format::sketch::{RowAddress, Run};
use crate::index_stats::IndexStats;
use crate::mask::Mask;
use crate::prepared::PreparedModel;
use crate::target::Target;

/// The search must start again: the index was rebuilt under it, or its caller has found a better plan.
#[derive(Debug, PartialEq, Eq)]
pub struct Superseded;

/// The rows of a list that its sketches stand for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sketched {
    None,
    All,
    /// Those before its tail, which begins with the page at this block.
    UpToTail(u32),
}

/// How a list is scanned.
#[derive(Clone, Copy, PartialEq)]
pub struct Access {
    /// If it has any.
    pub by_sketches: bool,
    /// Only for the rows that pass the mask.
    pub is_masked: bool,
}

pub type VisitRun<'a> = dyn FnMut(&Run, Option<&[u32]>) + 'a;
pub type VisitRow<'a> = dyn FnMut(usize, &CodeBlock, usize) + 'a;

pub const EXPECTED_ROWS: usize = 16;

/// Where the rows are.
pub trait Store {
    /// Shows a list, a page at a time.
    fn scan(&mut self, list: List, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded>;

    /// Shows the rows that have been added to it since it was packed, and maybe others. The first of the tail's pages was written
    /// with so many `sketched` rows. Returns whether it has passed over those.
    fn scan_tail(
        &mut self,
        list: List,
        _sketched: usize,
        visit: &mut dyn FnMut(CodeBlock),
    ) -> Result<bool, Superseded> {
        self.scan(list, visit).map(|()| false)
    }

    /// Shows its sketches, if it has any. Under a `mask` it may hold them back, and otherwise gives with each run the rows of it
    /// that may pass, a bit for each.
    fn scan_sketches(&mut self, list: List, mask: &Mask, visit: &mut VisitRun) -> Result<Sketched, Superseded>;

    /// Shows those of some sketched rows that are still there: each one's index in `rows`, its page and its slot.
    fn scan_rows(&mut self, rows: &[(List, RowAddress)], visit: &mut VisitRow) -> Result<(), Superseded>;

    /// Shows only the rows that pass the `mask`, which is the same in each call. They may lack their keys.
    fn scan_passing(&mut self, list: List, mask: &Mask, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded>;

    /// Whether it is known, without a look at the list, that none of its rows passes.
    fn excludes(&self, list: List, mask: &Mask) -> bool;

    /// A hint that the list is likely to be scanned next, in this way.
    fn prefetch(&mut self, _list: List, _access: Access, _mask: &Mask) {}

    /// How many lists it wants to hear of before their turn, because its pages are coming from a disk. As a rule, none.
    fn read_ahead_depth(&self) -> usize {
        0
    }

    /// A hint that the list is one of those.
    fn read_ahead(&mut self, _list: List, _access: Access) {}

    /// A hint that the true distances of these rows are likely to be asked for next. There are at most [`EXPECTED_ROWS`].
    fn expect(&mut self, _tids: &[Tid]) {}

    /// A row's true distance from the query, from the table. `None` if the row is *rejected*: dead or filtered out.
    fn distance(&mut self, tid: Tid) -> Result<Option<f64>, Superseded>;
}

/// All that a search reads of an index, apart from its rows.
#[derive(Clone, Copy)]
pub struct IndexView<'a> {
    pub prepared: &'a PreparedModel,
    pub calibration: &'a Calibration,
    pub stats: &'a IndexStats,
    pub correction: Correction<'a>,
    /// No row that fails it is wanted.
    pub mask: &'a Mask,
}

/// What the audit asks of searches.
#[derive(Clone, Copy)]
pub struct Correction<'a> {
    /// Every threshold is divided by this.
    pub strictness: f32,
    /// The audit's calibration, on queries that the index has served.
    pub learned: Option<&'a Calibration>,
    /// `learned` is up to date and audits bear it out, so it alone may stop a query that is not typical of the table's calibration.
    pub trusted: bool,
}

impl Correction<'_> {
    pub const NONE: Self = Self { strictness: 1.0, learned: None, trusted: false };
}

/// How to order the clusters, and when to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleKind {
    Calibrated,
    /// As published, by the Gaussians alone. It makes no promise on real data.
    Paper,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub k: usize,
    pub target: Target,
    /// No row farther away than this is wanted.
    pub radius: Option<f64>,
    /// Stop at the first chance after scoring this many rows.
    pub max_rows: Option<u64>,
    pub rule: RuleKind,
    /// The store is likely to reject many rows.
    pub filtered: bool,
    /// The relative precision of the store's distances.
    pub precision: f64,
    /// The indexes that are [searched as one](super::search_union).
    pub parts: usize,
}

impl Request {
    /// For a query that is a row: that is searched for with its neighbours, and then dropped. All that the allowance lets go may be
    /// among those.
    pub fn with_own_row(self) -> Self {
        let share = if self.target.is_recall() { self.k as f64 / (self.k + 1) as f64 } else { 1.0 };
        Self { k: self.k + 1, target: self.target.split(share), ..self }
    }

    pub fn new(k: usize, target: Target) -> Self {
        /// That of a sum of thousands of terms in `f64`.
        const DOUBLE_PRECISION: f64 = 1e-13;
        let (rule, precision) = (RuleKind::Calibrated, DOUBLE_PRECISION);
        Self { k, target, radius: None, max_rows: None, rule, filtered: false, precision, parts: 1 }
    }

    /// Whether the answer rests on a calibration's word.
    pub fn makes_promise(&self) -> bool {
        match self.rule {
            RuleKind::Calibrated => !self.target.is_exact() && self.max_rows.is_none(),
            RuleKind::Paper => false,
        }
    }
}

/// What a search passes over when a row of the table stands for a new query.
#[derive(Clone, Debug, Default)]
pub struct LeftOut {
    /// The row and its twins, sorted.
    pub rows: Vec<Tid>,
    pub displacement: Displacement,
}

/// A cluster that was scanned.
#[derive(Clone, Copy, Debug)]
pub struct ScannedCluster {
    pub cluster: usize,
    /// Its λ. `None` if it had to be scanned whatever that was.
    pub(super) rate: Option<f32>,
}

impl ScannedCluster {
    /// The chance that it had of holding a nearer row, if it was scanned for that.
    pub fn probability(self) -> Option<f64> {
        self.rate.map(|rate| -f64::from(-rate).exp_m1())
    }
}

/// A row and its true distance.
#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Neighbour {
    pub distance: f64,
    pub tid: Tid,
}

impl Eq for Neighbour {}

impl Ord for Neighbour {
    fn cmp(&self, other: &Self) -> Ordering {
        // Adding 0 makes the two zeros one.
        (self.distance + 0.0).total_cmp(&(other.distance + 0.0)).then(self.tid.cmp(&other.tid))
    }
}

impl PartialOrd for Neighbour {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StopReason {
    /// Λ fell under the threshold for the target.
    TargetMet,
    /// k rows lie at distance 0, so none can be nearer.
    ExactMatches,
    /// Every cluster within the cutoff has been scanned.
    Exhausted,
    /// No code could be used, so every row was read from the table.
    FullScan,
    /// The request's budget was spent.
    MaxRows,
}

impl StopReason {
    /// As EXPLAIN shows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::TargetMet => "target met",
            Self::ExactMatches => "exact matches",
            Self::Exhausted => "clusters exhausted",
            Self::FullScan => "full scan",
            Self::MaxRows => "max_rows",
        }
    }
}

/// Why a search was exact, when its target did not ask for that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExactReason {
    Uncovered(WhyExact),
    Outlier,
    Drifted,
    NewValue,
    /// The calibration covers the target, but not for a ball so large or so small.
    UncoveredBall,
    /// Fewer than k rows pass, which only a look at all can show.
    FewRows,
    LittleToSave,
    NoCodes,
}

impl ExactReason {
    /// As EXPLAIN shows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Uncovered(WhyExact::StrictTarget) => "the target is too strict or the LIMIT too large to calibrate",
            Self::Uncovered(WhyExact::FewRows) => "the table is too small to calibrate for this target",
            Self::Uncovered(WhyExact::FewGroups) => "the rows form too few tight groups for this target",
            Self::Uncovered(WhyExact::Unpredictable) => "the clusters do not predict where neighbours lie",
            Self::Outlier => "the query is unlike the calibration's",
            Self::Drifted => "the query lies among new rows that need maintenance",
            Self::NewValue => "a category of the query has a value that the fit has not seen",
            Self::UncoveredBall => "the calibration does not cover a ball of this size",
            Self::FewRows => "fewer rows pass than were asked for",
            Self::LittleToSave => "stopping early would have saved little",
            Self::NoCodes => "the index has no codes for this query",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Answer {
    /// Nearest first.
    pub rows: Vec<Neighbour>,
    /// The probability that `rows` are exactly the nearest.
    pub confidence: f64,
    /// `None` if the search has not stopped.
    pub stop_reason: Option<StopReason>,
    /// It gave up stopping early.
    pub was_exhaustive: bool,
    pub exact_reason: Option<ExactReason>,
    pub rows_scanned: u64,
    pub clusters_scanned: u64,
    pub report: AuditReport,
}

impl Answer {
    /// The chance that the answer is not exact.
    pub fn miss_probability(&self) -> f64 {
        1.0 - self.confidence
    }

    /// That of a full scan.
    pub fn exact(rows: Vec<Neighbour>, rows_scanned: u64) -> Self {
        Self {
            rows,
            confidence: 1.0,
            stop_reason: Some(StopReason::FullScan),
            was_exhaustive: true,
            exact_reason: Some(ExactReason::NoCodes),
            rows_scanned,
            ..Self::default()
        }
    }
}

/// What the audit needs to know of a search.
#[derive(Clone, Debug, Default)]
pub struct AuditReport {
    /// `None` if no calibration could have let the search stop early.
    pub profile: Option<Profile>,
    /// The query, or its ball, is not typical of the table's own calibration.
    pub unfamiliar: bool,
    /// The rows of the answer that were found after the table's own calibration would have stopped.
    pub gained: usize,
    /// The rows in the ball that were rejected. `None` if there were too many.
    pub rejected: Option<Vec<Tid>>,
    /// For an answer of fewer than k rows: the distance within which it should have them all.
    pub radius: Option<f64>,
    /// For a part of a union: its share of the allowance.
    pub share: Option<f64>,
}
