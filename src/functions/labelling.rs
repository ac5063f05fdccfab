//! Keeps the column `cluster_id` right: for all rows by a rewrite, and for new ones by a trigger.

use dbin_core::metric::Metric;
use dbin_core::search::Engine;
use ndarray::ArrayView2;
use pgrx::pg_sys::{self, Oid};

use crate::index::definition::{MARKER, carries_label, indexes_on, label_column};
use crate::index::open::Index;
use crate::index::source::ColumnReader;
use crate::pg::call::Call;
use crate::pg::datum::Value;
use crate::pg::error::{Code, fail};
use crate::pg::expression::Getter;
use crate::pg::heap;
use crate::pg::process::{maintenance_memory, workers};
use crate::pg::relation::{Lock, Relation};
use crate::pg::replication;
use crate::pg::rewrite::{Rewrite, StoredRow};
use crate::pg::snapshot::Snapshot;

#[derive(Default)]
pub struct Counts {
    pub labelled: u64,
    /// Rows without a vector.
    pub skipped: u64,
}

/// Stores the table in the order of the clusters that `engine` gives its rows. Without a model it has no vectors.
pub fn rewrite(oid: Oid, reader: &ColumnReader, metric: &Metric, engine: Option<&Engine>) -> Counts {
    let table = Relation::open(oid, Lock::Exclusive);
    let (label, mut reader) = (label_column(&table).expect("the table has a cluster_id"), reader.in_table(&table));
    reader.dimensions = engine.map(|engine| engine.model.space.dimensions());
    let mut rewrite = Rewrite::new(&table, label, MARKER, maintenance_memory() / 2);
    let (mut counts, workers, getters) = (Counts::default(), workers(), reader.getters(&table));
    let (mut rows, mut points, mut bytes) = (Vec::new(), Vec::new(), 0);
    let flush = |rows: &mut Vec<StoredRow>, points: &mut Vec<f32>, rewrite: &mut Rewrite| {
        let Some(Engine { model, bayes, .. }) = engine else { return };
        let table = ArrayView2::from_shape((rows.len(), model.space.width()), points).expect("one point a row");
        for (cluster, row) in bayes.assign(&model.mixture, table, &workers).into_iter().zip(rows.drain(..)) {
            rewrite.push(Some(cluster), &row);
        }
        points.clear();
    };
    Snapshot::for_changing(&table, |snapshot| {
        heap::scan(&table, snapshot, |row| {
            let stored = StoredRow::of(row);
            let Some((values, engine)) = reader.read(&getters, row, metric, true).zip(engine) else {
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
    });
    drop(table);
    rewrite.finish();
    counts
}

/// The columns behind the key of the index that `dbin_cluster` made. `None` if they do not make a vector.
pub fn key_reader(table: &Relation, index: &Relation) -> Option<ColumnReader> {
    let columns = index.key_columns().into_iter().map(|number| table.column(number)).collect::<Option<Vec<_>>>()?;
    ColumnReader::if_readable(columns)
}

/// What the trigger looks up once a statement.
struct Wiring {
    table: Oid,
    /// `None` if rows are to be left as they are.
    label: Option<i16>,
    index: Option<(Oid, ColumnReader)>,
}

impl Wiring {
    fn of(table: &Relation) -> Self {
        let index = indexes_on(table).into_iter().find(|index| index.is_valid() && carries_label(table, index));
        let is_integer = |label: &i16| table.column(*label).is_some_and(|column| column.kind == pg_sys::INT4OID);
        // A subscriber without a key must keep each row as it was sent, to find it again.
        let is_ours = |label: &i16| !replication::is_applying() || replication::has_key_without(table, Some(*label));
        Self {
            table: table.oid(),
            label: label_column(table).filter(is_integer).filter(is_ours),
            index: index.and_then(|index| Some((index.oid(), key_reader(table, &index)?))),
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
        let getter = |column| Getter::new_column(&event.table, column);
        let getters: Vec<Getter> = reader.columns.iter().map(getter).collect();
        let same = |number: i16, getter: &Getter| match (event.old.map(|old| old.get(number)), getter.get(event.new)) {
            (Some(Some(old)), Some(new)) => old.is_identical(new),
            (old, new) => matches!((old, new), (Some(None), None)),
        };
        if same(label, &Getter::Stored(label))
            && reader.columns.iter().zip(&getters).all(|(column, getter)| same(column.number, getter))
        {
            return Some(event.unchanged());
        }
        let relation = Relation::open(*index, Lock::Read);
        let index = Index::open(&relation);
        reader.dimensions = index.fitted_dimensions();
        let cluster = reader
            .read(&getters, event.new, index.generation.metric(), false)
            .map(|values| index.generation.assign(values));
        Some(event.with_integer(label, cluster.map(|cluster| cluster as i32)))
    })
}
