//! Finds what the argument `relation` stands for: an index, its table, and their partitions.

use dbin_core::search::{Answer, Request};
use pgrx::pg_sys::Oid;

use super::arguments::{leaves, refuse_distributed};
use crate::audit::serving;
use crate::index::definition::{access_method, indexes_on};
use crate::index::open::Index;
use crate::index::scan::Vectors;
use crate::index::source::KeyReader;
use crate::pg::access::{ADDRESS_COLUMN, require_all_rows};
use crate::pg::call::{Call, required};
use crate::pg::datum::Value;
use crate::pg::error::{Code, fail};
use crate::pg::heap::{Snapshot, show_row};
use crate::pg::process::in_recovery;
use crate::pg::relation::{Kind, Lock, Relation, table_of};
use crate::pg::vector::{VectorType, check};

/// An index with storage, and its table.
pub struct Part {
    pub table: Relation,
    pub index: Relation,
}

pub struct Subject {
    pub table: Relation,
    pub index: Relation,
    pub parts: Vec<Part>,
    /// Partitions that are foreign tables.
    pub shards: Vec<Relation>,
}

fn no_index(message: String) -> ! {
    fail(Code::ERRCODE_UNDEFINED_OBJECT, message, "Make one with dbin_build, or with CREATE INDEX ... USING dbin.")
}

fn unusable(message: String, hint: &str) -> ! {
    fail(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message, hint)
}

/// The table that `oid` is, or whose index it is.
pub fn table_behind(oid: Oid) -> Oid {
    table_of(oid).unwrap_or(oid)
}

fn only_index(table: &Relation) -> Relation {
    // REINDEX CONCURRENTLY swaps two indexes' validity, and one look can fall across the swap.
    let valid = || indexes_on(table).into_iter().filter(Relation::is_valid).collect::<Vec<_>>();
    let mut found = Some(valid()).filter(|found| found.len() == 1).unwrap_or_else(valid);
    if found.len() > 1 {
        let names: Vec<String> = found.iter().map(Relation::name).collect();
        let message = format!("table \"{}\" has {} dbin indexes", table.name(), found.len());
        fail(Code::ERRCODE_AMBIGUOUS_PARAMETER, message, format!("Name the index instead: {}.", names.join(", ")));
    }
    if table.kind() == Kind::Table && table.family(Lock::Read).len() > 1 {
        let message = format!("table \"{}\" has inheritance children, which its index does not cover", table.name());
        fail(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            message,
            "Use ORDER BY to search them all, or name the index to search this table alone.",
        );
    }
    found.pop().unwrap_or_else(|| no_index(format!("\"{}\" has no dbin index", table.name())))
}

impl Subject {
    /// From the first argument, for reading.
    pub fn of(call: &Call) -> Self {
        Self::open(required(call.relation(0), "relation"), Lock::Read)
    }

    /// For functions that show means or counts.
    pub fn fully_readable(call: &Call) -> Self {
        let subject = Self::of(call);
        require_all_rows(&subject.table, &subject.columns());
        subject
    }

    /// Takes `lock` on the tables, each before its index.
    pub fn open(oid: Oid, lock: Lock) -> Self {
        let table = Relation::open(table_behind(oid), lock);
        // The maintenance job meets distributed tables too, and finds nothing to do for them.
        if matches!(lock, Lock::Read) {
            refuse_distributed(&table);
        }
        let index = if table.oid() == oid { only_index(&table) } else { Relation::open(oid, Lock::Read) };
        if index.access_method() != access_method() {
            no_index(format!("\"{}\" is not a dbin index", index.name()));
        }
        if !index.is_valid() {
            unusable(
                format!("index \"{}\" is not valid", index.name()),
                "A concurrent build has not finished it. Wait, or use REINDEX.",
            );
        }
        let (tables, shards) = leaves(&table, lock);
        let mut indexes =
            index.family(Lock::Read).into_iter().map(|oid| Relation::open(oid, Lock::Read)).collect::<Vec<_>>();
        let part = |table: Relation| {
            if !table.is_populated() {
                unusable(format!("\"{}\" has not been populated", table.name()), "Use REFRESH MATERIALIZED VIEW.");
            }
            if !table.is_permanent() && in_recovery() {
                unusable(
                    format!("unlogged table \"{}\" cannot be read on a standby", table.name()),
                    "Search the primary.",
                );
            }
            let place = indexes.iter().position(|index| index.table() == table.oid());
            let place = place.unwrap_or_else(|| no_index(format!("partition \"{}\" has no dbin index", table.name())));
            Part { index: indexes.swap_remove(place), table }
        };
        Self { parts: tables.into_iter().map(part).collect(), table, index, shards }
    }

    /// The only part, for what concerns one model.
    pub fn single(&self) -> &Part {
        if self.table.kind() == Kind::PartitionedTable {
            let message =
                format!("table \"{}\" is partitioned, and each partition has its own clusters", self.table.name());
            fail(Code::ERRCODE_WRONG_OBJECT_TYPE, message, "Name one partition.");
        }
        &self.parts[0]
    }

    /// The columns that a search reveals.
    pub fn columns(&self) -> Vec<i16> {
        [self.index.key_columns(), self.index.predicate_columns()].concat()
    }

    pub fn key_type(&self) -> VectorType {
        KeyReader::new(&self.index, None).kind
    }

    /// The columns that identify a row.
    pub fn id_columns(&self) -> Vec<i16> {
        Some(self.table.primary_key()).filter(|key| !key.is_empty()).unwrap_or_else(|| vec![ADDRESS_COLUMN])
    }

    /// The request for each part. Their allowances for error add up to that of the whole.
    pub fn split(&self, request: Request) -> Request {
        let parts = self.parts.len().max(1);
        let max_rows = request.max_rows.map(|rows| rows.div_ceil(parts as u64));
        Request {
            target: if parts > 1 { request.target.split((parts as f64).recip()) } else { request.target },
            max_rows,
            ..request
        }
    }
}

impl Part {
    pub fn vectors(&self) -> Vectors<'_> {
        let snapshot = Snapshot::active();
        if self.index.is_newer_than(snapshot) {
            let message =
                format!("index \"{}\" was built after this transaction's snapshot was taken", self.index.name());
            fail(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message, "Retry the transaction.");
        }
        self.index.note_scan(snapshot);
        Vectors::new(&self.table, &self.index, snapshot)
    }

    /// A query that the metric does not admit has no neighbours.
    pub fn search(&self, vectors: &mut Vectors, query: &[f64], request: Request) -> Answer {
        Index::with(&self.index, |index| {
            if !admits(index, query) {
                return Ok(Answer { confidence: 1.0, ..Answer::default() });
            }
            let judge = &mut |row| vectors.distance(row, index.generation.metric(), query);
            serving::search(index, query, request, Snapshot::active(), judge)
        })
    }
}

/// Refuses a query of the wrong length.
pub fn admits(index: &Index, query: &[f64]) -> bool {
    check(query, index.dimensions()).unwrap_or_else(|flaw| flaw.raise("the query"));
    index.generation.metric().admits(query)
}

/// A row's primary key as text, as a record if it has several columns, or else its address.
pub fn id_text(columns: &[i16], address: u64, get: impl Fn(i16) -> Option<Value>) -> String {
    if columns == [ADDRESS_COLUMN] {
        return show_row(address);
    }
    match columns.iter().filter_map(|&number| get(number)).collect::<Vec<_>>()[..] {
        [only] => only.to_text(),
        ref several => Value::record(several).to_text(),
    }
}
