//! Yields an index's rows in order of distance, by searches for growing numbers of rows.
//!
//! Order is never given up. A row that one search missed and a later one finds is passed over if it would come
//! late; the target bounds how often that happens, and [`super::retry`] keeps the count right.
//! Rows without a distance come last, NaN before NULL.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use dbin_core::format::code::Tid;
use dbin_core::format::page::List;
use dbin_core::search::{Neighbour, Request, StopReason, Superseded};
use dbin_core::target::Target;
use rustc_hash::FxHashSet;

use crate::audit::serving;
use crate::index::dimensions::check_query;
use crate::index::open::Index;
use crate::index::scan;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::settings;

/// Each search is for so many times the rows of the last, which keeps the work that is done again to a third.
const GROWTH: usize = 4;
/// The least first search on a guess. One for fewer rows takes about as long.
const MIN_GUESS: usize = 16;
/// The first search without a LIMIT. A foreign server fetches 100 rows at a time.
const FIRST_OF_ALL: usize = 128;
/// Leaves the search room to multiply its k.
const MAX_K: usize = usize::MAX / 8;
/// pgvector's operators sum in single precision.
const OPERATOR_PRECISION: f64 = 4e-6;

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
pub type Measure<'a> = dyn FnMut(Tid) -> Option<Option<f64>> + 'a;

/// Rows in order, each with its distance.
type Batch = Vec<(Tid, Option<f64>)>;

/// Totals over a node's searches, for EXPLAIN ANALYZE.
#[derive(Default)]
pub struct Instrumentation {
    pub searches: u64,
    pub clusters: u64,
    pub rows: u64,
    /// The sum of their chances of not being exact.
    pub miss_probability: f64,
    pub stop_reasons: BTreeSet<StopReason>,
}

/// Where the next batch comes from.
#[derive(Clone, Copy, PartialEq)]
enum State {
    /// A larger search.
    Searching,
    /// The last search came back short, so only rows without a distance are left.
    NullsLeft,
    Finished,
}

pub struct Stream<'s> {
    /// `None` if it is NULL.
    query: Option<Vec<f64>>,
    demand: Demand,
    /// For this scan: its share of the statement's allowance for error.
    target: Target,
    filtered: bool,
    snapshot: Snapshot<'s>,
    state: State,
    searches: u32,
    /// The rows that the last search found, and those of all searches that came in time.
    found: usize,
    yielded: usize,
    ready: std::vec::IntoIter<(Tid, Option<f64>)>,
    /// The last distance yielded, and the rows yielded at it.
    last_distance: Option<f64>,
    at_last_distance: FxHashSet<Tid>,
}

impl<'s> Stream<'s> {
    pub fn new(
        query: Option<Vec<f64>>,
        demand: Demand,
        target: Target,
        filtered: bool,
        snapshot: Snapshot<'s>,
    ) -> Self {
        let (searches, found, yielded, ready, last_distance, at_last_distance) = Default::default();
        let state = State::Searching;
        Self {
            query,
            demand,
            target,
            filtered,
            snapshot,
            state,
            searches,
            found,
            yielded,
            ready,
            last_distance,
            at_last_distance,
        }
    }

    pub fn next(
        &mut self,
        relation: &Relation,
        measure: &mut Measure,
        totals: &mut Instrumentation,
    ) -> Option<(Tid, Option<f64>)> {
        while self.ready.len() == 0 && self.state != State::Finished {
            self.ready = Index::with(relation, |index| {
                if let Some(query) = &self.query {
                    check_query(index, query);
                }
                match self.query.as_ref().filter(|query| index.generation.metric().admits(query)) {
                    Some(_) if self.state == State::Searching => self.search(index, measure, totals),
                    Some(_) => self.finish(index, [List::Null].into_iter(), measure),
                    None => self.finish(index, index.meta.lists(), measure),
                }
            })
            .into_iter();
        }
        self.ready.next()
    }

    /// Whether it has come to the last row that has a distance, having passed over others.
    pub fn has_lost_rows(&self) -> bool {
        self.state != State::Searching && self.yielded < self.found
    }

    fn request(&self) -> Request {
        let (first, target) = match self.demand {
            Demand::Known(rows) => (rows, if self.searches == 0 { self.target } else { Target::EXACT }),
            // The shares ½, ¼, … add up to the whole allowance.
            Demand::Guessed(rows) => (rows.max(MIN_GUESS), self.target.split(0.5_f64.powi(self.searches as i32 + 1))),
            Demand::All => (FIRST_OF_ALL, Target::EXACT),
        };
        let k = first.max(1).saturating_mul(GROWTH.saturating_pow(self.searches)).min(MAX_K);
        Request { filtered: self.filtered, precision: OPERATOR_PRECISION, ..settings::request(k, target) }
    }

    fn search(
        &mut self,
        index: &Index,
        measure: &mut Measure,
        totals: &mut Instrumentation,
    ) -> Result<Batch, Superseded> {
        let (request, query) = (self.request(), self.query.as_deref().expect("there is a query"));
        // A NaN may have either sign, and only the positive one sorts last, as in SQL.
        let sortable = |distance: f64| if distance.is_nan() { f64::NAN } else { distance };
        let distance = &mut |tid| measure(tid).flatten().map(sortable);
        // A plan can outlive the model that it was made for, and codes under weights say nothing of the operator's distance.
        let answer = if index.generation.metric().is_weighted() {
            scan::search_every_row(index, request, distance)?
        } else {
            serving::search(index, query, request, self.snapshot, distance)?
        };
        (self.searches, self.found) = (self.searches + 1, answer.rows.len());
        if self.found < request.k {
            self.state = State::NullsLeft;
        }
        totals.searches += 1;
        totals.clusters += answer.clusters_scanned;
        totals.rows += answer.rows_scanned;
        totals.miss_probability += 1.0 - answer.confidence;
        totals.stop_reasons.extend(answer.stop_reason);

        let mut fresh = Vec::with_capacity(answer.rows.len());
        for Neighbour { distance, tid } in answer.rows {
            let order = self.last_distance.map_or(Ordering::Greater, |last| (distance + 0.0).total_cmp(&(last + 0.0)));
            if order.is_gt() {
                self.last_distance = Some(distance);
                self.at_last_distance.clear();
            }
            if order.is_ge() && self.at_last_distance.insert(tid) {
                fresh.push((tid, Some(distance)));
            }
        }
        self.yielded += fresh.len();
        Ok(fresh)
    }

    /// The rows of the `lists`, to which the query has no proper distance.
    fn finish(
        &mut self,
        index: &Index,
        lists: impl Iterator<Item = List>,
        measure: &mut Measure,
    ) -> Result<Batch, Superseded> {
        let mut rows = Vec::new();
        for list in lists {
            rows.extend(index.rows_in(list)?.into_iter().filter_map(|tid| Some((tid, measure(tid)?))));
        }
        rows.sort_by_key(|(_, distance)| distance.is_none());
        self.state = State::Finished;
        Ok(rows)
    }
}
