//! An index's expression and predicate, and a table's generated columns.
//!
//! PostgreSQL's cached form of an index's expression was folded and inlined by whoever first planned a query, under that
//! role's `search_path`. So where an expression can reach a user's code, it is read from the catalog, and run as its owner.

use std::cell::RefCell;
use std::ffi::c_void;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::access::require_select;
use super::datum::Value;
use super::guard::{guard, unless_unwinding};
use super::heap::Row;
use super::key_shape::Parts;
use super::memory::outside_temp;
use super::nodes::{self, Expr};
use super::owner::as_owner;
use super::relation::{Column, Lock, Relation};
use super::syscache::is_compiled;

/// What is known of an index's key and predicate without running them.
struct Outline {
    key_columns: Vec<i16>,
    predicate_columns: Vec<i16>,
    key_has_user_code: bool,
    parts: Option<Parts>,
}

thread_local! {
    /// By a hash of the index's row in `pg_index`.
    static OUTLINES: RefCell<FxHashMap<u64, Rc<Outline>>> = RefCell::default();
}

unsafe extern "C-unwind" fn is_users(function: Oid, _: *mut c_void) -> bool {
    // SAFETY: PostgreSQL calls it.
    unsafe { guard(|| !is_compiled(function)) }
}

/// A domain's constraints may call anything.
unsafe extern "C-unwind" fn has_user_code(node: *mut Node, _: *mut c_void) -> bool {
    // SAFETY: PostgreSQL passes null or a node of an expression.
    unsafe {
        guard(|| {
            node.as_ref().is_some_and(|own| {
                own.type_ == NodeTag::T_CoerceToDomain
                    || pg_sys::check_functions_in_node(node, Some(is_users), null_mut())
                    || pg_sys::expression_tree_walker(node, Some(has_user_code), null_mut())
            })
        })
    }
}

/// To be called before a query on `table` is planned for a caller who may not be its owner. The planner loads the expressions
/// of every index, which calls each function that has constant arguments, unless they are in the cache already.
pub fn load_for_planner(table: &Relation) {
    for member in table.family(Lock::Read).into_iter().map(|oid| Relation::open(oid, Lock::Read)) {
        for index in member.indexes().into_iter().filter_map(|oid| Relation::try_open(oid, Lock::Read)) {
            // SAFETY: the index is open.
            as_owner(member.owner(), || unsafe {
                pg_sys::RelationGetIndexExpressions(index.raw());
                pg_sys::RelationGetIndexPredicate(index.raw());
            });
        }
    }
}

impl Relation {
    /// A tree from this index's row in `pg_index`, as it was written. Null if there is none.
    fn stored_tree(&self, column: u32) -> *mut Node {
        let (cache, mut null) = (pg_sys::SysCacheIdentifier::INDEXRELID as i32, false);
        // SAFETY: an index has its row, and the column holds a tree as text.
        unsafe {
            let text = pg_sys::SysCacheGetAttr(cache, (*self.raw()).rd_indextuple, column as i16, &mut null);
            if null { null_mut() } else { pg_sys::stringToNode(pg_sys::text_to_cstring(text.cast_mut_ptr())).cast() }
        }
    }

    pub(super) fn stored_expressions(&self) -> *mut List {
        self.stored_tree(pg_sys::Anum_pg_index_indexprs).cast()
    }

    pub(super) fn stored_predicate(&self) -> *mut List {
        // SAFETY: it takes null or an expression.
        unsafe { pg_sys::make_ands_implicit(self.stored_tree(pg_sys::Anum_pg_index_indpred).cast()) }
    }

    fn outline(&self) -> Rc<Outline> {
        /// They are all forgotten at so many, since none is when its index goes.
        const REMEMBERED: usize = 4_096;
        // SAFETY: an index has its row, of `t_len` bytes.
        let name = xxh3_64(unsafe {
            let row = &*(*self.raw()).rd_indextuple;
            std::slice::from_raw_parts(row.t_data.cast(), row.t_len as usize)
        });
        if let Some(known) = OUTLINES.with_borrow(|known| known.get(&name).cloned()) {
            return known;
        }
        let (key, predicate) = (self.stored_expressions(), self.stored_predicate());
        // SAFETY: both are lists of expressions. This caller holds nothing to drop yet.
        let outline = Rc::new(unsafe {
            let key_has_user_code = pg_sys::expression_tree_walker(key.cast(), Some(has_user_code), null_mut());
            let expressions = nodes::pointers::<Node>(key);
            let mut in_order = expressions.iter().map(|&expression| nodes::columns_in(expression));
            let columns = |&number: &i16| if number == 0 { in_order.next().unwrap_or_default() } else { vec![number] };
            Outline {
                key_has_user_code,
                key_columns: self.index_columns()[..self.key_width()].iter().flat_map(columns).collect(),
                predicate_columns: nodes::columns_in(predicate),
                parts: expressions.first().filter(|_| self.key_width() == 1).and_then(|&own| Parts::of(Expr::new(own))),
            }
        });
        OUTLINES.with_borrow_mut(|known| {
            if known.len() >= REMEMBERED {
                known.clear();
            }
            known.insert(name, outline.clone())
        });
        outline
    }

    /// The table's columns that this index's key is computed from, in order.
    pub fn key_columns(&self) -> Vec<i16> {
        self.outline().key_columns.clone()
    }

    /// `None` unless its key is a call that packs values into an array.
    pub fn key_parts(&self) -> Option<Parts> {
        self.index_columns().contains(&0).then(|| self.outline().parts.clone()).flatten()
    }

    /// Before its key is computed from values of the caller's choosing: only a reader of the `table` may run its owner's code.
    pub fn check_may_evaluate(&self, table: &Relation) {
        if self.outline().key_has_user_code {
            require_select(table, &self.key_columns());
        }
    }

    /// The names of the key's columns in the `table`.
    pub fn key_names(&self, table: &Relation) -> Vec<String> {
        self.key_columns().into_iter().filter_map(|number| Some(table.column(number)?.name)).collect()
    }

    /// The table's columns in the predicate of this partial index.
    pub fn predicate_columns(&self) -> Vec<i16> {
        self.outline().predicate_columns.clone()
    }

    /// Both of those.
    pub fn revealed_columns(&self) -> Vec<i16> {
        let outline = self.outline();
        [&outline.key_columns[..], &outline.predicate_columns].concat()
    }
}

/// An expression over the rows of one table, ready to run.
pub struct Program {
    executor: *mut pg_sys::EState,
    state: *mut pg_sys::ExprState,
    type_oid: Oid,
    /// Whom it runs as, if not the current user.
    owner: Option<Oid>,
    /// That of the first row. PostgreSQL checks only that one against the expression.
    row_type: Option<Oid>,
}

fn run_as<R>(owner: Option<Oid>, work: impl FnOnce() -> R) -> R {
    match owner {
        Some(owner) => as_owner(owner, work),
        None => work(),
    }
}

impl Program {
    /// # Safety
    /// `expression` refers to no table but one.
    unsafe fn new(expression: *mut pg_sys::Expr, owner: Option<Oid>) -> Self {
        // SAFETY: it is prepared in an executor state that `drop` frees.
        run_as(owner, || unsafe {
            let executor = outside_temp(|| pg_sys::CreateExecutorState());
            let state = pg_sys::ExecPrepareExpr(expression, executor);
            Self { executor, state, type_oid: pg_sys::exprType(expression.cast()), owner, row_type: None }
        })
    }

    fn get<'v>(&'v mut self, row: Row<'v>) -> Option<Value<'v>> {
        assert_eq!(*self.row_type.get_or_insert(row.type_oid()), row.type_oid());
        // SAFETY: the expression reads only the row in the scan slot. Its value lies there, or in memory that only this resets.
        run_as(self.owner, || unsafe {
            let mut context = (*self.executor).es_per_tuple_exprcontext;
            if context.is_null() {
                context = pg_sys::MakePerTupleExprContext(self.executor);
            }
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            (*context).ecxt_scantuple = row.slot();
            let mut null = false;
            let datum = pg_sys::ExecEvalExprSwitchContext(self.state, context, &mut null);
            (!null).then(|| Value::new(datum, self.type_oid))
        })
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // SAFETY: this value made the executor state.
        unless_unwinding(|| unsafe { pg_sys::FreeExecutorState(self.executor) });
    }
}

/// Gets one value from each row of a table.
pub enum Getter {
    Stored(i16),
    Computed(Program),
}

impl Getter {
    /// One for each column of an index's key.
    pub fn keys_of(index: &Relation) -> Vec<Self> {
        let columns = &index.index_columns()[..index.key_width()];
        if !columns.contains(&0) {
            return columns.iter().copied().map(Self::Stored).collect();
        }
        // An index has its table's owner.
        let owner = index.outline().key_has_user_code.then(|| index.owner());
        // SAFETY: both give a fresh list of the index's expressions. Folding compiled functions runs nobody's code.
        unsafe {
            let list = if owner.is_some() {
                index.stored_expressions()
            } else {
                pg_sys::RelationGetIndexExpressions(index.raw())
            };
            let mut programs = nodes::pointers(list).into_iter().map(|own| Self::Computed(Program::new(own, owner)));
            let getter = |&number: &i16| if number == 0 { programs.next() } else { Some(Self::Stored(number)) };
            columns.iter().filter_map(getter).collect()
        }
    }

    /// For stored rows, which lack their virtual columns.
    pub fn column(table: &Relation, number: i16) -> Self {
        Self::generated_if(table.is_virtual(number), table, number)
    }

    /// For a row in a BEFORE trigger, which lacks all its generated columns.
    pub fn new_column(table: &Relation, column: &Column) -> Self {
        Self::generated_if(column.is_generated, table, column.number)
    }

    /// PostgreSQL too computes these as whoever reads or writes the row.
    fn generated_if(is_generated: bool, table: &Relation, number: i16) -> Self {
        if !is_generated {
            return Self::Stored(number);
        }
        // SAFETY: a generated column's default is its expression.
        Self::Computed(unsafe { Program::new(pg_sys::build_column_default(table.raw(), number.into()).cast(), None) })
    }

    pub fn get<'v>(&'v mut self, row: Row<'v>) -> Option<Value<'v>> {
        match self {
            Self::Stored(number) => row.get(*number),
            Self::Computed(program) => program.get(row),
        }
    }
}
