//! `dbin_build`, `dbin_cluster` and `dbin_drop`: the objects that they add to a table, and their removal.
//!
//! DDL refuses a table that is open, so the steps here keep names and OIDs, and open the table only briefly.

use std::ffi::CStr;
use std::rc::Rc;

use dbin_core::fit::FitOptions;
use dbin_core::format::json::Document;
use dbin_core::prepared::PreparedModel;
use pgrx::pg_sys::Oid;
use serde_json::json;

use super::arguments::{self, FilterNames, Rewrites};
use super::fitting::local_leaves;
use super::indexed_table::table_behind;
use super::indexing::{index_alone, index_key, index_options, own_indexes, require_update, settle, summarise};
use super::scaling::FitArguments;
use super::tablespaces::Tablespaces;
use super::{categories, labelling};
use crate::index::build::LabellingModels;
use crate::index::columns::{ColumnReader, TableRows};
use crate::index::definition::{MARKER, label_column, marker_note};
use crate::index::sampling::{Purpose, Sampled};
use crate::pg::access::{Right, require};
use crate::pg::call::{Call, required};
use crate::pg::datum::{Value, fields};
use crate::pg::encoding::{quote_name, quote_text};
use crate::pg::error::{Code, OrRaise, fail, invalid, notice, warn};
use crate::pg::host::Backend;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::{alter, catalog, replication, spi};

const COLUMN: &str = "cluster_id";
/// Triggers fire in the order of their names, and this one must see what the user's own have changed.
const TRIGGER: &str = "zz_dbin_cluster_id";
const NO_COLUMN: &str = "Use dbin_build with rewrite => false, or CREATE INDEX ... USING dbin. Neither adds a column.";

/// Locks a table that the caller owns and that can be given a `cluster_id`.
fn claim(oid: Oid, action: &CStr) -> Relation {
    for_column(alter::claim(oid, Right::Own, Lock::Exclusive, action))
}

fn for_column(table: Relation) -> Relation {
    arguments::require_table(&table);
    let unfit = match table.kind() {
        Kind::MaterializedView => Some(("is a materialized view", NO_COLUMN)),
        _ if table.is_partition() => {
            Some(("is a partition", "Name the partitioned table, or use dbin_build with rewrite => false."))
        }
        Kind::Table if table.family(Lock::Read).len() > 1 => {
            Some(("has inheritance children", "Use CREATE INDEX ... USING dbin on each table."))
        }
        _ => None,
    };
    if let Some((fault, hint)) = unfit {
        fail(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{}\" {fault}", table.name()), hint);
    }
    table.check_not_in_use(c"alter");
    table
}

/// What the steps need to know of the table.
struct Job {
    oid: Oid,
    name: String,
    reader: ColumnReader,
    /// Their names, quoted for use in SQL.
    filters: Vec<String>,
    leaves: Vec<Oid>,
}

impl Job {
    fn new(table: Relation, names: &[String], filters: FilterNames) -> Self {
        let reader = ColumnReader::new(arguments::columns(&table, names));
        let filters = filters.columns(&table).iter().map(|column| quote_name(&column.name)).collect();
        match label_column(&table) {
            None if table.column_named(COLUMN).is_some() => fail(
                Code::ERRCODE_DUPLICATE_COLUMN,
                format!("table \"{}\" already has a column \"{COLUMN}\" of its own", table.name()),
                NO_COLUMN,
            ),
            Some(label) if reader.numbers().contains(&label) => {
                invalid(format!("\"{COLUMN}\" cannot be one of the columns"), "It is computed from them; leave it out.")
            }
            _ => {}
        }
        // The fit takes long, so whatever would be refused after it is refused now.
        let (leaves, definition) = (
            local_leaves(&table, Lock::Exclusive),
            format!("{COLUMN} integer CONSTRAINT {MARKER} CHECK ({COLUMN} >= 0)"),
        );
        for leaf in &leaves {
            require(Right::Own, leaf.oid());
            match label_column(leaf) {
                None => alter::check_new_column(leaf, COLUMN, &definition),
                Some(label) => alter::check_rewrite(leaf, label, MARKER),
            }
        }
        let leaves = leaves.iter().map(Relation::oid).collect();
        Self { oid: table.oid(), name: table.sql_name(), reader, filters, leaves }
    }

    fn sample(&self, leaves: &[Oid], options: &FitOptions, purpose: Purpose) -> Sampled {
        let tables: Vec<Relation> = leaves.iter().map(|&leaf| Relation::open(leaf, Lock::Exclusive)).collect();
        Snapshot::for_changing(&Relation::open(self.oid, Lock::Exclusive), |snapshot| {
            Sampled::scan(&mut TableRows { tables: &tables, reader: &self.reader, snapshot }, options, None, purpose)
        })
    }
}

pub fn dbin_build(
    call: &Call,
    relation: Option<Oid>,
    columns: Option<Value>,
    options: FitArguments,
    filters: FilterNames,
    Rewrites(rewrites): Rewrites,
) {
    let oid = required(relation, "relation");
    if !rewrites.unwrap_or(Kind::of(oid) != Some(Kind::MaterializedView)) {
        return index_alone(call, oid, columns, options, filters);
    }
    let table = claim(oid, c"dbin_build");
    let names = arguments::column_names(columns, &table);
    let mut job = Job::new(table, &names, filters);
    let leaves: Vec<Relation> = job.leaves.iter().map(|&leaf| Relation::open(leaf, Lock::Exclusive)).collect();
    let options =
        settle(call, options.checked(&job.reader), &mut job.reader, &Relation::open(oid, Lock::Exclusive), &leaves);
    drop(leaves);
    let fit = |&leaf: &Oid| {
        let sampled = job.sample(&[leaf], &options, Purpose::Fit);
        let (rows, clusters) = (sampled.summary.rows(), options.clusters_for(&sampled.summary));
        notice(format!("fitting {clusters} clusters to {rows} rows of {} dimensions", sampled.summary.dimensions()));
        sampled.fit(&options, None).map(|(model, _)| Rc::new(PreparedModel::new(model, &Backend)))
    };
    let models = job.leaves.iter().map(fit).collect();
    apply(call, &job, &options, models)
}

pub fn dbin_cluster(call: &Call, relation: Option<Oid>, model: Option<String>, filters: FilterNames) {
    let json = serde_json::from_str(&required(model, "model")).unwrap_or_else(|fault| {
        invalid(format!("model cannot be read: {fault}"), "The result of dbin_fit shows the form of a model.")
    });
    let mut document = Document::head_from_json(&json).or_raise();
    let mut job = Job::new(claim(required(relation, "relation"), c"dbin_cluster"), &document.columns, filters);
    job.reader.set_means(document.means.take());
    require_update(call, &job.reader);
    document.metric = categories::metric_of(&document, &job.reader);
    let Document { metric, covariance, seed, model, .. } = document.with_model(&json, &Backend).or_raise();
    drop(json);
    let clusters = model.as_ref().map(|model| model.mixture.clusters());
    let options = FitOptions { clusters, metric, covariance, seed };
    let summary = job.sample(&job.leaves, &options, Purpose::Calibration).summary;
    match model.as_ref().map(|model| model.transform.dimensions()) {
        _ if summary.rows() == 0 => {}
        None => invalid("model field \"clusters\" is empty, but the table has rows", "Fit the model again."),
        Some(own) if own != summary.dimensions() => invalid(
            format!(
                "model field \"clusters[0].mean\" is for {own} dimensions, but the rows have {}",
                summary.dimensions()
            ),
            "Give each mean one number for each dimension.",
        ),
        Some(_) => {}
    }
    let prepared = model.map(|model| Rc::new(PreparedModel::new(model, &Backend)));
    apply(call, &job, &options, vec![prepared; job.leaves.len()])
}

/// Rewrites each leaf by its model, and adds the indexes and the trigger.
fn apply(call: &Call, job: &Job, options: &FitOptions, models: Vec<Option<Rc<PreparedModel>>>) {
    let (Job { oid, name, .. }, schema) = (job, call.schema());
    let mut note = json!({"was_clustered_on": marker_note(*oid)["was_clustered_on"]});
    let tablespaces = own_indexes(&Relation::open(*oid, Lock::Exclusive))
        .first()
        .map(|index| Tablespaces::of(index.oid()))
        .unwrap_or_default();
    remove_index_and_trigger(*oid, &schema);
    if label_column(&Relation::open(*oid, Lock::Exclusive)).is_none() {
        let clustered =
            "SELECT relname FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = $1 AND indisclustered";
        note["was_clustered_on"] = json!(catalog::first(clustered, &fields![*oid]));
        spi::run(&format!(
            "ALTER TABLE {name} ADD {COLUMN} integer, ADD CONSTRAINT {MARKER} CHECK ({COLUMN} OPERATOR(pg_catalog.>=) 0)"
        ));
    }
    let with = index_options(options, &mut note, &[]);
    spi::run(&format!("COMMENT ON CONSTRAINT {MARKER} ON {name} IS {}", quote_text(&note.to_string())));

    let (mut rows, mut skipped, mut labelling_models) = (0, 0, Vec::new());
    for (&leaf, prepared) in job.leaves.iter().zip(models) {
        let counts = labelling::rewrite(leaf, &job.reader, &options.metric, prepared.as_deref());
        (rows, skipped) = (rows + counts.labelled, skipped + counts.skipped);
        labelling_models.extend(prepared.map(|prepared| (leaf, prepared)));
    }
    if skipped > 0 {
        notice(format!("{skipped} rows have no vector; they are kept, have no cluster and are never neighbours"));
    }
    notice(format!("stored {rows} rows in cluster order; coding them and calibrating"));

    let table = Relation::open(*oid, Lock::Exclusive);
    let label = table.column(label_column(&table).expect("added above")).expect("a checked column");
    let (label_name, tree) = (quote_name(&label.name), quote_name(&table.free_name("dbin", c"cluster_id_idx")));
    let (index, home) = (quote_name(&table.free_name("dbin", c"idx")), table.schema());
    drop(table);
    if label_tree(*oid).is_none() {
        spi::run(&format!("CREATE INDEX {tree} ON {name} USING btree ({label_name})"));
    }
    for &leaf in &job.leaves {
        let (leaf_name, tree) =
            (Relation::open(leaf, Lock::Exclusive).sql_name(), label_tree(leaf).expect("created above"));
        spi::run(&format!("ALTER TABLE {leaf_name} CLUSTER ON {}", quote_name(&tree)));
    }
    let key = index_key(&job.reader, &options.metric, &schema);
    let create = format!(
        "CREATE INDEX {index} ON {name} USING dbin ({key}) INCLUDE ({}) {with} {}",
        [std::slice::from_ref(&label_name), &job.filters].concat().join(", "),
        tablespaces.clause()
    );
    LabellingModels(labelling_models).build_with(|| spi::run(&create));
    let index = catalog::relation_named(&format!("{home}.{index}")).expect("created above");
    tablespaces.restore(index);
    spi::run(&format!(
        "CREATE TRIGGER {TRIGGER} BEFORE INSERT OR UPDATE ON {name} FOR EACH ROW EXECUTE FUNCTION {schema}.dbin_set_cluster_id()"
    ));
    // A logical subscriber applies rows with ordinary triggers off.
    spi::run(&format!("ALTER TABLE {name} ENABLE ALWAYS TRIGGER {TRIGGER}"));
    spi::run(&format!("ANALYZE {name} ({label_name})"));
    summarise(call, index, rows, skipped)
}

/// The name of a plain B-tree on the table's `cluster_id`.
fn label_tree(table: Oid) -> Option<String> {
    let query = "SELECT relname FROM pg_index JOIN pg_class ON oid = indexrelid
                 WHERE indrelid = $1 AND indkey::text = $2::text AND indpred IS NULL AND indisvalid
                   AND relam = (SELECT oid FROM pg_am WHERE amname = 'btree') ORDER BY indisclustered DESC, oid";
    let label = label_column(&Relation::open(table, Lock::Exclusive))?;
    catalog::first(query, &fields![table, i32::from(label)])
}

/// Returns whether there was either.
fn remove_index_and_trigger(oid: Oid, schema: &str) -> bool {
    let table = Relation::open(oid, Lock::Exclusive);
    let ours = own_indexes(&table).into_iter();
    let mut statements: Vec<String> = ours.map(|index| format!("DROP INDEX {}", index.sql_name())).collect();
    let triggers = "SELECT tgname FROM pg_trigger WHERE tgrelid = $1 AND tgfoid = $2::regprocedure";
    for [trigger] in catalog::query(triggers, &fields![oid, format!("{schema}.dbin_set_cluster_id()")]) {
        statements.push(format!("DROP TRIGGER {} ON {}", quote_name(&trigger), table.sql_name()));
    }
    drop(table);
    statements.iter().for_each(|statement| spi::run(statement));
    !statements.is_empty()
}

pub fn dbin_drop(call: &Call, relation: Option<Oid>) {
    let table = alter::claim(table_behind(required(relation, "relation")), Right::Own, Lock::Exclusive, c"dbin_drop");
    let is_index_alone = label_column(&table).is_none() && !own_indexes(&table).is_empty();
    let table = if is_index_alone { table } else { for_column(table) };
    let (oid, name, home) = (table.oid(), table.sql_name(), table.schema());
    let label = label_column(&table).and_then(|number| table.column(number));
    drop(table);
    if !remove_index_and_trigger(oid, &call.schema()) && label.is_none() {
        let hint = "Its index goes with any column of it that is dropped. One made with CREATE INDEX is removed with DROP INDEX.";
        fail(Code::ERRCODE_UNDEFINED_OBJECT, format!("table {name} has nothing that dbin_build added"), hint);
    }
    if let Some(label) = label {
        alter::check_dropped_column(oid, &label.name, MARKER);
        if let Some(carrier) = replication::carrier(oid, &label.name) {
            let hint = "If the other server has this column too, run dbin_drop there, on the publisher first.";
            warn(format!("column \"{}\" is dropped from table {name}, which is in {carrier}", label.name), hint);
        }
        let earlier = marker_note(oid)["was_clustered_on"].as_str().map(quote_name);
        spi::run(&format!("ALTER TABLE {name} DROP COLUMN {}", quote_name(&label.name)));
        let still_there = |index: &String| {
            catalog::relation_named(&format!("{home}.{index}")).is_some_and(|index| table_behind(index) == oid)
        };
        if let Some(index) = earlier.filter(still_there) {
            spi::run(&format!("ALTER TABLE {name} CLUSTER ON {index}"));
        }
    }
}
