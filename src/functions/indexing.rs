//! The index that `dbin_build` and `dbin_cluster` make: its definition as SQL, and its making where the table stays as it is.

use dbin_core::fit::FitOptions;
use dbin_core::metric::Metric;
use pgrx::pg_sys::{self, Oid};
use serde_json::json;

use super::arguments::{self, FilterNames};
use super::fitting::{TYPICAL_K, local_leaves};
use super::indexed_table::IndexedTable;
use super::scaling::{FitArguments, Scaling};
use super::tablespaces::Tablespaces;
use crate::index::columns::ColumnReader;
use crate::index::definition::{IN_COMMENT, carries_label, indexes_on, label_column};
use crate::index::open::Index;
use crate::pg::access::{Right, require};
use crate::pg::call::Call;
use crate::pg::datum::{Value, fields};
use crate::pg::encoding::{quote_name, quote_text};
use crate::pg::error::{Code, fail, invalid};
use crate::pg::options::Options;
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::syscache::base_type;
use crate::pg::usable::Unusable;
use crate::pg::{alter, catalog, spi};
use crate::settings;

/// An index's options must fit, with the rest of its pg_class row, in one page.
const MAX_OPTION_BYTES: usize = 4_000;

pub fn settle(
    call: &Call,
    scaling: Scaling,
    reader: &mut ColumnReader,
    table: &Relation,
    leaves: &[Relation],
) -> FitOptions {
    require_update(call, reader);
    let needs_rows = scaling.needs_rows();
    let (options, has_rows) = Snapshot::for_changing(table, |snapshot| scaling.settle(reader, leaves, snapshot));
    if let Some(option) = needs_rows.filter(|_| !has_rows) {
        let message = format!("{option} needs rows, and {} has none with a vector", table.sql_name());
        invalid(
            message,
            "Load the table first, or leave that out. A row with a NULL in any column counts only under missing => 'mean'.",
        );
    }
    options
}

/// Refuses what the catalog of release 0.1.0 cannot index.
pub fn require_update(call: &Call, reader: &ColumnReader) {
    let lacks =
        || catalog::exists("SELECT WHERE to_regproc($1) IS NULL", &fields![format!("{}.dbin_columns", call.schema())]);
    if reader.needs_conversion() && lacks() {
        let message = "this version of the extension indexes only columns of numbers";
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, "Run ALTER EXTENSION dbin UPDATE.");
    }
}

/// Makes the index, and leaves the table as it is. Readers go on until an earlier one is replaced.
pub fn index_alone(call: &Call, oid: Oid, columns: Option<Value>, options: FitArguments, filters: FilterNames) {
    let (table, schema) = (alter::claim(oid, Right::Own, Lock::Build, c"dbin_build"), call.schema());
    arguments::require_table(&table);
    Unusable::to_table(&table).inspect(|reason| reason.raise(&table, &table));
    if label_column(&table).is_some() {
        let message = format!("\"{}\" is stored by the clusters of an earlier dbin_build", table.name());
        fail(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            message,
            "Run dbin_drop first, or leave out rewrite => false.",
        );
    }
    let mut reader = ColumnReader::new(arguments::columns(&table, &arguments::column_names(columns, &table)));
    let filters: Vec<String> = filters.columns(&table).iter().map(|column| quote_name(&column.name)).collect();
    let leaves = local_leaves(&table, Lock::Build);
    leaves.iter().for_each(|leaf| require(Right::Own, leaf.oid()));
    let options = settle(call, options.checked(&reader), &mut reader, &table, &leaves);
    let mut note = json!({});
    let with = index_options(&options, &mut note, &["from_build = true"]);
    if let Some(key) = note.as_object().and_then(|note| note.keys().next()) {
        let message = format!(
            "option {key} takes more than the limit of {MAX_OPTION_BYTES} bytes for an index without a rewrite"
        );
        fail(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message, "Use fewer columns, or let dbin_build rewrite a table.");
    }
    let earlier = own_indexes(&table);
    let tablespaces = earlier.first().map(|index| Tablespaces::of(index.oid())).unwrap_or_default();
    let earlier: Vec<_> = earlier.into_iter().map(|index| (index.sql_name(), quote_name(&index.name()))).collect();
    let (name, home, index) = (table.sql_name(), table.schema(), quote_name(&table.free_name("dbin", c"idx")));
    drop((table, leaves));
    let include = if filters.is_empty() { String::new() } else { format!("INCLUDE ({})", filters.join(", ")) };
    let key = index_key(&reader, &options.metric, &schema);
    spi::run(&format!("CREATE INDEX {index} ON {name} USING dbin ({key}) {include} {with} {}", tablespaces.clause()));
    let made = catalog::relation_named(&format!("{home}.{index}")).expect("created above");
    tablespaces.restore(made);
    earlier.iter().for_each(|(earlier, _)| spi::run(&format!("DROP INDEX {earlier}")));
    earlier.first().inspect(|(_, earlier)| spi::run(&format!("ALTER INDEX {home}.{index} RENAME TO {earlier}")));
    let (mut rows, mut skipped) = (0, 0);
    for partition in &IndexedTable::open(made, Lock::Read).partitions {
        let [with, without] = Index::with(&partition.index, |index| index.row_counts());
        (rows, skipped) = (rows + with, skipped + without);
    }
    summarise(call, made, rows, skipped)
}

/// The key and its operator class.
pub fn index_key(reader: &ColumnReader, metric: &Metric, schema: &str) -> String {
    let family = if base_type(reader.columns[0].type_oid) == pg_sys::FLOAT4ARRAYOID { "array" } else { "any" };
    format!("{} {schema}.{family}_{}_ops", reader.expression(schema), metric.name())
}

/// The WITH clause. Weights or a matrix too long for it are put in `note`.
pub fn index_options(options: &FitOptions, note: &mut serde_json::Value, others: &[&str]) -> String {
    let mut with = vec![
        format!("covariance = {}", quote_text(options.covariance.name())),
        format!("seed = {}", options.seed as i32),
    ];
    with.extend(others.iter().map(|&other| other.to_owned()));
    with.extend(options.clusters.map(|clusters| format!("clusters = {clusters}")));
    for (key, value) in options.metric.to_json().into_iter().filter(|(key, _)| key != "metric") {
        let mut text = value.to_string();
        if text.len() > MAX_OPTION_BYTES {
            (text, note[&key]) = (IN_COMMENT.into(), value);
        }
        with.push(format!("{key} = {}", quote_text(&text)));
    }
    format!("WITH ({})", with.join(", "))
}

pub fn summarise(call: &Call, index: Oid, rows: u64, skipped: u64) {
    let (mut dimensions, mut clusters, mut scanned) = (None, 0, 0.0);
    let indexed = IndexedTable::open(index, Lock::Read);
    let target = settings::target();
    for partition in &indexed.partitions {
        let index = Index::open(&partition.index);
        dimensions = dimensions.or(index.dimensions());
        clusters += index.meta.fitted_clusters();
        scanned += index.meta.fitted as f64 * index.generation.calibration.expected_share(TYPICAL_K, target);
    }
    call.rows().push(&fields![
        index,
        rows,
        skipped,
        dimensions,
        clusters,
        if rows > 0 { scanned / rows as f64 } else { 1.0 }
    ]);
}

pub fn own_indexes(table: &Relation) -> Vec<Relation> {
    indexes_on(table)
        .into_iter()
        .filter(|index| carries_label(table, index) || Options::of(index).is_from_build)
        .collect()
}
