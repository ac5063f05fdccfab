//! `dbin_knn` and `dbin_knn_rows`.

use dbin_core::search::Request;
use pgrx::pg_sys::Oid;

use super::arguments::SearchArguments;
use super::indexed_table::{IndexedTable, Present, id_text};
use super::shards;
use crate::pg::access::{CTID_COLUMN, WHOLE_ROW, hides_rows, require_select};
use crate::pg::call::{Call, Typed};
use crate::pg::datum::{ToSql, Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::expression::Getter;
use crate::pg::policy::Policy;
use crate::pg::relation::Lock;
use crate::pg::snapshot::Snapshot;
use crate::pg::syscache::{table_of_row_type, type_name};

pub fn dbin_knn(call: &Call, relation: Option<Oid>, search: SearchArguments) {
    let indexed = IndexedTable::of(relation);
    let key = indexed.id_columns();
    let present = Present { columns: &key, make: &|tid, values| id_text(&key, tid, values) };
    indexed.read(|snapshot| answer(call, &indexed, snapshot, search, &key, present));
}

pub fn dbin_knn_rows(call: &Call, row_type: Typed, search: SearchArguments) {
    let Some(table) = table_of_row_type(row_type.type_oid) else {
        let message =
            format!("the first argument has type {}, which is not a table's row", type_name(row_type.type_oid));
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, "Name the table as a type: dbin_knn_rows(NULL::items, ...).")
    };
    let indexed = IndexedTable::open(table, Lock::Read);
    let all: Vec<i16> = (1..=indexed.table.width()).collect();
    let present = Present { columns: &all, make: &|_, values| indexed.table.row(values, call.memory()) };
    indexed.read(|snapshot| answer(call, &indexed, snapshot, search, &[WHOLE_ROW], present));
}

/// `shown` are the columns that `present` reveals, as privileges name them.
fn answer<T: ToSql>(
    call: &Call,
    indexed: &IndexedTable,
    snapshot: Snapshot,
    search: SearchArguments,
    shown: &[i16],
    present: Present<T>,
) {
    let (request, results) = (search.request(), call.rows());
    require_select(&indexed.table, &[shown, &indexed.columns()].concat());
    let Some(query) = search.query(indexed.key_type()) else { return };
    let policy = hides_rows(&indexed.table, false).then(|| Policy::new(&indexed.table, snapshot));
    indexed.require_one_metric();

    let (mut hits, mut miss_probability, mut scanned) = (Vec::new(), 0.0, 0);
    let all = (indexed.partitions.len() + indexed.shards.len()).max(1) as f64;
    let share = |tables: usize| Request { target: request.target.split(tables as f64 / all), ..request };
    let local = if indexed.shards.is_empty() { request } else { share(indexed.partitions.len()) };
    let local = Request { filtered: policy.is_some(), ..local };
    for (partition, answer, mut vectors) in indexed.search(snapshot, policy.as_ref(), &query, local) {
        (miss_probability, scanned) = (miss_probability + answer.miss_probability(), scanned + answer.rows_scanned);
        let own_number = |number: i16| {
            if partition.table.oid() == indexed.table.oid() {
                return Some(number).filter(|number| *number != CTID_COLUMN);
            }
            Some(partition.table.column_named(&indexed.table.column(number)?.name)?.number)
        };
        let getter = |&number: &i16| own_number(number).map(|own| Getter::column(&partition.table, own));
        let mut getters: Vec<Option<Getter>> = present.columns.iter().map(getter).collect();
        for found in answer.rows {
            let row = vectors.fetcher.fetch(found.tid).expect("the snapshot saw this row a moment ago");
            let values: Vec<Option<Value>> = getters.iter_mut().map(|getter| getter.as_mut()?.get(row)).collect();
            hits.push((found.distance, (present.make)(row.tid(), &values)));
        }
    }
    for shard in &indexed.shards {
        hits.extend(shards::nearest(call, indexed, shard, &query, share(1), &present));
        miss_probability += share(1).target.miss_bound(request.k);
    }

    hits.retain(|(distance, _)| request.radius.is_none_or(|radius| *distance <= radius));
    hits.sort_by(|a, b| a.0.total_cmp(&b.0));
    // A count of rows scanned would tell of rows that a policy hides.
    let scanned = policy.is_none().then_some(scanned);
    for (distance, first) in hits.into_iter().take(request.k) {
        results.push(&fields![first, distance, (1.0_f64 - miss_probability).max(0.0), scanned]);
    }
}
