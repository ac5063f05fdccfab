//! Finds what the argument `relation` stands for: an index, its table, and their partitions.

use std::cell::LazyCell;

use dbin_core::format::code::Tid;
use dbin_core::search::{Answer, Request};
use pgrx::pg_sys::Oid;

use super::arguments::{leaves, refuse_distributed};
use crate::audit::serving;
use crate::index::definition::access_method;
use crate::index::dimensions::check_query;
use crate::index::lookup::{no_index, only_index};
use crate::index::open::Index;
use crate::index::query::QueryReader;
use crate::index::scan::Part;
use crate::index::vectors::{Distances, Vectors, search_table};
use crate::pg::access::{CTID_COLUMN, require_all_rows};
use crate::pg::build_scan::BuildScan;
use crate::pg::call::required;
use crate::pg::datum::Value;
use crate::pg::error::{Code, fail};
use crate::pg::policy::Policy;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::statistics::note_scan;
use crate::pg::syscache::table_of;
use crate::pg::tid::show_tid;
use crate::pg::usable::Unusable;

/// A table with storage, and its index. A table that is not partitioned is its own only partition.
pub struct Partition {
    pub table: Relation,
    pub index: Relation,
}

/// The table that a function was given, or whose index it was given.
pub struct IndexedTable {
    pub table: Relation,
    pub index: Relation,
    pub partitions: Vec<Partition>,
    /// Partitions that are foreign tables.
    pub shards: Vec<Relation>,
}

/// The table that `oid` is, or whose index it is.
pub fn table_behind(oid: Oid) -> Oid {
    table_of(oid).unwrap_or(oid)
}

fn refuse_children(table: &Relation) {
    if table.kind() == Kind::Table && table.family(Lock::Read).len() > 1 {
        let message = format!("table \"{}\" has inheritance children, which its index does not cover", table.name());
        fail(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            message,
            "Use ORDER BY to search them all, or name the index to search this table alone.",
        );
    }
}

impl IndexedTable {
    /// For reading.
    pub fn of(relation: Option<Oid>) -> Self {
        Self::open(required(relation, "relation"), Lock::Read)
    }

    /// For functions that show means or counts.
    pub fn fully_readable(relation: Option<Oid>) -> Self {
        let indexed = Self::of(relation);
        require_all_rows(&indexed.table, &indexed.columns());
        indexed
    }

    /// Takes `lock` on the tables, each before its index.
    pub fn open(oid: Oid, lock: Lock) -> Self {
        let table = Relation::open(table_behind(oid), lock);
        // The maintenance job meets distributed tables too, and finds nothing to do for them.
        if matches!(lock, Lock::Read) {
            refuse_distributed(&table);
        }
        let index = if table.oid() == oid {
            refuse_children(&table);
            only_index(&table)
        } else {
            Relation::open(oid, Lock::Read)
        };
        if index.access_method() != access_method() {
            no_index(format!("\"{}\" is not a dbin index", index.name()));
        }
        Unusable::to(&table, &index).inspect(|reason| reason.raise(&table, &index));
        let (tables, shards) = leaves(&table, lock);
        // It is on the index that the maintenance worker has its lock.
        let own = if matches!(lock, Lock::Maintain) { lock } else { Lock::Read };
        let mut indexes: Vec<_> = index.family(Lock::Read).into_iter().map(|oid| Relation::open(oid, own)).collect();
        let partition = |table: Relation| {
            let i = indexes.iter().position(|index| index.table() == table.oid());
            let i = i.unwrap_or_else(|| no_index(format!("partition \"{}\" has no dbin index", table.name())));
            Partition::still_usable(table, indexes.swap_remove(i))
        };
        Self { partitions: tables.into_iter().map(partition).collect(), table, index, shards }
    }

    /// Runs `work` under the snapshot that a query on the table would have had.
    pub fn read<R>(&self, work: impl FnOnce(Snapshot) -> R) -> R {
        let partitions =
            self.partitions.iter().map(|partition| &partition.table).filter(|table| table.oid() != self.table.oid());
        Snapshot::for_reading([&self.table].into_iter().chain(partitions), work)
    }

    /// Refuses partitions whose distances cannot be compared. ATTACH PARTITION takes an index whatever its options are.
    pub fn require_one_metric(&self) {
        let [first, others @ ..] = &self.partitions[..] else { return };
        let generation = |partition: &Partition| Index::open(&partition.index).generation;
        let of_first = LazyCell::new(|| generation(first));
        if let Some(other) = others.iter().find(|other| generation(other).metric() != of_first.metric()) {
            fail(
                Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!("indexes \"{}\" and \"{}\" have different weights", first.index.name(), other.index.name()),
                "Give the index of each partition the same options, and use REINDEX.",
            );
        }
    }

    /// The only partition, for what concerns one model.
    pub fn single(&self) -> &Partition {
        if self.table.kind() == Kind::PartitionedTable {
            let message =
                format!("table \"{}\" is partitioned, and each partition has its own clusters", self.table.name());
            fail(Code::ERRCODE_WRONG_OBJECT_TYPE, message, "Name one partition.");
        }
        &self.partitions[0]
    }

    /// The columns that a search reveals.
    pub fn columns(&self) -> Vec<i16> {
        self.index.revealed_columns()
    }

    pub fn queries(&self) -> QueryReader {
        QueryReader::new(&self.index)
    }

    /// The columns that identify a row.
    pub fn id_columns(&self) -> Vec<i16> {
        Some(self.table.primary_key()).filter(|key| !key.is_empty()).unwrap_or_else(|| vec![CTID_COLUMN])
    }

    /// Searches the partitions as one, and returns for each its answer and what reads its rows. A query that the metric does not
    /// admit has no neighbours. Where the snapshot cannot use an index, its table is read instead, as the planner would have it.
    pub fn search<'a>(
        &'a self,
        snapshot: Snapshot<'a>,
        policy: Option<&'a Policy<'a>>,
        query: &[f64],
        request: Request,
    ) -> Vec<(&'a Partition, Answer, Vectors<'a>)> {
        let (usable, unusable): (Vec<&Partition>, Vec<_>) =
            self.partitions.iter().partition(|partition| Unusable::under(snapshot, &partition.index).is_none());
        let mut vectors: Vec<Vectors> = usable.iter().map(|partition| partition.begin_scan(snapshot)).collect();
        vectors.iter_mut().for_each(|vectors| vectors.policy = policy);
        let answers = Index::with_all(usable.iter().map(|partition| &partition.index), |indexes| {
            if !indexes.iter().all(|index| admits(index, query)) {
                return Ok(Vec::new());
            }
            let tables = &mut Distances { vectors: &mut vectors, indexes, query };
            serving::search(&indexes.iter().map(Part::new).collect::<Vec<_>>(), query, request, snapshot, tables)
        });
        let mut found: Vec<_> = usable.into_iter().zip(answers).zip(vectors).map(|((a, b), c)| (a, b, c)).collect();
        for partition @ Partition { table, index } in unusable {
            let (opened, mut vectors) = (Index::open(index), Vectors::new(table, index, snapshot));
            vectors.policy = policy;
            if admits(&opened, query) {
                let distance = |tid| vectors.distance(tid, opened.generation.metric(), query);
                found.push((
                    partition,
                    search_table(BuildScan::under(snapshot, table, index), request, distance),
                    vectors,
                ));
            }
        }
        found
    }
}

impl Partition {
    /// For an index that was valid while this transaction had its table locked. REINDEX CONCURRENTLY may have replaced it
    /// since, but keeps it up to date until that lock is released.
    pub fn still_usable(table: Relation, index: Relation) -> Self {
        let reason = Unusable::to(&table, &index).filter(|reason| *reason != Unusable::Invalid);
        reason.inspect(|reason| reason.raise(&table, &index));
        Self { table, index }
    }

    pub fn require_usable(&self, snapshot: Snapshot) {
        Unusable::under(snapshot, &self.index).inspect(|reason| reason.raise(&self.table, &self.index));
    }

    /// Begins a scan of the index.
    pub fn vectors<'a>(&'a self, snapshot: Snapshot<'a>) -> Vectors<'a> {
        self.require_usable(snapshot);
        self.begin_scan(snapshot)
    }

    fn begin_scan<'a>(&'a self, snapshot: Snapshot<'a>) -> Vectors<'a> {
        note_scan(&self.index, snapshot);
        let mut vectors = Vectors::new(&self.table, &self.index, snapshot);
        vectors.counted_in = Some(&self.index);
        vectors
    }
}

/// Refuses a query of the wrong length.
pub fn admits(index: &Index, query: &[f64]) -> bool {
    check_query(index, query);
    index.generation.metric().admits(query)
}

/// Makes the first column of a search's result.
pub struct Present<'a, T> {
    /// Those that it needs, numbered as in the table that was named.
    pub columns: &'a [i16],
    /// Takes a row's TID, and the values of those columns.
    pub make: &'a dyn Fn(Tid, &[Option<Value>]) -> T,
}

/// A row of a search's result.
pub struct Hit<T> {
    pub distance: f64,
    /// Its partition, and the TID of its version.
    pub row: (Oid, Tid),
    pub shown: T,
}

/// A row's primary key as text, as a record if it has several columns, or else its TID. `values` are those of the `columns`.
pub fn id_text(columns: &[i16], tid: Tid, values: &[Option<Value>]) -> String {
    if columns == [CTID_COLUMN] {
        return show_tid(tid);
    }
    match values {
        [Some(only)] => only.to_text(),
        several => Value::record_text(&Vec::from_iter(several.iter().copied().flatten())),
    }
}
