//! What every kind of custom scan needs: tables of callbacks, and a node that keeps a value of ours.

use pgrx::pg_sys::{self, CustomExecMethods, CustomScanState};

use super::executor::PlanNode;
use super::nodes::Node;

/// A table of callbacks.
pub struct Methods<T>(pub T);

// SAFETY: it is never written, and points only to constants.
unsafe impl<T> Sync for Methods<T> {}

pub const NO_METHODS: CustomExecMethods = CustomExecMethods {
    CustomName: std::ptr::null(),
    BeginCustomScan: None,
    ExecCustomScan: None,
    EndCustomScan: None,
    ReScanCustomScan: None,
    ExplainCustomScan: None,
    MarkPosCustomScan: None,
    RestrPosCustomScan: None,
    EstimateDSMCustomScan: None,
    InitializeDSMCustomScan: None,
    ReInitializeDSMCustomScan: None,
    InitializeWorkerCustomScan: None,
    ShutdownCustomScan: None,
};

#[repr(C)]
struct OwnNode {
    base: CustomScanState,
    /// Null until the node has begun.
    state: *const (),
}

pub fn create(methods: &'static CustomExecMethods) -> *mut pg_sys::Node {
    // SAFETY: zeros are valid for the struct, which begins with a node.
    unsafe {
        let node = pg_sys::palloc0(size_of::<OwnNode>()).cast::<CustomScanState>();
        ((*node).ss.ps.type_, (*node).methods) = (pg_sys::NodeTag::T_CustomScanState, methods);
        node.cast()
    }
}

pub fn with_methods<'q>(node: PlanNode<'q>, methods: &CustomExecMethods) -> Option<Node<'q, CustomScanState>> {
    node.downcast::<CustomScanState>().filter(|node| std::ptr::eq(node.methods, methods))
}

/// Keeps the `state` until the query's memory goes, and then drops it, after an error too.
///
/// # Safety
/// [`create`] made the node, and dropping the value releases nothing of PostgreSQL's.
pub unsafe fn set_state<T>(node: *mut CustomScanState, state: T) {
    // SAFETY: as the caller promises.
    unsafe {
        (*node.cast::<OwnNode>()).state = std::ptr::from_ref(Node::new(node).executor().memory().keep(state)).cast()
    }
}

/// # Safety
/// The node lives for `'q`, and any state that it has been given is a `T`.
pub unsafe fn state_of<'q, T>(node: *mut CustomScanState) -> &'q T {
    // SAFETY: as the caller promises.
    unsafe { (*node.cast::<OwnNode>()).state.cast::<T>().as_ref() }.expect("the node has begun")
}
