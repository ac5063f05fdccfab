//! PostgreSQL's trees: of expressions, of the planner and of the executor.

use std::marker::PhantomData;
use std::ptr::NonNull;

use pgrx::pg_sys::{self, List, ListCell, NodeTag, Oid};

/// A node that lives for `'n`, as do all that it links to. Its plain fields can be read, and [`links`] gives the others.
pub struct Node<'n, T>(NonNull<T>, PhantomData<&'n T>);

pub type Expr<'n> = Node<'n, pg_sys::Node>;

impl<T> Clone for Node<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Node<'_, T> {}

/// By identity.
impl<T> PartialEq for Node<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> std::ops::Deref for Node<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: as promised to `new`.
        unsafe { self.0.as_ref() }
    }
}

impl<'n, T> Node<'n, T> {
    /// # Safety
    /// `raw` is such a node.
    pub unsafe fn new(raw: *mut T) -> Self {
        Self(NonNull::new(raw).expect("a node"), PhantomData)
    }

    pub fn raw(self) -> *mut T {
        self.0.as_ptr()
    }

    /// Every node begins with its tag.
    pub fn untyped(self) -> Node<'n, pg_sys::Node> {
        Node(self.0.cast(), PhantomData)
    }

    pub fn downcast<U: Tagged>(self) -> Option<Node<'n, U>> {
        (self.untyped().type_ == U::TAG).then(|| Node(self.0.cast(), PhantomData))
    }
}

/// # Safety
/// `TAG` is the tag of just this type of node.
pub unsafe trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($node:ident: $tag:ident),* $(,)?) => {$(
        // SAFETY: PostgreSQL names each tag after its type.
        unsafe impl Tagged for pg_sys::$node {
            const TAG: NodeTag = NodeTag::$tag;
        }
    )*};
}

tagged! {
    AggState: T_AggState, AppendState: T_AppendState, CaseTestExpr: T_CaseTestExpr, Const: T_Const,
    CustomPath: T_CustomPath, CustomScan: T_CustomScan, CustomScanState: T_CustomScanState,
    IndexAmRoutine: T_IndexAmRoutine, LimitState: T_LimitState, MergeAppendState: T_MergeAppendState, OpExpr: T_OpExpr,
    Aggref: T_Aggref, BitmapHeapPath: T_BitmapHeapPath, BitmapHeapScan: T_BitmapHeapScan,
    BitmapIndexScanState: T_BitmapIndexScanState, BoolExpr: T_BoolExpr, BooleanTest: T_BooleanTest, IndexPath: T_IndexPath,
    NullTest: T_NullTest, RelabelType: T_RelabelType, ScalarArrayOpExpr: T_ScalarArrayOpExpr, Var: T_Var,
    WindowFunc: T_WindowFunc, WindowAggPath: T_WindowAggPath, ProjectionPath: T_ProjectionPath,
    IncrementalSortPath: T_IncrementalSortPath, MergeAppendPath: T_MergeAppendPath, NestPath: T_NestPath, AppendPath: T_AppendPath,
    AggPath: T_AggPath, IndexScan: T_IndexScan, ProjectSetPath: T_ProjectSetPath,
    GroupPath: T_GroupPath, UpperUniquePath: T_UpperUniquePath, GatherMergePath: T_GatherMergePath,
    SubqueryScanState: T_SubqueryScanState, TriggerData: T_TriggerData,
    FuncExpr: T_FuncExpr, ArrayExpr: T_ArrayExpr, RowExpr: T_RowExpr, ConvertRowtypeExpr: T_ConvertRowtypeExpr,
}

/// A node of zeros but for its tag, in the current memory context.
pub fn make<T: Tagged>() -> *mut T {
    // SAFETY: the allocation has the size of the node, which begins with its tag.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        (*node.cast::<pg_sys::Node>()).type_ = T::TAG;
        node.cast()
    }
}

/// What a pointer in a node can stand for.
pub(super) trait Link<'n> {
    /// # Safety
    /// `raw` is of that kind, and lives for `'n`.
    unsafe fn follow(raw: *mut ()) -> Self;
}

impl<'n, T> Link<'n> for Option<Node<'n, T>> {
    unsafe fn follow(raw: *mut ()) -> Self {
        NonNull::new(raw.cast()).map(|node| Node(node, PhantomData))
    }
}

impl<'n, T> Link<'n> for Node<'n, T> {
    unsafe fn follow(raw: *mut ()) -> Self {
        Node(NonNull::new(raw.cast()).expect("a node"), PhantomData)
    }
}

impl<'n, T> Link<'n> for Vec<Node<'n, T>> {
    unsafe fn follow(raw: *mut ()) -> Self {
        // SAFETY: as the caller promises, it is a list of such nodes.
        unsafe { cells(raw.cast()).iter().map(|cell| Node::new(cell.ptr_value.cast())).collect() }
    }
}

/// Declares, for each type of node, methods that follow its pointers. Each type must be as PostgreSQL's header gives it.
macro_rules! links {
    ($n:lifetime; $($node:ident { $($visibility:vis $method:ident: $($field:ident).+ -> $link:ty,)* })*) => {$(
        impl<$n> $crate::pg::nodes::Node<$n, pgrx::pg_sys::$node> {$(
            $visibility fn $method(self) -> $link {
                // SAFETY: what a live node links to is alive, and the declaration gives its kind.
                unsafe { $crate::pg::nodes::Link::<$n>::follow(self.$($field).+.cast()) }
            }
        )*}
    )*};
}
pub(super) use links;

links! { 'n;
    OpExpr { pub arguments: args -> Vec<Expr<'n>>, }
}

impl Expr<'_> {
    pub fn type_oid(self) -> Oid {
        // SAFETY: it raises an error for a node that is no expression.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    pub fn has_subplans(self) -> bool {
        // SAFETY: walks a live tree.
        unsafe { pg_sys::contain_subplans(self.raw()) }
    }

    /// Whether it has one value throughout a scan.
    pub fn is_constant(self) -> bool {
        // SAFETY: walks a live tree.
        self.type_ == NodeTag::T_Const
            || !unsafe { pg_sys::contain_var_clause(self.raw()) } && !self.has_subplans() && !self.is_volatile()
    }

    pub fn collation(self) -> Oid {
        // SAFETY: it raises an error for a node that is no expression.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    pub fn equals(self, other: Expr) -> bool {
        // SAFETY: compares two live trees.
        unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }

    /// It may be a whole query, or a list of clauses.
    pub fn is_volatile(self) -> bool {
        // SAFETY: walks a live tree.
        unsafe { pg_sys::contain_volatile_functions(self.raw()) }
    }
}

/// # Safety
/// `list` is null or a list that stays unchanged for `'a`.
unsafe fn cells<'a>(list: *mut List) -> &'a [ListCell] {
    // SAFETY: a list holds `length` cells.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// # Safety
/// `list` is null or a list of pointers to `T`.
pub unsafe fn pointers<T>(list: *mut List) -> Vec<*mut T> {
    // SAFETY: as the caller promises.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()).collect() }
}

/// # Safety
/// `list` is null or a list of OIDs.
pub(super) unsafe fn oids(list: *mut List) -> Vec<Oid> {
    // SAFETY: as the caller promises.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

pub(super) fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: lappend only stores the pointers.
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}

/// The column numbers in an expression over one table, in order of appearance. 0 stands for the whole row.
///
/// # Safety
/// `node` is null, an expression or a list of them.
pub(super) unsafe fn columns_in<N>(node: *mut N) -> Vec<i16> {
    // SAFETY: with no flags, pull_var_clause returns only Vars, and refuses aggregates.
    unsafe {
        pointers::<pg_sys::Var>(pg_sys::pull_var_clause(node.cast(), 0)).iter().map(|var| (**var).varattno).collect()
    }
}
