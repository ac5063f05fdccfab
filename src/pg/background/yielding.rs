//! Tells a worker that a statement is waiting for it. PostgreSQL signals only its own autovacuum workers to give way.

use pgrx::pg_sys::{self, LOCKTAG, LockTagType};

pub fn is_in_the_way() -> bool {
    database_is_wanted() || transaction_is_awaited() || lock_is_wanted()
}

/// DROP DATABASE, a rename, a move and a use as a template each lock the database, and then wait five seconds for its
/// other processes to end. A new connection would take the lock that is tried here.
fn database_is_wanted() -> bool {
    let mode = pg_sys::RowExclusiveLock as i32;
    let tag = LOCKTAG {
        locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
        locktag_field3: crate::pg::process::database(),
        locktag_type: LockTagType::LOCKTAG_OBJECT as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    // SAFETY: a session's lock needs no transaction, and this one is released at once.
    unsafe {
        let refused = pg_sys::LockAcquire(&tag, mode, true, true) == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
        refused || !pg_sys::LockRelease(&tag, mode, true)
    }
}

/// The CONCURRENTLY commands wait for a transaction by moving its lock on itself out of the fast path.
fn transaction_is_awaited() -> bool {
    // SAFETY: reads one byte of this process's own entry.
    unsafe { pg_sys::IsTransactionState() && !(&raw const (*pg_sys::MyProc).fpVXIDLock).read_volatile() }
}

/// Whether another process waits to lock a relation that this one reads. `LockHasWaiters` cannot tell for a lock that was
/// taken by the fast path.
fn lock_is_wanted() -> bool {
    // SAFETY: the processes and the locks lie in shared memory that is never freed. They are read without the lock
    // manager's own locks, so an answer may be stale, and then a worker leaves needlessly or a moment later.
    unsafe {
        let all = pg_sys::ProcGlobal;
        (0..(*all).allProcCount as usize).map(|number| (*all).allProcs.add(number)).any(|process| {
            let (lock, mode) = (
                (&raw const (*process).waitLock).read_volatile(),
                (&raw const (*process).waitLockMode).read_volatile(),
            );
            !lock.is_null() && mode == pg_sys::AccessExclusiveLock as i32 && {
                let (tag, reading) = ((&raw const (*lock).tag).read_volatile(), pg_sys::AccessShareLock as i32);
                #[cfg(feature = "pg18")]
                return pg_sys::LockHeldByMe(&tag, reading, true);
                #[cfg(not(feature = "pg18"))]
                return pg_sys::LockHeldByMe(&tag, reading);
            }
        })
    }
}
