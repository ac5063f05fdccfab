//! Recognises an ordering that a dbin index can give, and offers the planner a path for it.

use dbin_core::metric::Metric;
use dbin_core::target::Target;
use pgrx::pg_sys::{self, CustomPathMethods, IndexOptInfo, Oid, OpExpr, PathKey, RangeTblEntry};

use super::cost::{self, CostInputs};
use super::demand::limit_of;
use super::plan::{Limit, ScanSpec};
use crate::index::definition::is_unweighted;
use crate::index::open::Index;
use crate::pg::nodes::{Expr, Node};
use crate::pg::planner::{CustomPath, Rel, Root, is_index_scan_enabled};
use crate::pg::relation::{Lock, Relation};
use crate::pg::syscache::{
    access_method_named, function_name, function_of_operator, is_compiled, operator_input_types,
};
use crate::pg::vector::VectorType;
use crate::settings;

/// With fewer than this share of the rows passing, the few that an optimistic search keeps to spare would seldom do.
const FILTERED_BELOW: f64 = 0.8;

pub fn add_paths<'n>(root: Root<'n>, rel: Rel<'n>, entry: Node<RangeTblEntry>, methods: &'static CustomPathMethods) {
    let is_plain = entry.rtekind == pg_sys::RTEKind::RTE_RELATION && !entry.inh && entry.tablesample.is_null();
    if !is_plain
        || root.query_pathkeys.is_null()
        || !is_index_scan_enabled()
        || !rel.lateral_relids.is_null()
        || rel.is_dummy()
    {
        return;
    }
    // The extension may have been dropped since the library was loaded.
    let method = access_method_named(c"dbin", true);
    for index in rel.indexes() {
        if index.relam == method
            && !index.hypothetical
            && (index.indpred.is_null() || index.predOK)
            && let Some(path) = path_for(root, rel, index, methods)
        {
            rel.add_custom_path(path);
        }
    }
}

fn path_for<'n>(
    root: Root<'n>,
    rel: Rel<'n>,
    index: Node<'n, IndexOptInfo>,
    methods: &'static CustomPathMethods,
) -> Option<CustomPath<'n>> {
    let pathkey = root.query_pathkeys()[0];
    let (distance, key, query) = ordering(root, rel, index, pathkey)?;
    let relation = Relation::open(index.indexoid, Lock::Read);
    // A row may be looked at by several searches, and must get the same verdict from each.
    if !measures(&relation, index, distance) || rel.filter().is_some_and(Expr::is_volatile) {
        return None;
    }
    let ((limit, wanted), scans) = (limit_of(root, rel), sibling_scans(root, rel));
    let target =
        if matches!(limit, Limit::None) { Target::EXACT } else { settings::target().split(f64::from(scans).recip()) };
    let inputs = CostInputs {
        table_rows: rel.tuples,
        table_pages: rel.pages.into(),
        index_rows: index.tuples,
        index_pages: index.pages.into(),
        passing: rel.rows,
        units: rel.unit_costs(),
        per_filter: rel.baserestrictcost.per_tuple,
        per_distance: root.cost_of(distance.untyped()),
    };
    let (startup_cost, total_cost) =
        cost::estimate(&relation, &inputs, wanted, target, |rows| root.pages_fetched(rel, index, rows));
    let filtered = inputs.passing < FILTERED_BELOW * inputs.index_rows;
    let (expressions, numbers) =
        ScanSpec { index: relation.oid(), distance, key, query, limit, scans, filtered }.to_lists();
    Some(CustomPath { methods, pathkey, startup_cost, total_cost, expressions, numbers })
}

/// The operator call that `pathkey` sorts by, ascending, with the index's key and the query among its arguments.
fn ordering<'n>(
    root: Root<'n>,
    rel: Rel<'n>,
    index: Node<IndexOptInfo>,
    pathkey: Node<'n, PathKey>,
) -> Option<(Node<'n, OpExpr>, Expr<'n>, Expr<'n>)> {
    /// The B-tree operator family `float_ops`.
    const FLOAT_ORDER: Oid = Oid::from_u32(1970);
    if !pathkey.is_ascending()
        || pathkey.pk_nulls_first
        || pathkey.pk_opfamily != FLOAT_ORDER
        || pathkey.class().ec_has_volatile
    {
        return None;
    }
    let call = root.sort_expression(rel, pathkey)?.downcast::<OpExpr>()?;
    let [left, right] = call.arguments()[..] else { return None };
    let fits =
        |&(key, query): &(Expr, Expr)| index.has_as_key(key) && !root.refers_to_tables(query) && !query.has_subplans();
    let (key, query) = [(left, right), (right, left)].into_iter().find(fits)?;
    Some((call, key, query))
}

/// Whether the operator is the index's own distance: by its operator class, or because it is pgvector's or ours.
fn measures(relation: &Relation, index: Node<IndexOptInfo>, call: Node<OpExpr>) -> bool {
    let [left, right] = operator_input_types(call.opno);
    if left != right
        || VectorType::of(left).is_none()
        || call.opresulttype != pg_sys::FLOAT8OID
        || !is_unweighted(relation)
        || Index::open(relation).generation.metric().is_weighted()
    {
        return false;
    }
    if index.orders_by(call.opno) {
        return true;
    }
    let function = function_of_operator(call.opno);
    let metric = match function_name(function).as_deref() {
        Some("l2_distance" | "dbin_l2_distance") => Metric::L2,
        Some("cosine_distance" | "dbin_cosine_distance") => Metric::Cosine,
        Some("vector_negative_inner_product" | "halfvec_negative_inner_product" | "dbin_ip_distance") => {
            Metric::InnerProduct
        }
        _ => return false,
    };
    // Only a superuser can make a function in C, so the name can be believed.
    is_compiled(function) && metric.name() == relation.support_text()
}

/// The number of partitions, children or UNION ALL branches whose rows are merged with this relation's.
fn sibling_scans(root: Root, rel: Rel) -> i32 {
    let top = rel.top_parent_relids();
    if top.is_unset() {
        return 1;
    }
    let siblings =
        root.rels().filter(|(other, entry)| other.top_parent_relids().equals(top) && !entry.inh && !other.is_dummy());
    siblings.count().max(1) as i32
}
