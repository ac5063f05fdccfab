//! Keeps a result from coming short for want of a row that a search missed.
//!
//! A [stream](super::stream) passes over a row that it finds too late. If a join or a window then takes the stream to its
//! end, that row may be the one which the LIMIT above lacks. So such a LIMIT collects its rows before it returns any, and in
//! that case runs again with exact searches. Where the nodes between cannot be run twice, the searches are exact at once.

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, LimitState, LimitStateCond, NodeTag, PlanState, QueryDesc, TupleTableSlot};
use rustc_hash::FxHashMap;

use super::executor::GuessingScan;
use crate::pg::ffi;
use crate::pg::guard::guard;
use crate::pg::memory::within;

type StartHook = unsafe extern "C-unwind" fn(*mut QueryDesc, c_int);

static EARLIER_HOOK: OnceLock<Option<StartHook>> = OnceLock::new();

thread_local! {
    /// Counts the scans that have begun with a guess at their LIMIT. Other queries are not looked at.
    static GUESSES: Cell<u64> = const { Cell::new(0) };
    /// By Limit node, until its query's memory goes.
    static COLLECTORS: RefCell<FxHashMap<*mut PlanState, *mut Collector>> = RefCell::default();
}

pub fn install_hook() {
    // SAFETY: runs once, on the backend's thread, when the library loads.
    EARLIER_HOOK.get_or_init(|| unsafe { std::ptr::replace(&raw mut pg_sys::ExecutorStart_hook, Some(start)) });
}

pub fn note_guess() {
    GUESSES.set(GUESSES.get() + 1);
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    }
    let before = GUESSES.get();
    // SAFETY: this frame holds nothing to drop, so an error may jump over it. Afterwards the query has its nodes.
    unsafe {
        EARLIER_HOOK.get().copied().flatten().unwrap_or(standard_ExecutorStart)(query, flags);
        if GUESSES.get() != before {
            guard(|| within((*(*query).estate).es_query_cxt, || prepare((*query).planstate)));
        }
    }
}

/// # Safety
/// `top` has begun but not run, and its query's memory context is current.
unsafe fn prepare(top: *mut PlanState) {
    let (mut nodes, mut covered) = (Vec::<*mut PlanState>::new(), Vec::new());
    // SAFETY: as the caller promises.
    unsafe {
        list_nodes(top, (&raw mut nodes).cast());
        // A subplan can be reached twice.
        nodes.sort_unstable();
        nodes.dedup();
        for &limit in nodes.iter().filter(|node| (***node).type_ == NodeTag::T_LimitState) {
            let mut reached = Vec::new();
            descend((*limit).lefttree, Between::Nothing, &mut reached);
            covered.extend(reached.iter().filter(|scan| scan.1 != Between::Filter).map(|scan| scan.0));
            reached.retain(|scan| scan.1 == Between::Combination);
            if !reached.is_empty() {
                Collector::attach(limit, reached.into_iter().map(|scan| scan.0).collect());
            }
        }
        let scans = nodes.into_iter().filter_map(|node| GuessingScan::of(node));
        scans.filter(|scan| !covered.contains(scan)).for_each(|scan| scan.set_exact(true));
    }
}

unsafe extern "C-unwind" fn list_nodes(node: *mut PlanState, nodes: *mut c_void) -> bool {
    // SAFETY: `prepare` and PostgreSQL's walker pass a node and the list.
    unsafe {
        guard(|| {
            (*nodes.cast::<Vec<*mut PlanState>>()).push(node);
            pg_sys::planstate_tree_walker(node, Some(list_nodes), nodes)
        })
    }
}

/// The most that the nodes between a Limit and a scan do to its rows.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Between {
    Nothing,
    /// WHERE CURRENT OF can still see through them to the scan's row, so they must not be run ahead.
    Filter,
    /// A join, a window or a grouping.
    Combination,
}

/// Finds the scans below `node` whose rows are neither kept nor locked on the way.
///
/// # Safety
/// `node` is null or has begun.
unsafe fn descend(node: *mut PlanState, above: Between, reached: &mut Vec<(GuessingScan, Between)>) {
    use NodeTag::*;
    // SAFETY: each node is read as the type that its tag names.
    unsafe {
        let Some(own) = node.as_ref() else { return };
        let members = |first: *mut *mut PlanState, count: c_int| (0..count as usize).map(|i| *first.add(i)).collect();
        let is_sorted_group = || (*node.cast::<pg_sys::AggState>()).aggstrategy == pg_sys::AggStrategy::AGG_SORTED;
        let passing = if own.qual.is_null() { Between::Nothing } else { Between::Filter };
        let (between, children): (_, Vec<_>) = match own.type_ {
            T_CustomScanState => return reached.extend(GuessingScan::of(node).map(|scan| (scan, above))),
            T_ResultState => (passing, vec![own.lefttree]),
            T_IncrementalSortState => (Between::Nothing, vec![own.lefttree]),
            T_SubqueryScanState => (passing, vec![(*node.cast::<pg_sys::SubqueryScanState>()).subplan]),
            T_AppendState => {
                let append = &*node.cast::<pg_sys::AppendState>();
                (Between::Nothing, members(append.appendplans, append.as_nplans))
            }
            T_MergeAppendState => {
                let merge = &*node.cast::<pg_sys::MergeAppendState>();
                (Between::Nothing, members(merge.mergeplans, merge.ms_nplans))
            }
            T_NestLoopState | T_HashJoinState | T_WindowAggState | T_UniqueState | T_GroupState | T_ProjectSetState => {
                (Between::Combination, vec![own.lefttree])
            }
            T_AggState if is_sorted_group() => (Between::Combination, vec![own.lefttree]),
            _ => return,
        };
        children.into_iter().for_each(|child| descend(child, if between > above { between } else { above }, reached));
    }
}

/// Stands in for a Limit node's own function.
struct Collector {
    limit: *mut PlanState,
    inner: unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot,
    scans: Vec<GuessingScan>,
    rows: *mut pg_sys::Tuplestorestate,
    stored: *mut TupleTableSlot,
    /// Of the kind that the node above expects.
    returned: *mut TupleTableSlot,
}

impl Collector {
    /// # Safety
    /// As for [`prepare`], and `limit` is a Limit node above the `scans`.
    unsafe fn attach(limit: *mut PlanState, scans: Vec<GuessingScan>) {
        // SAFETY: as the caller promises. The executor frees the slots, and ends the expression context before its memory.
        unsafe {
            let slot = |kind| pg_sys::ExecInitExtraTupleSlot((*limit).state, pg_sys::ExecGetResultType(limit), kind);
            let collector = PgMemoryContexts::CurrentMemoryContext.leak_and_drop_on_delete(Self {
                limit,
                inner: (*limit).ExecProcNodeReal.expect("a node that has begun"),
                scans,
                rows: pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem),
                stored: slot(&raw const pg_sys::TTSOpsMinimalTuple),
                returned: slot(pg_sys::ExecGetResultSlotOps(limit, std::ptr::null_mut())),
            });
            COLLECTORS.with_borrow_mut(|collectors| collectors.insert(limit, collector));
            let context = pg_sys::CreateExprContext((*limit).state);
            pg_sys::RegisterExprContextCallback(context, Some(close), (*collector).rows.into());
            pg_sys::ExecSetExecProcNode(limit, Some(next_row));
        }
    }

    /// # Safety
    /// The node is at the start of a pass.
    unsafe fn collect(&self) {
        // SAFETY: as the caller promises. The store copies each row.
        unsafe {
            pg_sys::ExecClearTuple(self.stored);
            pg_sys::tuplestore_clear(self.rows);
            loop {
                let row = pg_sys::ffi::pg_guard_ffi_boundary(|| (self.inner)(self.limit));
                if row.is_null() || u32::from((*row).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    return;
                }
                pg_sys::tuplestore_puttupleslot(self.rows, row);
            }
        }
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        let _ = COLLECTORS.try_with(|collectors| collectors.borrow_mut().remove(&self.limit));
    }
}

/// After an error it is not called, and the abort closes the store's file.
unsafe extern "C-unwind" fn close(rows: pg_sys::Datum) {
    // SAFETY: the argument is a collector's store, which is used no more.
    unsafe { guard(|| pg_sys::tuplestore_end(rows.cast_mut_ptr())) }
}

unsafe extern "C-unwind" fn next_row(limit: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: the node has a collector. No scan of ours runs backward, so neither does the Limit.
    unsafe {
        guard(|| {
            let own = &*COLLECTORS.with_borrow(|collectors| collectors[&limit]);
            if matches!(
                (*limit.cast::<LimitState>()).lstate,
                LimitStateCond::LIMIT_INITIAL | LimitStateCond::LIMIT_RESCAN
            ) {
                own.collect();
                if own.scans.iter().any(|scan| scan.has_lost_rows()) {
                    own.scans.iter().for_each(|scan| scan.set_exact(true));
                    ffi::ExecReScanLimit(limit.cast());
                    own.collect();
                    own.scans.iter().for_each(|scan| scan.set_exact(false));
                }
            }
            if pg_sys::tuplestore_gettupleslot(own.rows, true, false, own.stored) {
                pg_sys::ExecCopySlot(own.returned, own.stored)
            } else {
                std::ptr::null_mut()
            }
        })
    }
}
