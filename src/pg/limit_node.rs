//! Makes a Limit node collect its rows before it returns any, so that it can still run again.

use pgrx::pg_sys::{self, Datum, LimitState, LimitStateCond, PlanState, TupleTableSlot};

use super::executor::PlanNode;
use super::ffi;
use super::guard::guard;
use super::nodes::{Node, pointers};

impl Node<'_, LimitState> {
    /// The most rows that its present pass takes from the node below.
    pub fn bound(self) -> Option<usize> {
        let is_bounded = !self.noCount && self.limitOption != pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
        self.count.checked_add(self.offset).filter(|_| is_bounded)?.try_into().ok()
    }
}

/// Stands in for the node's own function.
pub struct Collector<'q> {
    limit: Node<'q, LimitState>,
    inner: unsafe extern "C-unwind" fn(*mut PlanState) -> *mut TupleTableSlot,
    review: Box<dyn Fn(&Collector) + 'q>,
    rows: *mut pg_sys::Tuplestorestate,
    stored: *mut TupleTableSlot,
    /// Of the kind that the node above expects.
    returned: *mut TupleTableSlot,
}

impl<'q> Collector<'q> {
    /// For a node that has not run yet. In each of its passes, `review` is called once the rows have been collected.
    pub fn attach(limit: Node<'q, LimitState>, review: impl Fn(&Collector) + 'q) {
        // SAFETY: a Limit node begins with a plain one.
        let node = unsafe { PlanNode::new(limit.raw().cast()) };
        let (memory, executor, raw) = (node.executor().memory(), node.state, node.raw());
        // SAFETY: the executor frees the slots, and ends the expression context before its memory.
        memory.enter(|| unsafe {
            let slot = |kind| pg_sys::ExecInitExtraTupleSlot(executor, pg_sys::ExecGetResultType(raw), kind);
            let collector = memory.keep(Self {
                limit,
                inner: node.ExecProcNodeReal.expect("a node that has begun"),
                review: Box::new(review),
                rows: pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem),
                stored: slot(&raw const pg_sys::TTSOpsMinimalTuple),
                returned: slot(pg_sys::ExecGetResultSlotOps(raw, std::ptr::null_mut())),
            });
            let context = pg_sys::CreateExprContext(executor);
            pg_sys::RegisterExprContextCallback(context, Some(CLOSE), std::ptr::from_ref(collector).into());
            pg_sys::ExecSetExecProcNode(raw, Some(next_row));
        });
    }

    /// Discards the rows, and collects them afresh.
    pub fn run_again(&self) {
        // SAFETY: the node has come to its end.
        unsafe { ffi::ExecReScanLimit(self.limit.raw()) };
        self.collect();
    }

    fn collect(&self) {
        // SAFETY: calls the node's own function until it has no row. The store copies each.
        unsafe {
            pg_sys::ExecClearTuple(self.stored);
            pg_sys::tuplestore_clear(self.rows);
            loop {
                let row = pg_sys::ffi::pg_guard_ffi_boundary(|| (self.inner)(self.limit.raw().cast()));
                if row.is_null() || u32::from((*row).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    return;
                }
                pg_sys::tuplestore_puttupleslot(self.rows, row);
            }
        }
    }

    /// A node has no field for it, so it is found as the argument of the callback that will close it. The executor lists
    /// the latest expression contexts first, and so ours.
    ///
    /// # Safety
    /// `node` has one.
    unsafe fn of(node: *mut PlanState) -> &'q Self {
        // SAFETY: the executor's contexts and their callbacks are alive, and only a collector is given to `close`.
        unsafe {
            pointers::<pg_sys::ExprContext>((*(*node).state).es_exprcontexts)
                .into_iter()
                .filter_map(|context| (*context).ecxt_callbacks.as_ref())
                .filter(|callback| callback.function.is_some_and(|function| std::ptr::fn_addr_eq(function, CLOSE)))
                .map(|callback| &*callback.arg.cast_mut_ptr::<Self>())
                .find(|collector| collector.limit.raw().cast() == node)
                .expect("the node has a collector")
        }
    }
}

static CLOSE: unsafe extern "C-unwind" fn(Datum) = close;

/// After an error it is not called, and the abort closes the store's file.
unsafe extern "C-unwind" fn close(collector: Datum) {
    // SAFETY: the argument is a collector, whose store is used no more.
    unsafe { guard(|| pg_sys::tuplestore_end((*collector.cast_mut_ptr::<Collector>()).rows)) }
}

unsafe extern "C-unwind" fn next_row(node: *mut PlanState) -> *mut TupleTableSlot {
    // SAFETY: only `attach` gives a node this function. No scan of ours runs backward, so neither does the Limit.
    unsafe {
        guard(|| {
            let own = Collector::of(node);
            if matches!(own.limit.lstate, LimitStateCond::LIMIT_INITIAL | LimitStateCond::LIMIT_RESCAN) {
                own.collect();
                (own.review)(own);
            }
            if pg_sys::tuplestore_gettupleslot(own.rows, true, false, own.stored) {
                pg_sys::ExecCopySlot(own.returned, own.stored)
            } else {
                std::ptr::null_mut()
            }
        })
    }
}
