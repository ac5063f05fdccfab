//! Remembers which relations' locks the statement had to wait for, since its snapshot is then older than the lock.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid, TransactionId};

/// Snapshots with the same bounds and as many transactions running between see the same.
type Bounds = (TransactionId, TransactionId, u32);

thread_local! {
    /// The last active snapshot under which there was a wait at all, and the relations.
    static WAITS: RefCell<(Option<Bounds>, Vec<Oid>)> = RefCell::default();
}

fn active_bounds() -> Option<Bounds> {
    // SAFETY: it is asked for only if there is one.
    let active = unsafe { pg_sys::ActiveSnapshotSet().then(|| &*pg_sys::GetActiveSnapshot()) }?;
    Some((active.xmin, active.xmax, active.xcnt + active.subxcnt as u32))
}

pub fn note(relation: Oid) {
    let bounds = active_bounds();
    WAITS.with_borrow_mut(|(earlier, relations)| {
        relations.retain(|other| *earlier == bounds && *other != relation);
        relations.push(relation);
        *earlier = bounds;
    });
}

/// Whether that was under the snapshot that is active.
pub fn has_waited_for(relation: Oid) -> bool {
    let then = WAITS.with_borrow(|(bounds, relations)| bounds.filter(|_| relations.contains(&relation)));
    then.is_some() && then == active_bounds()
}
