//! Keeps a result from coming short for want of a row that a search missed.
//!
//! A [stream](super::stream) passes over a row that it finds too late. If a join or a window then takes the stream to its
//! end, that row may be the one which the LIMIT above lacks. So such a LIMIT collects its rows before it returns any, and in
//! that case runs again with exact searches. Where the nodes between cannot be run twice, the searches are exact at once.

use pgrx::pg_sys::{self, NodeTag};

use super::executor::{IfOurs, Scan, link_partitions};
use crate::pg::executor::PlanNode;
use crate::pg::limit_node::Collector;

type ScanRef<'q> = &'q Scan<'q>;

/// The most that the nodes between a Limit and a scan do to its rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Between {
    Nothing,
    /// WHERE CURRENT OF can still see through them to the scan's row, so they must not be run ahead.
    Filter,
    /// A join, a window or a grouping.
    Combination,
}

/// For each query, once its nodes have begun and before they run.
pub fn prepare<'q>(top: PlanNode<'q>, if_ours: IfOurs<'q>) {
    let if_guessing = |node| if_ours(node).filter(|scan| scan.guesses_limit());
    let mut uncovered = Vec::new();
    top.walk(&mut |node| match node.type_ {
        NodeTag::T_MergeAppendState => link_partitions(node, if_ours),
        _ => uncovered.extend(if_guessing(node)),
    });
    if uncovered.is_empty() {
        return;
    }
    let mut limits = Vec::new();
    top.walk(&mut |node| {
        if let Some(limit) = node.downcast::<pg_sys::LimitState>().filter(|limit| !limits.contains(&(node, *limit))) {
            limits.push((node, limit));
        }
    });
    for (node, limit) in limits {
        let mut combined = Vec::new();
        descend(node.outer_child(), Between::Nothing, &mut |node, between| {
            let Some(scan) = if_guessing(node).filter(|_| between != Between::Filter) else { return };
            uncovered.retain(|other| !std::ptr::eq(*other, scan));
            combined.extend((between == Between::Combination).then_some(scan));
        });
        if !combined.is_empty() {
            Collector::attach(limit, move |collector| run_again_if_short(collector, &combined));
        }
    }
    uncovered
        .into_iter()
        .for_each(|scan| scan.set_exact(Some("the plan could not be run again if its rows came short")));
}

fn run_again_if_short(collector: &Collector, scans: &[ScanRef]) {
    const REASON: &str = "the rows came short, and the plan was run again";
    if scans.iter().any(|scan| scan.has_lost_rows()) {
        scans.iter().for_each(|scan| scan.set_exact(Some(REASON)));
        collector.run_again();
        for scan in scans {
            scan.set_exact(None);
            scan.note_exact_pass(REASON);
        }
    }
}

/// Visits the custom scans from these `nodes` down whose rows are neither kept nor locked on the way.
fn descend<'q>(
    nodes: impl IntoIterator<Item = PlanNode<'q>>,
    above: Between,
    visit: &mut dyn FnMut(PlanNode<'q>, Between),
) {
    use NodeTag::*;
    for node in nodes {
        let outer = || Vec::from_iter(node.outer_child());
        let is_sorted = || {
            node.downcast::<pg_sys::AggState>().is_some_and(|own| own.aggstrategy == pg_sys::AggStrategy::AGG_SORTED)
        };
        let passing = if node.qual.is_null() { Between::Nothing } else { Between::Filter };
        let (between, children) = match node.type_ {
            T_CustomScanState => {
                visit(node, above);
                continue;
            }
            T_ResultState => (passing, outer()),
            T_IncrementalSortState => (Between::Nothing, outer()),
            T_SubqueryScanState => {
                (passing, Vec::from_iter(node.downcast::<pg_sys::SubqueryScanState>().map(|own| own.child())))
            }
            T_AppendState | T_MergeAppendState => (Between::Nothing, node.members()),
            T_NestLoopState | T_HashJoinState | T_WindowAggState | T_UniqueState | T_GroupState | T_ProjectSetState => {
                (Between::Combination, outer())
            }
            T_AggState if is_sorted() => (Between::Combination, outer()),
            _ => continue,
        };
        descend(children, between.max(above), visit);
    }
}
