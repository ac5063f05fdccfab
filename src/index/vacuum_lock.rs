//! The lock by which VACUUM and the maintenance worker take turns at the lists.
//!
//! The table's own lock would keep them apart too, but autovacuum passes over a table that is locked, and ANALYZE need not wait.

use std::time::Duration;

use crate::pg::background::worker::pause;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::pg::tuple_lock::TupleLock;

pub fn for_vacuum<R>(index: &Relation, work: impl FnOnce() -> R) -> R {
    TupleLock::Turn.hold(index, work)
}

pub fn is_free(index: &Relation) -> bool {
    TupleLock::Turn.acquire(index, false).then(|| TupleLock::Turn.release(index)).is_some()
}

/// While `work` runs, no row leaves the index, and so no TID that it lists is given to another row.
pub fn for_worker<R>(table: &Relation, index: &Relation, work: impl FnOnce(Snapshot) -> R) -> R {
    // In the lock's queue it could not give way to anyone.
    const RETRY_AFTER: Duration = Duration::from_millis(20);
    while !TupleLock::Turn.acquire(index, false) {
        pause(RETRY_AFTER);
    }
    let result = Snapshot::briefly(table, work);
    TupleLock::Turn.release(index);
    result
}
