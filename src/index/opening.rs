//! Opens an index for a background worker, which waits for no lock.

use pgrx::pg_sys::Oid;

use super::definition::access_method;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::syscache::table_of;
use crate::pg::usable::Unusable;

pub enum Opened {
    Ready {
        table: Relation,
        index: Relation,
    },
    /// Someone holds or wants a lock on it.
    Busy,
    /// It has been dropped, or its making has not been committed.
    Gone,
}

/// It gets this `lock`, and its table a reader's.
pub fn open_at_once(oid: Oid, lock: Lock) -> Opened {
    let Some(table) = table_of(oid) else { return Opened::Gone };
    if !Lock::Read.take_at_once(table) || !lock.take_at_once(oid) {
        return Opened::Busy;
    }
    let is_ours = |index: &Relation| {
        index.kind() == Kind::Index && index.access_method() == access_method() && index.table() == table
    };
    match (Relation::try_open(table, Lock::Read), Relation::try_open(oid, lock).filter(is_ours)) {
        (Some(table), Some(index)) if Unusable::to(&table, &index).is_none() => Opened::Ready { table, index },
        _ => Opened::Gone,
    }
}
