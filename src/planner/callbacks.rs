//! The hooks and callbacks through which PostgreSQL drives the custom scan. Each only wraps its arguments.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomScanState, List, QueryDesc, ScanState, TupleTableSlot};

use super::executor::Scan;
use super::{fallback_callbacks, joins, path, retry, shards, windows};
use crate::pg::custom::{self, Methods};
use crate::pg::executor::{PlanNode, ScanNode};
use crate::pg::explain::Explain;
use crate::pg::guard::guard;
use crate::pg::heap::Row;
use crate::pg::nodes::Node;
use crate::pg::paths::{self, Path};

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
    ..custom::NO_METHODS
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
        pg_sys::RegisterCustomScanMethods(&raw const fallback_callbacks::SCAN_METHODS.0);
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
        guard(|| {
            let (root, rel, entry) = (Node::new(root), Node::new(rel), Node::new(entry));
            path::add_paths(root, rel, entry, &PATH_METHODS.0);
            if shards::is_shard(root, rel, entry) {
                rel.plan_with(Some(plan_shard));
            }
        });
    }
}

unsafe extern "C-unwind" fn plan_shard(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    table: pg_sys::Oid,
    path: *mut pg_sys::ForeignPath,
    targets: *mut List,
    clauses: *mut List,
    outer: *mut pg_sys::Plan,
) -> *mut pg_sys::ForeignScan {
    // SAFETY: this frame holds nothing to drop, so an error may jump over it. postgres_fdw gets the arguments that it expects.
    unsafe {
        let usual = guard(|| Node::new(rel).own_planner().expect("every wrapper has one"));
        let plan = usual(root, rel, table, path, targets, clauses, outer);
        guard(|| shards::add_limit(Node::new(root), Node::new(rel), table, Node::new(path.cast()), Node::new(plan)));
        plan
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
        } else if stage == pg_sys::UpperRelationKind::UPPERREL_ORDERED {
            let methods = &fallback_callbacks::PATH_METHODS.0;
            guard(|| joins::add_fallbacks(Node::new(root), Node::new(output), is_our_path, methods));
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
            guard(|| retry::prepare(Node::new((*query).planstate), if_ours, fallback_callbacks::if_fallback));
        }
    }
}

fn if_ours<'q>(node: PlanNode<'q>) -> Option<&'q Scan<'q>> {
    // SAFETY: only our nodes have our methods.
    custom::with_methods(node, &EXEC_METHODS.0).map(|node| unsafe { scan_of(node.raw()) })
}

/// # Safety
/// `node` is one of ours, and lives for `'q`.
unsafe fn scan_of<'q, T>(node: *mut T) -> &'q Scan<'q> {
    // SAFETY: as the caller promises.
    unsafe { custom::state_of(node.cast()) }
}

unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: PostgreSQL has called it.
    unsafe { guard(|| custom::create(&EXEC_METHODS.0)) }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _executor: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: ExecInitCustomScan has opened the table and made the node's expression context. A scan's destructor
    // releases nothing.
    unsafe { guard(|| custom::set_state(node, Scan::begin(ScanNode::new(node), flags))) }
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
