//! Lets a partition on another server stop early.
//!
//! postgres_fdw sends it the ORDER BY, but neither the LIMIT nor any setting. So its query gets a LIMIT whose sub-select first sets
//! its share of the target there, for the rest of the remote transaction.

use dbin_core::target::Target;
use pgrx::pg_sys::{self, ForeignScan, Oid, RangeTblEntry};

use super::demand::limit_of;
use super::path::{metric_of, order_of, sharing};
use super::plan::{Count, Limit};
use crate::index::definition::indexes_on;
use crate::pg::handover;
use crate::pg::nodes::{Expr, Node};
use crate::pg::paths::Path;
use crate::pg::planner::{Rel, Root};
use crate::pg::relation::{Lock, Relation};

/// What `dbin_knn` wants of a shard, [handed over](handover) while it plans `SELECT … FROM shard ORDER BY distance`.
#[derive(Clone, Copy)]
pub struct ShardSearch {
    pub shard: Oid,
    pub k: usize,
    pub target: Target,
}

/// Whether it is a foreign table whose query may need a LIMIT.
pub fn is_shard(root: Root, rel: Rel, entry: Node<RangeTblEntry>) -> bool {
    let is_partition = || root.top_parent(rel).is_some_and(|top| top.rtekind == pg_sys::RTEKind::RTE_RELATION);
    !rel.fdwroutine.is_null() && (is_partition() || wanted_of(entry.relid).is_some()) && rel.is_postgres_fdw()
}

fn wanted_of(table: Oid) -> Option<ShardSearch> {
    handover::given::<ShardSearch>().filter(|search| search.shard == table)
}

/// postgres_fdw has made this `plan` for the `path`.
pub fn add_limit<'n>(root: Root<'n>, rel: Rel<'n>, table: Oid, path: Path<'n>, plan: Node<'n, ForeignScan>) {
    let (order, is_whole) = (root.query_pathkeys(), plan.scan.plan.qual.is_null() && path.param_info.is_null());
    if plan.scan.scanrelid == 0 || !is_whole || order.is_empty() || path.order() != order {
        return;
    }
    if let Some(ShardSearch { k, target, .. }) = wanted_of(table) {
        let (tolerance, recall) = if target.is_recall() { (0.5, target.value()) } else { (target.value(), 0.0) };
        plan.append_to_query(&limit_clause(&k.to_string(), &tolerance.to_string(), &recall.to_string()));
    } else if let Some(Count { count, offset, .. }) = count_of(root, rel) {
        let mut rows = format!("{}::numeric", plan.add_parameter(count));
        offset.inspect(|&offset| rows += &format!(" + coalesce({}::numeric, 0)", plan.add_parameter(offset)));
        let [tolerance, recall] =
            [c"dbin.tolerance", c"dbin.recall"].map(|name| plan.add_parameter(root.setting(name)));
        let share = |level: String| format!("1 - (1 - {level}) / {}", sharing(root, rel).scans);
        plan.append_to_query(&limit_clause(
            &format!("least({rows}, {})", i64::MAX),
            &share(format!("{tolerance}::float8")),
            &format!("coalesce({}, 0)", share(format!("nullif({recall}::float8, 0)"))),
        ));
    }
}

/// The LIMIT, if it counts the rows of a table with a dbin index, in the order of a distance.
fn count_of<'n>(root: Root<'n>, rel: Rel<'n>) -> Option<Count<'n>> {
    let as_distance = |expression: Expr| metric_of(expression.downcast::<pg_sys::OpExpr>()?.opno);
    order_of(root, rel, root.query_pathkeys()[0], &as_distance)?;
    let Limit::Own { count, locks: false } = limit_of(root, rel).0 else { return None };
    let has_ties = root.query().limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
    let table = Relation::open(root.top_parent(rel)?.relid, Lock::Read);
    (!has_ties && root.sort_pathkeys() == root.query_pathkeys() && !indexes_on(&table).is_empty()).then_some(count)
}

/// The arguments are expressions for the other server.
fn limit_clause(rows: &str, tolerance: &str, recall: &str) -> String {
    let set = |name: &str, level: &str| format!("set_config('dbin.{name}', ({level})::text, true) {name}");
    format!("LIMIT (SELECT {rows} FROM {}, {})", set("tolerance", tolerance), set("recall", recall))
}
