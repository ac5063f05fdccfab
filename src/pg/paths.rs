//! The path that dbin adds, and the ordinary paths that it may turn to while it runs.
//!
//! `add_path` frees the paths that it finds worse, so those below ours are made afresh.

use std::ptr::{null_mut, replace};

use pgrx::pg_sys::{self, List, NodeTag, PathKey, Plan};

use super::nodes::{Expr, Link, Node, links, list_of, make, pointers};
use super::planner::{Rel, Root};

pub type Path<'n> = Node<'n, pg_sys::Path>;

links! { 'n;
    RelOptInfo { pub paths: pathlist -> Vec<Path<'n>>, }
    Path { pub order: pathkeys -> Vec<Node<'n, PathKey>>, }
    IndexPath { index: indexinfo -> Node<'n, pg_sys::IndexOptInfo>, }
    WindowAggPath { input: subpath -> Path<'n>, }
    ProjectionPath { input: subpath -> Path<'n>, }
    IncrementalSortPath { input: spath.subpath -> Path<'n>, }
    NestPath { input: jpath.outerjoinpath -> Path<'n>, }
    ProjectSetPath { input: subpath -> Path<'n>, }
    AggPath { input: subpath -> Path<'n>, }
    GroupPath { input: subpath -> Path<'n>, }
    UpperUniquePath { input: subpath -> Path<'n>, }
    GatherMergePath { input: subpath -> Path<'n>, }
    AppendPath { inputs: subpaths -> Vec<Path<'n>>, }
    MergeAppendPath { inputs: subpaths -> Vec<Path<'n>>, }
    Plan { pub(super) outer_child: lefttree -> Option<Node<'n, Plan>>, }
    BitmapHeapScan { clauses: bitmapqualorig -> Vec<Expr<'n>>, }
}

/// A plan may be copied, so all that it takes on to the executor is expressions, numbers and other plans.
pub struct CustomPath<'n> {
    pub methods: &'static pg_sys::CustomPathMethods,
    pub pathkey: Option<Node<'n, PathKey>>,
    pub rows: f64,
    pub startup_cost: f64,
    pub total_cost: f64,
    pub expressions: Vec<Expr<'n>>,
    pub numbers: Vec<i32>,
    /// The clauses that the plan's own filter leaves out.
    pub handled: Vec<Expr<'n>>,
    /// Of the first, only the part that makes the bitmap is planned. Its clauses then follow the other expressions.
    pub bitmap: Option<Path<'n>>,
    pub table_scan: Option<Path<'n>>,
}

pub struct BitmapPath<'n> {
    pub path: Path<'n>,
    /// Of making the bitmap.
    pub cost: f64,
    pub selectivity: f64,
}

pub struct TablePath<'n> {
    pub path: Path<'n>,
    pub workers: i32,
}

impl TablePath<'_> {
    /// That of finding its nearest row.
    pub fn cost_of_nearest(&self) -> f64 {
        if self.path.pathkeys.is_null() { self.path.total_cost } else { self.path.startup_cost }
    }
}

impl<'n> Path<'n> {
    /// Itself, and the paths below from which its rows stream in their order.
    pub fn streams_from(self) -> Vec<Self> {
        let sorted = |own: &Node<pg_sys::AggPath>| own.aggstrategy == pg_sys::AggStrategy::AGG_SORTED;
        let input = (self.downcast::<pg_sys::WindowAggPath>().map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::ProjectionPath>().map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::IncrementalSortPath>().map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::ProjectSetPath>().map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::NestPath>().map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::AggPath>().filter(sorted).map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::GroupPath>().map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::UpperUniquePath>().map(|own| own.input()))
            .or_else(|| self.downcast::<pg_sys::GatherMergePath>().map(|own| own.input()));
        let inputs = (self.downcast::<pg_sys::MergeAppendPath>().map(|own| own.inputs()))
            .or_else(|| self.downcast::<pg_sys::AppendPath>().map(|own| own.inputs()));
        let below = input.into_iter().chain(inputs.into_iter().flatten()).flat_map(Self::streams_from);
        [self].into_iter().chain(below).collect()
    }

    /// Whether it has a node that a setting such as `enable_sort` has turned off.
    pub fn is_disabled(self) -> bool {
        #[cfg(feature = "pg18")]
        return self.disabled_nodes > 0;
        // SAFETY: a variable that never changes.
        #[cfg(not(feature = "pg18"))]
        return self.total_cost >= unsafe { pg_sys::disable_cost };
    }

    pub fn has_columns_of(self, other: Path) -> bool {
        // SAFETY: compares two live lists.
        unsafe { pg_sys::equal((*self.pathtarget).exprs.cast(), (*other.pathtarget).exprs.cast()) }
    }

    /// Says that its rows come in this order.
    pub fn set_order(self, pathkey: Node<'n, PathKey>) {
        // SAFETY: the list is new, and holds one of the planner's pathkeys.
        unsafe { (*self.raw()).pathkeys = list_of([pathkey.raw()]) };
    }
}

impl<'n> Node<'n, pg_sys::CustomPath> {
    /// For one that [`Rel::add_custom_path`] has made.
    pub fn expressions_and_numbers(self) -> (Vec<Expr<'n>>, Vec<i32>) {
        // SAFETY: those are the first two of its lists.
        unsafe {
            let lists = pointers::<List>(self.custom_private);
            let numbers = Vec::<Node<pg_sys::Integer>>::follow(lists[1].cast());
            (Link::follow(lists[0].cast()), numbers.iter().map(|number| number.ival).collect())
        }
    }
}

impl<'n> Rel<'n> {
    /// Its `custom_private` is a list of the plan's `custom_exprs` and `custom_private`, of the handled clauses, and of
    /// something if there is a bitmap.
    pub fn add_custom_path(self, own: CustomPath<'n>) {
        // SAFETY: the path is new, and links only to the planner's nodes. Each expression is copied, as setrefs.c may change it.
        unsafe {
            let expressions = list_of(own.expressions.iter().map(|node| pg_sys::copyObjectImpl(node.raw().cast())));
            let numbers = list_of(own.numbers.iter().map(|&number| pg_sys::makeInteger(number)));
            let (handled, bitmap) =
                (list_of(own.handled.iter().map(|node| node.raw())), list_of(own.bitmap.map(Node::raw)));
            let custom = &mut *make::<pg_sys::CustomPath>();
            (custom.flags, custom.methods) = (pg_sys::CUSTOMPATH_SUPPORT_PROJECTION, own.methods);
            custom.custom_private = list_of([expressions, numbers, handled, bitmap]);
            custom.custom_paths = list_of([own.bitmap, own.table_scan].into_iter().flatten().map(Node::raw));
            let path = &mut custom.path;
            (path.pathtype, path.parent, path.pathtarget) = (NodeTag::T_CustomScan, self.raw(), self.reltarget);
            (path.rows, path.pathkeys) = (own.rows, list_of(own.pathkey.map(Node::raw)));
            (path.startup_cost, path.total_cost) = (own.startup_cost, own.total_cost);
            pg_sys::add_path(self.raw(), (&raw mut *custom).cast());
        }
    }

    /// The part of the cheapest of its paths that finds rows by other indexes.
    fn cheapest_index_path(self) -> Option<Path<'n>> {
        let finder = |path: Path<'n>| match path.downcast::<pg_sys::IndexPath>() {
            Some(own) => {
                (own.index().amhasgetbitmap && (!own.indexclauses.is_null() || own.index().predOK)).then_some(path)
            }
            // SAFETY: a bitmap's path has such a part.
            None => path.downcast::<pg_sys::BitmapHeapPath>().map(|own| unsafe { Node::new(own.bitmapqual) }),
        };
        let found = self.paths().into_iter().filter(|path| path.param_info.is_null());
        let found = found.filter_map(|path| Some((path.total_cost, finder(path)?)));
        found.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, finder)| finder)
    }
}

impl<'n> Root<'n> {
    pub fn bitmap_path(self, rel: Rel<'n>) -> Option<BitmapPath<'n>> {
        // SAFETY: a setting.
        (unsafe { pg_sys::enable_bitmapscan } && !rel.baserestrictinfo.is_null() && rel.indexes().len() > 1)
            .then_some(())?;
        // An index that passes many rows has lost to a sequential scan by now, so the paths are made again in a list of their own.
        // SAFETY: the lists are put back. After an error the planner's state is dropped.
        let made_again = || unsafe {
            let (paths, partial) = (&raw mut (*rel.raw()).pathlist, &raw mut (*rel.raw()).partial_pathlist);
            let earlier = (replace(paths, null_mut()), replace(partial, null_mut()));
            pg_sys::create_index_paths(self.raw(), rel.raw());
            let found = rel.cheapest_index_path();
            (*paths, *partial) = earlier;
            found
        };
        let (finder, mut cost, mut selectivity) = (rel.cheapest_index_path().or_else(made_again)?, 0.0, 0.0);
        // SAFETY: it is a path that can make a bitmap, for this table.
        let path = unsafe {
            pg_sys::cost_bitmap_tree_node(finder.raw(), &mut cost, &mut selectivity);
            Node::new(pg_sys::create_bitmap_heap_path(self.raw(), rel.raw(), finder.raw(), null_mut(), 1.0, 0).cast())
        };
        Some(BitmapPath { path, cost, selectivity })
    }

    /// A sequential scan, in parallel if that is cheaper, which returns each row's `ctid` and then the `columns`. It sorts by
    /// the `pathkeys`, whose expressions the columns have. About `limit` rows will be taken, or all if that is -1.
    pub fn table_path(
        self,
        rel: Rel<'n>,
        columns: &[Expr<'n>],
        pathkeys: &[Node<'n, PathKey>],
        limit: f64,
    ) -> Option<TablePath<'n>> {
        let (root, keys, ctid) =
            (self.raw(), list_of(pathkeys.iter().map(|key| key.raw())), pg_sys::SelfItemPointerAttributeNumber as i16);
        // SAFETY: all are new paths over the planner's own nodes, made as `set_plain_rel_pathlist` and the sorts above it would.
        unsafe {
            pg_sys::enable_seqscan.then_some(())?;
            let target = pg_sys::create_empty_pathtarget();
            let ctid = pg_sys::makeVar(rel.relid as _, ctid, pg_sys::TIDOID, -1, pg_sys::Oid::INVALID, 0);
            (*target).exprs = list_of([ctid.cast()].into_iter().chain(columns.iter().map(|column| column.raw())));
            pg_sys::set_pathtarget_cost_width(root, target);
            let scan = |workers| -> Path {
                let scan = pg_sys::create_seqscan_path(root, rel.raw(), null_mut(), workers);
                let scan = pg_sys::create_projection_path(root, rel.raw(), scan, target).cast();
                Node::new(if keys.is_null() {
                    scan
                } else {
                    pg_sys::create_sort_path(root, rel.raw(), scan, keys, limit).cast()
                })
            };
            let alone = TablePath { path: scan(0), workers: 0 };
            // Each partition would start workers of its own.
            let may_have_workers = rel.consider_parallel
                && rel.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && pg_sys::is_parallel_safe(root, (*target).exprs.cast());
            let most = if may_have_workers { pg_sys::max_parallel_workers_per_gather } else { 0 };
            let workers = pg_sys::compute_parallel_worker(rel.raw(), rel.pages.into(), -1.0, most);
            if workers == 0 {
                return Some(alone);
            }
            let (partial, mut rows) = (scan(workers).raw(), rel.rows);
            let path: Path = Node::new(if keys.is_null() {
                pg_sys::create_gather_path(root, rel.raw(), partial, target, null_mut(), &mut rows).cast()
            } else {
                pg_sys::create_gather_merge_path(root, rel.raw(), partial, target, keys, null_mut(), &mut rows).cast()
            });
            let cost = |path: Path| if limit > 0.0 { path.startup_cost } else { path.total_cost };
            Some(if cost(path) < cost(alone.path) { TablePath { path, workers } } else { alone })
        }
    }
}

/// Makes the plan for a [`CustomPath`].
///
/// # Safety
/// The arguments but the last are those of its callback.
pub unsafe fn make_plan(
    rel: *mut pg_sys::RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    clauses: *mut List,
    children: *mut List,
    methods: &'static pg_sys::CustomScanMethods,
) -> *mut Plan {
    // SAFETY: `add_custom_path` made the lists. The clauses come in the order that row-level security requires.
    unsafe {
        let (scan, lists) = (&mut *make::<pg_sys::CustomScan>(), pointers::<List>((*path).custom_private));
        let (mut expressions, mut children) = (pointers(lists[0]), Vec::<Node<Plan>>::follow(children.cast()));
        if !lists[3].is_null() {
            // A Result stands above it where a clause refers to no row.
            let mut line = std::iter::successors(Some(children[0]), |plan| plan.outer_child());
            let heap_scan = line.find_map(|plan| plan.downcast::<pg_sys::BitmapHeapScan>()).expect("a bitmap's plan");
            children[0] = Node::new(heap_scan.scan.plan.lefttree);
            expressions.extend(heap_scan.clauses().into_iter().map(Node::raw));
        }
        let filter = pg_sys::list_difference_ptr(pg_sys::extract_actual_clauses(clauses, false), lists[2]);
        (scan.scan.plan.targetlist, scan.scan.plan.qual) = (targets, filter);
        (scan.scan.scanrelid, scan.flags, scan.methods) = ((*rel).relid, (*path).flags, methods);
        (scan.custom_exprs, scan.custom_private) = (list_of(expressions), lists[1]);
        scan.custom_plans = list_of(children.into_iter().map(Node::raw));
        (&raw mut *scan).cast()
    }
}
