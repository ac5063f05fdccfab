//! `dbin_knn` and `dbin_knn_rows`.

use dbin_core::search::Request;
use pgrx::pg_sys::Oid;

use super::arguments::SearchArguments;
use super::indexed_table::{IndexedTable, Present, id_text};
use super::nearest::{Found, find};
use crate::index::lookup::table_of_row;
use crate::pg::access::{WHOLE_ROW, hides_rows, require_select};
use crate::pg::call::{Call, Typed};
use crate::pg::datum::{ToSql, fields};
use crate::pg::policy::Policy;
use crate::pg::relation::Lock;

pub fn dbin_knn(call: &Call, relation: Option<Oid>, search: SearchArguments) {
    let indexed = IndexedTable::of(relation);
    let key = indexed.id_columns();
    answer(call, &indexed, search, &key, Present { columns: &key, make: &|tid, values| id_text(&key, tid, values) });
}

pub fn dbin_knn_rows(call: &Call, row_type: Typed, search: SearchArguments) {
    let table = table_of_row(row_type.type_oid, "Name the table as a type: dbin_knn_rows(NULL::items, ...).");
    let indexed = IndexedTable::open(table.oid(), Lock::Read);
    let all: Vec<i16> = (1..=indexed.table.width()).collect();
    let present = Present { columns: &all, make: &|_, values| indexed.table.row(values, call.memory()) };
    answer(call, &indexed, search, &[WHOLE_ROW], present);
}

fn answer<T: ToSql>(
    call: &Call,
    indexed: &IndexedTable,
    arguments: SearchArguments,
    shown: &[i16],
    present: Present<T>,
) {
    let (request, results, query) = (arguments.request(), call.rows(), || arguments.query(indexed.queries()));
    let Some((found, rows_scanned)) = search(call, indexed, query, request, shown, &present) else { return };
    found.hits.iter().for_each(|hit| results.push(&fields![hit.shown, hit.distance, found.confidence, rows_scanned]));
}

/// Searches as the current user. `shown` are the columns that `present` reveals, as privileges name them. Also returns the rows
/// scanned, unless that would tell of rows that a policy hides. `None` if the query has no vector.
pub fn search<T>(
    call: &Call,
    indexed: &IndexedTable,
    query: impl FnOnce() -> Option<Vec<f64>>,
    request: Request,
    shown: &[i16],
    present: &Present<T>,
) -> Option<(Found<T>, Option<u64>)> {
    require_select(&indexed.table, &[shown, &indexed.columns()].concat());
    let query = query()?;
    indexed.read(|snapshot| {
        let policy = hides_rows(&indexed.table, false).then(|| Policy::new(&indexed.table, snapshot));
        indexed.require_one_metric();
        let found = find(call, indexed, (snapshot, policy.as_ref()), &query, request, present);
        let rows_scanned = policy.is_none().then_some(found.rows_scanned);
        Some((found, rows_scanned))
    })
}
