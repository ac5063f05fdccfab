//! `dbin_maintain` and `dbin_calibrate`.

use std::ffi::CStr;

use dbin_core::survey::MIN_QUERIES;
use pgrx::pg_sys::Oid;

use super::fitting::TYPICAL_K;
use super::query_table::QueryTable;
use super::subject::{Part, Subject, table_behind};
use super::{arguments, labelling};
use crate::index::build::Staged;
use crate::index::definition::{access_method, carries_label};
use crate::index::health::{Health, Remedy};
use crate::index::layout::Meta;
use crate::index::maintain::{next_model, renew};
use crate::index::open::Index;
use crate::pg::access::{Right, require};
use crate::pg::call::{Call, required};
use crate::pg::datum::{ToSql, Value, fields, quote_text};
use crate::pg::error::invalid;
use crate::pg::options::Options;
use crate::pg::owner::as_owner;
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::{alter, spi};
use crate::settings;

/// Why the table itself should be rewritten, if it should.
pub fn rewrite_reason(Part { table, index }: &Part, meta: &Meta, health: &Health) -> Option<&'static str> {
    if !carries_label(table, index) || health.rows == 0 {
        None
    } else if !meta.has(Meta::LABELLED) {
        Some("cluster_id dates from an earlier model")
    } else {
        health.order.filter(|order| *order < 0.8).map(|_| "the table has left cluster order")
    }
}

/// Locks the table that `oid` is, or whose index it is.
fn claim(oid: Oid, right: Right, lock: Lock, action: &CStr) -> Relation {
    alter::claim(table_behind(oid), right, lock, action)
}

/// Maintains one index, and says what was done.
pub fn maintain(call: &Call) -> Option<Value> {
    let oid = required(call.relation(0), "index");
    // The stronger lock is taken at once, since waiting for it while holding the weaker one could deadlock.
    let rewrite = required(call.boolean(1), "rewrite") && {
        let labelled = "SELECT FROM pg_index JOIN pg_class c ON c.oid = indexrelid
                        WHERE $1 IN (indexrelid, indrelid) AND relam = $2 AND indnatts > indnkeyatts";
        !spi::catalog::<0>(labelled, &fields![oid, access_method()]).is_empty()
    };
    let lock = if rewrite { Lock::Exclusive } else { Lock::Maintain };
    if !claim(oid, Right::Maintain, lock, c"dbin_maintain").is_populated() {
        return "nothing to do".to_sql();
    }
    let (index, schema) = (Subject::open(oid, lock).single().index.oid(), call.schema());
    let rewritten = if rewrite { rewrite_table(index) } else { None };
    let done: Vec<String> = rewritten.into_iter().chain(renew_index(index, &schema)).collect();
    if done.is_empty() { "nothing to do".to_sql() } else { done.join("; ").to_sql() }
}

fn open_part(index: Oid) -> Part {
    Subject::open(index, Lock::Maintain).parts.pop().expect("an index with storage")
}

fn health(Part { table, index }: &Part) -> Health {
    Snapshot::for_changing(table, |snapshot| Index::with(index, |index| Health::of(table, index, snapshot)))
}

fn rewrite_table(oid: Oid) -> Option<String> {
    let part = Some(open_part(oid)).filter(|part| carries_label(&part.table, &part.index))?;
    let (index, health) = (Index::open(&part.index), health(&part));
    let refit = health.need.as_ref().filter(|need| need.0 == Remedy::Refit).map(|need| need.1.clone());
    let why = refit.clone().or(rewrite_reason(&part, &index.meta, &health).map(str::to_owned))?;
    let refitted = |snapshot| next_model(&part.table, &index, snapshot, Remedy::Refit).0.map(|model| model.0);
    let engine = match refit {
        Some(_) => Snapshot::for_changing(&part.table, refitted),
        None => Index::with(&part.index, |index| Ok(index.whole_engine()?.cloned())),
    };
    let (table, reader, metric) =
        (part.table.oid(), labelling::key_reader(&part.table, &part.index)?, index.generation.metric().clone());
    drop(index);
    drop(part);
    let _staged = engine.clone().map(|engine| Staged::new(table, engine));
    let counts = labelling::rewrite(table, &reader, &metric, engine.as_deref());
    Some(format!("rewrote {} rows in cluster order, because {why}", counts.labelled + counts.skipped))
}

fn renew_index(oid: Oid, schema: &str) -> Option<String> {
    let part = open_part(oid);
    let (remedy, why) = health(&part).need?;
    let read_again = |note: String| {
        QueryTable::read_again(&note, &part, schema).map_err(|fault| format!("the queries in {note} {fault}"))
    };
    let (queries, lost) = match Options::of(&part.index).calibrated_on.map(read_again).transpose() {
        Ok(queries) => (queries, None),
        Err(lost) => (None, Some(lost)),
    };
    let meta =
        Snapshot::for_changing(&part.table, |snapshot| renew(&part.table, &part.index, snapshot, remedy, queries));
    let done = match remedy {
        Remedy::Refit => format!("refitted to {} clusters and recalibrated, because {why}", meta.clusters),
        Remedy::Repack => format!("packed and recalibrated, because {why}"),
    };
    let Some(lost) = lost else { return Some(done) };
    let (name, owner) = (part.index.sql_name(), part.table.owner());
    drop(part);
    as_owner(owner, || spi::run(&format!("ALTER INDEX {name} RESET (calibrated_on)")));
    Some(format!("{done}; {lost}, so it is calibrated on the table's rows"))
}

pub fn calibrate(call: &Call) -> Option<Value> {
    let oid = required(call.relation(0), "relation");
    claim(oid, Right::Own, Lock::Maintain, c"dbin_calibrate");
    let (subject, results, schema) = (Subject::open(oid, Lock::Maintain), call.rows(), call.schema());
    subject.parts.iter().for_each(|part| require(Right::Own, part.table.oid()));
    let table = Relation::open(required(call.relation(1), "queries"), Lock::Read);
    let columns = arguments::columns(&table, &arguments::column_names(call, 2, &table)).names();
    let (source, mut statements) = (QueryTable { table, columns }, Vec::new());
    for part in &subject.parts {
        let Some(queries) = source.sample(part, &schema) else {
            let message = format!("\"{}\" has fewer than {MIN_QUERIES} distinct queries", source.table.name());
            invalid(message, "Give at least 100. About 1,000 can vouch for a tolerance of 0.99.")
        };
        let count = queries.len();
        Snapshot::for_changing(&part.table, |snapshot| {
            renew(&part.table, &part.index, snapshot, Remedy::Repack, Some(queries))
        });
        let share = Index::open(&part.index).generation.calibration.expected_share(TYPICAL_K, settings::target());
        results.push(&fields![part.index.oid(), count, share]);
        statements.push(format!(
            "ALTER INDEX {} SET (calibrated_on = {})",
            part.index.sql_name(),
            quote_text(&source.note())
        ));
    }
    drop((subject, source));
    statements.iter().for_each(|statement| spi::run(statement));
    None
}
