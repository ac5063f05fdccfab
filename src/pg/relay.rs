//! A custom scan of no table, which passes on the rows of one or another of its children.

use pgrx::pg_sys::{self, CustomScanState, List, NodeTag, Plan};

use super::child::Child;
use super::heap::Row;
use super::nodes::{Node, list_of, make, pointers};
use super::paths::Path;
use super::planner::Rel;

impl<'n> Rel<'n> {
    /// Replaces one of its paths with a relay over that and the `other`, at its cost of starting. Both must have the same columns.
    pub fn add_relay(
        self,
        path: Path<'n>,
        other: Path<'n>,
        total_cost: f64,
        numbers: &[i32],
        methods: &'static pg_sys::CustomPathMethods,
    ) {
        assert!(path.has_columns_of(other));
        // SAFETY: the relay is new, and takes the path's place in a list of paths.
        unsafe {
            let relay = &mut *make::<pg_sys::CustomPath>();
            relay.path = pg_sys::Path {
                type_: NodeTag::T_CustomPath,
                pathtype: NodeTag::T_CustomScan,
                parent: self.raw(),
                parallel_safe: false,
                total_cost,
                ..*path
            };
            relay.custom_private = list_of(numbers.iter().map(|&number| pg_sys::makeInteger(number)));
            (relay.custom_paths, relay.methods) = (list_of([path.raw(), other.raw()]), methods);
            let replaced = |own| if own == path.raw() { (&raw mut *relay).cast() } else { own };
            (*self.raw()).pathlist = list_of(pointers(self.pathlist).into_iter().map(replaced));
        }
    }
}

/// # Safety
/// The arguments but the last are those of a relay's callback.
pub unsafe fn make_plan(
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    children: *mut List,
    methods: &'static pg_sys::CustomScanMethods,
) -> *mut Plan {
    // SAFETY: a scan of no table describes its input by a list of its own, to which setrefs.c makes the targets refer.
    unsafe {
        let scan = &mut *make::<pg_sys::CustomScan>();
        (scan.scan.plan.targetlist, scan.custom_scan_tlist) = (targets, pg_sys::copyObjectImpl(targets.cast()).cast());
        (scan.custom_plans, scan.custom_private, scan.methods) = (children, (*path).custom_private, methods);
        (&raw mut *scan).cast()
    }
}

/// For the node to return.
pub fn slot_of(row: Row) -> *mut pg_sys::TupleTableSlot {
    row.slot()
}

/// For a node that is being begun, with the `flags` of `ExecInitNode`. Returns its path's numbers, and its children.
pub fn begin<'q>(node: Node<'q, CustomScanState>, flags: i32) -> (Vec<i32>, Vec<Child<'q>>) {
    // SAFETY: this only makes the node above allow for a slot of any kind.
    unsafe { (*node.raw()).ss.ps.resultopsfixed = false };
    (node.plan().numbers().iter().map(|number| number.ival).collect(), Child::all_of(node, flags).collect())
}
