//! Keeps the column `cluster_id` right: for all rows by a rewrite, and for new ones by a trigger.

use dbin_core::metric::Metric;
use dbin_core::prepared::PreparedModel;
use ndarray::ArrayView2;
use pgrx::pg_sys::{self, Oid};

use crate::index::columns::ColumnReader;
use crate::index::definition::{MARKER, carries_label, indexes_on, label_column};
use crate::index::open::Index;
use crate::pg::call::Call;
use crate::pg::datum::Value;
use crate::pg::error::{Code, fail};
use crate::pg::expression::Getter;
use crate::pg::heap;
use crate::pg::host::workers;
use crate::pg::process::maintenance_memory;
use crate::pg::relation::{Lock, Relation};
use crate::pg::replication;
use crate::pg::rewrite::{Rewrite, StoredRow};
use crate::pg::snapshot::Snapshot;
use crate::pg::trigger::RowTrigger;

/// Rows are assigned in batches of so many bytes, which give every thread its share.
const BATCH_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Counts {
    pub labelled: u64,
    /// Rows without a vector.
    pub skipped: u64,
}

/// Stores the table in the order of the clusters that `prepared` gives its rows. Without a model it has no vectors.
pub fn rewrite(oid: Oid, reader: &ColumnReader, metric: &Metric, prepared: Option<&PreparedModel>) -> Counts {
    let table = Relation::open(oid, Lock::Exclusive);
    let (label, mut reader) = (label_column(&table).expect("the table has a cluster_id"), reader.in_table(&table));
    reader.dimensions = prepared.map(|prepared| prepared.model.transform.dimensions());
    // The other half is for the model and the batch.
    let mut rewrite = Rewrite::new(&table, label, MARKER, maintenance_memory() / 2);
    let (mut counts, workers, mut getters) = (Counts::default(), workers(), reader.getters(&table));
    let (mut rows, mut points, mut bytes) = (Vec::new(), Vec::new(), 0);
    let flush = |rows: &mut Vec<StoredRow>, points: &mut Vec<f32>, rewrite: &mut Rewrite| {
        let Some(PreparedModel { model, bayes, .. }) = prepared else { return };
        let table = ArrayView2::from_shape((rows.len(), model.transform.width()), points).expect("one point a row");
        for (cluster, row) in bayes.assign(&model.mixture, table, &workers).into_iter().zip(rows.drain(..)) {
            rewrite.push(Some(cluster), &row);
        }
        points.clear();
    };
    Snapshot::for_changing(&table, |snapshot| {
        heap::scan(&table, snapshot, |row| {
            let stored = StoredRow::of(row);
            let Some((values, prepared)) = reader.read(&mut getters, row, metric, true).zip(prepared) else {
                counts.skipped += 1;
                return rewrite.push(None, &stored);
            };
            counts.labelled += 1;
            bytes += stored.size() + size_of::<f32>() * values.len();
            points.extend(prepared.model.transform.row_to_clamped_point(values));
            rows.push(stored);
            if bytes > BATCH_BYTES {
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

/// What the trigger looks up once a statement.
struct TriggerCache {
    table: Oid,
    /// `None` if rows are to be left as they are.
    label: Option<i16>,
    index: Option<(Oid, ColumnReader)>,
}

impl TriggerCache {
    fn of(table: &Relation) -> Self {
        let index = indexes_on(table).into_iter().find(|index| index.is_valid() && carries_label(table, index));
        let is_integer = |label: &i16| table.column(*label).is_some_and(|column| column.type_oid == pg_sys::INT4OID);
        // A subscriber without a key must keep each row as it was sent, to find it again.
        let is_ours = |label: &i16| !replication::is_applying() || replication::has_key_without(table, Some(*label));
        Self {
            table: table.oid(),
            label: label_column(table).filter(is_integer).filter(is_ours),
            index: index.and_then(|index| Some((index.oid(), ColumnReader::of_key(table, &index)?))),
        }
    }
}

pub fn dbin_set_cluster_id<'c>(call: &Call<'c>) -> Value<'c> {
    let Some(event) = RowTrigger::of(call) else {
        let message = "dbin_set_cluster_id must be fired BEFORE INSERT OR UPDATE, FOR EACH ROW";
        fail(Code::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message, "dbin_build creates the trigger that calls it.")
    };
    call.with_state(|known: &mut Option<TriggerCache>| {
        known.take_if(|known| known.table != event.table.oid());
        let TriggerCache { label, index, .. } = known.get_or_insert_with(|| TriggerCache::of(&event.table));
        let Some(label) = *label else { return event.unchanged() };
        // With the index dropped there is no model, and so no cluster for a row that is written.
        let Some((index, reader)) = index else { return event.with_integer(label, None) };
        let getter = |column| Getter::new_column(&event.table, column);
        let mut getters: Vec<Getter> = reader.columns.iter().map(getter).collect();
        let same =
            |number: i16, getter: &mut Getter| match (event.old.map(|old| old.get(number)), getter.get(event.new)) {
                (Some(Some(old)), Some(new)) => old.is_identical(new),
                (old, new) => matches!((old, new), (Some(None), None)),
            };
        if same(label, &mut Getter::Stored(label))
            && reader.columns.iter().zip(&mut getters).all(|(column, getter)| same(column.number, getter))
        {
            return event.unchanged();
        }
        let relation = Relation::open(*index, Lock::Read);
        let index = Index::open(&relation);
        reader.dimensions = index.fixed_dimensions();
        let cluster = reader
            .read(&mut getters, event.new, index.generation.metric(), false)
            .map(|values| index.generation.assign(values));
        event.with_integer(label, cluster.map(|cluster| cluster as i32))
    })
}
