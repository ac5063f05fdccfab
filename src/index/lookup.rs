//! Finds the index that a function means where it is given only a table, and the distance that it measures.

use dbin_core::metric::Metric;
use pgrx::pg_sys::Oid;

use super::definition::{self, access_method, indexes_on};
use super::open::Index;
use super::query::QueryReader;
use crate::pg::catalog;
use crate::pg::datum::fields;
use crate::pg::error::{Code, fail};
use crate::pg::options::Options;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::syscache::{base_type, table_of, table_of_row_type, type_name};
use crate::pg::usable::Unusable;

pub fn no_index(message: String) -> ! {
    fail(Code::ERRCODE_UNDEFINED_OBJECT, message, "Make one with dbin_build, or with CREATE INDEX ... USING dbin.")
}

/// The valid ones. Copies of one index count as one.
pub fn distinct_indexes(table: &Relation) -> Vec<Relation> {
    // REINDEX CONCURRENTLY swaps two indexes' validity, and one look can fall across the swap.
    let valid = || indexes_on(table).into_iter().filter(Relation::is_valid).collect::<Vec<_>>();
    let mut found = Some(valid()).filter(|found| found.len() == 1).unwrap_or_else(valid);
    if found.len() > 1 && are_alike(&found) {
        found.truncate(1);
    }
    found
}

pub fn only_index(table: &Relation) -> Relation {
    let mut found = distinct_indexes(table);
    if found.len() > 1 {
        let names: Vec<String> = found.iter().map(Relation::name).collect();
        let message = format!("table \"{}\" has {} dbin indexes", table.name(), found.len());
        let hint = format!("Name one, in place of the table or as the argument index: {}.", names.join(", "));
        fail(Code::ERRCODE_AMBIGUOUS_PARAMETER, message, hint);
    }
    found.pop().unwrap_or_else(|| {
        let message = format!("\"{}\" has no dbin index", table.name());
        let Some(invalid) = indexes_on(table).pop() else { no_index(message) };
        let hint = format!("\"{}\" is not valid. Wait for its build to finish, or make it again.", invalid.name());
        fail(Code::ERRCODE_UNDEFINED_OBJECT, message, hint)
    })
}

/// A failed REINDEX CONCURRENTLY leaves a copy of the index, which the next TRUNCATE or rewrite makes valid.
fn are_alike(indexes: &[Relation]) -> bool {
    let query = "SELECT indkey, indclass, pg_get_expr(indexprs, indrelid), pg_get_expr(indpred, indrelid)
                 FROM pg_index WHERE indexrelid = $1";
    let definition = |index: &Relation| {
        let Options { weights, matrix, .. } = Options::of(index);
        (catalog::query::<4>(query, &fields![index.oid()]), weights, matrix)
    };
    indexes.windows(2).all(|pair| definition(&pair[0]) == definition(&pair[1]))
}

/// For a function whose first argument is a row of this type, and that may have been given an `index`: that, or else the table.
pub fn relation_of_row(row_type: Oid, index: Option<Oid>, hint: &str) -> Oid {
    let table = table_of_row_type(base_type(row_type)).unwrap_or_else(|| {
        let message = format!("the first argument has type {}, which is not a table's row", type_name(row_type));
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, hint)
    });
    if let Some(index) = index.filter(|&index| table_of(index) != Some(table)) {
        let [index, table] = [index, table].map(|oid| Relation::open(oid, Lock::Read).name());
        no_index(format!("\"{index}\" is not an index of \"{table}\""));
    }
    index.unwrap_or(table)
}

pub const ROW_HINT: &str = "Give the alias of a table, as in FROM items t, or cast the row to the table's type.";

/// What `dbin_distance` goes by.
pub struct Measure {
    pub metric: Metric,
    pub reader: QueryReader,
}

impl Measure {
    pub fn of(row_type: Oid, index: Option<Oid>) -> Self {
        let named = relation_of_row(row_type, index, ROW_HINT);
        let table = Relation::open(table_of(named).unwrap_or(named), Lock::Read);
        let index = index.map_or_else(|| only_index(&table), |oid| Relation::open(oid, Lock::Read));
        if index.access_method() != access_method() {
            no_index(format!("\"{}\" is not a dbin index", index.name()));
        }
        let metric = if index.kind() == Kind::Index && Unusable::to(&table, &index).is_none() {
            Index::open(&index).generation.metric().clone()
        } else {
            definition::metric(&index)
        };
        Self { metric, reader: QueryReader::new(&index) }
    }
}
