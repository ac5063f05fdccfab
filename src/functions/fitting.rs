//! `dbin_fit` and `dbin_advise`, which read a table and change nothing.

use dbin_core::calibration::WhyExact;
use dbin_core::encoder::Encoder;
use dbin_core::fit::FitOptions;
use dbin_core::format::json::Document;
use dbin_core::prepared::PreparedModel;
use dbin_core::stability::Stability;
use pgrx::pg_sys::{self, Oid};

use super::scaling::FitArguments;
use super::{arguments, categories};
use crate::index::columns::{ColumnReader, TableRows, warn_of_columns};
use crate::index::sampling::{Purpose, Sampled};
use crate::index::source::Source;
use crate::pg::access::require_all_rows;
use crate::pg::call::{Call, Rows, required};
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::host::{Backend, workers};
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::usable::Unusable;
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
fn with_arguments<R>(
    relation: Option<Oid>,
    columns: Option<Value>,
    options: FitArguments,
    work: impl FnOnce(TableRows, FitOptions) -> R,
) -> R {
    let table = Relation::open(required(relation, "relation"), Lock::Read);
    arguments::require_table(&table);
    let mut reader = ColumnReader::new(arguments::columns(&table, &arguments::column_names(columns, &table)));
    require_all_rows(&table, &reader.numbers());
    let (tables, scaling) = (local_leaves(&table, Lock::Read), options.checked(&reader));
    for table in &tables {
        Unusable::to_table(table).inspect(|reason| reason.raise(table, table));
    }
    Snapshot::for_reading(tables.iter().chain([&table]), |snapshot| {
        let (options, _) = scaling.settle(&mut reader, &tables, snapshot);
        work(TableRows { tables: &tables, reader: &reader, snapshot }, options)
    })
}

pub fn dbin_fit<'c>(
    call: &Call<'c>,
    relation: Option<Oid>,
    columns: Option<Value>,
    options: FitArguments,
) -> Value<'c> {
    Value::parse(&with_arguments(relation, columns, options, fit_to_json), pg_sys::JSONBOID, call.memory())
}

fn sample(source: &mut TableRows, options: &FitOptions) -> Sampled {
    let sampled = Sampled::scan(source, options, None, Purpose::Fit);
    if source.reader.form.spread().is_some() {
        warn_of_columns(&sampled.summary.columns, &options.metric, &source.reader.names());
    }
    sampled
}

fn fit_to_json(mut source: TableRows, options: FitOptions) -> String {
    let sampled = sample(&mut source, &options);
    let model = sampled.fit(&options, None).map(|(model, _)| model);
    let metric = model.as_ref().map_or(&options.metric, |model| model.transform.metric()).clone();
    let document = Document {
        columns: source.reader.names(),
        categories: categories::labels(&source, &metric),
        means: source.reader.means().map(<[f64]>::to_vec),
        metric,
        covariance: options.covariance,
        seed: options.seed,
        model,
    };
    document.to_json(&Backend).to_string()
}

pub fn dbin_advise(call: &Call, relation: Option<Oid>, columns: Option<Value>, options: FitArguments) {
    with_arguments(relation, columns, options, |source, options| advise_on(source, options, call.rows()))
}

fn advise_on(mut source: TableRows, options: FitOptions, results: Rows) {
    /// Enough to place the share within a few percent.
    const QUERIES: usize = 1_600;
    /// From this share of the rows on, what is skipped hardly repays ranking the clusters.
    const MAX_HELPFUL_SHARE: f64 = 0.7;
    /// A search counts as staying in its own group if it scans at most so many times that group's rows.
    const OWN_GROUP_SLACK: f64 = 1.1;
    /// Sparse rows are worth a mention if they get less than this share of the allowance.
    const NOTABLE_STRATUM: f64 = 0.9;
    let sampled = sample(&mut source, &options);
    let (rows, dimensions) = (sampled.summary.rows(), sampled.summary.dimensions());
    let Some((model, mut queries)) = sampled.fit(&options, None) else {
        results.push(&fields![rows, None::<i32>, 0, None::<f64>, 1.0, false, "The table has no vectors to judge by."]);
        return;
    };
    queries.truncate(QUERIES);
    let (prepared, workers) = (PreparedModel::new(model, &Backend), workers());
    let mut encoder = Encoder::new(&prepared, queries.into_ground_truth(&prepared.model.transform), &workers);
    source.show_to(&mut encoder, &prepared.model.transform);
    let (_, calibration) = encoder.finish();

    let (share, stability) = (calibration.expected_share(TYPICAL_K, settings::target()), Stability::of(&prepared));
    let (clusters, groups, percent) =
        (prepared.model.mixture.clusters(), stability.groups.len(), format!("{:.1}%", 100.0 * share));
    let helps = share < MAX_HELPFUL_SHARE;
    let verdict = if let Some(why) = calibration.why_exact(TYPICAL_K, settings::target()) {
        let reason = match why {
            WhyExact::StrictTarget => "No sample can vouch for so strict a target",
            WhyExact::FewRows => "The table has too few distinct rows to vouch for this target",
            WhyExact::FewGroups => "The rows form too few tight groups to vouch for this target",
            WhyExact::Unpredictable => {
                "The clusters predict too badly where a query's neighbours lie to vouch for this target"
            }
        };
        format!("{reason}, so every search would be exact.")
    } else if !helps {
        format!(
            "Clusters will not help: a search would scan {percent} of the rows. An index would gain only by its compact codes."
        )
    } else if groups > 1 && share <= OWN_GROUP_SLACK * stability.own_group_share() {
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
        Some(coverage) if coverage.strata.sparsest_share() < NOTABLE_STRATUM => {
            ", some of which lie far closer together than the rest: a query away from those scans more"
        }
        Some(coverage) if coverage.is_mostly_twinned() => {
            ", each without its near twins, as a query for a new item would be"
        }
        _ => "",
    };
    let advice = format!("{verdict} This is judged only from the table's own rows{basis}.");
    results.push(&fields![rows, dimensions, clusters, stability.typical(), share, helps, advice]);
}
