//! Server functions that pgrx does not bind, guarded as its own bindings are.

use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, BlockNumber, Datum, LOCKMODE, List, Oid, Relation, Snapshot};

macro_rules! guarded {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) $(-> $result:ty)?;)*) => {$(
        #[allow(non_snake_case, clippy::too_many_arguments)]
        pub unsafe fn $name($($argument: $kind),*) $(-> $result)? {
            unsafe extern "C-unwind" {
                fn $name($($argument: $kind),*) $(-> $result)?;
            }
            // SAFETY: the closure holds nothing to drop; the caller answers for the arguments.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| $name($($argument),*)) }
        }
    )*};
}

guarded! {
    fn PredicateLockRelation(relation: Relation, snapshot: Snapshot);
    fn TransferPredicateLocksToHeapRelation(relation: Relation);
    fn find_all_inheritors(parent: Oid, lock: LOCKMODE, parent_counts: *mut *mut List) -> *mut List;
    fn get_partition_ancestors(partition: Oid) -> *mut List;
    fn GetFreeIndexPage(relation: Relation) -> BlockNumber;
    fn RecordFreeIndexPage(relation: Relation, block: BlockNumber);
    fn IndexFreeSpaceMapVacuum(relation: Relation);
    fn datumIsEqual(left: Datum, right: Datum, by_value: bool, length: c_int) -> bool;
    fn RelationGetPartitionQual(relation: Relation) -> *mut List;
    fn ExecReScanLimit(node: *mut pg_sys::LimitState);
    fn ReadNextMultiXactId() -> u32;
    fn make_new_heap(old: Oid, tablespace: Oid, method: Oid, persistence: c_char, lock: LOCKMODE) -> Oid;
    fn finish_heap_swap(
        old: Oid, new: Oid, is_catalog: bool, swap_toast_by_content: bool, check_constraints: bool,
        is_internal: bool, frozen_xid: pg_sys::TransactionId, cutoff_multi: u32, persistence: c_char
    );
    fn pg_server_to_any(text: *const c_char, length: c_int, encoding: c_int) -> *mut c_char;
    fn pg_any_to_server(text: *const c_char, length: c_int, encoding: c_int) -> *mut c_char;
}

#[cfg(feature = "pg15")]
guarded! {
    fn HeapTupleHeaderAdvanceLatestRemovedXid(row: pg_sys::HeapTupleHeader, horizon: *mut pg_sys::TransactionId);
}
#[cfg(not(feature = "pg15"))]
guarded! {
    fn HeapTupleHeaderAdvanceConflictHorizon(row: pg_sys::HeapTupleHeader, horizon: *mut pg_sys::TransactionId);
}

#[cfg(not(feature = "pg15"))]
pub use self::HeapTupleHeaderAdvanceConflictHorizon as advance_conflict_horizon;
#[cfg(feature = "pg15")]
pub use self::HeapTupleHeaderAdvanceLatestRemovedXid as advance_conflict_horizon;

/// Gives SIGTERM the handler that it has in an ordinary backend.
///
/// # Safety
/// This is a server process that checks for interrupts.
pub unsafe fn die_at_next_interrupt_check_on_sigterm() {
    unsafe extern "C-unwind" {
        fn die(signal: c_int);
        #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
        fn pqsignal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int));
    }
    // SAFETY: `die` only sets flags and the latch.
    unsafe { pqsignal(libc::SIGTERM, die) };
}
