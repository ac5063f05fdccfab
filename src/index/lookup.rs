//! Finds the index that a function means where it is given only a table, and the distance that it measures.

use dbin_core::metric::Metric;
use pgrx::pg_sys::Oid;

use super::definition::{self, indexes_on};
use super::open::Index;
use super::query::QueryReader;
use crate::pg::catalog;
use crate::pg::datum::fields;
use crate::pg::encoding::quote_name;
use crate::pg::error::{Code, fail};
use crate::pg::options::Options;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::syscache::{base_type, table_of_row_type, type_name};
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

/// For a function whose first argument is a row of this type.
pub fn table_of_row(row_type: Oid, hint: &str) -> Relation {
    let table = table_of_row_type(base_type(row_type)).map(|oid| Relation::open(oid, Lock::Read));
    table.filter(|table| table.kind() != Kind::Other).unwrap_or_else(|| {
        let message = format!("the first argument has type {}, which is not a table's row", type_name(row_type));
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, hint)
    })
}

/// The argument `index` is a name, since a view would keep an OID that REINDEX CONCURRENTLY has replaced. It is taken as it is
/// stored, or failing that, as SQL would write it.
pub fn find_named(table: &Relation, name: &str) -> Option<Relation> {
    let mut indexes = indexes_on(table);
    let as_sql = |index: &Relation| {
        index.name() == name.to_ascii_lowercase() || quote_name(&index.name()) == name || index.sql_name() == name
    };
    let place = indexes.iter().position(|index| index.name() == name).or_else(|| indexes.iter().position(as_sql))?;
    Some(indexes.swap_remove(place))
}

pub fn named_index(table: &Relation, name: &str) -> Relation {
    find_named(table, name).unwrap_or_else(|| no_index(format!("\"{}\" has no dbin index \"{name}\"", table.name())))
}

pub const ROW_HINT: &str = "Give the alias of a table, as in FROM items t; write t.* if a column has that name too. \
                            Cast the row of a view or a sub-select: ROW(s.*)::items.";

/// What `dbin_distance` goes by.
pub struct Measure {
    pub metric: Metric,
    pub reader: QueryReader,
}

impl Measure {
    pub fn of(row_type: Oid, index: Option<&str>) -> Self {
        let table = table_of_row(row_type, ROW_HINT);
        let index = index.map_or_else(|| only_index(&table), |name| named_index(&table, name));
        let metric = if index.kind() == Kind::Index && Unusable::to(&table, &index).is_none() {
            Index::open(&index).generation.metric().clone()
        } else {
            definition::metric(&index)
        };
        Self { metric, reader: QueryReader::new(&index) }
    }
}
