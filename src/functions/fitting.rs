//! `dbin_fit` and `dbin_advise`, which read a table and change nothing.

use dbin_core::calibration::Obstacle;
use dbin_core::fit::FitOptions;
use dbin_core::loading::Loader;
use dbin_core::model::Document;
use dbin_core::search::Engine;
use dbin_core::stability::Stability;
use pgrx::pg_sys;

use super::arguments;
use crate::index::sampling::Sampled;
use crate::index::source::{Source, TableRows};
use crate::pg::access::require_all_rows;
use crate::pg::call::{Call, Rows, required};
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::process::{check_interrupts, workers};
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::usable;
use crate::settings;

/// The k for which an expected share is quoted.
pub const TYPICAL_K: usize = 10;

/// The tables that hold the rows of `table`, none of which may be on another server.
pub fn local_leaves(table: &Relation, lock: Lock) -> Vec<Relation> {
    let (tables, shards) = arguments::leaves(table, lock);
    if let Some(shard) = shards.first() {
        fail(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("partition \"{}\" is a foreign table", shard.name()),
            "Build an index on each shard's server, and use CREATE INDEX ... USING dbin on the partitioned table.",
        );
    }
    tables
}

/// Runs `work` on the rows and the options that the arguments give.
fn with_arguments<R>(call: &Call, work: impl FnOnce(TableRows, FitOptions) -> R) -> R {
    let table = Relation::open(required(call.relation(0), "relation"), Lock::Read);
    arguments::require_table(&table);
    let reader = arguments::columns(&table, &arguments::column_names(call, 1, &table));
    require_all_rows(&table, &reader.numbers());
    let (tables, options) = (local_leaves(&table, Lock::Read), arguments::fit_options(call));
    for table in &tables {
        usable::Obstacle::to_table(table).inspect(|obstacle| obstacle.raise(table, table));
    }
    Snapshot::for_reading(tables.iter().chain([&table]), |snapshot| {
        work(TableRows { tables: &tables, reader: &reader, snapshot }, options)
    })
}

pub fn fit(call: &Call) -> Option<Value> {
    with_arguments(call, fit_rows)
}

fn fit_rows(mut source: TableRows, options: FitOptions) -> Option<Value> {
    let sampled = Sampled::scan(&mut source, &options, None, true);
    let model = sampled.fit(&options, None).map(|(model, _)| model);
    let metric = model.as_ref().map_or(&options.metric, |model| model.space.metric()).clone();
    let document =
        Document { columns: source.reader.names(), metric, covariance: options.covariance, seed: options.seed, model };
    Some(Value::parse(&document.to_json(check_interrupts).to_string(), pg_sys::JSONBOID))
}

pub fn advise(call: &Call) -> Option<Value> {
    with_arguments(call, |source, options| advise_on(source, options, call.rows()))
}

fn advise_on(mut source: TableRows, options: FitOptions, results: Rows) -> Option<Value> {
    /// Enough to place the share within a few percent.
    const QUERIES: usize = 1_600;
    let sampled = Sampled::scan(&mut source, &options, None, true);
    let (rows, dimensions) = (sampled.survey.rows(), sampled.survey.dimensions());
    let Some((model, mut queries)) = sampled.fit(&options, None) else {
        results.push(&fields![rows, None::<i32>, 0, None::<f64>, 1.0, false, "The table has no vectors to judge by."]);
        return None;
    };
    queries.truncate(QUERIES);
    let (engine, workers) = (Engine::new(model, check_interrupts), workers());
    let mut loader = Loader::new(&engine, queries.into_truth(&engine.model.space), &workers);
    source.show_to(&mut loader, &engine.model.space);
    let (_, calibration) = loader.finish(&mut |_, _, _| {});

    let (share, stability) = (calibration.expected_share(TYPICAL_K, settings::target()), Stability::of(&engine));
    let (clusters, groups, percent) =
        (engine.model.mixture.clusters(), stability.groups.len(), format!("{:.1}%", 100.0 * share));
    let helps = share < 0.7;
    let verdict = if let Some(obstacle) = calibration.obstacle(TYPICAL_K, settings::target()) {
        let reason = match obstacle {
            Obstacle::StrictTarget => "No sample can vouch for so strict a target",
            Obstacle::FewRows => "The table has too few distinct rows to vouch for this target",
            Obstacle::FewGroups => "The rows are near twins of too few distinct items to vouch for this target",
            Obstacle::Unpredictable => {
                "The clusters predict too badly where a query's neighbours lie to vouch for this target"
            }
        };
        format!("{reason}, so every search would be exact.")
    } else if !helps {
        format!(
            "Clusters will not help: a search would scan {percent} of the rows. An index would gain only by its compact codes."
        )
    } else if groups > 1 && share <= 1.1 * stability.own_group_share() {
        let condition = if groups < clusters { format!("with clusters => {groups}, ") } else { String::new() };
        format!(
            "The rows form {groups} stable groups, so {condition}one cluster will do: a search would scan {percent} of the rows."
        )
    } else {
        format!("An index will pay: a search would scan {percent} of the rows.")
    };
    let basis = match calibration.coverage() {
        Some(coverage) if coverage.grouping.has_few_kinds() => {
            ", which form a few large groups: a query from another group is searched exactly until the audit has learned it"
        }
        Some(coverage) if coverage.strata.sparsest_share() < 0.9 => {
            ", some of which lie far closer together than the rest: a query away from those scans more"
        }
        Some(coverage) if coverage.twinned > 0.5 => ", each without its near twins, as a query for a new item would be",
        _ => "",
    };
    let advice = format!("{verdict} This is judged only from the table's own rows{basis}.");
    results.push(&fields![rows, dimensions, clusters, stability.typical(), share, helps, advice]);
    None
}
