//! Yields an index's rows in order of distance, by searches for growing numbers of rows.
//!
//! Order is never given up. A row that one search missed and a later one finds is passed over if it would come
//! late; the target bounds how often that happens, and [`super::retry`] keeps the count right.
//! Rows without a distance come last, NaN before NULL.

use dbin_core::codes::RowId;
use dbin_core::search::{Found, Request};
use dbin_core::target::Target;
use rustc_hash::FxHashSet;

use crate::audit::serving;
use crate::index::dimensions::check_query;
use crate::index::open::Index;
use crate::index::scan;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::settings;

/// How many rows the query will take.
#[derive(Clone, Copy)]
pub enum Demand {
    /// This many, apart from ties and rows that a lock skips.
    Known(usize),
    /// Perhaps about this many: a LIMIT stands above a join or a sub-select.
    Guessed(usize),
    /// All, for all that is known. None may be lost, so each search is exact.
    All,
}

/// A row's distance, which may be NULL; or `None` if the row is dead or filtered out.
pub type Measure<'a> = dyn FnMut(RowId) -> Option<Option<f64>> + 'a;

/// What EXPLAIN ANALYZE shows.
#[derive(Clone, Copy, Default)]
pub struct Effort {
    pub searches: u64,
    pub clusters: u64,
    pub rows: u64,
    /// The sum of the searches' chances of not being exact.
    pub doubt: f64,
}

pub struct Stream {
    /// `None` if it is NULL.
    query: Option<Vec<f64>>,
    demand: Demand,
    /// For this scan: its share of the statement's allowance for error.
    target: Target,
    filtered: bool,
    snapshot: Snapshot,
    searches: u32,
    /// The last search came back short, so only rows without a distance are left.
    exhausted: bool,
    finished: bool,
    yielded: usize,
    lost_rows: bool,
    ready: std::vec::IntoIter<(RowId, Option<f64>)>,
    /// The last distance yielded, and the rows yielded at it.
    edge: Option<f64>,
    at_edge: FxHashSet<RowId>,
}

impl Stream {
    pub fn new(query: Option<Vec<f64>>, demand: Demand, target: Target, filtered: bool, snapshot: Snapshot) -> Self {
        let (ready, at_edge) = Default::default();
        Self {
            query,
            demand,
            target,
            filtered,
            snapshot,
            searches: 0,
            exhausted: false,
            finished: false,
            yielded: 0,
            lost_rows: false,
            ready,
            edge: None,
            at_edge,
        }
    }

    pub fn next(
        &mut self,
        relation: &Relation,
        measure: &mut Measure,
        effort: &mut Effort,
    ) -> Option<(RowId, Option<f64>)> {
        while self.ready.len() == 0 && !self.finished {
            self.ready = Index::with(relation, |index| {
                if let Some(query) = &self.query {
                    check_query(index, query);
                }
                match self.query.as_ref().filter(|query| index.generation.metric().admits(query)) {
                    Some(_) if !self.exhausted => self.search(index, measure, effort),
                    Some(_) => self.rest(index, index.meta.unplaced(), measure),
                    None => self.rest(index, 0, measure),
                }
            })
            .into_iter();
        }
        self.ready.next()
    }

    /// Whether it has come to the last row that has a distance, having passed over others.
    pub fn has_lost_rows(&self) -> bool {
        self.lost_rows
    }

    fn request(&self) -> Request {
        let (first, target) = match self.demand {
            Demand::Known(rows) => (rows, if self.searches == 0 { self.target } else { Target::EXACT }),
            // The shares ½, ¼, … add up to the whole allowance.
            Demand::Guessed(rows) => (rows.max(16), self.target.split(0.5_f64.powi(self.searches as i32 + 1))),
            // A foreign server fetches 100 rows at a time.
            Demand::All => (128, Target::EXACT),
        };
        let k = first.max(1).saturating_mul(4_usize.saturating_pow(self.searches)).min(usize::MAX / 8);
        // pgvector's operators compute in single precision.
        Request { filtered: self.filtered, rounding: 4e-6, ..settings::request(k, target) }
    }

    fn search(&mut self, index: &Index, measure: &mut Measure, effort: &mut Effort) -> Batch {
        let (request, query) = (self.request(), self.query.as_deref().expect("there is a query"));
        let sortable = |distance: f64| if distance.is_nan() { f64::NAN } else { distance };
        let judge = &mut |row| measure(row).flatten().map(sortable);
        // A plan can outlive the model that it was made for, and codes under weights say nothing of the operator's distance.
        let answer = if index.generation.metric().is_weighted() {
            scan::search_every_row(index, request, judge)?
        } else {
            serving::search(index, query, request, self.snapshot, judge)?
        };
        (self.searches, self.exhausted) = (self.searches + 1, answer.rows.len() < request.k);
        effort.searches += 1;
        effort.clusters += answer.clusters_scanned;
        effort.rows += answer.rows_scanned;
        effort.doubt += 1.0 - answer.confidence;

        let (found, mut fresh) = (answer.rows.len(), Vec::with_capacity(answer.rows.len()));
        for Found { distance, row } in answer.rows {
            let order = self.edge.map_or(std::cmp::Ordering::Greater, |edge| (distance + 0.0).total_cmp(&(edge + 0.0)));
            if order.is_gt() {
                self.edge = Some(distance);
                self.at_edge.clear();
            }
            if order.is_ge() && self.at_edge.insert(row) {
                fresh.push((row, Some(distance)));
            }
        }
        self.yielded += fresh.len();
        self.lost_rows = self.exhausted && self.yielded < found;
        Ok(fresh)
    }

    /// The rows of the lists from `first` on, to which the query has no proper distance.
    fn rest(&mut self, index: &Index, first: usize, measure: &mut Measure) -> Batch {
        let mut rows = Vec::new();
        for list in first..index.meta.lists() {
            rows.extend(index.rows_in(list)?.into_iter().filter_map(|row| Some((row, measure(row)?))));
        }
        rows.sort_by_key(|(_, distance)| distance.is_none());
        self.finished = true;
        Ok(rows)
    }
}

type Batch = Result<Vec<(RowId, Option<f64>)>, dbin_core::search::Superseded>;
