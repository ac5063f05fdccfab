//! The queries of `dbin_knn_join`. They are read once, and sorted so that those which want the same clusters come together.

use bytemuck::{Pod, Zeroable};
use dbin_core::format::code::Tid;
use dbin_core::prepared::PreparedModel;
use pgrx::pg_sys::Oid;

use super::arguments;
use super::indexed_table::{IndexedTable, id_text};
use crate::index::dimensions::check_length;
use crate::index::open::Index;
use crate::index::sampling::{pack, unpack};
use crate::index::source::{IndexedRows, Source};
use crate::pg::access::CTID_COLUMN;
use crate::pg::build_scan::BuildScan;
use crate::pg::datum::Value;
use crate::pg::encoding::quote_name;
use crate::pg::error::{Code, fail, warn};
use crate::pg::expression::load_for_planner;
use crate::pg::host::QueryWorkers;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::sorter::Sorter;
use crate::pg::spi;

pub enum QuerySource {
    /// A statement gives each one's table and TID if they `are_own`, the columns of its key, and those of the query itself.
    Selected { statement: String, key: Vec<i16>, are_own: bool },
    /// The rows that the index covers.
    Indexed,
}

impl QuerySource {
    pub fn new(queries: &Relation, column: Option<Value>, indexed: &IndexedTable) -> Self {
        if column.is_none() {
            let is_own = queries.oid() == indexed.table.oid();
            if !is_own || !indexed.shards.is_empty() {
                let why = if is_own { "has foreign partitions" } else { "is not the indexed table" };
                let message = format!("query_column cannot be NULL, since \"{}\" {why}", queries.name());
                fail(Code::ERRCODE_INVALID_PARAMETER_VALUE, message, "Name the column that holds the queries.");
            }
            return Self::Indexed;
        }
        let names = arguments::column_names(column, queries);
        let vector: Vec<String> = arguments::columns(queries, &names).into_iter().map(|column| column.name).collect();
        warn_of_order(&vector, &indexed.index.key_names(&indexed.table));
        let vector = vector.iter().map(|name| quote_name(name));
        let has_tids = queries.kind().has_rows() || queries.kind() == Kind::PartitionedTable;
        let key =
            Some(queries.primary_key()).filter(|key| !key.is_empty() || !has_tids).unwrap_or_else(|| vec![CTID_COLUMN]);
        let shown =
            key.iter().map(|&number| queries.column(number).map_or("ctid".into(), |column| quote_name(&column.name)));
        let are_own = are_indexed(queries, &names, indexed);
        let place = if are_own { "tableoid::pg_catalog.int8, ctid" } else { "NULL, NULL" };
        let columns: Vec<String> = [place.into()].into_iter().chain(shown).chain(vector).collect();
        load_for_planner(queries);
        Self::Selected { statement: format!("SELECT {} FROM {}", columns.join(", "), queries.sql_name()), key, are_own }
    }

    /// Whether a query may be an indexed row's own vector. That row is left out of its answer.
    pub fn are_own(&self) -> bool {
        matches!(self, Self::Indexed | Self::Selected { are_own: true, .. })
    }
}

/// Columns go by their places. To swap two may be meant, as for the way back of each trip.
fn warn_of_order(names: &[String], keys: &[String]) {
    if names != keys && names.len() == keys.len() && names.iter().all(|name| keys.contains(name)) {
        warn(
            format!("query_column has the index's columns in another order: {}", names.join(", ")),
            &format!("They are matched by place, not by name. The index's order is {}.", keys.join(", ")),
        );
    }
}

/// Whether these are indexed columns of the indexed table, of a partition of it, or of a table that it is a partition of.
fn are_indexed(queries: &Relation, names: &[String], IndexedTable { table, index, .. }: &IndexedTable) -> bool {
    let holds = |whole: &Relation, part: &Relation| whole.family(Lock::Read).contains(&part.oid());
    let keys = index.key_names(table);
    (holds(table, queries) || holds(queries, table))
        && names.iter().all(|name| keys.contains(&arguments::column(queries, name).name))
}

/// What is known of a query beside its vector.
pub enum Identity {
    /// With its partition and the TID of its version, if it is a row of the indexed table.
    Named(String, Option<(Oid, Tid)>),
    /// The number of its partition, and its TID as the index has it.
    Indexed(usize, Tid),
}

pub struct Query {
    pub vector: Vec<f64>,
    pub identity: Identity,
}

/// What is sorted of one, before its name and its vector.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    tid: Tid,
    table: u32,
    dimensions: u32,
    /// `u64::MAX` if it has none yet.
    name_length: u64,
}

impl Query {
    fn push_to(&self, sorter: &mut Sorter, key: u64, single: &mut Vec<f32>) {
        let (name, table, tid) = match &self.identity {
            Identity::Named(name, row) => {
                (Some(name.as_str()), row.map_or(0, |row| row.0.to_u32()), row.map_or(0, |row| row.1))
            }
            &Identity::Indexed(partition, tid) => (None, partition as u32, tid),
        };
        let header = Header {
            tid,
            table,
            dimensions: self.vector.len() as u32,
            name_length: name.map_or(u64::MAX, |name| name.len() as u64),
        };
        sorter
            .push(key, &[bytemuck::bytes_of(&header), name.unwrap_or_default().as_bytes(), pack(&self.vector, single)]);
    }

    fn from_bytes(mut bytes: &[u8]) -> Self {
        let mut take = |length: usize| bytes.split_off(..length).expect("it was sorted whole");
        let Header { tid, table, dimensions, name_length } = bytemuck::pod_read_unaligned(take(size_of::<Header>()));
        let identity = match name_length {
            u64::MAX => Identity::Indexed(table as usize, tid),
            length => Identity::Named(
                String::from_utf8_lossy(take(length as usize)).into(),
                (table != 0).then(|| (table.into(), tid)),
            ),
        };
        Self { vector: unpack(bytes, dimensions as usize), identity }
    }
}

pub struct SortedQueries {
    sorter: Sorter,
    pub count: u64,
}

impl SortedQueries {
    /// `report` is told the number so far, now and then. Those that are NULL, or that the metric does not admit, are left out.
    pub fn read(
        source: &QuerySource,
        indexed: &IndexedTable,
        snapshot: Snapshot,
        memory: usize,
        workers: &QueryWorkers,
        mut report: impl FnMut(u64),
    ) -> Self {
        /// So many values are assigned at a time, unless memory is short.
        const BATCH_VALUES: usize = 1 << 17;
        let (mut sorted, mut waiting) = (Self { sorter: Sorter::new(memory), count: 0 }, Vec::new());
        let first = indexed.partitions.first().map(|partition| Index::open(&partition.index));
        let prepared = first.as_ref().and_then(Index::fitted_model).map(|prepared| &**prepared);
        let mut add = |query: Query| {
            let is_full = (waiting.len() + 1) * query.vector.len() >= BATCH_VALUES.min(memory / size_of::<f64>());
            waiting.push(query);
            if is_full {
                sorted.add(&mut waiting, prepared, workers);
                report(sorted.count);
            }
        };
        match source {
            QuerySource::Selected { statement, key, .. } => select(statement, key, indexed, first.as_ref(), &mut add),
            QuerySource::Indexed => {
                for (number, partition) in indexed.partitions.iter().enumerate() {
                    let metric = Index::open(&partition.index).generation.metric().clone();
                    IndexedRows::new(BuildScan::under(snapshot, &partition.table, &partition.index)).scan(
                        &metric,
                        None,
                        &mut |row| {
                            let query = |vector: &[f64]| Query {
                                vector: vector.to_vec(),
                                identity: Identity::Indexed(number, row.tid),
                            };
                            row.vector.map(query).into_iter().for_each(&mut add);
                        },
                    );
                }
            }
        }
        sorted.add(&mut waiting, prepared, workers);
        sorted
    }

    /// A fit gives clusters that lie together numbers that do, as a rule.
    fn add(&mut self, queries: &mut Vec<Query>, prepared: Option<&PreparedModel>, workers: &QueryWorkers) {
        let vectors: Vec<&[f64]> = queries.iter().map(|query| &query.vector[..]).collect();
        let (clusters, mut single) =
            (prepared.map(|own| workers.run(|workers| own.clusters_of(&vectors, workers))), Vec::new());
        for (place, query) in queries.drain(..).enumerate() {
            let cluster = clusters.as_ref().map_or(0, |clusters| clusters[place]);
            query.push_to(&mut self.sorter, u64::from(cluster) << 48 | self.count, &mut single);
            self.count += 1;
        }
    }

    pub fn take(&mut self, most: usize) -> Vec<Query> {
        std::iter::from_fn(|| self.sorter.pop().map(|(_, bytes)| Query::from_bytes(bytes))).take(most).collect()
    }
}

/// Where there is no `key`, as in a view, a row is known by its place in the result.
fn select(statement: &str, key: &[i16], indexed: &IndexedTable, index: Option<&Index>, mut add: impl FnMut(Query)) {
    let (mut reader, mut place) = (indexed.queries(), 0_u64);
    spi::stream(statement, |fields| {
        let [table, tid, rest @ ..] = fields else { unreachable!("the statement has these columns") };
        let (shown, query) = rest.split_at(key.len());
        place += 1;
        let name = if key.is_empty() {
            place.to_string()
        } else {
            id_text(key, shown[0].and_then(|own| own.to_tid()).unwrap_or(0), shown)
        };
        let subject = || format!("query {name}");
        let Some(vector) = reader.read_fields(query).unwrap_or_else(|error| error.raise(&subject())) else { return };
        if let Some(error) = index.and_then(|index| check_length(index, &vector).err()) {
            error.raise(&subject());
        }
        let row = table.and_then(|table| Some((Oid::from(table.to_bigint()? as u32), (*tid)?.to_tid()?)));
        if index.is_none_or(|index| index.generation.metric().admits(&vector)) {
            add(Query { vector, identity: Identity::Named(name, row) });
        }
    });
}
