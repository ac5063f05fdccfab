//! Keeps the column `cluster_id` right: for all rows by a rewrite, and for new ones by a trigger.

use dbin_core::metric::Metric;
use dbin_core::search::Engine;
use ndarray::ArrayView2;
use pgrx::pg_sys::Oid;

use crate::index::definition::{carries_label, indexes_on, label_column};
use crate::index::open::Index;
use crate::index::source::ColumnReader;
use crate::pg::call::Call;
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::heap::{self, Snapshot};
use crate::pg::process::{maintenance_memory, workers};
use crate::pg::relation::{Lock, Relation};
use crate::pg::rewrite::{Rewrite, StoredRow};
use crate::pg::spi;

#[derive(Default)]
pub struct Counts {
    pub labelled: u64,
    /// Rows without a vector.
    pub skipped: u64,
}

/// A rewrite checks no constraint, so none of the user's may depend on the values that it changes.
fn refuse_dependants(table: &Relation, label: i16) {
    let query = "SELECT format('constraint %I', conname) FROM pg_constraint
                 WHERE contype IN ('c', 'f') AND conname <> $3::name
                   AND (conrelid = $1 AND $2 = ANY (conkey) OR confrelid = $1 AND $2 = ANY (confkey))
                 UNION ALL SELECT format('generated column %I', attname) FROM pg_depend
                 JOIN pg_attrdef d ON classid = 'pg_attrdef'::regclass AND objid = d.oid
                 JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
                 WHERE refobjid = $1 AND refobjsubid = $2 AND adnum <> $2";
    if let Some([dependant]) =
        spi::catalog(query, &fields![table.oid(), i32::from(label), crate::index::definition::MARKER]).first()
    {
        let message =
            format!("{dependant} depends on the cluster_id of \"{}\", whose values would change", table.name());
        fail(Code::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message, "Drop it first, and add it again afterwards.");
    }
}

/// Stores the table in the order of the clusters that `engine` gives its rows. Without a model it has no vectors.
pub fn rewrite(oid: Oid, reader: &ColumnReader, metric: &Metric, engine: Option<&Engine>) -> Counts {
    let table = Relation::open(oid, Lock::Exclusive);
    let (label, mut reader) = (label_column(&table).expect("the table has a cluster_id"), reader.in_table(&table));
    refuse_dependants(&table, label);
    reader.dimensions = engine.map(|engine| engine.model.space.dimensions());
    let (mut rewrite, mut counts, workers) = (Rewrite::new(maintenance_memory() / 2), Counts::default(), workers());
    let (mut rows, mut points, mut bytes) = (Vec::new(), Vec::new(), 0);
    let flush = |rows: &mut Vec<StoredRow>, points: &mut Vec<f32>, rewrite: &mut Rewrite| {
        let Some(Engine { model, bayes, .. }) = engine else { return };
        let table = ArrayView2::from_shape((rows.len(), model.space.width()), points).expect("one point a row");
        for (cluster, row) in bayes.assign(&model.mixture, table, &workers).into_iter().zip(rows.drain(..)) {
            rewrite.push(Some(cluster), &row);
        }
        points.clear();
    };
    Snapshot::with_latest(|| {
        heap::scan(&table, Snapshot::active(), |row| {
            let stored = StoredRow::of(row);
            let Some((values, engine)) = reader.read(row, metric, true).zip(engine) else {
                counts.skipped += 1;
                return rewrite.push(None, &stored);
            };
            counts.labelled += 1;
            bytes += stored.size() + 4 * values.len();
            points.extend(engine.model.space.place_roughly(values));
            rows.push(stored);
            if bytes > 4 << 20 {
                flush(&mut rows, &mut points, &mut rewrite);
                bytes = 0;
            }
        });
        flush(&mut rows, &mut points, &mut rewrite);
        drop(table);
        rewrite.finish(oid, label);
    });
    counts
}

/// The columns behind the key of the index that `dbin_cluster` made.
pub fn key_reader(table: &Relation, index: &Relation) -> ColumnReader {
    ColumnReader::new(index.key_columns().into_iter().filter_map(|number| table.column(number)).collect())
}

/// What the trigger looks up once a statement.
struct Wiring {
    table: Oid,
    label: Option<i16>,
    index: Option<(Oid, ColumnReader)>,
}

impl Wiring {
    fn of(table: &Relation) -> Self {
        let index = indexes_on(table).into_iter().find(|index| index.is_valid() && carries_label(table, index));
        Self {
            table: table.oid(),
            label: label_column(table),
            index: index.map(|index| (index.oid(), key_reader(table, &index))),
        }
    }
}

pub fn trigger(call: &Call) -> Option<Value> {
    let Some(event) = call.row_trigger() else {
        let message = "dbin_set_cluster_id must be fired BEFORE INSERT OR UPDATE, FOR EACH ROW";
        fail(Code::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message, "dbin_build creates the trigger that calls it.")
    };
    call.with_state(|known: &mut Option<Wiring>| {
        known.take_if(|known| known.table != event.table.oid());
        let Wiring { label, index, .. } = known.get_or_insert_with(|| Wiring::of(&event.table));
        let Some(label) = *label else { return Some(event.unchanged()) };
        // With the index dropped there is no model, and so no cluster for a row that is written.
        let Some((index, reader)) = index else { return Some(event.with_integer(label, None)) };
        let same = |number: i16| match (event.old.map(|old| old.get(number)), event.new.get(number)) {
            (Some(Some(old)), Some(new)) => old.is_identical(new),
            (old, new) => matches!((old, new), (Some(None), None)),
        };
        if same(label) && reader.columns.iter().all(|column| same(column.number)) {
            return Some(event.unchanged());
        }
        let relation = Relation::open(*index, Lock::Read);
        let index = Index::open(&relation);
        reader.dimensions = index.dimensions();
        let cluster =
            reader.read(event.new, index.generation.metric(), false).map(|values| index.generation.assign(values));
        Some(event.with_integer(label, cluster.map(|cluster| cluster as i32)))
    })
}
