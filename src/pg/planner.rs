//! What the planner knows of a query, and the path that dbin adds to it.

use std::marker::PhantomData;

use pgrx::pg_sys::{
    self, IndexOptInfo, NodeTag, Oid, PathKey, PlannerInfo, Query, RangeTblEntry, RelOptInfo, SpecialJoinInfo,
    TargetEntry, WindowClause, WindowFunc,
};

use super::encoding::from_server;
use super::nodes::{Expr, Link, Node, links, list_of, make};

/// One level of a query, as it is being planned.
pub type Root<'n> = Node<'n, PlannerInfo>;
/// One of its tables.
pub type Rel<'n> = Node<'n, RelOptInfo>;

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
        pub windows: windowClause -> Vec<Node<'n, WindowClause>>,
        pub targets: targetList -> Vec<Node<'n, TargetEntry>>,
    }
    RelOptInfo {
        pub indexes: indexlist -> Vec<Node<'n, IndexOptInfo>>,
        pub filter: baserestrictinfo -> Option<Expr<'n>>,
        pub relids: relids -> Relids<'n>,
        pub top_parent_relids: top_parent_relids -> Relids<'n>,
    }
    SpecialJoinInfo {
        pub left: syn_lefthand -> Relids<'n>,
        pub right: syn_righthand -> Relids<'n>,
    }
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

    /// What `pathkey` sorts by, if that can be computed from the table alone.
    pub fn sort_expression(self, rel: Rel<'n>, pathkey: Node<'n, PathKey>) -> Option<Expr<'n>> {
        // SAFETY: all are the planner's, and a member has an expression.
        unsafe {
            let (class, columns) = (pathkey.pk_eclass, (*rel.reltarget).exprs);
            let member = pg_sys::find_computable_ec_member(self.raw(), class, columns, rel.relids, false).as_ref()?;
            Some(Node::new(member.em_expr.cast()))
        }
    }

    pub fn refers_to_tables(self, expression: Expr) -> bool {
        // SAFETY: walks a live tree.
        !unsafe { pg_sys::pull_varnos(self.raw(), expression.raw()) }.is_null()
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

/// A custom scan's path. A plan may be copied, so all that it takes on to the executor is expressions and numbers.
pub struct CustomPath<'n> {
    pub methods: &'static pg_sys::CustomPathMethods,
    pub pathkey: Node<'n, PathKey>,
    pub startup_cost: f64,
    pub total_cost: f64,
    pub expressions: Vec<Expr<'n>>,
    pub numbers: Vec<i32>,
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

    /// Its `custom_private` is a list of the plan's `custom_exprs` and `custom_private`.
    pub fn add_custom_path(self, own: CustomPath<'n>) {
        // SAFETY: the path is new, and links only to the planner's nodes. Each expression is copied, as setrefs.c may change it.
        unsafe {
            let expressions = list_of(own.expressions.iter().map(|node| pg_sys::copyObjectImpl(node.raw().cast())));
            let numbers = list_of(own.numbers.iter().map(|&number| pg_sys::makeInteger(number)));
            let custom = &mut *make::<pg_sys::CustomPath>();
            (custom.flags, custom.methods) = (pg_sys::CUSTOMPATH_SUPPORT_PROJECTION, own.methods);
            custom.custom_private = list_of([expressions, numbers]);
            let path = &mut custom.path;
            (path.pathtype, path.parent, path.pathtarget) = (NodeTag::T_CustomScan, self.raw(), self.reltarget);
            (path.rows, path.pathkeys) = (self.rows, list_of([own.pathkey.raw()]));
            (path.startup_cost, path.total_cost) = (own.startup_cost, own.total_cost);
            pg_sys::add_path(self.raw(), (&raw mut *custom).cast());
        }
    }
}

impl Node<'_, IndexOptInfo> {
    pub fn has_as_key(self, expression: Expr) -> bool {
        // SAFETY: an index has a first column.
        unsafe { pg_sys::match_index_to_operand(expression.raw(), 0, self.raw()) }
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
    /// The calls over a query's only window.
    pub fn window_functions(self, window: Node<'n, WindowClause>) -> Vec<Node<'n, WindowFunc>> {
        // SAFETY: there is a list for each number up to the one given, and a higher one raises an error.
        unsafe {
            let found = pg_sys::find_window_functions(self.targetList.cast(), window.winref);
            Link::follow((*(*found).windowFuncs.add(window.winref as usize)).cast())
        }
    }
}
