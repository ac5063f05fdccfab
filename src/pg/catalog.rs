//! Queries on the catalog, as it is now, whatever the transaction's snapshot and the user's `search_path`.

use pgrx::pg_sys::Oid;

use super::datum::{ToSql, Value, fields};
use super::owner::with_safe_search_path;
use super::snapshot::Snapshot;
use super::spi;

/// Returns the rows as text, with NULL as the empty string.
pub fn query<const N: usize>(query: &str, parameters: &[&dyn ToSql]) -> Vec<[String; N]> {
    let mut rows = Vec::new();
    let collect = |fields: &[Option<Value>]| {
        rows.push(std::array::from_fn(|i| fields[i].map(Value::to_text).unwrap_or_default()))
    };
    Snapshot::latest(|_| with_safe_search_path(|| spi::select(query, parameters, None, collect)));
    rows
}

/// The one column of the first row.
pub fn first(statement: &str, parameters: &[&dyn ToSql]) -> Option<String> {
    query(statement, parameters).into_iter().next().map(|[text]| text)
}

pub fn exists(statement: &str, parameters: &[&dyn ToSql]) -> bool {
    !query::<0>(statement, parameters).is_empty()
}

/// The schema of a type, quoted for use in SQL.
pub fn type_schema(type_oid: Oid) -> String {
    first("SELECT typnamespace::regnamespace FROM pg_type WHERE oid = $1", &fields![type_oid])
        .expect("a type in use is in the catalog")
}

/// The relation of this schema-qualified, quoted name, if there is one.
pub fn relation_named(name: &str) -> Option<Oid> {
    first("SELECT to_regclass($1)::oid", &fields![name])?.parse::<u32>().ok().map(Oid::from)
}
