//! A plan below a custom scan. It is begun only when it is first needed, and EXPLAIN shows it only from then on.

use pgrx::pg_sys::{self, CustomScanState, Plan};

use super::executor::PlanNode;
use super::heap::Row;
use super::nodes::Node;
use super::streaming::without_bitmaps;

pub struct Child<'q> {
    parent: Node<'q, CustomScanState>,
    plan: Node<'q, Plan>,
    /// The parent's flags for `ExecInitNode`.
    flags: i32,
    state: Option<PlanNode<'q>>,
}

impl<'q> Child<'q> {
    /// Those of the path, in order.
    pub fn all_of(parent: Node<'q, CustomScanState>, flags: i32) -> impl Iterator<Item = Self> {
        let flags = flags & !(pg_sys::EXEC_FLAG_REWIND as i32);
        parent.plan().children().into_iter().map(move |plan| Self { parent, plan, flags, state: None })
    }

    /// The input of its topmost node with this tag, to be run apart from it and only in part. Nodes that workers would share
    /// then run alone.
    pub fn below(&self, tag: pg_sys::NodeTag) -> Option<Self> {
        let mut line = std::iter::successors(Some(self.plan), |plan| plan.outer_child());
        Some(Self { plan: without_bitmaps(line.find(|plan| plan.type_ == tag)?.outer_child()?), state: None, ..*self })
    }

    pub fn begin(&mut self) -> PlanNode<'q> {
        let (Self { parent, plan, flags, .. }, executor) = (&*self, self.parent.executor());
        // SAFETY: a plan of this query, begun in its memory. The list is there for the node to fill.
        let begin = || unsafe {
            let state = pg_sys::ExecInitNode(plan.raw(), executor.raw(), *flags);
            (*parent.raw()).custom_ps = pg_sys::lappend(parent.custom_ps, state.cast());
            Node::new(state)
        };
        let state = self.state.unwrap_or_else(|| executor.memory().enter(begin));
        *self.state.insert(state)
    }

    /// Starts a pass. If it has a sort, no more than `bound` rows will come.
    pub fn start(&mut self, bound: Option<usize>) -> PlanNode<'q> {
        let (has_run, state) = (self.state.is_some(), self.begin());
        // SAFETY: the node has begun, and a node is run in its query's memory.
        self.parent.executor().memory().enter(|| unsafe {
            pg_sys::ExecSetTupleBound(bound.and_then(|rows| rows.try_into().ok()).unwrap_or(-1), state.raw());
            if has_run {
                pg_sys::ExecReScan(state.raw());
            }
        });
        state
    }

    /// For a plan that returns rows, and has been started.
    pub fn next(&mut self) -> Option<Row<'_>> {
        let state = self.state.expect("it has been started");
        // SAFETY: the slot is not filled again while this value is borrowed.
        self.parent.executor().memory().enter(|| unsafe {
            let slot = pg_sys::ExecProcNode(state.raw());
            (!slot.is_null() && u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0).then(|| Row::new(slot))
        })
    }

    /// To be called on each rescan of the parent, which PostgreSQL does not pass on.
    pub fn note_rescan(&self) {
        if let Some(state) = self.state.filter(|_| !self.parent.ss.ps.chgParam.is_null()) {
            // SAFETY: both nodes have begun.
            self.parent
                .executor()
                .memory()
                .enter(|| unsafe { pg_sys::UpdateChangedParamSet(state.raw(), self.parent.ss.ps.chgParam) });
        }
    }

    pub fn end(&mut self) {
        if let Some(state) = self.state.take() {
            // SAFETY: the node has begun, and is not run again.
            unsafe { pg_sys::ExecEndNode(state.raw()) }
        }
    }
}
