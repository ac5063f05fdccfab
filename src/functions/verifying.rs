//! `dbin_verify`, which checks pages.

use super::subject::Subject;
use crate::index::verify;
use crate::pg::access::as_owner;
use crate::pg::call::Call;
use crate::pg::datum::{Value, fields};

pub fn verify(call: &Call) -> Option<Value> {
    let (subject, results) = (Subject::fully_readable(call), call.rows());
    for part in &subject.parts {
        let verified = as_owner(part.table.owner(), || verify::verify(&part.table, &part.index));
        results.push(&fields![part.index.oid(), verified.pages, verified.rows, verified.entries]);
    }
    None
}
