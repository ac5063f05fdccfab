//! `dbin_maintain` and `dbin_calibrate`.

use dbin_core::fit::FitOptions;
use dbin_core::metric::Metric;
use dbin_core::mixture::Covariance;
use dbin_core::survey::{MAX_QUERIES, MIN_QUERIES};
use pgrx::pg_sys::Oid;
use serde_json::json;

use super::fitting::TYPICAL_K;
use super::subject::{Part, Subject, table_behind};
use super::{arguments, labelling};
use crate::index::build::Staged;
use crate::index::definition::carries_label;
use crate::index::health::{Health, Remedy};
use crate::index::layout::Meta;
use crate::index::maintain::{next_model, renew};
use crate::index::open::Index;
use crate::index::sampling::{Queries, Sampled};
use crate::index::source::{Source, Visit};
use crate::pg::access::{as_owner, require_owner};
use crate::pg::call::{Call, required};
use crate::pg::datum::{ToSql, Value, fields, quote_text};
use crate::pg::error::invalid;
use crate::pg::heap::Snapshot;
use crate::pg::options::Options;
use crate::pg::process::require_writable;
use crate::pg::relation::{Lock, Relation};
use crate::pg::spi;
use crate::pg::vector::{VectorType, check};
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

/// Opens what the caller owns and is about to change.
fn claim(call: &Call, action: &std::ffi::CStr, lock: Lock) -> Subject {
    let oid = required(call.relation(0), "relation");
    require_writable(action);
    require_owner(table_behind(oid));
    Subject::open(oid, lock)
}

/// Maintains one index, and says what was done.
pub fn maintain(call: &Call) -> Option<Value> {
    let oid = required(call.relation(0), "index");
    // The stronger lock is taken at once, since waiting for it while holding the weaker one could deadlock.
    let rewrite = required(call.boolean(1), "rewrite") && {
        let name = "SELECT FROM pg_index WHERE indexrelid = $1 AND indnatts > indnkeyatts";
        !spi::catalog::<0>(name, &fields![oid]).is_empty()
    };
    let subject = claim(call, c"dbin_maintain", if rewrite { Lock::Exclusive } else { Lock::Maintain });
    let index = subject.single().index.oid();
    drop(subject);
    let schema = call.schema();
    // Each step must see what was done before it, also by whoever held the lock.
    let rewritten = if rewrite { Snapshot::with_latest(|| rewrite_table(index)) } else { None };
    let done: Vec<String> =
        rewritten.into_iter().chain(Snapshot::with_latest(|| renew_index(index, &schema))).collect();
    if done.is_empty() { "nothing to do".to_sql() } else { done.join("; ").to_sql() }
}

fn open_part(index: Oid) -> Part {
    Subject::open(index, Lock::Maintain).parts.pop().expect("an index with storage")
}

fn rewrite_table(oid: Oid) -> Option<String> {
    let part = open_part(oid);
    let owner = part.table.owner();
    let index = Index::open(&part.index);
    let health = Index::with(&part.index, |index| Health::of(&part.table, index));
    let refit = health.need.as_ref().filter(|need| need.0 == Remedy::Refit).map(|need| need.1.clone());
    let why = refit.clone().or(rewrite_reason(&part, &index.meta, &health).map(str::to_owned))?;
    let engine = match refit {
        Some(_) => as_owner(owner, || next_model(&part.table, &index, Remedy::Refit).0.map(|model| model.0)),
        None => Index::with(&part.index, |index| Ok(index.whole_engine()?.cloned())),
    };
    let (table, reader, metric) =
        (part.table.oid(), labelling::key_reader(&part.table, &part.index), index.generation.metric().clone());
    drop(index);
    drop(part);
    let _staged = engine.clone().map(|engine| Staged::new(table, engine));
    let counts = as_owner(owner, || labelling::rewrite(table, &reader, &metric, engine.as_deref()));
    Some(format!("rewrote {} rows in cluster order, because {why}", counts.labelled + counts.skipped))
}

fn renew_index(oid: Oid, schema: &str) -> Option<String> {
    let part = open_part(oid);
    let (remedy, why) = Index::with(&part.index, |index| Health::of(&part.table, index)).need?;
    let remembered = Options::of(&part.index).calibrated_on;
    let (meta, lost) = as_owner(part.table.owner(), || {
        let queries = remembered.as_deref().and_then(QueryTable::recall).and_then(|table| table.sample(&part, schema));
        let lost = remembered.filter(|_| queries.is_none());
        (renew(&part.table, &part.index, remedy, queries), lost)
    });
    let done = match remedy {
        Remedy::Refit => format!("refitted to {} clusters and recalibrated, because {why}", meta.clusters),
        Remedy::Repack => format!("packed and recalibrated, because {why}"),
    };
    let Some(lost) = lost else { return Some(done) };
    let name = part.index.sql_name();
    drop(part);
    spi::run(&format!("ALTER INDEX {name} RESET (calibrated_on)"));
    Some(format!("{done}; the queries in {lost} are gone, so it is calibrated on the table's rows"))
}

/// A table or view of the user's own queries.
struct QueryTable {
    table: Relation,
    columns: Vec<String>,
}

/// Rows from a statement whose one column is a vector.
struct Selected(String);

impl Source for Selected {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        let mut values = Vec::new();
        spi::visit(&self.0, &[], true, 0, |fields| {
            let Some(value) = fields[0] else { return };
            let read = VectorType::of(value.kind()).expect("the column was checked").read(value, &mut values);
            read.and_then(|()| check(&values, dimensions)).unwrap_or_else(|flaw| flaw.raise("one of the queries"));
            visit(0, metric.admits(&values).then_some(&values), None);
        });
    }
}

impl QueryTable {
    /// As the index option `calibrated_on`.
    fn note(&self) -> String {
        json!([[self.table.sql_name()].as_slice(), &self.columns].concat()).to_string()
    }

    fn recall(note: &str) -> Option<Self> {
        let names: Vec<String> = serde_json::from_str(note).ok()?;
        let (table, columns) = names.split_first()?;
        let table = Relation::try_open(arguments::relation_named(table)?, Lock::Read)?;
        columns.iter().all(|name| table.column_named(name).is_some()).then(|| Self { table, columns: columns.to_vec() })
    }

    /// `None` if there are too few.
    fn sample(&self, part: &Part, schema: &str) -> Option<Queries> {
        let key = arguments::columns(&self.table, &self.columns).expression(schema);
        let order = format!("pg_catalog.hashtext({key}::pg_catalog.text)");
        let mut source =
            Selected(format!("SELECT {key} FROM {} ORDER BY {order} LIMIT {}", self.table.sql_name(), 2 * MAX_QUERIES));
        let index = Index::open(&part.index);
        let metric = index.generation.metric().clone();
        let options =
            FitOptions { clusters: None, metric, standardize: false, covariance: Covariance::Shared, seed: 0 };
        Some(Sampled::scan(&mut source, &options, index.dimensions(), false).into_queries())
            .filter(|queries| queries.len() >= MIN_QUERIES)
    }
}

pub fn calibrate(call: &Call) -> Option<Value> {
    let (subject, results, schema) = (claim(call, c"dbin_calibrate", Lock::Maintain), call.rows(), call.schema());
    let table = Relation::open(required(call.relation(1), "queries"), Lock::Read);
    let columns = arguments::columns(&table, &arguments::column_names(call, 2, &table)).names();
    let (source, mut statements) = (QueryTable { table, columns }, Vec::new());
    for part in &subject.parts {
        let Some(queries) = source.sample(part, &schema) else {
            let message = format!("\"{}\" has fewer than {MIN_QUERIES} distinct queries", source.table.name());
            invalid(message, "Give at least 100. About 1,000 can vouch for a tolerance of 0.99.")
        };
        let count = queries.len();
        Snapshot::with_latest(|| {
            as_owner(part.table.owner(), || renew(&part.table, &part.index, Remedy::Repack, Some(queries)))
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
