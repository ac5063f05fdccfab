//! Finds what the argument `relation` stands for: an index, its table, and their partitions.

use dbin_core::search::{Answer, Request};
use pgrx::pg_sys::Oid;

use super::arguments::{leaves, refuse_distributed};
use crate::audit::serving;
use crate::index::definition::{access_method, indexes_on};
use crate::index::dimensions::check_query;
use crate::index::open::Index;
use crate::index::scan::{Vectors, search_table};
use crate::index::source::KeyReader;
use crate::pg::access::{ADDRESS_COLUMN, require_all_rows};
use crate::pg::build_scan::BuildScan;
use crate::pg::call::{Call, required};
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::heap::show_row;
use crate::pg::options::Options;
use crate::pg::policy::Policy;
use crate::pg::relation::{Kind, Lock, Relation, table_of};
use crate::pg::snapshot::Snapshot;
use crate::pg::spi;
use crate::pg::usable::Obstacle;
use crate::pg::vector::VectorType;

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

/// The table that `oid` is, or whose index it is.
pub fn table_behind(oid: Oid) -> Oid {
    table_of(oid).unwrap_or(oid)
}

fn only_index(table: &Relation) -> Relation {
    // REINDEX CONCURRENTLY swaps two indexes' validity, and one look can fall across the swap.
    let valid = || indexes_on(table).into_iter().filter(Relation::is_valid).collect::<Vec<_>>();
    let found = Some(valid()).filter(|found| found.len() == 1).unwrap_or_else(valid);
    if found.len() > 1 && !are_alike(&found) {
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
    found.into_iter().next().unwrap_or_else(|| {
        let message = format!("\"{}\" has no dbin index", table.name());
        let Some(invalid) = indexes_on(table).pop() else { no_index(message) };
        let hint = format!("\"{}\" is not valid. Wait for its build to finish, or make it again.", invalid.name());
        fail(Code::ERRCODE_UNDEFINED_OBJECT, message, hint)
    })
}

/// A failed REINDEX CONCURRENTLY leaves a copy of the index, which the next TRUNCATE or rewrite makes valid.
fn are_alike(indexes: &[Relation]) -> bool {
    let query = "SELECT indkey, indclass, pg_get_expr(indexprs, indrelid), pg_get_expr(indpred, indrelid)
                 FROM pg_index WHERE indexrelid = $1";
    let definition = |index: &Relation| {
        let Options { weights, matrix, .. } = Options::of(index);
        (spi::catalog::<4>(query, &fields![index.oid()]), weights, matrix)
    };
    indexes.windows(2).all(|pair| definition(&pair[0]) == definition(&pair[1]))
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
        Obstacle::to(&table, &index).inspect(|obstacle| obstacle.raise(&table, &index));
        let (tables, shards) = leaves(&table, lock);
        let mut indexes =
            index.family(Lock::Read).into_iter().map(|oid| Relation::open(oid, Lock::Read)).collect::<Vec<_>>();
        let part = |table: Relation| {
            let place = indexes.iter().position(|index| index.table() == table.oid());
            let place = place.unwrap_or_else(|| no_index(format!("partition \"{}\" has no dbin index", table.name())));
            Part::still_usable(table, indexes.swap_remove(place))
        };
        Self { parts: tables.into_iter().map(part).collect(), table, index, shards }
    }

    /// Runs `work` under the snapshot that a query on the table would have had.
    pub fn read<R>(&self, work: impl FnOnce(Snapshot) -> R) -> R {
        let partitions = self.parts.iter().map(|part| &part.table).filter(|table| table.oid() != self.table.oid());
        Snapshot::for_reading([&self.table].into_iter().chain(partitions), work)
    }

    /// Refuses partitions whose distances cannot be compared. ATTACH PARTITION takes an index whatever its options are.
    pub fn require_one_metric(&self) {
        let [first, others @ ..] = &self.parts[..] else { return };
        let generation = |part: &Part| Index::open(&part.index).generation;
        if let Some(other) = others.iter().find(|other| generation(other).metric() != generation(first).metric()) {
            fail(
                Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!("indexes \"{}\" and \"{}\" have different weights", first.index.name(), other.index.name()),
                "Give the index of each partition the same options, and use REINDEX.",
            );
        }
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
        self.index.revealed_columns()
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
    /// For an index that was valid while this transaction had its table locked. REINDEX CONCURRENTLY may have replaced it
    /// since, but keeps it up to date until that lock is released.
    pub fn still_usable(table: Relation, index: Relation) -> Self {
        let obstacle = Obstacle::to(&table, &index).filter(|obstacle| *obstacle != Obstacle::Invalid);
        obstacle.inspect(|obstacle| obstacle.raise(&table, &index));
        Self { table, index }
    }

    pub fn require_usable(&self, snapshot: Snapshot) {
        Obstacle::under(snapshot, &self.index).inspect(|obstacle| obstacle.raise(&self.table, &self.index));
    }

    /// Begins a scan of the index.
    pub fn vectors(&self, snapshot: Snapshot) -> Vectors<'_> {
        self.require_usable(snapshot);
        self.index.note_scan(snapshot);
        let mut vectors = Vectors::new(&self.table, &self.index, snapshot);
        vectors.counted_in = Some(&self.index);
        vectors
    }

    /// A query that the metric does not admit has no neighbours. Where the snapshot cannot use the index, the table is
    /// read instead, as the planner would have it.
    pub fn search<'a>(
        &'a self,
        snapshot: Snapshot,
        policy: Option<&'a Policy>,
        query: &[f64],
        request: Request,
    ) -> (Answer, Vectors<'a>) {
        let is_usable = Obstacle::under(snapshot, &self.index).is_none();
        let mut vectors =
            if is_usable { self.vectors(snapshot) } else { Vectors::new(&self.table, &self.index, snapshot) };
        vectors.policy = policy;
        let answer = Index::with(&self.index, |index| {
            if !admits(index, query) {
                return Ok(Answer { confidence: 1.0, ..Answer::default() });
            }
            let judge = &mut |row| vectors.distance(row, index.generation.metric(), query);
            if is_usable {
                serving::search(index, query, request, snapshot, judge)
            } else {
                Ok(search_table(BuildScan::under(snapshot, &self.table, &self.index), request.k, judge))
            }
        });
        (answer, vectors)
    }
}

/// Refuses a query of the wrong length.
pub fn admits(index: &Index, query: &[f64]) -> bool {
    check_query(index, query);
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
