//! Tells a worker that a statement is waiting for it. PostgreSQL signals only its own autovacuum workers to give way.

use std::time::Duration;

use pgrx::pg_sys::{self, LOCKTAG, LockTagType, PGPROC};

use crate::pg::process::Timestamp;
use crate::pg::relation::Lock;
use crate::pg::tuple_lock::TupleLock;

#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Database,
    /// A lock that it holds, or the end of its transaction.
    Lock,
}

/// What another process wants of this one.
pub fn wanted() -> Option<Wanted> {
    database_is_wanted()
        .then_some(Wanted::Database)
        .or_else(|| (transaction_is_awaited() || lock_is_wanted()).then_some(Wanted::Lock))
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

/// Whether another process waits to lock a relation that this one reads or maintains. `LockHasWaiters` cannot tell for a lock that was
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
            !lock.is_null() && {
                let tag = (&raw const (*lock).tag).read_volatile();
                #[cfg(any(feature = "pg17", feature = "pg18"))]
                let holds = |own: i32| pg_sys::LockHeldByMe(&tag, own, false);
                #[cfg(not(any(feature = "pg17", feature = "pg18")))]
                let holds = |own: i32| pg_sys::LockHeldByMe(&tag, own);
                // Each of these modes conflicts with the maintainer's, and only the last with the reader's.
                let (reading, maintaining) = (Lock::Read as i32, Lock::Maintain as i32);
                mode >= maintaining && holds(maintaining)
                    || mode == Lock::Exclusive as i32 && holds(reading)
                    || mode == TupleLock::Turn as i32 && holds(mode) && cannot_wait_longer(process)
            }
        })
    }
}

/// A turn is usually over soon. Autovacuum waits for any, unless it is to prevent a wraparound.
///
/// # Safety
/// `process` is one of the server's entries.
unsafe fn cannot_wait_longer(process: *const PGPROC) -> bool {
    const PATIENCE: Duration = Duration::from_secs(2);
    // SAFETY: as in the caller.
    let (flags, since) = unsafe {
        (
            u32::from((&raw const (*process).statusFlags).read_volatile()),
            (&raw const (*process).waitStart.value).read_volatile(),
        )
    };
    let is_routine =
        flags & (pg_sys::PROC_IS_AUTOVACUUM | pg_sys::PROC_VACUUM_FOR_WRAPAROUND) == pg_sys::PROC_IS_AUTOVACUUM;
    !is_routine && since != 0 && Timestamp::now() > Timestamp::from_microseconds(since as i64) + PATIENCE
}
