//! A custom scan's node in the executor: its expressions, its filter and its result row.

use std::ffi::c_void;
use std::ptr::null_mut;

use dbin_core::format::code::Tid;
use pgrx::pg_sys::{self, CustomScanState, Datum, ExprContext, Oid, OpExpr, PlanState, RangeTblEntry};

use super::datum::Value;
use super::guard::guard;
use super::heap::{Fetcher, Row};
use super::memory::Memory;
use super::nodes::{Expr, Node, links, list_of, make, pointers};
use super::relation::Relation;
use super::snapshot::Snapshot;
use super::tid;
use super::toast::OwnedVector;
use super::vector::{VectorError, VectorType};

/// A node of a query that has begun.
pub type PlanNode<'q> = Node<'q, PlanState>;

links! { 'q;
    PlanState {
        pub outer_child: lefttree -> Option<PlanNode<'q>>,
        pub plan: plan -> Node<'q, pg_sys::Plan>,
        pub(super) executor: state -> Node<'q, pg_sys::EState>,
    }
    SubqueryScanState { pub child: subplan -> PlanNode<'q>, }
    EState { range_table: es_range_table -> Vec<Node<'q, RangeTblEntry>>, }
    CustomScanState {
        pub(super) plan: ss.ps.plan -> Node<'q, pg_sys::CustomScan>,
        pub(super) executor: ss.ps.state -> Node<'q, pg_sys::EState>,
    }
    CustomScan {
        expressions: custom_exprs -> Vec<Expr<'q>>,
        pub(super) numbers: custom_private -> Vec<Node<'q, pg_sys::Integer>>,
        pub(super) children: custom_plans -> Vec<Node<'q, pg_sys::Plan>>,
    }
}

impl<'q> Node<'q, pg_sys::EState> {
    pub(super) fn memory(self) -> Memory<'q> {
        // SAFETY: all of a query's nodes lie in this context.
        unsafe { Memory::new(self.es_query_cxt) }
    }
}

type Visitor<'v, 'q> = &'v mut dyn FnMut(PlanNode<'q>);

impl<'q> PlanNode<'q> {
    /// Those of an Append or a MergeAppend.
    pub fn members(self) -> Vec<Self> {
        let append = self.downcast::<pg_sys::AppendState>().map(|node| (node.appendplans, node.as_nplans));
        let merge = self.downcast::<pg_sys::MergeAppendState>().map(|node| (node.mergeplans, node.ms_nplans));
        let Some((first, count)) = append.or(merge) else { return Vec::new() };
        // SAFETY: the array has so many nodes.
        (0..count as usize).map(|i| unsafe { Node::new(*first.add(i)) }).collect()
    }

    /// Those of a MergeAppend's members that pruning has left for its present pass, which has begun.
    pub fn members_in_pass(self) -> Vec<Self> {
        let valid = self.downcast::<pg_sys::MergeAppendState>().expect("a MergeAppend").ms_valid_subplans;
        // SAFETY: null or a live set.
        let is_valid = |(number, _): &(i32, Self)| unsafe { pg_sys::bms_is_member(*number, valid) };
        (0..).zip(self.members()).filter(is_valid).map(|(_, member)| member).collect()
    }

    /// Makes the rescan that a change of its parameters has left for its next row.
    pub fn catch_up(self) {
        if !self.chgParam.is_null() {
            // SAFETY: the node has begun.
            unsafe { pg_sys::ExecReScan(self.raw()) }
        }
    }

    /// For EXPLAIN ANALYZE: the row that this node is about to return is the `other`'s.
    pub fn credit_row_to(self, other: Self) {
        // SAFETY: each is null, or its node's counts.
        if let (Some(own), Some(others)) = unsafe { (self.instrument.as_mut(), other.instrument.as_mut()) } {
            (own.tuplecount, others.tuplecount) = (own.tuplecount - 1.0, others.tuplecount + 1.0);
        }
    }

    /// Visits this node and all below it. A subplan can be reached twice.
    pub fn walk(self, mut visit: Visitor<'_, 'q>) {
        // SAFETY: a node and a visitor.
        unsafe { walk_unguarded(self.raw(), (&raw mut visit).cast()) };
    }
}

/// # Safety
/// `node` is null or has begun, and `visit` points to a [`Visitor`].
unsafe fn walk_unguarded(node: *mut PlanState, visit: *mut c_void) -> bool {
    unsafe extern "C-unwind" fn callback(node: *mut PlanState, visit: *mut c_void) -> bool {
        // SAFETY: PostgreSQL passes each child, with the visitor.
        unsafe { guard(|| walk_unguarded(node, visit)) }
    }
    // SAFETY: as the caller promises.
    !node.is_null()
        && unsafe {
            (*visit.cast::<Visitor>())(Node::new(node));
            pg_sys::planstate_tree_walker(node, Some(callback), visit)
        }
}

/// An expression that is ready to run.
pub struct Compiled<'q> {
    state: Node<'q, pg_sys::ExprState>,
    type_oid: Oid,
    needs_row: bool,
}

/// A custom scan of one table, which has begun.
pub struct ScanNode<'q>(Node<'q, CustomScanState>, Filter);

/// Null if there is none.
type Filter = *mut pg_sys::ExprState;

impl<'q> ScanNode<'q> {
    /// # Safety
    /// `raw` is such a node, which lives for `'q`, and there is no other wrapper for it.
    pub unsafe fn new(raw: *mut CustomScanState) -> Self {
        // SAFETY: as the caller promises.
        Self(unsafe { Node::new(raw) }, null_mut())
    }

    pub fn custom(&self) -> Node<'q, CustomScanState> {
        self.0
    }

    pub fn plan_node(&self) -> PlanNode<'q> {
        // SAFETY: it begins with a plain node.
        unsafe { Node::new(self.state()) }
    }

    fn state(&self) -> *mut PlanState {
        self.0.raw().cast()
    }

    fn context(&self) -> *mut ExprContext {
        self.0.ss.ps.ps_ExprContext
    }

    /// Those of [the path](super::planner::CustomPath).
    pub fn expressions_and_numbers(&self) -> (Vec<Expr<'q>>, Vec<i32>) {
        (self.0.plan().expressions(), self.0.plan().numbers().iter().map(|number| number.ival).collect())
    }

    pub fn table(&self) -> Relation {
        // SAFETY: the executor has opened and locked it.
        unsafe { Relation::borrow(self.0.ss.ss_currentRelation) }
    }

    /// The query's tables that stand for their partitions or children too.
    pub fn parent_tables(&self) -> impl Iterator<Item = Oid> {
        let entries = self.0.executor().range_table().into_iter();
        entries.filter(|entry| entry.rtekind == pg_sys::RTEKind::RTE_RELATION && entry.inh).map(|entry| entry.relid)
    }

    pub fn snapshot(&self) -> Snapshot<'q> {
        // SAFETY: the executor has locked its tables, and keeps its snapshot registered until it ends.
        unsafe { Snapshot::new(self.0.executor().es_snapshot) }
    }

    /// Compiles the filter and the projection again, for rows in the table's own kind of slot and not in a virtual one.
    /// The filter is the `conditions` and then the plan's, and is applied only by [`Evaluator::passes_filter`].
    ///
    /// Where the projection has `known`, a `float8`, it will take the value given to [`Self::set_known`]. To compute a distance
    /// again would double the visits to a vector that is stored out of line.
    pub fn prepare(&mut self, conditions: &[Expr<'q>], known: Option<Expr<'q>>) {
        assert!(known.is_none_or(|known| known.type_oid() == pg_sys::FLOAT8OID));
        let (state, table, plan) = (self.state(), self.table(), self.0.plan());
        // SAFETY: the steps of ExecInitSeqScan. Only whole targets are replaced, so no CASE surrounds the new node.
        unsafe {
            let (descriptor, slot_kind) = (table.descriptor().raw(), pg_sys::table_slot_callbacks(table.raw()));
            pg_sys::ExecInitScanTupleSlot((*state).state, state.cast(), descriptor, slot_kind);
            let clauses = conditions.iter().map(|clause| clause.raw()).chain(pointers(plan.scan.plan.qual));
            ((*state).qual, self.1) = (null_mut(), pg_sys::ExecInitQual(list_of(clauses), state));
            let targets = pointers::<pg_sys::TargetEntry>(plan.scan.plan.targetlist).into_iter().map(|target| {
                if !known.is_some_and(|known| known.equals(Node::new((*target).expr.cast()))) {
                    return target;
                }
                let (copy, placeholder) = (pg_sys::flatCopyTargetEntry(target), make::<pg_sys::CaseTestExpr>());
                ((*placeholder).typeId, (*placeholder).typeMod) = (pg_sys::FLOAT8OID, -1);
                (*copy).expr = placeholder.cast();
                copy
            });
            let (targets, result) = (list_of(targets), (*state).ps_ResultTupleSlot);
            (*state).ps_ProjInfo = pg_sys::ExecBuildProjectionInfo(targets, self.context(), result, state, descriptor);
        }
    }

    pub fn set_known(&mut self, value: Option<f64>) {
        let (context, datum) = (self.context(), Datum::from(value.unwrap_or(0.0).to_bits()));
        // SAFETY: the node's own context.
        unsafe { ((*context).caseValue_datum, (*context).caseValue_isNull) = (datum, value.is_none()) };
    }

    /// This also checks that the user may execute its functions.
    pub fn compile(&self, expression: Expr<'q>) -> Compiled<'q> {
        // SAFETY: an expression of this query, compiled in its memory.
        self.0.executor().memory().enter(|| unsafe {
            Compiled {
                state: Node::new(pg_sys::ExecInitExpr(expression.raw().cast(), self.state())),
                type_oid: expression.type_oid(),
                needs_row: pg_sys::contain_var_clause(expression.raw()),
            }
        })
    }

    /// For what does not depend on the row.
    pub fn without_row(&mut self) -> Evaluator<'_> {
        self.evaluator(false)
    }

    /// Frees what was computed for the last row.
    pub fn with_row<'a>(&'a mut self, row: Row<'a>) -> Evaluator<'a> {
        // SAFETY: no value from the last evaluator outlives its borrow, and the row is of the kind that the expressions are for.
        unsafe {
            assert_eq!(row.type_oid(), (*(*self.0.ss.ss_currentRelation).rd_att).tdtypeid);
            pg_sys::MemoryContextReset((*self.context()).ecxt_per_tuple_memory);
            (*self.context()).ecxt_scantuple = row.slot();
        }
        self.evaluator(true)
    }

    fn evaluator(&mut self, has_row: bool) -> Evaluator<'_> {
        // SAFETY: the node's own context, which is not reset while the node is borrowed.
        let memory = unsafe { Memory::new((*self.context()).ecxt_per_tuple_memory) };
        Evaluator { node: self.state(), filter: self.1, context: self.context(), memory, has_row }
    }

    /// Puts a row in the node's own slot, where WHERE CURRENT OF looks for it. Returns the TID of its version, if one is visible.
    pub fn fetch_result(&mut self, fetcher: &mut Fetcher, address: Address) -> Option<Tid> {
        let (table, slot) = (self.0.ss.ss_currentRelation, self.0.ss.ss_ScanTupleSlot);
        assert!(fetcher.table().raw() == table);
        // SAFETY: `prepare` made the slot for this table, and the heap refuses any other kind.
        unsafe {
            let is_found = match address {
                Address::Indexed(tid) => fetcher.fetch_into(tid, slot),
                Address::Version(tid) => pg_sys::table_tuple_fetch_row_version(
                    table,
                    &mut tid::to_pointer(tid),
                    fetcher.snapshot().raw(),
                    slot,
                ),
            };
            is_found.then(|| Row::new(slot).tid())
        }
    }

    /// For the row that was last [fetched](Self::fetch_result).
    pub fn with_result(&mut self) -> Evaluator<'_> {
        let slot = self.0.ss.ss_ScanTupleSlot;
        // SAFETY: the node's own slot, which only a borrower of the node fills.
        unsafe {
            assert!(u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0);
            self.with_row(Row::new(slot))
        }
    }
}

/// Where a row is.
#[derive(Clone, Copy)]
pub enum Address {
    /// As an index has it: at the first of the versions that share its entry.
    Indexed(Tid),
    Version(Tid),
}

/// Runs a scan's expressions. What they compute lasts for `'a`.
pub struct Evaluator<'a> {
    node: *mut PlanState,
    filter: Filter,
    context: *mut ExprContext,
    memory: Memory<'a>,
    has_row: bool,
}

impl<'a> Evaluator<'a> {
    pub fn evaluate(&self, expression: &Compiled) -> Option<Value<'a>> {
        assert!(self.has_row || !expression.needs_row);
        let mut null = false;
        // SAFETY: the context has what the expression reads. Its value lies in the row, a parameter or the row's memory.
        unsafe {
            let datum = pg_sys::ExecEvalExprSwitchContext(expression.state.raw(), self.context, &mut null);
            (!null).then(|| Value::new(datum, expression.type_oid))
        }
    }

    /// What PostgreSQL allocates for `work` is freed with the row's values.
    pub fn in_memory<R: Send>(&self, work: impl FnOnce() -> R) -> R {
        self.memory.enter(work)
    }

    /// A vector that outlives the row, with its values if they are sound.
    pub fn vector(
        &self,
        expression: &Compiled,
        vector_type: VectorType,
    ) -> Option<(OwnedVector, Result<Vec<f64>, VectorError>)> {
        let value = self.evaluate(expression)?;
        self.memory.enter(|| {
            let (vector, mut values) = (OwnedVector::new(value, vector_type), Vec::new());
            let read = vector_type.read(vector.value(), &mut values);
            Some((vector, read.map(|()| values)))
        })
    }

    /// A row that fails is counted for EXPLAIN.
    pub fn passes_filter(&self) -> bool {
        assert!(self.has_row);
        // SAFETY: the node's own filter and counts.
        unsafe {
            let passes = self.filter.is_null() || pg_sys::ExecQual(self.filter, self.context);
            if !passes && let Some(counts) = (*self.node).instrument.as_mut() {
                counts.nfiltered1 += 1.0;
            }
            passes
        }
    }

    pub fn apply(&self, operator: &mut Operator, left: Value, right: Value) -> f64 {
        assert!(left.is(operator.input) && right.is(operator.input));
        // SAFETY: the function takes two such values, and returns a float8.
        let call =
            || unsafe { pg_sys::FunctionCall2Coll(&mut operator.function, Oid::INVALID, left.datum(), right.datum()) };
        f64::from_bits(self.memory.enter(call).value() as u64)
    }
}

/// An operator that takes two values of one type and returns a `float8`, to be applied to values that are at hand.
pub struct Operator<'q> {
    function: pg_sys::FmgrInfo,
    input: Oid,
    _call: Node<'q, OpExpr>,
}

impl<'q> Operator<'q> {
    pub fn new(node: &ScanNode<'q>, call: Node<'q, OpExpr>) -> Self {
        let [left, right] = call.arguments()[..] else { unreachable!("a distance has two arguments") };
        assert!(call.opresulttype == pg_sys::FLOAT8OID && left.type_oid() == right.type_oid());
        // Compiling it checks that the user may execute it.
        node.compile(call.untyped());
        let mut function = pg_sys::FmgrInfo::default();
        // SAFETY: fills in the struct, which keeps what it needs in the query's memory.
        node.0.executor().memory().enter(|| unsafe { pg_sys::fmgr_info(call.opfuncid, &mut function) });
        function.fn_expr = call.raw().cast();
        Self { function, input: left.type_oid(), _call: call }
    }
}
