//! `dbin_maintain` and `dbin_calibrate`.

use std::ffi::CStr;

use dbin_core::format::page::{Maintenance, Meta};
use dbin_core::summary::MIN_QUERIES;
use pgrx::pg_sys::Oid;

use super::fitting::TYPICAL_K;
use super::indexed_table::{IndexedTable, Partition, table_behind};
use super::query_table::QueryTable;
use super::{arguments, labelling};
use crate::index::build::LabellingModels;
use crate::index::columns::ColumnReader;
use crate::index::definition::{MARKER, access_method, carries_label};
use crate::index::health::{Health, Remedy};
use crate::index::maintain::{Caller, next_model, renew};
use crate::index::open::Index;
use crate::index::sampling::Queries;
use crate::pg::access::{Right, require};
use crate::pg::call::{Call, required};
use crate::pg::datum::{Value, fields};
use crate::pg::encoding::quote_text;
use crate::pg::error::invalid;
use crate::pg::options::Options;
use crate::pg::owner::as_owner;
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::{alter, catalog, spi};
use crate::settings;

/// Under this [order](Health::order), a cluster's rows take a quarter more pages than they need.
const MIN_ORDER: f64 = 0.8;
const NOTHING_TO_DO: &str = "nothing to do";

/// Why the table itself should be rewritten, if it should.
pub fn rewrite_reason(Partition { table, index }: &Partition, meta: &Meta, health: &Health) -> Option<&'static str> {
    if !carries_label(table, index) || health.rows == 0 {
        None
    } else if !meta.has(Meta::LABELLED) {
        Some("cluster_id dates from an earlier model")
    } else {
        health.order.filter(|order| *order < MIN_ORDER).map(|_| "the table has left cluster order")
    }
}

/// Locks the table that `oid` is, or whose index it is.
fn claim(oid: Oid, right: Right, lock: Lock, action: &CStr) -> Relation {
    alter::claim(table_behind(oid), right, lock, action)
}

/// Maintains one index, and says what was done.
pub fn dbin_maintain_index(_: &Call, index: Option<Oid>, rewrite: Option<bool>) -> String {
    let oid = required(index, "index");
    // The stronger lock is taken at once, since waiting for it while holding the weaker one could deadlock.
    let rewrite = required(rewrite, "rewrite")
        && {
            let labelled = "SELECT FROM pg_index JOIN pg_class c ON c.oid = indexrelid
                        WHERE $1 IN (indexrelid, indrelid) AND relam = $2 AND EXISTS (
                            SELECT FROM pg_constraint WHERE conrelid = indrelid AND conname = $3::name AND conkey[1] = indkey[indnkeyatts])";
            catalog::exists(labelled, &fields![oid, access_method(), MARKER])
        };
    let lock = if rewrite { Lock::Exclusive } else { Lock::Maintain };
    if !claim(oid, Right::Maintain, lock, c"dbin_maintain").is_populated() {
        return NOTHING_TO_DO.into();
    }
    let index = IndexedTable::open(oid, lock).single().index.oid();
    let rewritten = if rewrite { rewrite_table(index) } else { None };
    let done: Vec<String> = rewritten.into_iter().chain(renew_index(index)).collect();
    if done.is_empty() { NOTHING_TO_DO.into() } else { done.join("; ") }
}

fn open_partition(index: Oid) -> Partition {
    IndexedTable::open(index, Lock::Maintain).partitions.pop().expect("an index with storage")
}

fn health(Partition { table, index }: &Partition) -> Health {
    Snapshot::for_changing(table, |snapshot| Index::with(index, |index| Health::of(table, index, snapshot)))
}

fn rewrite_table(oid: Oid) -> Option<String> {
    let partition = Some(open_partition(oid)).filter(|partition| carries_label(&partition.table, &partition.index))?;
    let (index, health) = (Index::open(&partition.index), health(&partition));
    let refit = health.need.as_ref().filter(|need| need.0 == Remedy::Refit).map(|need| need.1.clone());
    let why = refit.clone().or(rewrite_reason(&partition, &index.meta, &health).map(str::to_owned))?;
    let refitted = |snapshot: Snapshot| {
        next_model(&partition.table, &index, snapshot, Remedy::Refit, Caller::User).model.map(|(prepared, _)| prepared)
    };
    let prepared = match refit {
        Some(_) => Snapshot::for_changing(&partition.table, refitted),
        None => Index::with(&partition.index, |index| Ok(index.whole_model()?.cloned())),
    };
    let (table, reader, metric) = (
        partition.table.oid(),
        ColumnReader::of_key(&partition.table, &partition.index)?,
        index.generation.metric().clone(),
    );
    drop(index);
    drop(partition);
    let models = LabellingModels(prepared.iter().map(|prepared| (table, prepared.clone())).collect());
    let counts = models.build_with(|| labelling::rewrite(table, &reader, &metric, prepared.as_deref()));
    Some(format!("rewrote {} rows in cluster order, because {why}", counts.labelled + counts.skipped))
}

/// The queries that an index was given by `dbin_calibrate`.
pub enum OwnQueries {
    None,
    Read(Queries),
    /// Why they cannot be read again.
    Lost(String),
}

impl OwnQueries {
    pub fn read(partition: &Partition) -> Self {
        let Some(note) = Options::of(&partition.index).calibrated_on else { return Self::None };
        let read = QueryTable::read_again(&note, partition);
        read.map_or_else(|fault| Self::Lost(format!("the queries in {note} {fault}")), Self::Read)
    }

    pub fn take(&mut self) -> Option<Queries> {
        match std::mem::replace(self, Self::None) {
            Self::Read(queries) => Some(queries),
            other => {
                *self = other;
                None
            }
        }
    }

    /// After a calibration without them. Says what has happened.
    pub fn forget_if_lost(self, partition: Partition) -> Option<String> {
        let Self::Lost(lost) = self else { return None };
        let (name, owner) = (partition.index.sql_name(), partition.table.owner());
        drop(partition);
        let reset = || spi::run(&format!("ALTER INDEX {name} RESET (calibrated_on)"));
        as_owner(owner, || Snapshot::for_call(reset));
        Some(format!("{lost}, so it is calibrated on the table's rows"))
    }
}

/// What was done, in words.
pub fn describe(Maintenance { work, clusters, .. }: Maintenance) -> String {
    let kinds = [
        (Maintenance::SETTLED, "tidied up".into()),
        (Maintenance::FITTED, format!("refitted to {clusters} clusters")),
        (Maintenance::REPAIRED, format!("repaired with {clusters} new clusters")),
        (Maintenance::PACKED, "packed".into()),
        (Maintenance::CALIBRATED, "recalibrated".into()),
        (Maintenance::CHECKED, "checked".into()),
    ];
    let mut done: Vec<String> =
        kinds.into_iter().filter_map(|(kind, words)| (work & kind != 0).then_some(words)).collect();
    let last = done.pop().unwrap_or_default();
    if done.is_empty() { last } else { format!("{} and {last}", done.join(", ")) }
}

fn renew_index(oid: Oid) -> Option<String> {
    let partition = open_partition(oid);
    let (remedy, why) = health(&partition).need?;
    let mut queries = OwnQueries::read(&partition);
    let meta = Snapshot::for_changing(&partition.table, |snapshot| {
        renew(&partition.table, &partition.index, snapshot, remedy, queries.take(), Caller::User)
    });
    let done = format!("{}, because {why}", describe(meta.maintenance));
    Some(queries.forget_if_lost(partition).map_or(done.clone(), |lost| format!("{done}; {lost}")))
}

pub fn dbin_calibrate(call: &Call, relation: Option<Oid>, queries: Option<Oid>, query_column: Option<Value>) {
    let oid = required(relation, "relation");
    claim(oid, Right::Own, Lock::Maintain, c"dbin_calibrate");
    let (indexed, results) = (IndexedTable::open(oid, Lock::Maintain), call.rows());
    indexed.partitions.iter().for_each(|partition| require(Right::Own, partition.table.oid()));
    let table = Relation::open(required(queries, "queries"), Lock::Read);
    let columns = arguments::columns(&table, &arguments::column_names(query_column, &table));
    let columns = columns.into_iter().map(|column| column.name).collect();
    let (source, mut statements) = (QueryTable { table, columns }, Vec::new());
    for partition in &indexed.partitions {
        let Some(queries) = source.sample(partition) else {
            let message = format!("\"{}\" has fewer than {MIN_QUERIES} distinct queries", source.table.name());
            invalid(message, "Give at least 100. About 1,000 can vouch for a tolerance of 0.99.")
        };
        let count = queries.len();
        Snapshot::for_changing(&partition.table, |snapshot| {
            renew(&partition.table, &partition.index, snapshot, Remedy::Repack, Some(queries), Caller::User)
        });
        let share = Index::open(&partition.index).generation.calibration.expected_share(TYPICAL_K, settings::target());
        results.push(&fields![partition.index.oid(), count, share]);
        statements.push(format!(
            "ALTER INDEX {} SET (calibrated_on = {})",
            partition.index.sql_name(),
            quote_text(&source.note())
        ));
    }
    drop((indexed, source));
    statements.iter().for_each(|statement| spi::run(statement));
}
