//! `dbin_similar` and `dbin_distance`, which take a row of the table.

use dbin_core::search::Request;
use pgrx::pg_sys::Oid;

use super::arguments::{KAndTarget, checked_radius};
use super::indexed_table::{IndexedTable, Present};
use super::knn::search;
use crate::index::lookup::{Measure, ROW_HINT, named_index, table_of_row};
use crate::pg::access::WHOLE_ROW;
use crate::pg::call::{Call, Typed};
use crate::pg::datum::{Value, fields};
use crate::pg::process::command_id;
use crate::pg::record::Record;
use crate::pg::relation::{Lock, Relation};
use crate::pg::sortable::{OwnedValue, SortOrder};
use crate::pg::vector::VectorError;

/// Tells a row from the others of its table: by a unique key, or for want of one by all that it holds.
struct Identity {
    /// Each column's number, the row's value, and if it is part of a key, how its values compare.
    columns: Vec<(i16, Option<OwnedValue>, Option<SortOrder>)>,
}

impl Identity {
    fn of(table: &Relation, row: &Record) -> Self {
        let key = table.unique_keys().into_iter().find(|key| key.iter().all(|&number| row.get(number).is_some()));
        let columns = table.columns().filter(|column| key.as_ref().is_none_or(|key| key.contains(&column.number)));
        let order = |type_oid, collation| key.as_ref().and_then(|_| SortOrder::of(type_oid, collation));
        let columns = columns
            .map(|own| (own.number, row.get(own.number).map(OwnedValue::new), order(own.type_oid, own.collation)));
        Self { columns: columns.collect() }
    }

    /// `values` are those of all the table's columns.
    fn matches(&self, values: &[Option<Value>]) -> bool {
        self.columns.iter().all(|(number, own, order)| match (own, values[*number as usize - 1], order) {
            (Some(own), Some(other), Some(order)) => {
                order.comparator().with(|compare| compare(own.value(), other).is_eq())
            }
            (Some(own), Some(other), None) => own.bytes() == OwnedValue::new(other).bytes(),
            (own, other, _) => own.is_none() && other.is_none(),
        })
    }
}

pub fn dbin_similar(call: &Call, row: Typed, k_and_target: KAndTarget, radius: Option<f64>, index: Option<String>) {
    let table = table_of_row(row.type_oid, ROW_HINT);
    let indexed = IndexedTable::open(index.map_or(table.oid(), |name| named_index(&table, &name).oid()), Lock::Read);
    let (asked, results) = (Request { radius: checked_radius(radius), ..k_and_target.request() }, call.rows());
    let Some(row) = row.value.and_then(|row| Record::of(row, call.memory())) else { return };
    let (identity, all) = (Identity::of(&indexed.table, &row), Vec::from_iter(1..=indexed.table.width()));
    let present = Present {
        columns: &all,
        make: &|_, values| (identity.matches(values), indexed.table.row(values, call.memory())),
    };
    let query = || indexed.queries().of_record(&row).unwrap_or_else(|error| error.raise("the row"));
    let Some((mut found, rows_scanned)) = search(call, &indexed, query, asked.with_own_row(), &[WHOLE_ROW], &present)
    else {
        return;
    };
    found.hits.iter().position(|hit| hit.shown.0).map(|own| found.hits.remove(own));
    for hit in found.hits.iter().take(asked.k) {
        results.push(&fields![hit.shown.1, hit.distance, found.confidence, rows_scanned]);
    }
}

/// What `dbin_distance` looks up once a statement.
struct Cache {
    /// The command, the type of the rows and the index that it holds for.
    made_for: (u32, Oid, Option<String>),
    measure: Measure,
    /// The last query, as it was given and as a vector.
    query: Option<(OwnedValue, Option<Vec<f64>>)>,
}

pub fn dbin_distance(call: &Call, row: Typed, query: Option<Value>, index: Option<String>) -> Option<f64> {
    let (record, query) = (row.value?, OwnedValue::new(query?));
    call.with_state(|known: &mut Option<Cache>| {
        let made_for = (command_id(), row.type_oid, index.clone());
        known.take_if(|known| known.made_for != made_for);
        let cache = known.get_or_insert_with(|| Cache {
            made_for,
            measure: Measure::of(row.type_oid, index.as_deref()),
            query: None,
        });
        let Measure { metric, reader } = &mut cache.measure;
        cache.query.take_if(|(last, _)| last.bytes() != query.bytes());
        let (_, query) = cache.query.get_or_insert_with(|| {
            let vector = reader.read(query.value()).unwrap_or_else(|error| error.raise("the query"));
            (query, vector)
        });
        let query = query.as_ref()?;
        let own =
            reader.of_record(&Record::of(record, call.memory())?).unwrap_or_else(|error| error.raise("the row"))?;
        let expected = metric.dimensions().unwrap_or(own.len());
        for (found, subject) in [(own.len(), "the row"), (query.len(), "the query")] {
            if found != expected {
                VectorError::Length { found, expected }.raise(subject);
            }
        }
        Some(metric.distance(&own, query))
    })
}
