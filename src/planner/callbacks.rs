//! The hooks and callbacks through which PostgreSQL drives the custom scan. Each only wraps its arguments.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomScanState, List, QueryDesc, ScanState, TupleTableSlot};

use super::executor::Scan;
use super::{path, retry, windows};
use crate::pg::executor::{PlanNode, ScanNode};
use crate::pg::explain::Explain;
use crate::pg::guard::guard;
use crate::pg::heap::Row;
use crate::pg::nodes::Node;
use crate::pg::paths::{self, Path};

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
    upper_paths: pg_sys::create_upper_paths_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
}

static EARLIER: OnceLock<EarlierHooks> = OnceLock::new();

pub fn register() {
    // SAFETY: runs once, on the backend's thread, when the library loads. The table is static.
    EARLIER.get_or_init(|| unsafe {
        pg_sys::RegisterCustomScanMethods(&raw const SCAN_METHODS.0);
        EarlierHooks {
            paths: std::ptr::replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(add_paths)),
            upper_paths: std::ptr::replace(&raw mut pg_sys::create_upper_paths_hook, Some(review_upper_paths)),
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

unsafe extern "C-unwind" fn review_upper_paths(
    root: *mut pg_sys::PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: this frame holds nothing to drop, so an error may jump over it. The planner passes live nodes.
    unsafe {
        if let Some(earlier) = EARLIER.get().and_then(|earlier| earlier.upper_paths) {
            earlier(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_WINDOW {
            guard(|| windows::mark_sorted(Node::new(root), Node::new(output), is_our_path));
        }
    }
}

fn is_our_path(path: Path) -> bool {
    path.downcast::<pg_sys::CustomPath>().is_some_and(|path| std::ptr::eq(path.methods, &PATH_METHODS.0))
}

unsafe extern "C-unwind" fn make_plan(
    _root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: these are the arguments that it expects.
    unsafe { guard(|| paths::make_plan(rel, path, targets, clauses, children, &SCAN_METHODS.0)) }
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

fn if_ours<'q>(node: PlanNode<'q>) -> Option<&'q Scan<'q>> {
    let ours = node.downcast::<CustomScanState>().filter(|node| std::ptr::eq(node.methods, &EXEC_METHODS.0))?;
    // SAFETY: only our nodes have our methods.
    Some(unsafe { scan_of(ours.raw()) })
}

#[repr(C)]
struct OwnNode<'q> {
    base: CustomScanState,
    /// `None` until the node has begun.
    scan: Option<&'q Scan<'q>>,
}

/// # Safety
/// `node` is one of ours, and lives for `'q`.
unsafe fn scan_of<'q, T>(node: *mut T) -> &'q Scan<'q> {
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

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _executor: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: ExecInitCustomScan has opened the table and made the node's expression context. A scan's destructor
    // releases nothing.
    unsafe {
        guard(|| {
            let wrapper = ScanNode::new(node);
            let keep = wrapper.keeper();
            (*node.cast::<OwnNode>()).scan = Some(keep(Scan::begin(wrapper, flags)));
        })
    }
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    unsafe extern "C-unwind" fn found(node: *mut ScanState) -> *mut TupleTableSlot {
        // SAFETY: ExecScan passes our node.
        unsafe { (*node).ss_ScanTupleSlot }
    }
    // SAFETY: the node has begun, and so has any other of ours that it names.
    unsafe {
        guard(|| {
            let (scan, own) = (scan_of(node), PlanNode::new(node.cast()));
            if !(*(*node).ss.ps.state).es_epq_active.is_null() {
                return pg_sys::ExecScan(node.cast(), Some(next_row), Some(recheck));
            }
            // The slots of a scan that is led may hold the row that its leader has just returned.
            let Some(holder) = scan.next_row() else {
                return if scan.is_led() {
                    std::ptr::null_mut()
                } else {
                    pg_sys::ExecClearTuple((*node).ss.ss_ScanTupleSlot)
                };
            };
            if holder != own {
                own.credit_row_to(holder);
            }
            pg_sys::ExecScan(holder.raw().cast(), Some(found), Some(recheck))
        })
    }
}

/// Under FOR UPDATE's recheck, a scan of a table that is not locked runs as usual, and alone.
unsafe extern "C-unwind" fn next_row(node: *mut ScanState) -> *mut TupleTableSlot {
    // SAFETY: ExecScan passes our node.
    unsafe {
        guard(|| {
            let slot = (*node).ss_ScanTupleSlot;
            if scan_of(node).next_row().is_some() { slot } else { pg_sys::ExecClearTuple(slot) }
        })
    }
}

unsafe extern "C-unwind" fn recheck(node: *mut ScanState, slot: *mut TupleTableSlot) -> bool {
    // SAFETY: ExecScan passes our node and a row of its table.
    unsafe { guard(|| scan_of(node).recheck(Row::new(slot))) }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe {
        guard(|| {
            scan_of(node).rescan();
            pg_sys::ExecScanReScan(node.cast());
        })
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe { guard(|| scan_of(node).end()) }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the node has begun, and these are its callback's arguments.
    unsafe { guard(|| scan_of(node).explain(&Explain::new(node, ancestors, output))) }
}
