//! Runs SQL. Names reach it only quoted, and values only as parameters.

use pgrx::pg_sys::{self, Oid};

use super::datum::{Value, split, to_server};
use super::memory::within;
use super::owner::with_safe_search_path;
use super::relation::attribute;
use super::snapshot::Snapshot;

/// Visits the result rows of `statement`, in the caller's memory context. With a `limit` above 0, it stops after
/// that many, and the planner is not told.
pub fn visit(
    statement: &str,
    parameters: &[Option<Value>],
    read_only: bool,
    limit: usize,
    mut visit: impl FnMut(&[Option<Value>]),
) {
    let statement = to_server(statement);
    let mut types: Vec<Oid> = parameters.iter().map(|value| value.map_or(pg_sys::TEXTOID, Value::kind)).collect();
    let (mut values, nulls) = split(parameters);
    let nulls: Vec<u8> = nulls.iter().map(|&null| if null { b'n' } else { b' ' }).collect();
    // SAFETY: the three arrays have one entry a parameter, and the rows are read before SPI_finish frees them.
    unsafe {
        let caller = pg_sys::CurrentMemoryContext;
        pg_sys::SPI_connect();
        let (count, types, values) = (parameters.len() as i32, types.as_mut_ptr(), values.as_mut_ptr());
        let status = pg_sys::SPI_execute_with_args(
            statement.as_ptr(),
            count,
            types,
            values,
            nulls.as_ptr().cast(),
            read_only,
            limit as i64,
        );
        assert!(status >= 0, "SPI failed with status {status}");
        if let Some(table) = pg_sys::SPI_tuptable.as_ref() {
            for row in 0..table.numvals as usize {
                let field = |number: i32| {
                    let (kind, mut null) = (attribute(table.tupdesc, number as i16)?.atttypid, false);
                    let datum = pg_sys::SPI_getbinval(*table.vals.add(row), table.tupdesc, number, &mut null);
                    (!null).then(|| Value::new(datum, kind))
                };
                within(caller, || visit(&(1..=(*table.tupdesc).natts).map(field).collect::<Vec<_>>()));
            }
        }
        pg_sys::SPI_finish();
    }
}

/// Runs a statement in which every name has its schema.
pub fn run(statement: &str) {
    visit(statement, &[], false, 0, |_| {});
}

/// Runs a query on the catalog, as it is now, and returns its rows as text, with NULL as the empty string.
pub fn catalog<const N: usize>(query: &str, parameters: &[Option<Value>]) -> Vec<[String; N]> {
    let mut rows = Vec::new();
    let mut collect = |fields: &[Option<Value>]| {
        rows.push(std::array::from_fn(|i| fields[i].map(Value::to_text).unwrap_or_default()))
    };
    Snapshot::latest(|_| with_safe_search_path(|| visit(query, parameters, true, 0, &mut collect)));
    rows
}
