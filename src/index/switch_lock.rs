//! The lock that keeps maintenance from switching generations under an insert. Readers never take it.

use crate::pg::relation::{Relation, TupleLock};

/// An insert holds it for one row, from opening the generation to writing the row.
pub fn shared<R>(index: &Relation, work: impl FnOnce() -> R) -> R {
    index.with_tuple_lock(TupleLock::Share, work)
}

/// While `work` runs, no insert is under way.
pub fn exclusive<R>(index: &Relation, work: impl FnOnce() -> R) -> R {
    index.with_tuple_lock(TupleLock::Exclusive, work)
}
