//! The custom scan node: evaluates the query, the filter and the distance for a [`Stream`], and returns its rows.

use std::ffi::CStr;
use std::mem::ManuallyDrop;
use std::ptr::null_mut;

use dbin_core::codes::RowId;
use dbin_core::target::Target;
use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, CustomScanState, Datum, ExprState, Node, NodeTag, PlanState, ScanState, TupleTableSlot};

use super::plan::{Limit, Methods, NAME, Spec};
use super::retry;
use super::stream::{Demand, Effort, Stream};
use crate::pg::access::hides_rows;
use crate::pg::datum::{Value, from_server, to_server};
use crate::pg::guard::guard;
use crate::pg::heap::Fetcher;
use crate::pg::memory::{Scratch, within};
use crate::pg::nodes::{downcast, list_of, make, pointers};
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::toast::Detoaster;
use crate::pg::vector::VectorType;
use crate::settings;

static METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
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

#[repr(C)]
struct ScanNode {
    base: CustomScanState,
    /// Dropped with the query's memory context, after an error too.
    scan: *mut Scan,
}

/// Released by `end`, or by the abort that follows an error, and so never by a destructor.
struct Resources {
    index: Relation,
    fetcher: Fetcher,
    /// Holds the query's value for one pass.
    query_memory: Scratch,
}

struct Scan {
    spec: Spec,
    resources: ManuallyDrop<Resources>,
    distance: Distance,
    query: *mut ExprState,
    /// LIMIT and OFFSET; null where there is none.
    limits: [*mut ExprState; 2],
    stream: Option<Stream>,
    effort: Effort,
    passes: u64,
    /// Overrides a guess at the LIMIT.
    is_exact: bool,
}

/// One of our scans whose LIMIT stands farther up.
#[derive(Clone, Copy, PartialEq)]
pub struct GuessingScan(*mut PlanState);

impl GuessingScan {
    /// # Safety
    /// `node` has begun, and the result is used only until it ends and while it is not running.
    pub unsafe fn of(node: *mut PlanState) -> Option<Self> {
        // SAFETY: as the caller promises. Only our nodes have our methods.
        unsafe {
            let is_ours = downcast::<CustomScanState, _>(node, NodeTag::T_CustomScanState)?.methods == METHODS.get();
            (is_ours && matches!(scan_of(node).spec.limit, Limit::Distant(_))).then_some(Self(node))
        }
    }

    /// From its next pass on.
    pub fn set_exact(self, is_exact: bool) {
        // SAFETY: as promised to `of`.
        unsafe { scan_of(self.0).is_exact = is_exact };
    }

    pub fn has_lost_rows(self) -> bool {
        // SAFETY: as promised to `of`.
        unsafe { scan_of(self.0).stream.as_ref().is_some_and(Stream::has_lost_rows) }
    }
}

/// The ORDER BY expression, with its query evaluated and unpacked once.
struct Distance {
    key: *mut ExprState,
    function: pg_sys::FmgrInfo,
    query: Option<Datum>,
}

/// # Safety
/// `state` belongs to the plan that `context` does.
unsafe fn evaluate(state: *mut ExprState, context: *mut pg_sys::ExprContext) -> Option<Datum> {
    let mut null = state.is_null();
    // SAFETY: as the caller promises.
    let datum = (!null).then(|| unsafe { pg_sys::ExecEvalExprSwitchContext(state, context, &mut null) });
    datum.filter(|_| !null)
}

impl Distance {
    /// # Safety
    /// `context` holds a row of the table as its scan tuple.
    unsafe fn of_scan_row(&mut self, context: *mut pg_sys::ExprContext, detoaster: &mut Detoaster) -> Option<f64> {
        // SAFETY: the operator is symmetric, takes two values of the key's type and returns a float8.
        unsafe {
            let (query, key) = (self.query?, detoaster.flatten(evaluate(self.key, context)?));
            let call = || pg_sys::FunctionCall2Coll(&mut self.function, pg_sys::InvalidOid, key, query);
            Some(f64::from_bits(within((*context).ecxt_per_tuple_memory, call).value() as u64))
        }
    }
}

pub unsafe extern "C-unwind" fn create(_plan: *mut pg_sys::CustomScan) -> *mut Node {
    // SAFETY: the struct begins with a node, and zeros are valid for it.
    unsafe {
        guard(|| {
            let node: &mut ScanNode = make(NodeTag::T_CustomScanState);
            node.base.methods = METHODS.get();
            (&raw mut *node).cast()
        })
    }
}

/// # Safety
/// `node` is one of ours that has begun, and no other reference to its scan is in use.
unsafe fn scan_of<'a, T>(node: *mut T) -> &'a mut Scan {
    // SAFETY: as the caller promises.
    unsafe { &mut *(*node.cast::<ScanNode>()).scan }
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, executor: *mut pg_sys::EState, _flags: i32) {
    // SAFETY: ExecInitCustomScan has opened the table and made the node's expression context.
    unsafe {
        guard(|| {
            let state = node.cast::<PlanState>();
            let (plan, table) = ((*state).plan, Relation::borrow((*node).ss.ss_currentRelation));
            let spec = Spec::of(plan.cast());
            // The filter and the projection were compiled for a virtual slot. Rows come in the table's own kind.
            let descriptor = (*table.raw()).rd_att;
            pg_sys::ExecInitScanTupleSlot(
                executor,
                &raw mut (*node).ss,
                descriptor,
                pg_sys::table_slot_callbacks(table.raw()),
            );
            (*state).qual = pg_sys::ExecInitQual((*plan).qual, state);
            let (targets, context) =
                (reusing_distance((*plan).targetlist, spec.distance.cast()), (*state).ps_ExprContext);
            (*state).ps_ProjInfo =
                pg_sys::ExecBuildProjectionInfo(targets, context, (*state).ps_ResultTupleSlot, state, descriptor);

            let compile = |expression: *mut Node| pg_sys::ExecInitExpr(expression.cast(), state);
            let mut distance = Distance { key: compile(spec.key), function: pg_sys::FmgrInfo::default(), query: None };
            // Compiling the whole expression checks that the user may execute the operator.
            compile(spec.distance.cast());
            pg_sys::fmgr_info((*spec.distance).opfuncid, &mut distance.function);
            distance.function.fn_expr = spec.distance.cast();
            let limits = if let Limit::Own { count, offset, .. } = spec.limit {
                [count, offset].map(compile)
            } else {
                [null_mut(); 2]
            };
            let fetcher = Fetcher::new(&table, Snapshot::of_executor((*executor).es_snapshot));
            let resources = ManuallyDrop::new(Resources {
                index: Relation::open(spec.index, Lock::Read),
                fetcher,
                query_memory: Scratch::new(),
            });
            let scan = Scan {
                query: compile(spec.query),
                spec,
                resources,
                distance,
                limits,
                stream: None,
                effort: Effort::default(),
                passes: 0,
                is_exact: false,
            };
            if matches!(scan.spec.limit, Limit::Distant(_)) {
                retry::note_guess();
            }
            (*node.cast::<ScanNode>()).scan =
                PgMemoryContexts::For((*executor).es_query_cxt).leak_and_drop_on_delete(scan);
        })
    }
}

/// The target list, with the distance read from the expression context's CASE value and not computed again, which
/// for a vector stored out of line would double the visits to the table.
///
/// # Safety
/// `targets` is a target list and `distance` an expression.
unsafe fn reusing_distance(targets: *mut pg_sys::List, distance: *mut Node) -> *mut pg_sys::List {
    // SAFETY: as the caller promises. Only whole entries are replaced, so no CASE surrounds the new node.
    list_of(unsafe { pointers::<pg_sys::TargetEntry>(targets) }.into_iter().map(|target| unsafe {
        if !pg_sys::equal((*target).expr.cast(), distance.cast()) {
            return target;
        }
        let (copy, known) =
            (pg_sys::flatCopyTargetEntry(target), make::<pg_sys::CaseTestExpr>(NodeTag::T_CaseTestExpr));
        (known.typeId, known.typeMod) = (pg_sys::FLOAT8OID, -1);
        (*copy).expr = (&raw mut *known).cast();
        copy
    }))
}

impl Scan {
    /// Evaluates the query and the LIMIT, which may differ from one pass to the next.
    ///
    /// # Safety
    /// `state` is this scan's node.
    unsafe fn start(&mut self, state: *mut PlanState) -> Stream {
        // SAFETY: the query has a varlena type that `VectorType` knows, and LIMIT and OFFSET are bigints.
        unsafe {
            let (context, kind) = ((*state).ps_ExprContext, pg_sys::exprType(self.spec.query));
            let unpack = |query: Datum| {
                self.resources.query_memory.run(|| Datum::from(pg_sys::pg_detoast_datum_copy(query.cast_mut_ptr())))
            };
            self.distance.query = evaluate(self.query, context).map(unpack);
            let query = self.distance.query.map(|query| {
                let mut values = Vec::new();
                let read = || {
                    VectorType::of(kind)
                        .expect("the planner checked the type")
                        .read(Value::new(query, kind), &mut values)
                };
                within((*context).ecxt_per_tuple_memory, read).unwrap_or_else(|flaw| flaw.raise("the query"));
                values
            });
            let [count, offset] =
                self.limits.map(|limit| evaluate(limit, context).map(|rows| (rows.value() as i64).max(0) as usize));
            let demand = match (self.spec.limit, count) {
                (Limit::Own { peeks, .. }, Some(count)) => {
                    Demand::Known(count.saturating_add(offset.unwrap_or(0) + usize::from(peeks)))
                }
                (Limit::Distant(rows), _) if !self.is_exact => Demand::Guessed(rows as usize),
                _ => Demand::All,
            };
            self.passes += 1;
            let snapshot = Snapshot::of_executor((*(*state).state).es_snapshot);
            self.resources.index.note_scan(snapshot);
            Stream::new(
                query,
                demand,
                settings::target().split(f64::from(self.spec.scans).recip()),
                self.spec.filtered,
                snapshot,
            )
        }
    }
}

/// # Safety
/// `context` is the node's.
unsafe fn remember(context: *mut pg_sys::ExprContext, distance: Option<f64>) {
    let datum = Datum::from(distance.unwrap_or(0.0).to_bits());
    // SAFETY: as the caller promises.
    unsafe { ((*context).caseValue_datum, (*context).caseValue_isNull) = (datum, distance.is_none()) };
}

unsafe extern "C-unwind" fn next_row(node: *mut ScanState) -> *mut TupleTableSlot {
    // SAFETY: ExecScan passes our node. The filter is applied before the operator, as row-level security requires.
    unsafe {
        guard(|| {
            let (state, scan) = (node.cast::<PlanState>(), scan_of(node));
            let context = (*state).ps_ExprContext;
            if scan.stream.is_none() {
                scan.stream = Some(scan.start(state));
            }
            let Scan { resources, distance, stream, effort, .. } = scan;
            let Resources { index, fetcher, .. } = &mut **resources;
            let (index, mut detoaster) = (&*index, Detoaster::new());
            let mut measure = |row: RowId| {
                let found = fetcher.fetch(row);
                index.note_entry(found.is_some());
                (*context).ecxt_scantuple = found?.slot();
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
                if (*state).qual.is_null() || pg_sys::ExecQual((*state).qual, context) {
                    return Some(distance.of_scan_row(context, &mut detoaster));
                }
                (*state).instrument.as_mut().into_iter().for_each(|counts| counts.nfiltered1 += 1.0);
                None
            };
            let Some((row, distance)) = stream.as_mut().and_then(|stream| stream.next(index, &mut measure, effort))
            else {
                return pg_sys::ExecClearTuple((*node).ss_ScanTupleSlot);
            };
            remember(context, distance);
            // WHERE CURRENT OF finds the row in the node's own slot.
            fetcher.fetch_into(row, (*node).ss_ScanTupleSlot).expect("the snapshot saw this row a moment ago").slot()
        })
    }
}

/// FOR UPDATE found a newer version of a row, whose distance may differ.
unsafe extern "C-unwind" fn recheck(node: *mut ScanState, slot: *mut TupleTableSlot) -> bool {
    // SAFETY: ExecScan passes our node and a row of its table.
    unsafe {
        guard(|| {
            let (scan, context) = (scan_of(node), (*node).ps.ps_ExprContext);
            scan.start(node.cast());
            (*context).ecxt_scantuple = slot;
            remember(context, scan.distance.of_scan_row(context, &mut Detoaster::new()));
        })
    };
    true
}

unsafe extern "C-unwind" fn execute(node: *mut CustomScanState) -> *mut TupleTableSlot {
    // SAFETY: the node has begun.
    unsafe { guard(|| pg_sys::ExecScan(node.cast(), Some(next_row), Some(recheck))) }
}

unsafe extern "C-unwind" fn rescan(node: *mut CustomScanState) {
    // SAFETY: the node has begun.
    unsafe {
        guard(|| {
            scan_of(node).stream = None;
            pg_sys::ExecScanReScan(node.cast());
        })
    }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the executor ends a node once, and uses it no more.
    unsafe {
        guard(|| {
            ManuallyDrop::drop(&mut scan_of(node).resources);
        })
    }
}

/// A partition's rows are hidden by the policies of the table that the query names.
///
/// # Safety
/// `node` has begun.
unsafe fn is_under_policy(node: *mut CustomScanState) -> bool {
    // SAFETY: as the caller promises. The query has locked the tables that it names.
    unsafe {
        let entries = pointers::<pg_sys::RangeTblEntry>((*(*node).ss.ps.state).es_range_table).into_iter();
        let mut parents = entries.filter(|entry| (**entry).rtekind == pg_sys::RTEKind::RTE_RELATION && (**entry).inh);
        hides_rows(&Relation::borrow((*node).ss.ss_currentRelation), true)
            || parents.any(|parent| hides_rows(&Relation::open((*parent).relid, Lock::Read), true))
    }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    ancestors: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the node has begun and not ended, and the labels are C strings.
    unsafe {
        guard(|| {
            let scan = scan_of(node);
            let text = |label: &CStr, value: &str| {
                pg_sys::ExplainPropertyText(label.as_ptr(), to_server(value).as_ptr(), output)
            };
            let number = |label: &CStr, value: f64, digits| {
                pg_sys::ExplainPropertyFloat(label.as_ptr(), std::ptr::null(), value, digits, output)
            };
            let names = pg_sys::set_deparse_context_plan((*output).deparse_cxt, (*node).ss.ps.plan, ancestors);
            text(c"Index Name", &scan.resources.index.name());
            text(
                c"Order By",
                &from_server(pg_sys::deparse_expression(scan.spec.distance.cast(), names, (*output).verbose, false)),
            );
            let target = if scan.is_exact || matches!(scan.spec.limit, Limit::None) {
                Target::EXACT
            } else {
                settings::target()
            };
            text(c"Target", &format!("{} {}", if target.is_recall() { "recall" } else { "tolerance" }, target.value()));
            if (*output).analyze && scan.passes > 0 {
                // Like a node's row count, these are means over its loops.
                let (effort, passes) = (scan.effort, scan.passes as f64);
                // The counts would tell of rows that a policy hides.
                if !is_under_policy(node) {
                    number(c"Searches", effort.searches as f64 / passes, 0);
                    number(c"Clusters Scanned", effort.clusters as f64 / passes, 0);
                    number(c"Rows Scanned", effort.rows as f64 / passes, 0);
                }
                number(c"Confidence", (1.0 - effort.doubt / passes).max(0.0), 4);
            }
        })
    }
}
