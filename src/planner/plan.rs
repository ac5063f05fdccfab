//! What passes from the path to the plan and on to the executor. A plan may be copied, so all of it is nodes.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use crate::pg::guard::guard;
use crate::pg::nodes::{list_of, make, pointers};

/// A table of callbacks, which holds pointers only to constants.
pub struct Methods<T>(pub T);

// SAFETY: it is never written.
unsafe impl<T> Sync for Methods<T> {}

impl<T> Methods<T> {
    pub fn get(&'static self) -> *const T {
        &raw const self.0
    }
}

pub const NAME: *const std::ffi::c_char = c"dbin".as_ptr();

pub static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME,
    PlanCustomPath: Some(make_plan),
    ReparameterizeCustomPathByChild: None,
});

static SCAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    Methods(pg_sys::CustomScanMethods { CustomName: NAME, CreateCustomScanState: Some(super::executor::create) });

pub fn register() {
    // SAFETY: the table is static.
    unsafe { pg_sys::RegisterCustomScanMethods(SCAN_METHODS.get()) };
}

#[derive(Clone, Copy)]
pub enum Limit {
    /// The query's own LIMIT and OFFSET count this scan's rows. `offset` may be null.
    Own {
        count: *mut Node,
        offset: *mut Node,
        peeks: bool,
    },
    /// A LIMIT of about this many rows stands farther up.
    Distant(i32),
    None,
}

pub struct Spec {
    pub index: Oid,
    /// The ORDER BY expression, and its two arguments.
    pub distance: *mut pg_sys::OpExpr,
    pub key: *mut Node,
    pub query: *mut Node,
    pub limit: Limit,
    /// The number of scans whose rows are merged, and which share the allowance for error.
    pub scans: i32,
    pub filtered: bool,
}

impl Spec {
    /// A list of the plan's `custom_exprs` and `custom_private`.
    pub fn into_path_list(self) -> *mut List {
        let (limits, distant, peeks) = match self.limit {
            Limit::Own { count, offset, peeks } => ([count, offset], 0, peeks),
            Limit::Distant(rows) => ([null_mut(); 2], rows, false),
            Limit::None => ([null_mut(); 2], 0, false),
        };
        let expressions = [self.distance.cast(), self.key, self.query]
            .into_iter()
            .chain(limits.into_iter().filter(|node| !node.is_null()));
        let numbers = [self.index.to_u32() as i32, self.scans, self.filtered.into(), distant, peeks.into()];
        // SAFETY: both calls only allocate. Each expression is copied because setrefs.c may change it.
        unsafe {
            let expressions = list_of(expressions.map(|node| pg_sys::copyObjectImpl(node.cast())));
            list_of([expressions, list_of(numbers.map(|number| pg_sys::makeInteger(number)))])
        }
    }

    /// # Safety
    /// `plan` came from [`make_plan`].
    pub unsafe fn of(plan: *const pg_sys::CustomScan) -> Self {
        // SAFETY: reads what `into_path_list` wrote.
        let (expressions, numbers) = unsafe {
            let numbers = pointers::<pg_sys::Integer>((*plan).custom_private).into_iter().map(|number| (*number).ival);
            (pointers::<Node>((*plan).custom_exprs), numbers.collect::<Vec<_>>())
        };
        let [index, scans, filtered, distant, peeks] = numbers[..] else { unreachable!("five numbers were stored") };
        let limit = match expressions.get(3) {
            Some(&count) => {
                Limit::Own { count, offset: expressions.get(4).copied().unwrap_or_default(), peeks: peeks != 0 }
            }
            None if distant > 0 => Limit::Distant(distant),
            None => Limit::None,
        };
        let (distance, key, query) = (expressions[0].cast(), expressions[1], expressions[2]);
        Self { index: Oid::from(index as u32), distance, key, query, limit, scans, filtered: filtered != 0 }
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
    // SAFETY: the path is ours. The clauses come in the order that row-level security requires.
    unsafe {
        guard(|| {
            let scan: &mut pg_sys::CustomScan = make(NodeTag::T_CustomScan);
            let lists = pointers::<List>((*path).custom_private);
            (scan.scan.plan.targetlist, scan.scan.plan.qual) =
                (targets, pg_sys::extract_actual_clauses(clauses, false));
            (scan.scan.scanrelid, scan.flags, scan.methods) = ((*rel).relid, (*path).flags, SCAN_METHODS.get());
            (scan.custom_exprs, scan.custom_private) = (lists[0], lists[1]);
            &raw mut scan.scan.plan
        })
    }
}
