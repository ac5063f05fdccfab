//! The planner hook: recognises an ordering that a dbin index can give, and offers a path for it.

use std::sync::OnceLock;

use dbin_core::target::Target;
use pgrx::pg_sys::{self, IndexOptInfo, Node, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::cost::{self, Facts};
use super::demand::limit_of;
use super::plan::{Limit, PATH_METHODS, Spec};
use crate::index::definition::is_unweighted;
use crate::index::open::Index;
use crate::pg::datum::from_server;
use crate::pg::expression::is_compiled;
use crate::pg::guard::guard;
use crate::pg::nodes::{downcast, make, pointers};
use crate::pg::relation::{Lock, Relation};
use crate::pg::vector::VectorType;
use crate::settings;

static EARLIER_HOOK: OnceLock<pg_sys::set_rel_pathlist_hook_type> = OnceLock::new();

pub fn install_hook() {
    // SAFETY: runs once, on the backend's thread, when the library loads.
    EARLIER_HOOK.get_or_init(|| unsafe { std::ptr::replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(hook)) });
}

unsafe extern "C-unwind" fn hook(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the planner passes live structures, which stay unchanged but for the path that is added.
    unsafe {
        guard(|| {
            if let Some(&Some(earlier)) = EARLIER_HOOK.get() {
                pg_sys::ffi::pg_guard_ffi_boundary(|| earlier(root, rel, number, entry));
            }
            let plain =
                (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION && !(*entry).inh && (*entry).tablesample.is_null();
            if !plain
                || (*root).query_pathkeys.is_null()
                || !pg_sys::enable_indexscan
                || !(*rel).lateral_relids.is_null()
                || pg_sys::is_dummy_rel(rel)
            {
                return;
            }
            // The extension may have been dropped since the library was loaded.
            let method = pg_sys::get_index_am_oid(c"dbin".as_ptr(), true);
            for index in pointers::<IndexOptInfo>((*rel).indexlist) {
                if (*index).relam == method && !(*index).hypothetical && ((*index).indpred.is_null() || (*index).predOK)
                {
                    offer(root, rel, index);
                }
            }
        })
    }
}

/// # Safety
/// All three are the planner's, and `index` is a dbin index of `rel`.
unsafe fn offer(root: *mut PlannerInfo, rel: *mut RelOptInfo, index: *mut IndexOptInfo) -> Option<()> {
    // SAFETY: as the caller promises.
    unsafe {
        let keys = pointers::<pg_sys::PathKey>((*root).query_pathkeys);
        let (distance, key, query) = ordering(root, rel, index, keys[0])?;
        let relation = Relation::open((*index).indexoid, Lock::Read);
        // A row may be looked at by several searches, and must get the same verdict from each.
        if !measures(&relation, index, &*distance) || pg_sys::contain_volatile_functions((*rel).baserestrictinfo.cast())
        {
            return None;
        }
        let (limit, wanted) = limit_of(root, rel);
        let facts = facts(root, rel, index, distance.cast());
        let scans = sibling_scans(root, rel);
        let target = if matches!(limit, Limit::None) {
            Target::EXACT
        } else {
            settings::target().split(f64::from(scans).recip())
        };
        let pages_for = |rows| pg_sys::index_pages_fetched(rows, (*rel).pages, facts.index_pages, root);

        let path: &mut pg_sys::CustomPath = make(NodeTag::T_CustomPath);
        (path.path.pathtype, path.path.parent, path.path.pathtarget) = (NodeTag::T_CustomScan, rel, (*rel).reltarget);
        (path.path.rows, path.path.pathkeys) = ((*rel).rows, crate::pg::nodes::list_of([keys[0]]));
        (path.path.startup_cost, path.path.total_cost) = cost::estimate(&relation, &facts, wanted, target, pages_for);
        let filtered = facts.passing < 0.8 * facts.index_rows;
        let spec = Spec { index: relation.oid(), distance, key, query, limit, scans, filtered };
        (path.flags, path.custom_private, path.methods) =
            (pg_sys::CUSTOMPATH_SUPPORT_PROJECTION, spec.into_path_list(), PATH_METHODS.get());
        pg_sys::add_path(rel, &raw mut path.path);
    }
    Some(())
}

/// The operator call that `pathkey` sorts by, ascending, with the index's key and the query among its arguments.
///
/// # Safety
/// As for [`offer`].
unsafe fn ordering(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    index: *mut IndexOptInfo,
    pathkey: *mut pg_sys::PathKey,
) -> Option<(*mut pg_sys::OpExpr, *mut Node, *mut Node)> {
    /// The B-tree operator family `float_ops`.
    const FLOAT_ORDER: Oid = Oid::from_u32(1970);
    // SAFETY: as the caller promises.
    unsafe {
        #[cfg(feature = "pg18")]
        let ascending = (*pathkey).pk_cmptype == pg_sys::CompareType::COMPARE_LT;
        #[cfg(not(feature = "pg18"))]
        let ascending = (*pathkey).pk_strategy == pg_sys::BTLessStrategyNumber as i32;
        let class = (*pathkey).pk_eclass;
        if !ascending || (*pathkey).pk_nulls_first || (*pathkey).pk_opfamily != FLOAT_ORDER || (*class).ec_has_volatile
        {
            return None;
        }
        let member =
            pg_sys::find_computable_ec_member(root, class, (*(*rel).reltarget).exprs, (*rel).relids, false).as_ref()?;
        let call: &mut pg_sys::OpExpr = downcast(member.em_expr, NodeTag::T_OpExpr)?;
        let [left, right] = pointers::<Node>(call.args)[..] else { return None };
        let fits = |&(key, query): &(*mut Node, *mut Node)| {
            pg_sys::match_index_to_operand(key, 0, index)
                && pg_sys::pull_varnos(root, query).is_null()
                && !pg_sys::contain_subplans(query)
        };
        let (key, query) = [(left, right), (right, left)].into_iter().find(fits)?;
        Some((call, key, query))
    }
}

/// Whether the operator is the index's own distance: by its operator class, or because it is pgvector's or ours.
///
/// # Safety
/// As for [`offer`].
unsafe fn measures(relation: &Relation, index: *mut IndexOptInfo, call: &pg_sys::OpExpr) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
        pg_sys::op_input_types(call.opno, &mut left, &mut right);
        if left != right
            || VectorType::of(left).is_none()
            || call.opresulttype != pg_sys::FLOAT8OID
            || !is_unweighted(relation)
            || Index::open(relation).generation.metric().is_weighted()
        {
            return false;
        }
        if pg_sys::get_op_opfamily_sortfamily(call.opno, *(*index).opfamily) != Oid::INVALID {
            return true;
        }
        let function = pg_sys::get_opcode(call.opno);
        let metric = match from_server(pg_sys::get_func_name(function)).as_str() {
            "l2_distance" | "dbin_l2_distance" => "l2",
            "cosine_distance" | "dbin_cosine_distance" => "cosine",
            "vector_negative_inner_product" | "halfvec_negative_inner_product" | "dbin_ip_distance" => "ip",
            _ => return false,
        };
        // Only a superuser can make a function in C, so the name can be believed.
        is_compiled(function) && metric == relation.support_text()
    }
}

/// The number of partitions, children or UNION ALL branches whose rows are merged with this relation's.
///
/// # Safety
/// As for [`offer`].
unsafe fn sibling_scans(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> i32 {
    // SAFETY: the two arrays have `simple_rel_array_size` entries, some of them null.
    unsafe {
        if (*rel).top_parent_relids.is_null() {
            return 1;
        }
        let is_sibling = |&place: &usize| {
            let other = *(*root).simple_rel_array.add(place);
            !other.is_null()
                && pg_sys::bms_equal((*other).top_parent_relids, (*rel).top_parent_relids)
                && !(**(*root).simple_rte_array.add(place)).inh
                && !pg_sys::is_dummy_rel(other)
        };
        (1..(*root).simple_rel_array_size as usize).filter(is_sibling).count().max(1) as i32
    }
}

/// # Safety
/// As for [`offer`].
unsafe fn facts(root: *mut PlannerInfo, rel: *mut RelOptInfo, index: *mut IndexOptInfo, distance: *mut Node) -> Facts {
    let (mut random_page, mut sequential_page, mut evaluation) = (0.0, 0.0, pg_sys::QualCost::default());
    // SAFETY: as the caller promises.
    unsafe {
        pg_sys::get_tablespace_page_costs((*rel).reltablespace, &mut random_page, &mut sequential_page);
        pg_sys::cost_qual_eval_node(&mut evaluation, distance, root);
        Facts {
            table_rows: (*rel).tuples,
            table_pages: (*rel).pages.into(),
            index_rows: (*index).tuples,
            index_pages: (*index).pages.into(),
            passing: (*rel).rows,
            random_page,
            sequential_page,
            per_row: pg_sys::cpu_tuple_cost + (*rel).baserestrictcost.per_tuple,
            per_distance: evaluation.per_tuple,
            per_operator: pg_sys::cpu_operator_cost,
        }
    }
}
