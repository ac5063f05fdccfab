//! The callbacks through which PostgreSQL drives a [`Fallback`]. Each only wraps its arguments.

use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, CustomScanState, List, TupleTableSlot};

use super::fallback::Fallback;
use crate::pg::custom::{self, Methods};
use crate::pg::executor::PlanNode;
use crate::pg::explain::Explain;
use crate::pg::guard::guard;
use crate::pg::nodes::Node;
use crate::pg::relay;

const NAME: *const c_char = c"dbin adaptive join".as_ptr();

pub static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME,
    PlanCustomPath: Some(make_plan),
    ReparameterizeCustomPathByChild: None,
});

pub static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> =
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

unsafe extern "C-unwind" fn make_plan(
    _root: *mut pg_sys::PlannerInfo,
    _rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    _clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: these are the arguments that it expects.
    unsafe { guard(|| relay::make_plan(path, targets, children, &SCAN_METHODS.0)) }
}

pub fn if_fallback<'q>(node: PlanNode<'q>) -> Option<&'q Fallback<'q>> {
    // SAFETY: only `begin` begins a node with these methods.
    custom::with_methods(node, &EXEC_METHODS.0).map(|node| unsafe { custom::state_of(node.raw()) })
}

unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut pg_sys::Node {
    // SAFETY: PostgreSQL has called it.
    unsafe { guard(|| custom::create(&EXEC_METHODS.0)) }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, _executor: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: `create` made the node. A fallback's destructor releases nothing.
    unsafe { guard(|| custom::set_state(node, Fallback::begin(Node::new(node), flags))) }
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the node has begun. Its child keeps the row until it is asked for the next.
    unsafe { guard(|| custom::state_of::<Fallback>(node).next_row(relay::slot_of).unwrap_or(std::ptr::null_mut())) }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe { guard(|| custom::state_of::<Fallback>(node).rescan()) }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe { guard(|| custom::state_of::<Fallback>(node).end()) }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the node has begun, and these are its callback's arguments.
    unsafe { guard(|| custom::state_of::<Fallback>(node).explain(&Explain::new(node, ancestors, output))) }
}
