//! What the catalog says about an index: its options, its metric, and the `cluster_id` column that it carries.
//!
//! A rebuild has only the table and this definition. Weights and matrices too long for an index option are kept
//! in the comment on the constraint that marks `cluster_id`, which every kind of dump restores before the index.

use dbin_core::fit::FitOptions;
use dbin_core::metric::Metric;
use dbin_core::mixture::Covariance;
use pgrx::pg_sys::Oid;
use serde_json::{Value, json};

use super::key::Key;
use crate::pg::catalog;
use crate::pg::datum::fields;
use crate::pg::error::{Code, OrRaise, fail, invalid, notice};
use crate::pg::options::Options;
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::syscache::access_method_named;

/// The CHECK constraint that marks a column as dbin's `cluster_id`, under whatever name.
pub const MARKER: &str = "dbin_cluster_id";
/// As the option `weights` or `matrix`, says to look in the marker's comment.
pub const IN_COMMENT: &str = "in comment";

pub fn access_method() -> Oid {
    access_method_named(c"dbin", false)
}

/// The table's dbin indexes, including any that a concurrent build has not finished.
pub fn indexes_on(table: &Relation) -> Vec<Relation> {
    let method = access_method();
    let open = |oid| Relation::try_open(oid, Lock::Read).filter(|index| index.access_method() == method);
    table.indexes().into_iter().filter_map(open).collect()
}

/// The table's `cluster_id`, whose values are the rows' *labels*.
pub fn label_column(table: &Relation) -> Option<i16> {
    table.checked_column(MARKER)
}

/// Whether `index` is the one that `dbin_cluster` made, which includes the table's `cluster_id`.
pub fn carries_label(table: &Relation, index: &Relation) -> bool {
    index.included_columns().first().is_some_and(|&included| Some(included) == label_column(table))
}

/// The position of the first of the index's filter columns, which are all that it includes but that `cluster_id`.
pub fn first_filter(table: &Relation, index: &Relation) -> usize {
    index.key_width() + usize::from(carries_label(table, index))
}

/// The JSON in the marker's comment, on this table or on the partitioned table above it.
pub fn marker_note(table: Oid) -> Value {
    let query = "SELECT obj_description(oid, 'pg_constraint') FROM pg_constraint
                 WHERE conrelid IN ($1, pg_partition_root($1)) AND conname = $2::name";
    let mut notes = catalog::query(query, &fields![table, MARKER]).into_iter();
    notes.find_map(|[note]| serde_json::from_str(&note).ok().filter(Value::is_object)).unwrap_or_else(|| json!({}))
}

/// Whether the options leave the index to measure what its operator class's operator does.
pub fn is_unweighted(index: &Relation) -> bool {
    let options = Options::of(index);
    options.weights.is_none() && options.matrix.is_none()
}

/// Whether a rebuild would not give `built`, because the options have been altered. Those kept in the comment are not compared.
pub fn has_other_metric(index: &Relation, built: &Metric) -> bool {
    let (options, own) = (Options::of(index), built.to_json());
    [("weights", options.weights), ("matrix", options.matrix)].into_iter().any(|(key, text)| match text.as_deref() {
        None => own.contains_key(key),
        Some(IN_COMMENT) => !own.contains_key(key),
        // Weights that are all 1 beside categories are as good as none.
        Some(_) if built.mixed().is_some() => metric(index) != *built,
        Some(text) => own.get(key).map(numbers) != serde_json::from_str(text).ok().as_ref().map(numbers),
    })
}

/// In JSON, 1 and 1.0 differ.
fn numbers(value: &Value) -> Vec<f64> {
    value
        .as_array()
        .map_or_else(|| value.as_f64().into_iter().collect(), |items| items.iter().flat_map(numbers).collect())
}

pub fn metric(index: &Relation) -> Metric {
    let options = Options::of(index);
    let stored = |key: &str| {
        marker_note(index.table()).get(key).cloned().unwrap_or_else(|| {
            fail(
                Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!(
                    "index \"{}\" needs the {key} in the comment on constraint \"{MARKER}\", which is gone",
                    index.name()
                ),
                "Restore the comment from a dump made without --no-comments, or run dbin_build again.",
            )
        })
    };
    let names: Vec<String> =
        Snapshot::for_call(|| (0..index.key_width()).map(|place| index.support_text(place)).collect());
    if let Some(other) = names.iter().find(|name| **name != names[0]) {
        let message = format!("index \"{}\" has operator classes for both {} and {other}", index.name(), names[0]);
        invalid(message, "Give all of its columns the same one.");
    }
    Key::of(index).form.measured_by(metric_from(&names[0], &options, stored))
}

fn metric_from(name: &str, options: &Options, stored: impl Fn(&str) -> Value) -> Metric {
    let mut keys = json!({"metric": name});
    for (key, text) in [("weights", &options.weights), ("matrix", &options.matrix)] {
        keys[key] = match text.as_deref() {
            None => Value::Null,
            Some(IN_COMMENT) => stored(key),
            Some(text) => serde_json::from_str(text).unwrap_or_else(|fault| {
                invalid(format!("option {key} is not JSON: {fault}"), "Write it as '[1, 2.5]'.")
            }),
        };
    }
    Metric::from_json(&keys).or_raise()
}

fn covariance(options: &Options) -> Covariance {
    options.covariance.as_deref().map_or(Covariance::Shared, |name| Covariance::parse(name).or_raise())
}

/// Refuses options that could never be built.
pub fn check_options(options: &Options) {
    covariance(options);
    metric_from("l2", options, |_| Value::Null);
    if !options.ignored.is_empty() {
        notice(format!(
            "dbin ignores {}: it needs no tuning, and dbin.tolerance sets its accuracy",
            options.ignored.join(" and ")
        ));
    }
}

pub fn fit_options(index: &Relation) -> FitOptions {
    let options = Options::of(index);
    let (covariance, seed) = (covariance(&options), u64::from(options.seed as u32));
    FitOptions { clusters: options.clusters, metric: metric(index), covariance, seed }
}

/// What is wrong with an operator class, in words.
pub fn operator_class_faults(class: Oid) -> Vec<String> {
    let faults = "
        SELECT format('operator class %s of access method dbin %s', opcname, fault) FROM pg_opclass, LATERAL (
            SELECT 'lacks support function 1' WHERE NOT EXISTS (
                SELECT FROM pg_amproc WHERE amprocfamily = opcfamily AND amproclefttype = opcintype AND amprocnum = 1)
            UNION ALL
            SELECT format('has the support function %s, which must take nothing and return text', amproc)
            FROM pg_amproc JOIN pg_proc ON pg_proc.oid = amproc
            WHERE amprocfamily = opcfamily AND (pronargs <> 0 OR prorettype <> 'text'::regtype)
            UNION ALL
            SELECT format('has the operator %s, which must be for ORDER BY and return float8', amopopr::regoperator)
            FROM pg_amop JOIN pg_operator ON pg_operator.oid = amopopr
            WHERE amopfamily = opcfamily AND (amoppurpose <> 'o' OR oprresult <> 'float8'::regtype)
        ) faults (fault) WHERE pg_opclass.oid = $1";
    catalog::query(faults, &fields![class]).into_iter().map(|[fault]| fault).collect()
}
