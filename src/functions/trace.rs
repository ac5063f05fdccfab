//! `dbin_trace`: a search, one cluster a call.

use std::cell::RefCell;
use std::sync::Arc;

use dbin_core::format::code::Tid;
use dbin_core::index_stats::IndexStats;
use dbin_core::mask::Mask;
use dbin_core::search::{Answer, IndexView, LeftOut, Request, ScannedCluster, Search, Superseded};
use pgrx::pg_sys::Oid;

use super::arguments::SearchArguments;
use super::indexed_table::{IndexedTable, Partition, admits, id_text};
use crate::audit::serving::CurrentCorrection;
use crate::index::open::Index;
use crate::index::scan::{self, Part};
use crate::index::store::{IndexStore, Tables};
use crate::pg::access::require_select;
use crate::pg::call::{Call, NextRow};
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;

struct Trace {
    table: Oid,
    index: Oid,
    /// Nothing keeps this session from altering the table between two calls.
    files: [Oid; 2],
    id_columns: Vec<i16>,
    /// `None` once the search is over.
    query: Option<Vec<f64>>,
    request: Request,
    steps: usize,
    running: Option<Running>,
}

/// A search, with what it started on.
struct Running {
    search: Search,
    generation_id: u64,
    stats: Arc<IndexStats>,
    correction: CurrentCorrection,
}

struct Progress {
    /// `None` for a search that had no clusters to choose from.
    step: Option<ScannedCluster>,
    answer: Answer,
    rows_left: u64,
}

pub fn dbin_trace_steps<'c>(call: &Call<'c>, relation: Option<Oid>, search: SearchArguments) -> Option<Value<'c>> {
    let start = || {
        let (indexed, request) = (IndexedTable::fully_readable(relation), search.request());
        require_select(&indexed.table, &indexed.id_columns());
        Trace {
            table: indexed.table.oid(),
            index: indexed.single().index.oid(),
            files: files_of(indexed.single()),
            id_columns: indexed.id_columns(),
            query: search.query(indexed.queries()),
            request,
            steps: 0,
            running: None,
        }
    };
    call.stream(start, Trace::next)
}

fn files_of(partition: &Partition) -> [Oid; 2] {
    [&partition.table, &partition.index].map(Relation::file_number)
}

impl Trace {
    fn next<'c>(&mut self, result: &NextRow<'c>) -> Option<Value<'c>> {
        let query = self.query.take()?;
        let opened = Relation::try_open(self.table, Lock::Read).zip(Relation::try_open(self.index, Lock::Read));
        let partition = opened.map(|(table, index)| Partition::still_usable(table, index));
        let Some(partition) = partition.filter(|partition| files_of(partition) == self.files) else {
            let message = "the index was dropped or rebuilt while dbin_trace was reading it";
            fail(Code::ERRCODE_OBJECT_IN_USE, message, "Close the cursor before altering its table.")
        };
        Snapshot::for_reading([&partition.table], |snapshot| self.step(&partition, snapshot, query, result))
    }

    fn step<'c>(
        &mut self,
        partition: &Partition,
        snapshot: Snapshot,
        query: Vec<f64>,
        result: &NextRow<'c>,
    ) -> Option<Value<'c>> {
        let mut vectors = partition.vectors(snapshot);
        let Progress { step, answer, rows_left } = Index::with(&partition.index, |index| {
            if !admits(index, &query) {
                return Ok(None);
            }
            self.advance(index, &query, &mut |_: usize, tid: Tid| {
                Ok(vectors.distance(tid, index.generation.metric(), &query))
            })
        })?;
        (self.query, self.steps) = (step.map(|_| query), self.steps + 1);

        let id = |tid| {
            let row = vectors.fetcher.fetch(tid)?;
            let values: Vec<_> = self.id_columns.iter().map(|&number| row.get(number)).collect();
            Some(id_text(&self.id_columns, row.tid(), &values))
        };
        let ids: Vec<String> = answer.rows.iter().map(|found| found.tid).filter_map(id).collect();
        let radius = answer.rows.get(self.request.k - 1).map(|found| found.distance);
        let (cluster, probability) = (step.map(|step| step.cluster), step.and_then(|step| step.probability()));
        Some(result.of(&fields![
            self.steps,
            cluster,
            probability,
            answer.rows_scanned,
            radius,
            answer.confidence,
            rows_left,
            ids
        ]))
    }

    fn advance(
        &mut self,
        index: &Index,
        query: &[f64],
        distance: &mut dyn Tables,
    ) -> Result<Option<Progress>, Superseded> {
        let generation_id = index.meta.generation_id;
        let (stats, current, search) =
            match self.running.take().filter(|running| running.generation_id == generation_id) {
                Some(Running { search, stats, correction, .. }) => (stats, correction, Some(search)),
                None => (index.stats()?, CurrentCorrection::of(index), None),
            };
        let (calibration, correction, nothing) =
            (&index.generation.calibration, current.correction(), LeftOut::default());
        let view = index.model_for(self.request, query)?.filter(|_| index.meta.is_fitted()).map(|prepared| IndexView {
            prepared,
            calibration,
            stats: &stats,
            correction,
            mask: Mask::NONE,
        });
        let Some((view, mut search)) =
            view.and_then(|view| Some((view, search.or_else(|| Search::new(view, query, self.request, &nothing))?)))
        else {
            let answer = scan::search(&[Part::new(index)], query, self.request, distance)?.swap_remove(0);
            return Ok(Some(Progress { step: None, answer, rows_left: 0 }));
        };
        let table = RefCell::new(distance);
        let mut store = IndexStore::new(index, Mask::NONE, &table, 0)?;
        let Some(step) = search.step(view, &mut store)? else { return Ok(None) };
        // Reranking sharpens the radius. It is done on a copy, so that the steps stay those of `dbin_knn`.
        let mut copy = search.clone();
        let (answer, rows_left) = (copy.answer(view, &mut store)?, copy.rows_left(view));
        self.running = Some(Running { search, generation_id, stats, correction: current });
        Ok(Some(Progress { step: Some(step), answer, rows_left }))
    }
}
