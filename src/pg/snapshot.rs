//! Locking, then taking a snapshot. A snapshot is had only from here, in exchange for the tables that are locked.
//!
//! A query locks its tables while it is parsed, and gets its snapshot afterwards. A function learns of its table only as
//! it runs, so the statement's snapshot may be older than its lock, and see no row of a table that was rewritten between.

use std::cell::UnsafeCell;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, HeapTupleHeaderData, SnapshotData, TransactionId};

use super::datum::fields;
use super::relation::Relation;
use super::{lock_waits, spi};

/// It stays active, or registered, for `'s`.
#[derive(Clone, Copy)]
pub struct Snapshot<'s>(pg_sys::Snapshot, PhantomData<&'s ()>);

impl<'s> Snapshot<'s> {
    fn active() -> Option<Self> {
        // SAFETY: asked for only if there is one.
        unsafe { pg_sys::ActiveSnapshotSet().then(|| Self::new(pg_sys::GetActiveSnapshot())) }
    }

    /// # Safety
    /// `raw` lives for `'s`, and its owner has locked the tables that it will be used on.
    pub(super) unsafe fn new(raw: pg_sys::Snapshot) -> Self {
        Self(raw, PhantomData)
    }

    /// Runs `work` under the snapshot that a query on `tables` would have had.
    pub fn for_reading<'a, R>(tables: impl IntoIterator<Item = &'a Relation>, work: impl FnOnce(Snapshot) -> R) -> R {
        let Some(own) = Self::active() else { return Self::latest(work) };
        if is_repeatable()
            || !tables.into_iter().any(|table| lock_waits::has_waited_for(table.oid()) || own.predates_storage(table))
        {
            return work(own);
        }
        Self::latest(|latest| {
            // SAFETY: the active snapshot is a copy of its own. The statement goes on not seeing what it has written.
            unsafe { (*latest.0).curcid = (*own.0).curcid };
            work(latest)
        })
    }

    /// Runs `work`, which changes `table` or its index, under a snapshot of all that is committed, whatever the isolation level.
    pub fn for_changing<R>(_locked: &Relation, work: impl FnOnce(Snapshot) -> R) -> R {
        Self::latest(work)
    }

    /// The same in a worker's long transaction, which afterwards keeps no dead row from VACUUM.
    pub fn briefly<R>(locked: &Relation, work: impl FnOnce(Snapshot) -> R) -> R {
        let result = Self::for_changing(locked, work);
        // SAFETY: no scan of the catalog is under way, and the next takes another snapshot.
        unsafe { pg_sys::InvalidateCatalogSnapshot() };
        result
    }

    /// For running a function or a statement, which needs some snapshot. A worker has one only now and then.
    pub fn for_call<R>(work: impl FnOnce() -> R) -> R {
        if Self::active().is_some() { work() } else { Self::latest(|_| work()) }
    }

    /// In parallel mode no snapshot can be taken, and `work` has the statement's.
    pub(super) fn latest<R>(work: impl FnOnce(Snapshot) -> R) -> R {
        // SAFETY: popped below, or by the abort that follows an error.
        unsafe {
            let frozen = Self::active().filter(|_| pg_sys::IsInParallelMode());
            pg_sys::PushCopiedSnapshot(frozen.map_or_else(|| pg_sys::GetLatestSnapshot(), |own| own.0));
        }
        let result = work(Self::active().expect("just pushed"));
        // SAFETY: pops the snapshot pushed above.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }

    /// Sees dead versions too.
    pub(super) fn any() -> Self {
        Self(&raw mut pg_sys::SnapshotAnyData, PhantomData)
    }

    pub(super) fn raw(self) -> pg_sys::Snapshot {
        self.0
    }

    pub(super) fn data(self) -> &'s SnapshotData {
        // SAFETY: the snapshot is alive.
        unsafe { &*self.0 }
    }

    /// Whether another transaction has made, emptied or rewritten the table since this snapshot, the active one, was taken.
    fn predates_storage(self, table: &Relation) -> bool {
        // SAFETY: a locked table has its row in the catalog.
        let is_altered = unsafe {
            let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.oid().into());
            let is_altered = xmin(&*(*row).t_data).is_some_and(|xmin| self.misses_other(xmin));
            pg_sys::ReleaseSysCache(row);
            is_altered
        };
        let query = "SELECT FROM pg_catalog.pg_class \
                     WHERE oid OPERATOR(pg_catalog.=) $1 AND relfilenode OPERATOR(pg_catalog.=) $2";
        let mut is_replaced = is_altered;
        if is_altered {
            spi::select(query, &fields![table.oid(), table.class().relfilenode], None, |_| is_replaced = false);
        }
        is_replaced
    }

    fn misses_other(self, xmin: TransactionId) -> bool {
        // SAFETY: the snapshot is alive.
        unsafe { pg_sys::XidInMVCCSnapshot(xmin, self.0) && !pg_sys::TransactionIdIsCurrentTransactionId(xmin) }
    }

    /// Whether this snapshot may have been taken before a row of the catalog, which exists now, was written.
    pub(super) fn predates(self, row: &HeapTupleHeaderData) -> bool {
        // SAFETY: the snapshot is alive, and the header is that of a row.
        xmin(row).is_some_and(|xmin| unsafe {
            if !pg_sys::TransactionIdIsCurrentTransactionId(xmin) {
                return self.misses_other(xmin);
            }
            is_repeatable() || row.t_choice.t_heap.t_field3.t_cid >= (*self.0).curcid
        })
    }
}

/// Sees every row version that some transaction on this server might.
pub(super) struct NotDead(UnsafeCell<SnapshotData>);

impl NotDead {
    pub fn new(table: &Relation) -> Self {
        let snapshot_type = pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE;
        // SAFETY: this is what InitNonVacuumableSnapshot does. The test is one of a few that the backend always has.
        let vistest = unsafe { pg_sys::GlobalVisTestFor(table.raw()) };
        Self(SnapshotData { snapshot_type, vistest, ..Default::default() }.into())
    }

    pub fn get(&self) -> Snapshot<'_> {
        Snapshot(self.0.get(), PhantomData)
    }
}

fn is_repeatable() -> bool {
    // SAFETY: this backend's own setting.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// `None` for a frozen row.
fn xmin(row: &HeapTupleHeaderData) -> Option<TransactionId> {
    let is_frozen = u32::from(row.t_infomask) & pg_sys::HEAP_XMIN_FROZEN == pg_sys::HEAP_XMIN_FROZEN;
    // SAFETY: a stored row has the fields of a heap tuple.
    (!is_frozen).then_some(unsafe { row.t_choice.t_heap.t_xmin })
}
