//! `dbin_knn_join`, and the view of its progress.

use dbin_core::format::code::Tid;
use dbin_core::metric::Metric;
use dbin_core::search::{Answer, Neighbour, Request};
use pgrx::pg_sys::Oid;

use super::arguments::{KAndTarget, checked_radius};
use super::indexed_table::{IndexedTable, Partition, Present, admits, id_text};
use super::join_queries::{Identity, Query, QuerySource, SortedQueries};
use super::nearest::{Found, Presenter, find};
use crate::audit::serving;
use crate::index::batch::{self, BatchTable, Batches};
use crate::index::held::HeldLists;
use crate::index::open::Index;
use crate::index::vectors::Vectors;
use crate::pg::access::{hides_rows, require_select};
use crate::pg::call::{Call, Rows, required};
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::heap::Fetcher;
use crate::pg::host::QueryWorkers;
use crate::pg::memory::TempContext;
use crate::pg::policy::Policy;
use crate::pg::process::work_memory;
use crate::pg::progress::{self, Progress, Reporter};
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::usable::Unusable;

/// The eighths of `work_mem` for the sort of the queries, for the searches of one batch, and for the lists that are held.
const SORT_EIGHTHS: usize = 1;
const BATCH_EIGHTHS: usize = 2;
const HELD_EIGHTHS: usize = 5;
/// More searches at once would push one another out of the processor's cache.
const MAX_BATCH: usize = 128;

const PHASES: [&str; 2] = ["reading queries", "searching"];

pub fn dbin_joins(call: &Call) {
    let results = call.rows();
    for (pid, Progress { relation, phase, total, done }) in progress::all() {
        results.push(&fields![pid, relation, PHASES.get(usize::from(phase)).copied(), total, done]);
    }
}

pub fn dbin_knn_join(
    call: &Call,
    queries: Option<Oid>,
    query_column: Option<Value>,
    relation: Option<Oid>,
    k_and_target: KAndTarget,
    radius: Option<f64>,
) {
    let (queries, indexed) = (Relation::open(required(queries, "queries"), Lock::Read), IndexedTable::of(relation));
    if matches!(queries.kind(), Kind::Index | Kind::PartitionedIndex) {
        fail(
            Code::ERRCODE_WRONG_OBJECT_TYPE,
            format!("\"{}\" is an index", queries.name()),
            "Name a table or a view of queries.",
        );
    }
    let (asked, key) = (Request { radius: checked_radius(radius), ..k_and_target.request() }, indexed.id_columns());
    require_names(&indexed.table);
    require_names(&queries);
    require_select(&indexed.table, &[&key[..], &indexed.columns()].concat());
    let source = QuerySource::new(&queries, query_column, &indexed);
    indexed.require_one_metric();
    let request = if source.are_own() { asked.with_own_row() } else { asked };
    let members: Vec<Relation> =
        queries.family(Lock::Read).into_iter().map(|oid| Relation::open(oid, Lock::Read)).collect();
    let tables = indexed.partitions.iter().map(|partition| &partition.table).chain([&indexed.table]).chain(&members);
    Snapshot::for_reading(tables, |snapshot| {
        let policy = hides_rows(&indexed.table, false).then(|| Policy::new(&indexed.table, snapshot));
        let present = Present { columns: &key, make: &|tid, values| id_text(&key, tid, values) };
        let (policy, workers, results) = (policy.as_ref(), QueryWorkers::new(), call.rows());
        Join { call, indexed: &indexed, snapshot, policy, request, k: asked.k, present: &present, workers, results }
            .run(&source);
    });
}

/// A TID tells rows apart only within one table.
fn require_names(table: &Relation) {
    if table.primary_key().is_empty() && table.family(Lock::Read).len() > 1 {
        fail(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("\"{}\" has partitions or children but no primary key, so its rows have no ids", table.name()),
            "Add a primary key, or call dbin_knn_rows in a LATERAL join.",
        );
    }
}

struct Join<'a> {
    call: &'a Call<'a>,
    indexed: &'a IndexedTable,
    snapshot: Snapshot<'a>,
    policy: Option<&'a Policy<'a>>,
    /// For a row of the indexed table, it is for one more than `k`.
    request: Request,
    k: usize,
    present: &'a Present<'a, String>,
    workers: QueryWorkers,
    results: Rows<'a>,
}

/// A query that is to be answered.
struct Named {
    vector: Vec<f64>,
    name: String,
    /// As in a [hit](super::indexed_table::Hit), if it is a row of the indexed table.
    row: Option<(Oid, Tid)>,
}

fn eighths(count: usize) -> usize {
    work_memory() * count / 8
}

impl Join<'_> {
    fn run(&self, source: &QuerySource) {
        let Self { indexed, snapshot, .. } = *self;
        let mut progress = Progress { relation: indexed.table.oid(), phase: 0, total: 0, done: 0 };
        let reporter = Reporter::new(progress);
        let report = |total| reporter.report(Progress { total, ..progress });
        let mut queries = SortedQueries::read(source, indexed, snapshot, eighths(SORT_EIGHTHS), &self.workers, report);
        (progress.phase, progress.total) = (1, queries.count);

        let first = indexed.partitions.first().and_then(|own| Index::open(&own.index).generation.prepared.clone());
        let (clusters, width) = first.map_or((0, 0), |own| (own.model.mixture.clusters(), own.model.transform.width()));
        let each = batch::memory_of_search(clusters, width, self.request.k);
        let size = (eighths(BATCH_EIGHTHS) / each).clamp(1, MAX_BATCH);
        let mut readers: Vec<_> = indexed
            .partitions
            .iter()
            .map(|own| (Presenter::new(indexed, own, self.present), Fetcher::new(&own.table, snapshot)))
            .collect();
        let mut only = self.only_partition().map(|partition| (partition, partition.vectors(snapshot)));
        let (held, mut temp) = (HeldLists::new(eighths(HELD_EIGHTHS)), TempContext::new());
        let mut batches = Batches { held, memory: eighths(BATCH_EIGHTHS), workers: &self.workers };
        while progress.done < progress.total {
            reporter.report(progress);
            let batch = queries.take(size);
            progress.done += batch.len() as u64;
            let batch: Vec<Named> =
                temp.run(|_| batch.into_iter().filter_map(|query| self.named(query, &mut readers)).collect());
            let Some((partition, vectors)) = &mut only else {
                for query in &batch {
                    let sight = (snapshot, self.policy);
                    temp.run(|_| {
                        self.give(query, find(self.call, indexed, sight, &query.vector, self.request, self.present))
                    });
                }
                continue;
            };
            let queries: Vec<&[f64]> = batch.iter().map(|query| &query.vector[..]).collect();
            let found = Index::with(&partition.index, |index| {
                // The index may have taken vectors of another length meanwhile.
                if !queries.iter().all(|query| admits(index, query)) {
                    return Ok(Vec::new());
                }
                let mut table = Table {
                    vectors,
                    metric: index.generation.metric(),
                    queries: &queries,
                    presenter: &mut readers[0].0,
                    temp: &mut temp,
                    found: Vec::with_capacity(queries.len()),
                };
                serving::search_batch(index, &queries, self.request, snapshot, |part| {
                    batches.search(part, &queries, self.request, &mut table)
                })?;
                Ok(table.found)
            });
            found.into_iter().for_each(|(query, found)| temp.run(|_| self.give(&batch[query], found)));
        }
    }

    /// If searches can run in batches. Otherwise they visit the table as they go, and only gain by their order.
    fn only_partition(&self) -> Option<&Partition> {
        let ([only], []) = (&self.indexed.partitions[..], &self.indexed.shards[..]) else { return None };
        (self.policy.is_none() && Unusable::under(self.snapshot, &only.index).is_none()).then_some(only)
    }

    /// `None` if it is a row that a policy hides.
    fn named(&self, Query { vector, identity }: Query, readers: &mut [(Presenter<String>, Fetcher)]) -> Option<Named> {
        match identity {
            Identity::Named(name, row) => Some(Named { vector, name, row }),
            Identity::Indexed(partition, tid) => {
                let (presenter, fetcher) = &mut readers[partition];
                let table = self.indexed.partitions[partition].table.oid();
                let version = fetcher.fetch(tid)?.tid();
                let own = self
                    .policy
                    .is_none_or(|policy| policy.allows(table, version))
                    .then(|| presenter.hit(fetcher, Neighbour { distance: 0.0, tid }))?;
                Some(Named { vector, name: own.shown, row: Some(own.row) })
            }
        }
    }

    fn give(&self, query: &Named, found: Found<String>) {
        for hit in found.hits.iter().filter(|hit| Some(hit.row) != query.row).take(self.k) {
            self.results.push(&fields![query.name, hit.shown, hit.distance, found.confidence]);
        }
    }
}

struct Table<'a, 'v, 'p> {
    vectors: &'a mut Vectors<'v>,
    metric: &'a Metric,
    queries: &'a [&'a [f64]],
    presenter: &'a mut Presenter<'p, String>,
    temp: &'a mut TempContext,
    /// Each with its query's number. None is given until the batch has ended, since that may have to start again.
    found: Vec<(usize, Found<String>)>,
}

impl BatchTable for Table<'_, '_, '_> {
    fn distance(&mut self, query: usize, tid: Tid) -> Option<f64> {
        self.vectors.distance(tid, self.metric, self.queries[query])
    }

    fn expect(&mut self, tids: &[Tid]) {
        self.vectors.expect(tids);
    }

    fn answered(&mut self, query: usize, answer: &Answer) {
        self.found.push((query, self.temp.run(|_| self.presenter.found(&mut self.vectors.fetcher, answer))));
    }
}
