//! Keeps a result from coming short for want of a row that a search missed.
//!
//! A [stream](super::stream) passes over a row that it finds too late. If a join or a window then takes the stream to its
//! end, that row may be the one which the LIMIT above lacks. So such a LIMIT collects its rows before it returns any, and in
//! that case runs again: with the join's [other plan](super::fallback), or with exact searches.
//! Where the nodes between cannot be run twice, the searches are exact at once.

use pgrx::pg_sys::{self, NodeTag};

use super::executor::{IfOurs, Scan, link_partitions};
use super::fallback::Fallback;
use crate::pg::executor::PlanNode;
use crate::pg::limit_node::Collector;

/// The most that the nodes between a Limit and a scan do to its rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Between {
    Nothing,
    /// WHERE CURRENT OF can still see through them to the scan's row, so they must not be run ahead.
    Filter,
    /// A join, a window or a grouping.
    Combination,
}

/// Gives the fallback of one of our nodes.
pub type IfFallback<'q> = fn(PlanNode<'q>) -> Option<&'q Fallback<'q>>;

/// For each query, once its nodes have begun and before they run.
pub fn prepare<'q>(top: PlanNode<'q>, if_ours: IfOurs<'q>, if_fallback: IfFallback<'q>) {
    let if_guessing = |node| if_ours(node).filter(|scan| scan.guesses_limit());
    let mut is_guessing = false;
    top.walk(&mut |node| match node.type_ {
        NodeTag::T_MergeAppendState => link_partitions(node, if_ours),
        _ => {
            is_guessing |= if_guessing(node).is_some();
            let Some(fallback) = if_fallback(node) else { return };
            descend([node], Between::Nothing, if_fallback, &mut |node, _| {
                if_guessing(node).inspect(|scan| scan.feeds(fallback));
            });
        }
    });
    if !is_guessing {
        return;
    }
    let mut limits = Vec::new();
    top.walk(&mut |node| {
        if let Some(limit) = node.downcast::<pg_sys::LimitState>().filter(|limit| !limits.contains(&(node, *limit))) {
            limits.push((node, limit));
        }
    });
    for (node, limit) in limits {
        node.outer_child().and_then(if_fallback).inspect(|fallback| fallback.stands_under(limit));
        let mut combined = Vec::new();
        descend(node.outer_child(), Between::Nothing, if_fallback, &mut |node, between| {
            let Some(scan) = if_guessing(node).filter(|_| between != Between::Filter) else { return };
            scan.set_exact(None);
            if between == Between::Combination {
                scan.fallback().inspect(|fallback| fallback.allow_second_run());
                combined.push((scan, scan.fallback()));
            }
        });
        if !combined.is_empty() {
            Collector::attach(limit, move |collector| run_again_if_short(collector, &combined));
        }
    }
}

fn run_again_if_short(collector: &Collector, scans: &[(&Scan, Option<&Fallback>)]) {
    const REASON: &str = "the rows came short, and the plan was run again";
    if !scans.iter().any(|(scan, fallback)| scan.has_lost_rows() || fallback.is_some_and(Fallback::has_given_up)) {
        return;
    }
    // The second run is final, so none of its searches may be given up or lose a row.
    for (scan, fallback) in scans {
        fallback.map_or_else(|| scan.set_exact(Some(REASON)), Fallback::give_up);
    }
    collector.run_again();
    for (scan, _) in scans.iter().filter(|(_, fallback)| fallback.is_none()) {
        scan.set_exact(None);
        scan.note_exact_pass(REASON);
    }
}

/// Visits the custom scans from these `nodes` down whose rows are neither kept nor locked on the way.
fn descend<'q>(
    nodes: impl IntoIterator<Item = PlanNode<'q>>,
    above: Between,
    if_fallback: IfFallback<'q>,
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
                match if_fallback(node) {
                    Some(fallback) => descend([fallback.search()], above, if_fallback, visit),
                    None => visit(node, above),
                }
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
        descend(children, between.max(above), if_fallback, visit);
    }
}
