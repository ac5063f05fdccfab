//! Heavyweight locks that name an index but block no plain use of it. Each is on a TID of its first page, which holds no tuple.

use pgrx::pg_sys::{self, LOCKTAG, LockAcquireResult, LockTagType};

use super::relation::Relation;

#[derive(Clone, Copy, PartialEq)]
#[repr(i32)]
pub enum TupleLock {
    Share = pg_sys::ShareLock as i32,
    Exclusive = pg_sys::ExclusiveLock as i32,
    /// It excludes itself alone. A worker that has it [gives way](super::background) to those who cannot wait.
    Turn = pg_sys::ShareRowExclusiveLock as i32,
}

impl TupleLock {
    /// An abort releases it too.
    pub fn hold<R>(self, index: &Relation, work: impl FnOnce() -> R) -> R {
        self.acquire(index, true);
        let result = work();
        self.release(index);
        result
    }

    /// Returns false, or waits, if another has it.
    pub fn acquire(self, index: &Relation, waits: bool) -> bool {
        // SAFETY: as `LockTuple` does. The tag is copied.
        unsafe {
            pg_sys::LockAcquire(&self.tag(index), self as i32, false, !waits)
                != LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
        }
    }

    pub fn release(self, index: &Relation) {
        // SAFETY: PostgreSQL only warns of a lock that is not held.
        unsafe { pg_sys::LockRelease(&self.tag(index), self as i32, false) };
    }

    fn tag(self, index: &Relation) -> LOCKTAG {
        // SAFETY: the relation is open.
        let id = unsafe { (*index.raw()).rd_lockInfo.lockRelId };
        LOCKTAG {
            locktag_field1: id.dbId.to_u32(),
            locktag_field2: id.relId.to_u32(),
            locktag_field3: 0,
            locktag_field4: if self == Self::Turn { 2 } else { 1 },
            locktag_type: LockTagType::LOCKTAG_TUPLE as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        }
    }
}
