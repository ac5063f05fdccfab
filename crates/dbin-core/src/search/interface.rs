//! What a search is given, and what it gives back.

use super::{Correction, Engine, Found};
use crate::calibration::twins::Displacement;
use crate::calibration::{Calibration, Position};
use crate::codes::{RowId, Shelf};
use crate::population::Population;
use crate::target::Target;

/// The index was rebuilt under the search, which must start again.
#[derive(Debug, PartialEq, Eq)]
pub struct Superseded;

/// Where the rows are.
pub trait Store {
    /// Shows the rows of a cluster, or with `None` the strays, which have no codes.
    fn scan(&mut self, cluster: Option<usize>, visit: &mut dyn FnMut(Shelf)) -> Result<(), Superseded>;

    /// A row's true distance from the query, or `None` if it is dead or filtered out.
    fn distance(&mut self, row: RowId) -> Option<f64>;
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub k: usize,
    pub target: Target,
    /// Rows farther away than this need not be found.
    pub radius: Option<f64>,
    /// Stop at the first chance after scoring this many rows.
    pub max_rows: Option<u64>,
    /// Order and stop by the published, uncalibrated rule.
    pub paper_rule: bool,
    /// The store is likely to reject many rows.
    pub filtered: bool,
    /// The relative precision of the store's distances.
    pub rounding: f64,
}

impl Request {
    pub fn new(k: usize, target: Target) -> Self {
        Self { k, target, radius: None, max_rows: None, paper_rule: false, filtered: false, rounding: 1e-13 }
    }

    /// Whether the answer rests on a calibration's word.
    pub fn makes_promise(&self) -> bool {
        self.target.value() < 1.0 && self.max_rows.is_none() && !self.paper_rule
    }
}

/// What a search passes over when a row of the table stands for a new query.
#[derive(Clone, Debug, Default)]
pub struct LeftOut {
    /// The row and its twins, sorted.
    pub rows: Vec<RowId>,
    pub displacement: Displacement,
}

/// All that a search reads of an index, apart from its rows.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub engine: &'a Engine,
    pub calibration: &'a Calibration,
    pub population: &'a Population,
    pub correction: Correction<'a>,
}

/// A cluster that was scanned, with the chance that it had of holding a nearer row.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub cluster: usize,
    pub probability: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Answer {
    /// Nearest first.
    pub rows: Vec<Found>,
    /// The probability that `rows` are exactly the nearest.
    pub confidence: f64,
    pub rows_scanned: u64,
    pub clusters_scanned: u64,
    pub course: Course,
}

/// How a search went, for the audit.
#[derive(Clone, Debug, Default)]
pub struct Course {
    /// `None` if no calibration could have let the search stop early.
    pub position: Option<Position>,
    /// The query, or its ball, is not typical of the table's own calibration.
    pub unfamiliar: bool,
    /// The search read every cluster that its ball reaches, and not because a threshold said so.
    pub exhaustive: bool,
    /// The rows of the answer that were found after the table's own calibration would have stopped.
    pub gained: usize,
    /// The rows in the ball that were dead or filtered out. `None` if there were too many.
    pub rejected: Option<Vec<RowId>>,
}
