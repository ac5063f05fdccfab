//! `dbin_verify`, which checks pages.

use pgrx::pg_sys::Oid;

use super::indexed_table::IndexedTable;
use crate::index::verify;
use crate::pg::call::Call;
use crate::pg::datum::fields;

pub fn dbin_verify(call: &Call, relation: Option<Oid>) {
    let (indexed, results) = (IndexedTable::fully_readable(relation), call.rows());
    indexed.read(|snapshot| {
        for partition in &indexed.partitions {
            partition.require_usable(snapshot);
            let verified = verify::verify(&partition.table, &partition.index, snapshot);
            results.push(&fields![partition.index.oid(), verified.pages, verified.rows, verified.entries]);
        }
    });
}
