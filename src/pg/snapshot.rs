//! Locking, then taking a snapshot. A snapshot is had only from here, in exchange for the tables that are locked.
//!
//! A query locks its tables while it is parsed, and gets its snapshot afterwards. A function learns of its table only as
//! it runs, so the statement's snapshot may be older than its lock, and see no row of a table that was rewritten between.

use std::cell::Cell;

use pgrx::pg_sys::{self, HeapTupleHeaderData, Oid, TransactionId};

use super::datum::{Value, fields};
use super::relation::Relation;
use super::spi;

/// Snapshots with the same bounds and as many transactions running between see the same.
type Bounds = (TransactionId, TransactionId, u32);

thread_local! {
    /// The relations whose locks were waited for under the last statement's snapshot to wait at all.
    static WAITS: Cell<(Option<Bounds>, Vec<Oid>)> = Cell::default();
}

pub(super) fn note_wait(relation: Oid) {
    let (bounds, (earlier, mut relations)) = (Snapshot::active().map(Snapshot::bounds), WAITS.take());
    relations.retain(|other| earlier == bounds && *other != relation);
    relations.push(relation);
    WAITS.set((bounds, relations));
}

#[derive(Clone, Copy)]
pub struct Snapshot(pg_sys::Snapshot);

impl Snapshot {
    fn active() -> Option<Self> {
        // SAFETY: asked for only if there is one.
        unsafe { pg_sys::ActiveSnapshotSet().then(|| Self(pg_sys::GetActiveSnapshot())) }
    }

    /// # Safety
    /// `raw` is the executor's, which has locked its tables, and stays registered while this value is used.
    pub unsafe fn of_executor(raw: pg_sys::Snapshot) -> Self {
        Self(raw)
    }

    /// Runs `work` under the snapshot that a query on `tables` would have had.
    pub fn for_reading<'a, R>(tables: impl IntoIterator<Item = &'a Relation>, work: impl FnOnce(Self) -> R) -> R {
        let Some(own) = Self::active() else { return Self::latest(work) };
        if is_repeatable() || !tables.into_iter().any(|table| own.waited_for(table) || own.predates_storage(table)) {
            return work(own);
        }
        Self::latest(|latest| {
            // SAFETY: the active snapshot is a copy of its own. The statement goes on not seeing what it has written.
            unsafe { (*latest.0).curcid = (*own.0).curcid };
            work(latest)
        })
    }

    /// Runs `work`, which changes `table` or its index, under a snapshot of all that is committed, whatever the isolation level.
    pub fn for_changing<R>(_locked: &Relation, work: impl FnOnce(Self) -> R) -> R {
        Self::latest(work)
    }

    /// In parallel mode no snapshot can be taken, and `work` has the statement's.
    pub(super) fn latest<R>(work: impl FnOnce(Self) -> R) -> R {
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

    /// Sees every row version that some transaction on this server might. It lives as long as the current memory context.
    pub(super) fn not_dead(table: &Relation) -> Self {
        // SAFETY: this is what InitNonVacuumableSnapshot does.
        unsafe {
            let raw = pg_sys::palloc0(size_of::<pg_sys::SnapshotData>()).cast::<pg_sys::SnapshotData>();
            (*raw).snapshot_type = pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE;
            (*raw).vistest = pg_sys::GlobalVisTestFor(table.raw());
            Self(raw)
        }
    }

    pub(super) fn any() -> Self {
        Self(&raw mut pg_sys::SnapshotAnyData)
    }

    pub(super) fn raw(self) -> pg_sys::Snapshot {
        self.0
    }

    fn bounds(self) -> Bounds {
        // SAFETY: the snapshot is alive.
        let own = unsafe { &*self.0 };
        (own.xmin, own.xmax, own.xcnt + own.subxcnt as u32)
    }

    fn waited_for(self, table: &Relation) -> bool {
        let waits = WAITS.take();
        let waited = waits.1.contains(&table.oid()) && waits.0 == Some(self.bounds());
        WAITS.set(waits);
        waited
    }

    /// Whether another transaction has made, emptied or rewritten the table since this snapshot, the active one, was taken.
    fn predates_storage(self, table: &Relation) -> bool {
        // SAFETY: a locked table has its row in the catalog.
        let is_altered = unsafe {
            let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::RELOID as i32, table.oid().into());
            let is_altered = writer(&*(*row).t_data).is_some_and(|writer| self.misses_other(writer));
            pg_sys::ReleaseSysCache(row);
            is_altered
        };
        let query = "SELECT FROM pg_catalog.pg_class \
                     WHERE oid OPERATOR(pg_catalog.=) $1 AND relfilenode OPERATOR(pg_catalog.=) $2";
        let mut is_replaced = is_altered;
        if is_altered {
            let parameters: [Option<Value>; 2] = fields![table.oid(), table.class().relfilenode];
            spi::visit(query, &parameters, true, 0, |_| is_replaced = false);
        }
        is_replaced
    }

    fn misses_other(self, writer: TransactionId) -> bool {
        // SAFETY: the snapshot is alive.
        unsafe { pg_sys::XidInMVCCSnapshot(writer, self.0) && !pg_sys::TransactionIdIsCurrentTransactionId(writer) }
    }

    /// Whether this snapshot may have been taken before a row of the catalog, which exists now, was written.
    pub(super) fn predates(self, row: &HeapTupleHeaderData) -> bool {
        // SAFETY: the snapshot is alive, and the header is that of a row.
        writer(row).is_some_and(|writer| unsafe {
            if !pg_sys::TransactionIdIsCurrentTransactionId(writer) {
                return self.misses_other(writer);
            }
            is_repeatable() || row.t_choice.t_heap.t_field3.t_cid >= (*self.0).curcid
        })
    }
}

fn is_repeatable() -> bool {
    // SAFETY: this backend's own setting.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// `None` for a frozen row.
fn writer(row: &HeapTupleHeaderData) -> Option<TransactionId> {
    let is_frozen = u32::from(row.t_infomask) & pg_sys::HEAP_XMIN_FROZEN == pg_sys::HEAP_XMIN_FROZEN;
    // SAFETY: a stored row has the fields of a heap tuple.
    (!is_frozen).then_some(unsafe { row.t_choice.t_heap.t_xmin })
}
