//! Recognises `dbin_distance(row, query)`, for the rows of one table and one of its indexes.

use pgrx::pg_sys;

use super::plan::Distance;
use crate::index::lookup::{distinct_indexes, find_named};
use crate::pg::datum::Value;
use crate::pg::nodes::Expr;
use crate::pg::relation::{Lock, Relation};
use crate::pg::syscache::table_of_row_type;

/// Any call of it with a query that is the same for all rows.
pub fn parse(call: Expr) -> Option<Distance> {
    let [row, query, index] = call.as_call_of("dbin_distance")?[..] else { return None };
    (query.is_constant() && index.downcast::<pg_sys::Const>().is_some()).then_some(Distance { call, key: row, query })
}

/// The index that such a call names, if any.
pub fn index_name(distance: Distance) -> Option<String> {
    distance.call.downcast::<pg_sys::FuncExpr>()?.arguments()[2].literal().map(Value::to_text)
}

/// Whether it measures the rows of this index's table by this index. The table may be a partition of the one that the query names.
pub fn is_measured_by(distance: Distance, index: &Relation) -> bool {
    let Some(named) = table_of_row_type(distance.key.type_oid()).and_then(|oid| Relation::try_open(oid, Lock::Read))
    else {
        return false;
    };
    let meant = match index_name(distance) {
        Some(name) => find_named(&named, &name),
        None => <[_; 1]>::try_from(distinct_indexes(&named)).ok().map(|[only]| only),
    };
    meant.is_some_and(|meant| index.is_within(meant.oid())) && is_whole_row(distance.key, &named, index)
}

fn is_whole_row(row: Expr, named: &Relation, index: &Relation) -> bool {
    if let Some(conversion) = row.downcast::<pg_sys::ConvertRowtypeExpr>() {
        return is_whole_row(conversion.argument(), named, index);
    }
    // The planner spells out the row of a table with virtual columns. A row may also have been put together by hand.
    let Some(spelled) = row.downcast::<pg_sys::RowExpr>().filter(|own| own.row_typeid == named.row_type()) else {
        return row.column() == Some(0);
    };
    let (table, fields) = (Relation::open(index.table(), Lock::Read), spelled.fields());
    index.key_columns().into_iter().all(|number| {
        let place = table.column(number).and_then(|column| named.column_named(&column.name));
        place.and_then(|column| fields.get(column.number as usize - 1)?.column()) == Some(number)
    })
}
