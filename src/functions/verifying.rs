//! `dbin_verify`, which checks pages.

use super::subject::Subject;
use crate::index::verify;
use crate::pg::call::Call;
use crate::pg::datum::{Value, fields};

pub fn verify(call: &Call) -> Option<Value> {
    let (subject, results) = (Subject::fully_readable(call), call.rows());
    subject.read(|snapshot| {
        for part in &subject.parts {
            part.require_usable(snapshot);
            let verified = verify::verify(&part.table, &part.index, snapshot);
            results.push(&fields![part.index.oid(), verified.pages, verified.rows, verified.entries]);
        }
    });
    None
}
