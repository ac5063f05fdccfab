//! Gives a join that is fed by a search a [second plan](super::fallback): the cheapest that joins all rows and then sorts them.

use pgrx::pg_sys::{self, CustomPathMethods, NodeTag};

use super::demand::USUAL_ROWS;
use super::fallback::Estimates;
use super::plan::{Limit, ScanSpec};
use crate::pg::paths::Path;
use crate::pg::planner::{Rel, Root};

/// `rel` has the query's paths in the order of its ORDER BY.
pub fn add_fallbacks<'n>(root: Root<'n>, rel: Rel<'n>, is_ours: fn(Path) -> bool, methods: &'static CustomPathMethods) {
    let is_guessing = |path: &Path<'n>| {
        let spec =
            path.downcast::<pg_sys::CustomPath>().filter(|_| is_ours(*path)).map(|own| own.expressions_and_numbers());
        spec.is_some_and(|lists| matches!(ScanSpec::from_lists(lists).limit, Limit::Distant(_)))
    };
    for path in rel.paths() {
        let line = path.streams_from();
        let scans: Vec<Path> = line.iter().copied().filter(is_guessing).collect();
        if scans.is_empty() || !line.iter().any(|path| path.type_ == NodeTag::T_NestPath) || !can_plan_twice(root) {
            continue;
        }
        let sorts = |other: &Path| other.streams_from().iter().any(|input| input.type_ == NodeTag::T_SortPath);
        let others =
            rel.paths().into_iter().filter(|other| sorts(other) && !other.is_disabled() && other.has_columns_of(path));
        let others = others.filter(|other| !other.streams_from().iter().any(is_guessing));
        if let Some(other) = others.min_by(|a, b| a.total_cost.total_cmp(&b.total_cost)) {
            let estimates = Estimates {
                rows: scans.iter().map(|scan| scan.rows).sum(),
                survivors: path.rows,
                search_cost: scans.iter().map(|scan| scan.startup_cost).sum(),
                cost: other.total_cost,
            };
            rel.add_relay(path, other, total_cost(root, path), &estimates.to_numbers(), methods);
        }
    }
}

/// The planner takes a LIMIT that it does not know for a tenth of the rows. A search that is asked for so many is given up, so it is
/// costed for the usual number.
fn total_cost(root: Root, path: Path) -> f64 {
    let taken = if root.tuple_fraction < 1.0 { root.tuple_fraction * path.rows } else { 0.0 };
    path.startup_cost + (path.total_cost - path.startup_cost) * USUAL_ROWS / taken.max(USUAL_ROWS)
}

/// The planner finishes a sub-select's plan by changing what it knows of it, which it can do only once. EXPLAIN cannot print a
/// window function outside its own node.
fn can_plan_twice(root: Root) -> bool {
    !root.query().hasWindowFuncs && root.rels().all(|(rel, _)| rel.subroot.is_null())
}
