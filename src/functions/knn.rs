//! `dbin_knn` and `dbin_knn_rows`.

use dbin_core::codes::RowId;
use dbin_core::search::Request;

use super::subject::{Subject, id_text};
use super::{arguments, shards};
use crate::pg::access::{hides_rows, require_select};
use crate::pg::call::Call;
use crate::pg::datum::{ToSql, Value, fields, type_name};
use crate::pg::error::{Code, fail};
use crate::pg::expression::Getter;
use crate::pg::policy::Policy;
use crate::pg::relation::{Lock, table_of_row_type};
use crate::pg::snapshot::Snapshot;

/// Makes a result's first column from a row's address and a reader of its columns, numbered as in the table named.
pub type Present<'a> = dyn Fn(RowId, &dyn Fn(i16) -> Option<Value>) -> Option<Value> + 'a;

pub fn knn(call: &Call) -> Option<Value> {
    let subject = Subject::of(call);
    let key = subject.id_columns();
    subject
        .read(|snapshot| answer(call, &subject, snapshot, &key, &|address, get| id_text(&key, address, get).to_sql()))
}

pub fn knn_rows(call: &Call) -> Option<Value> {
    let Some(table) = table_of_row_type(call.type_of(0)) else {
        let message = format!("the first argument has type {}, which is not a table's row", type_name(call.type_of(0)));
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, "Name the table as a type: dbin_knn_rows(NULL::items, ...).")
    };
    let subject = Subject::open(table, Lock::Read);
    let whole_row: &Present =
        &|_, get| Some(subject.table.row(&(1..=subject.table.width()).map(get).collect::<Vec<_>>()));
    subject.read(|snapshot| answer(call, &subject, snapshot, &[0], whole_row))
}

/// `shown` are the columns that `present` reveals.
fn answer(call: &Call, subject: &Subject, snapshot: Snapshot, shown: &[i16], present: &Present) -> Option<Value> {
    let (request, results) = (arguments::search_request(call), call.rows());
    require_select(&subject.table, &[shown, &subject.columns()].concat());
    let query = arguments::query(call, subject.key_type())?;
    let policy = hides_rows(&subject.table, false).then(|| Policy::new(&subject.table, snapshot));
    subject.require_one_metric();

    let (mut hits, mut doubt, mut scanned) = (Vec::new(), 0.0, 0);
    for part in &subject.parts {
        let request = Request { filtered: policy.is_some(), ..subject.split(request) };
        let (found, mut vectors) = part.search(snapshot, policy.as_ref(), &query, request);
        (doubt, scanned) = (doubt + 1.0 - found.confidence, scanned + found.rows_scanned);
        let own_number = |number: i16| {
            if part.table.oid() == subject.table.oid() {
                return Some(number);
            }
            Some(part.table.column_named(&subject.table.column(number)?.name)?.number)
        };
        // Virtual columns cannot be part of a key.
        let computes = shown == [0] && part.table.has_virtual_columns();
        let getters: Vec<_> =
            (1..=part.table.width()).filter(|_| computes).map(|number| Getter::column(&part.table, number)).collect();
        for found in found.rows {
            let row = vectors.fetcher.fetch(found.row).expect("the snapshot saw this row a moment ago");
            let get = |own: i16| getters.get(own as usize - 1).map_or_else(|| row.get(own), |getter| getter.get(row));
            hits.push((found.distance, present(row.id(), &|number| get(own_number(number)?))));
        }
    }
    for shard in &subject.shards {
        hits.extend(shards::nearest(call, subject, shard, &query, request.k, present));
    }

    hits.sort_by(|a, b| a.0.total_cmp(&b.0));
    // A count of rows scanned would tell of rows that a policy hides.
    let scanned = policy.is_none().then_some(scanned);
    for (distance, first) in hits.into_iter().take(request.k) {
        results.push(&fields![first, distance, (1.0_f64 - doubt).max(0.0), scanned]);
    }
    None
}
