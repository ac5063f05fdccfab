//! The hooks and callbacks through which PostgreSQL drives the custom scan. Each only wraps its arguments.

use std::cell::RefCell;
use std::ffi::{c_char, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomScanState, List, QueryDesc, ScanState, TupleTableSlot};

use super::executor::Scan;
use super::{path, retry};
use crate::pg::executor::{Explain, PlanNode, ScanNode};
use crate::pg::guard::guard;
use crate::pg::heap::Row;
use crate::pg::nodes::{Node, make, pointers};

/// A table of callbacks.
struct Methods<T>(T);

// SAFETY: it is never written, and points only to constants.
unsafe impl<T> Sync for Methods<T> {}

const NAME: *const c_char = c"dbin".as_ptr();

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME,
    PlanCustomPath: Some(make_plan),
    ReparameterizeCustomPathByChild: None,
});

static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    Methods(pg_sys::CustomScanMethods { CustomName: NAME, CreateCustomScanState: Some(create) });

static EXEC_METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME,
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(execute),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rescan),
    ExplainCustomScan: Some(explain),
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
});

/// The hooks of the libraries that were loaded before this one.
struct EarlierHooks {
    paths: pg_sys::set_rel_pathlist_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
}

static EARLIER: OnceLock<EarlierHooks> = OnceLock::new();

pub fn register() {
    // SAFETY: runs once, on the backend's thread, when the library loads. The table is static.
    EARLIER.get_or_init(|| unsafe {
        pg_sys::RegisterCustomScanMethods(&raw const SCAN_METHODS.0);
        EarlierHooks {
            paths: std::ptr::replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(add_paths)),
            start: std::ptr::replace(&raw mut pg_sys::ExecutorStart_hook, Some(start)),
        }
    });
}

unsafe extern "C-unwind" fn add_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: this frame holds nothing to drop, so an error may jump over it. The planner passes live nodes.
    unsafe {
        if let Some(earlier) = EARLIER.get().and_then(|earlier| earlier.paths) {
            earlier(root, rel, number, entry);
        }
        guard(|| path::add_paths(Node::new(root), Node::new(rel), Node::new(entry), &PATH_METHODS.0));
    }
}

unsafe extern "C-unwind" fn make_plan(
    _root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    clauses: *mut List,
    _children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: `Rel::add_custom_path` made the path. The clauses come in the order that row-level security requires.
    unsafe {
        guard(|| {
            let (scan, lists) = (&mut *make::<pg_sys::CustomScan>(), pointers::<List>((*path).custom_private));
            (scan.scan.plan.targetlist, scan.scan.plan.qual) =
                (targets, pg_sys::extract_actual_clauses(clauses, false));
            (scan.scan.scanrelid, scan.flags, scan.methods) = ((*rel).relid, (*path).flags, &raw const SCAN_METHODS.0);
            (scan.custom_exprs, scan.custom_private) = (lists[0], lists[1]);
            (&raw mut *scan).cast()
        })
    }
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    }
    // SAFETY: this frame holds nothing to drop, so an error may jump over it. Afterwards the query's nodes have begun.
    unsafe {
        EARLIER.get().and_then(|earlier| earlier.start).unwrap_or(standard_ExecutorStart)(query, flags);
        if !(*query).planstate.is_null() {
            guard(|| retry::prepare(Node::new((*query).planstate), if_ours));
        }
    }
}

fn if_ours<'q>(node: PlanNode<'q>) -> Option<&'q RefCell<Scan<'q>>> {
    let ours = node.downcast::<CustomScanState>().filter(|node| std::ptr::eq(node.methods, &EXEC_METHODS.0))?;
    // SAFETY: only our nodes have our methods.
    Some(unsafe { scan_of(ours.raw()) })
}

#[repr(C)]
struct OwnNode<'q> {
    base: CustomScanState,
    /// `None` until the node has begun.
    scan: Option<&'q RefCell<Scan<'q>>>,
}

/// # Safety
/// `node` is one of ours, and lives for `'q`.
unsafe fn scan_of<'q, T>(node: *mut T) -> &'q RefCell<Scan<'q>> {
    // SAFETY: as the caller promises.
    unsafe { (*node.cast::<OwnNode>()).scan }.expect("the node has begun")
}

unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: zeros are valid for the struct, which begins with a node.
    unsafe {
        guard(|| {
            let node = pg_sys::palloc0(size_of::<OwnNode>()).cast::<CustomScanState>();
            ((*node).ss.ps.type_, (*node).methods) = (pg_sys::NodeTag::T_CustomScanState, &raw const EXEC_METHODS.0);
            node.cast()
        })
    }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _executor: *mut pg_sys::EState, _flags: c_int) {
    // SAFETY: ExecInitCustomScan has opened the table and made the node's expression context. A scan's destructor
    // releases nothing.
    unsafe {
        guard(|| {
            let wrapper = ScanNode::new(node);
            let keep = wrapper.keeper();
            (*node.cast::<OwnNode>()).scan = Some(keep(RefCell::new(Scan::begin(wrapper))));
        })
    }
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the node has begun.
    unsafe { guard(|| pg_sys::ExecScan(node.cast(), Some(next_row), Some(recheck))) }
}

unsafe extern "C-unwind" fn next_row(node: *mut ScanState) -> *mut TupleTableSlot {
    // SAFETY: ExecScan passes our node.
    unsafe {
        guard(|| {
            let slot = (*node).ss_ScanTupleSlot;
            if scan_of(node).borrow_mut().next_row() { slot } else { pg_sys::ExecClearTuple(slot) }
        })
    }
}

unsafe extern "C-unwind" fn recheck(node: *mut ScanState, slot: *mut TupleTableSlot) -> bool {
    // SAFETY: ExecScan passes our node and a row of its table.
    unsafe { guard(|| scan_of(node).borrow_mut().recheck(Row::new(slot))) };
    true
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe {
        guard(|| {
            scan_of(node).borrow_mut().rescan();
            pg_sys::ExecScanReScan(node.cast());
        })
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe { guard(|| scan_of(node).borrow_mut().end()) }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the node has begun, and these are its callback's arguments.
    unsafe { guard(|| scan_of(node).borrow().explain(&Explain::new(node, ancestors, output))) }
}
