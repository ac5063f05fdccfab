//! Recognises an ordering or a radius that a dbin index can serve, and offers the planner a path for it.

use dbin_core::metric::Metric;
use dbin_core::target::Target;
use pgrx::pg_sys::{self, CustomPathMethods, IndexOptInfo, Oid, OpExpr, PathKey, RangeTblEntry};

use super::condition::Parser;
use super::cost::{Costs, Selectivities, Work};
use super::demand::{USUAL_ROWS, limit_of};
use super::formula::{Bound, Formula};
use super::groups::least_of_groups;
use super::plan::{Count, Distance, Limit, Order, ScanSpec, Sharing};
use super::row_distance;
use crate::index::definition::{first_filter, is_unweighted};
use crate::index::open::Index;
use crate::pg::clause::Form;
use crate::pg::nodes::{Expr, Node};
use crate::pg::paths::{CustomPath, TablePath};
use crate::pg::planner::{Clause, Rel, Root, is_index_scan_enabled};
use crate::pg::relation::{Lock, Relation};
use crate::pg::syscache::{
    access_method_named, function_name, function_of_operator, is_compiled, operator_input_types,
};
use crate::pg::vector::VectorType;
use crate::settings;

/// With fewer than this share of the rows passing, the few that an optimistic search keeps to spare would seldom do.
const FILTERED_BELOW: f64 = 0.8;
/// The planner takes costs within 1% for equal.
const CLEARLY_DEARER: f64 = 1.02;

pub fn add_paths<'n>(root: Root<'n>, rel: Rel<'n>, entry: Node<RangeTblEntry>, methods: &'static CustomPathMethods) {
    let is_plain = entry.rtekind == pg_sys::RTEKind::RTE_RELATION && !entry.inh && entry.tablesample.is_null();
    // Only an index that has no scan of its own can be ours.
    let indexes = rel.indexes().into_iter().filter(|index| !index.amhasgettuple && !index.amhasgetbitmap);
    for index in indexes.filter(|index| is_plain && !index.hypothetical && (index.indpred.is_null() || index.predOK)) {
        // The extension may have been dropped since the library was loaded.
        if index.relam == access_method_named(c"dbin", true)
            && is_index_scan_enabled()
            && rel.lateral_relids.is_null()
            && !rel.is_dummy()
        {
            let offer = Offer { root, rel, table: entry.relid, index, methods };
            let for_order = offer.for_order().or_else(|| offer.for_groups()).and_then(|shape| offer.path(shape));
            // With a LIMIT, only the nearest of the rows within a radius are needed.
            let is_enough = for_order.as_ref().is_some_and(|(_, is_limited)| *is_limited);
            let for_radius = (!is_enough).then(|| offer.path(offer.for_radius()?)).flatten();
            [for_order, for_radius].into_iter().flatten().for_each(|(path, _)| rel.add_custom_path(path));
        }
    }
}

/// What a query asks of an index.
struct Shape<'n> {
    distance: Distance<'n>,
    order: Option<Order<'n>>,
    /// That of the order, if the rows are returned in it.
    pathkey: Option<Node<'n, PathKey>>,
    limit: Limit<'n>,
    /// The rows that the first search should be costed for.
    wanted: f64,
}

#[derive(Clone, Copy)]
struct Offer<'n> {
    root: Root<'n>,
    rel: Rel<'n>,
    table: Oid,
    index: Node<'n, IndexOptInfo>,
    methods: &'static CustomPathMethods,
}

impl<'n> Offer<'n> {
    /// An operator on the index's key and a constant, or the function on the row and one.
    fn as_distance(self, expression: Expr<'n>) -> Option<Distance<'n>> {
        let Some(call) = expression.downcast::<OpExpr>().filter(|call| call.opresulttype == pg_sys::FLOAT8OID) else {
            return row_distance::parse(expression);
        };
        let [left, right] = call.arguments()[..] else { return None };
        let fits = |&(key, query): &(Expr, Expr)| self.index.has_as_key(key) && query.is_constant();
        [(left, right), (right, left)].into_iter().find(fits).map(|(key, query)| Distance {
            call: expression,
            key,
            query,
        })
    }

    fn for_order(self) -> Option<Shape<'n>> {
        let pathkey = *self.root.query_pathkeys().first()?;
        let (order, distance) = order_of(self.root, self.rel, pathkey, &|expression| self.as_distance(expression))?;
        let (limit, wanted) = limit_of(self.root, self.rel);
        Some(Shape { distance, order: Some(order), pathkey: Some(pathkey), limit, wanted })
    }

    fn for_groups(self) -> Option<Shape<'n>> {
        /// A guess at the rows that come before the last group's first, for each group.
        const ROWS_PER_GROUP: f64 = 4.0;
        let (expression, limit) = least_of_groups(self.root, self.rel)?;
        let order = Some(Order { expression, is_descending: false, nulls_first: false });
        let wanted =
            ROWS_PER_GROUP * if self.root.tuple_fraction >= 1.0 { self.root.tuple_fraction } else { USUAL_ROWS };
        Some(Shape { distance: self.as_distance(expression)?, order, pathkey: None, limit, wanted })
    }

    fn for_radius(self) -> Option<Shape<'n>> {
        let bound = |clause: Clause<'n>| Bound::parse(clause.expression(), &|expression| self.as_distance(expression));
        let (_, distance) = self.rel.clauses().into_iter().find_map(bound)?;
        Some(Shape { distance, order: None, pathkey: None, limit: Limit::None, wanted: USUAL_ROWS })
    }

    /// The clauses that the index can test, those that set a radius, and the rest.
    fn sort_clauses(self, relation: &Relation, distance: Distance<'n>) -> [Vec<Clause<'n>>; 3] {
        let (included, mut sorted) = (self.index.included(), [const { Vec::new() }; 3]);
        let first = || first_filter(&Relation::open(self.table, Lock::Read), relation) - relation.key_width();
        let columns = if included.is_empty() || self.rel.clauses().is_empty() { &[] } else { &included[first()..] };
        let parser = Parser { table: self.table, columns, compile: &drop };
        for clause in self.rel.clauses() {
            let is_own = |expression: Expr| expression.equals(distance.call).then_some(());
            if !columns.is_empty() && self.rel.may_test_first(clause) && parser.parse(clause.expression()).is_some() {
                sorted[0].push(clause);
            } else {
                sorted[if Bound::parse(clause.expression(), &is_own).is_some() { 1 } else { 2 }].push(clause);
            }
        }
        sorted
    }

    /// With whether it stops at a LIMIT.
    fn path(self, Shape { distance, order, pathkey, limit, wanted }: Shape<'n>) -> Option<(CustomPath<'n>, bool)> {
        let (Self { root, rel, index, methods, .. }, relation) =
            (self, Relation::open(self.index.indexoid, Lock::Read));
        let is_own = distance.operator().map(|call| measures(&relation, index, call));
        is_own.unwrap_or_else(|| row_distance::is_measured_by(distance, &relation)).then_some(())?;
        let [conditions, bounds, others] = self.sort_clauses(&relation, distance);
        let bitmap = root.bitmap_path(rel);
        let ends_early = matches!(limit, Limit::Own { locks: false, .. } | Limit::Groups { .. });
        let tie_breakers = self.tie_breakers(&limit);
        let is_bounded = matches!(limit, Limit::Own { locks: false, count: Count { takes_ties: false, .. } });
        let table_scan = (!others.is_empty() || !is_bounded)
            .then(|| self.table_scan(distance, order, pathkey, &tie_breakers, &limit, wanted))
            .flatten();

        let selectivities = Selectivities {
            index: root.selectivity(&conditions),
            table: root.selectivity(&others),
            bitmap: bitmap.as_ref().map(|bitmap| (bitmap.selectivity, bitmap.cost)),
        };
        let (units, per_distance) = (rel.unit_costs(), root.cost_of(distance.call));
        let costs = Costs {
            root,
            rel,
            index,
            relation: &relation,
            distance,
            selectivities,
            table_scan: table_scan.as_ref(),
            units,
            per_distance,
        };
        let (sharing, is_limited) = (sharing(root, rel), !matches!(limit, Limit::None));
        let Work { rows, startup, total } = match order {
            None => costs.within(&bounds),
            Some(_) if !is_limited => costs.nearest(wanted, Target::EXACT, false),
            Some(_) => {
                let target = settings::target().split(f64::from(sharing.in_union) / f64::from(sharing.scans));
                costs.nearest((wanted / f64::from(sharing.in_union)).ceil(), target, ends_early)
            }
        };
        // The planner would forget the table's other paths if this were cheaper in all, and a join's second plan needs them.
        let cheapest = rel.paths().iter().map(|path| path.total_cost).reduce(f64::min);
        let is_joined = matches!(limit, Limit::Distant(_)) && root.is_join();
        let total = cheapest.filter(|_| is_joined).map_or(total, |cheapest| total.max(CLEARLY_DEARER * cheapest));
        let rows = if matches!(limit, Limit::Groups { .. }) { rows.min(wanted) } else { rows };

        let expressions = |clauses: &[Clause<'n>]| clauses.iter().map(|clause| clause.expression()).collect::<Vec<_>>();
        let has_key = |clause: &Clause| matches!(clause.expression().form(), Form::NullTest { argument, is_null: false } if index.has_as_key(argument) && relation.key_width() == 1);
        let spec = ScanSpec {
            index: relation.oid(),
            distance,
            order,
            limit,
            sharing,
            conditions: expressions(&conditions),
            bounds: expressions(&bounds),
            bitmap_clauses: Vec::new(),
            bitmap_rows: bitmap.as_ref().map(|bitmap| (bitmap.selectivity * rel.tuples) as i32),
            budget: costs.budget(),
            breaks_ties: !tie_breakers.is_empty(),
            filtered: selectivities.table * rel.tuples < FILTERED_BELOW * index.tuples,
            is_volatile: others.iter().any(|clause| clause.expression().is_volatile()),
            rejects_nulls: !bounds.is_empty() || others.iter().any(has_key),
        };
        let (expressions, numbers) = spec.to_lists();
        let path = CustomPath {
            methods,
            pathkey,
            rows,
            startup_cost: startup,
            total_cost: total,
            expressions,
            numbers,
            handled: spec.conditions,
            bitmap: bitmap.map(|bitmap| bitmap.path),
            table_scan: table_scan.map(|table_scan| table_scan.path),
        };
        Some((path, is_limited))
    }

    /// The ORDER BY's later keys, if a sort of the table by them too would give just the rows that the LIMIT takes.
    fn tie_breakers(self, limit: &Limit) -> Vec<(Node<'n, PathKey>, Expr<'n>)> {
        let (query, keys) = (self.root.query(), self.root.sort_pathkeys());
        let is_plain = matches!(limit, Limit::Own { locks: false, .. })
            && !query.hasWindowFuncs
            && query.limitOption != pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
        let with_expression = |key: Node<'n, PathKey>| {
            Some((key, self.root.sort_expression(self.rel, key).filter(|_| is_plain && !key.class().ec_has_volatile)?))
        };
        keys.into_iter().skip(1).map(with_expression).collect::<Option<_>>().unwrap_or_default()
    }

    /// Its rows are a `ctid` and, if there is an order, the distance and whatever else they are sorted or grouped by.
    fn table_scan(
        self,
        distance: Distance<'n>,
        order: Option<Order<'n>>,
        pathkey: Option<Node<'n, PathKey>>,
        tie_breakers: &[(Node<'n, PathKey>, Expr<'n>)],
        limit: &Limit<'n>,
        wanted: f64,
    ) -> Option<TablePath<'n>> {
        let Some(Order { expression, .. }) = order else { return self.root.table_path(self.rel, &[], &[], -1.0) };
        let call = distance.call;
        if let Limit::Groups { keys, .. } = limit {
            return self.root.table_path(self.rel, &[&[call], &keys[..]].concat(), &[], -1.0);
        }
        let (later_keys, later): (Vec<_>, Vec<_>) = tie_breakers.iter().copied().unzip();
        let columns = [if expression == call { vec![call] } else { vec![call, expression] }, later].concat();
        self.root.table_path(
            self.rel,
            &columns,
            &[&[pathkey?], &later_keys[..]].concat(),
            if matches!(limit, Limit::Own { .. }) { wanted } else { -1.0 },
        )
    }
}

/// If the `pathkey` puts the rows with the least distance first.
pub fn order_of<'n, D>(
    root: Root<'n>,
    rel: Rel<'n>,
    pathkey: Node<'n, PathKey>,
    as_distance: &impl Fn(Expr<'n>) -> Option<D>,
) -> Option<(Order<'n>, D)> {
    /// The B-tree operator family `float_ops`.
    const FLOAT_ORDER: Oid = Oid::from_u32(1970);
    (pathkey.pk_opfamily == FLOAT_ORDER && !pathkey.class().ec_has_volatile).then_some(())?;
    let (expression, is_descending) = (root.sort_expression(rel, pathkey)?, !pathkey.is_ascending());
    let (_, distance) =
        Formula::parse(expression, as_distance).filter(|(formula, _)| formula.falls() == is_descending)?;
    Some((Order { expression, is_descending, nulls_first: pathkey.pk_nulls_first }, distance))
}

/// The metric of an operator that is pgvector's or ours.
pub fn metric_of(operator: Oid) -> Option<Metric> {
    let function = function_of_operator(operator);
    let metric = match function_name(function)?.as_str() {
        "l2_distance" | "dbin_l2_distance" => Metric::L2,
        "cosine_distance" | "dbin_cosine_distance" => Metric::Cosine,
        "vector_negative_inner_product" | "halfvec_negative_inner_product" | "dbin_ip_distance" => Metric::InnerProduct,
        _ => return None,
    };
    // Only a superuser can make a function in C, so the name can be believed.
    is_compiled(function).then_some(metric)
}

/// Whether the operator is the index's own distance: by its operator class, or because it is pgvector's or ours.
fn measures(relation: &Relation, index: Node<IndexOptInfo>, call: Node<OpExpr>) -> bool {
    let [left, right] = operator_input_types(call.opno);
    left == right
        && VectorType::of(left).is_some()
        && is_unweighted(relation)
        && !Index::open(relation).generation.metric().is_weighted()
        && (index.orders_by(call.opno)
            || metric_of(call.opno).is_some_and(|metric| metric.name() == relation.support_text(0)))
}

/// Among the partitions, children or UNION ALL branches whose rows are merged with this relation's. Branches may have other
/// queries, and foreign tables search by themselves.
pub fn sharing(root: Root, rel: Rel) -> Sharing {
    let Some(parent) = root.top_parent(rel) else { return Sharing { scans: 1, in_union: 1 } };
    let is_sibling = |other: Rel| other.top_parent_relids().equals(rel.top_parent_relids()) && !other.is_dummy();
    let siblings: Vec<Rel> =
        root.rels().filter(|(other, entry)| !entry.inh && is_sibling(*other)).map(|(other, _)| other).collect();
    let is_local = |other: &&Rel| other.fdwroutine.is_null() && parent.rtekind == pg_sys::RTEKind::RTE_RELATION;
    Sharing { scans: siblings.len().max(1) as i32, in_union: siblings.iter().filter(is_local).count().max(1) as i32 }
}
