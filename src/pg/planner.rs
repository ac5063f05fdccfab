//! What the planner knows of a query.

use std::marker::PhantomData;

use pgrx::pg_sys::{
    self, IndexOptInfo, Oid, PathKey, PlannerInfo, Query, RangeTblEntry, RelOptInfo, SpecialJoinInfo, TargetEntry,
    WindowClause, WindowFunc,
};

use super::encoding::from_server;
use super::nodes::{Expr, Link, Node, links, list_of};

/// One level of a query, as it is being planned.
pub type Root<'n> = Node<'n, PlannerInfo>;
/// One of its tables.
pub type Rel<'n> = Node<'n, RelOptInfo>;
/// One of the conditions that a table's filter joins by AND.
pub type Clause<'n> = Node<'n, pg_sys::RestrictInfo>;

links! { 'n;
    PlannerInfo {
        pub query: parse -> Node<'n, Query>,
        pub outer: parent_root -> Option<Root<'n>>,
        pub query_pathkeys: query_pathkeys -> Vec<Node<'n, PathKey>>,
        pub sort_pathkeys: sort_pathkeys -> Vec<Node<'n, PathKey>>,
        pub group_pathkeys: group_pathkeys -> Vec<Node<'n, PathKey>>,
        pub window_pathkeys: window_pathkeys -> Vec<Node<'n, PathKey>>,
        pub special_joins: join_info_list -> Vec<Node<'n, SpecialJoinInfo>>,
        pub base_relids: all_baserels -> Relids<'n>,
    }
    Query {
        pub limit: limitCount -> Option<Expr<'n>>,
        pub offset: limitOffset -> Option<Expr<'n>>,
        pub sort_keys: sortClause -> Vec<Node<'n, pg_sys::SortGroupClause>>,
        pub group_keys: groupClause -> Vec<Node<'n, pg_sys::SortGroupClause>>,
        pub windows: windowClause -> Vec<Node<'n, WindowClause>>,
        pub targets: targetList -> Vec<Node<'n, TargetEntry>>,
    }
    RelOptInfo {
        pub indexes: indexlist -> Vec<Node<'n, IndexOptInfo>>,
        restrictions: baserestrictinfo -> Vec<Clause<'n>>,
        pub relids: relids -> Relids<'n>,
        pub top_parent_relids: top_parent_relids -> Relids<'n>,
    }
    SpecialJoinInfo {
        pub left: syn_lefthand -> Relids<'n>,
        pub right: syn_righthand -> Relids<'n>,
    }
    RestrictInfo { pub expression: clause -> Expr<'n>, }
    TargetEntry { pub expression: expr -> Expr<'n>, }
    Aggref { pub arguments: args -> Vec<Node<'n, TargetEntry>>, }
    PathKey { pub class: pk_eclass -> Node<'n, pg_sys::EquivalenceClass>, }
}

/// A set of a query's tables.
#[derive(Clone, Copy)]
pub struct Relids<'n>(pg_sys::Relids, PhantomData<&'n ()>);

impl<'n> Link<'n> for Relids<'n> {
    unsafe fn follow(raw: *mut ()) -> Self {
        Self(raw.cast(), PhantomData)
    }
}

impl Relids<'_> {
    /// For `top_parent_relids`, which a table that is no partition, child or branch does not have.
    pub fn is_unset(self) -> bool {
        self.0.is_null()
    }

    pub fn equals(self, other: Relids) -> bool {
        // SAFETY: each is null or a live set.
        unsafe { pg_sys::bms_equal(self.0, other.0) }
    }

    pub fn overlaps(self, other: Relids) -> bool {
        // SAFETY: each is null or a live set.
        unsafe { pg_sys::bms_overlap(self.0, other.0) }
    }
}

pub fn is_index_scan_enabled() -> bool {
    // SAFETY: a setting, read on the backend's thread.
    unsafe { pg_sys::enable_indexscan }
}

pub fn tuple_cost() -> f64 {
    // SAFETY: a setting, read on the backend's thread.
    unsafe { pg_sys::cpu_tuple_cost }
}

/// The planner's costs for one table.
pub struct UnitCosts {
    pub random_page: f64,
    pub sequential_page: f64,
    pub tuple: f64,
    pub operator: f64,
}

impl<'n> Root<'n> {
    /// The query's tables, each with its entry in the range table.
    pub fn rels(self) -> impl Iterator<Item = (Rel<'n>, Node<'n, RangeTblEntry>)> {
        // SAFETY: the two arrays have `simple_rel_array_size` entries, and each rel has its entry.
        (1..self.simple_rel_array_size as usize).filter_map(move |i| unsafe {
            let rel = Some(*self.simple_rel_array.add(i)).filter(|rel| !rel.is_null())?;
            Some((Node::new(rel), Node::new(*self.simple_rte_array.add(i))))
        })
    }

    pub fn is_join(self) -> bool {
        // SAFETY: null or a live set.
        unsafe { pg_sys::bms_num_members(self.all_baserels) > 1 }
    }

    /// What `pathkey` sorts by, if that can be computed from the table alone.
    pub fn sort_expression(self, rel: Rel<'n>, pathkey: Node<'n, PathKey>) -> Option<Expr<'n>> {
        // SAFETY: all are the planner's, and a member has an expression.
        unsafe {
            let (class, columns) = (pathkey.pk_eclass, (*rel.reltarget).exprs);
            let member = pg_sys::find_computable_ec_member(self.raw(), class, columns, rel.relids, false).as_ref()?;
            Some(Node::new(member.em_expr.cast()))
        }
    }

    /// The share of a table's rows that are thought to pass all of these clauses.
    pub fn selectivity(self, clauses: &[Clause]) -> f64 {
        let (clauses, inner) = (list_of(clauses.iter().map(|clause| clause.raw())), pg_sys::JoinType::JOIN_INNER);
        // SAFETY: they are the planner's, and not of a join.
        unsafe { pg_sys::clauselist_selectivity(self.raw(), clauses, 0, inner, std::ptr::null_mut()) }
    }

    /// The expression with the values that its parameters and stable functions have now, as far as those are known.
    pub fn estimate(self, expression: Expr<'n>) -> Expr<'n> {
        // SAFETY: it returns a new tree.
        unsafe { Node::new(pg_sys::estimate_expression_value(self.raw(), expression.raw())) }
    }

    /// That of the table that `rel` is a partition or a child of, or of the UNION ALL that it is a branch of.
    pub fn top_parent(self, rel: Rel) -> Option<Node<'n, RangeTblEntry>> {
        // SAFETY: the set has one member, which is in the range table.
        (!rel.top_parent_relids().is_unset()).then(|| unsafe {
            Node::new(*self.simple_rte_array.add(pg_sys::bms_singleton_member(rel.top_parent_relids) as usize))
        })
    }

    /// For each row.
    pub fn cost_of(self, expression: Expr) -> f64 {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: walks a live tree.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, expression.raw(), self.raw()) };
        cost.per_tuple
    }

    /// The table's pages that are read to visit so many rows through the index.
    pub fn pages_fetched(self, rel: Rel, index: Node<IndexOptInfo>, rows: f64) -> f64 {
        // SAFETY: it only computes.
        unsafe { pg_sys::index_pages_fetched(rows, rel.pages, index.pages.into(), self.raw()) }
    }
}

impl<'n> Rel<'n> {
    /// Whether it is known to have no rows.
    pub fn is_dummy(self) -> bool {
        // SAFETY: reads a live rel.
        unsafe { pg_sys::is_dummy_rel(self.raw()) }
    }

    pub fn unit_costs(self) -> UnitCosts {
        let (mut random_page, mut sequential_page) = (0.0, 0.0);
        // SAFETY: a lookup that writes to the two, and settings.
        unsafe {
            pg_sys::get_tablespace_page_costs(self.reltablespace, &mut random_page, &mut sequential_page);
            UnitCosts {
                random_page,
                sequential_page,
                tuple: pg_sys::cpu_tuple_cost,
                operator: pg_sys::cpu_operator_cost,
            }
        }
    }

    /// The clauses of its filter that depend on the row.
    pub fn clauses(self) -> Vec<Clause<'n>> {
        self.restrictions().into_iter().filter(|clause| !clause.pseudoconstant).collect()
    }

    /// Whether row-level security lets the clause be tested before all others.
    pub fn may_test_first(self, clause: Clause) -> bool {
        // SAFETY: reads two live nodes.
        unsafe { pg_sys::restriction_is_securely_promotable(clause.raw(), self.raw()) }
    }
}

impl Node<'_, IndexOptInfo> {
    pub fn has_as_key(self, expression: Expr) -> bool {
        // SAFETY: an index has a first column.
        unsafe { pg_sys::match_index_to_operand(expression.raw(), 0, self.raw()) }
    }

    /// The table's columns that it includes.
    pub fn included(self) -> Vec<i16> {
        // SAFETY: there is a number for each of its columns.
        (self.nkeycolumns..self.ncolumns).map(|column| unsafe { *self.indexkeys.add(column as usize) } as i16).collect()
    }

    /// Whether its operator class has this one for ORDER BY.
    pub fn orders_by(self, operator: Oid) -> bool {
        // SAFETY: an index has a first column, and the rest is a catalog lookup.
        unsafe { pg_sys::get_op_opfamily_sortfamily(operator, *self.opfamily) != Oid::INVALID }
    }
}

impl Node<'_, PathKey> {
    pub fn is_ascending(self) -> bool {
        #[cfg(feature = "pg18")]
        return self.pk_cmptype == pg_sys::CompareType::COMPARE_LT;
        #[cfg(not(feature = "pg18"))]
        return self.pk_strategy == pg_sys::BTLessStrategyNumber as i32;
    }
}

impl Node<'_, TargetEntry> {
    pub fn name(self) -> Option<String> {
        // SAFETY: a target's name is null or a C string.
        unsafe { self.resname.as_ref().map(|name| from_server(name)) }
    }
}

impl<'n> Node<'n, Query> {
    /// What one of its keys sorts or groups by.
    pub fn key_expression(self, key: Node<pg_sys::SortGroupClause>) -> Expr<'n> {
        // SAFETY: it raises an error for a key of another query.
        unsafe { Node::new(pg_sys::get_sortgroupclause_expr(key.raw(), self.targetList)) }
    }

    /// Those in its select list and its ORDER BY.
    pub fn aggregates(self) -> Vec<Node<'n, pg_sys::Aggref>> {
        let flags = pg_sys::PVC_INCLUDE_AGGREGATES | pg_sys::PVC_RECURSE_WINDOWFUNCS | pg_sys::PVC_RECURSE_PLACEHOLDERS;
        // SAFETY: returns a list of nodes.
        let found: Vec<Expr> =
            unsafe { Link::follow(pg_sys::pull_var_clause(self.targetList.cast(), flags as i32).cast()) };
        found.into_iter().filter_map(Node::downcast).collect()
    }

    /// The calls over a query's only window.
    pub fn window_functions(self, window: Node<'n, WindowClause>) -> Vec<Node<'n, WindowFunc>> {
        // SAFETY: there is a list for each number up to the one given, and a higher one raises an error.
        unsafe {
            let found = pg_sys::find_window_functions(self.targetList.cast(), window.winref);
            Link::follow((*(*found).windowFuncs.add(window.winref as usize)).cast())
        }
    }
}
