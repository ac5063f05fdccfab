//! The scan that PostgreSQL prescribes for an index build: each row that the index must cover, with its values.

use std::ffi::c_void;
use std::ptr::null_mut;

use dbin_core::format::code::Tid;
use pgrx::pg_sys::{self, Datum, Oid};

use super::datum::Value;
use super::guard::guard;
use super::memory::TempContext;
use super::owner::as_owner;
use super::relation::Relation;
use super::snapshot::Snapshot;
use super::tid;
use super::toast;

/// Receives a row's TID, and the values of the index's key and of its included columns.
pub type VisitValues<'a> = dyn FnMut(Tid, &[Option<Value>]) + 'a;

/// The types of those columns.
pub fn index_types(index: &Relation) -> impl Iterator<Item = Oid> {
    (1..).map_while(|number| index.descriptor().attribute(number)).map(|column| column.atttypid)
}

/// # Safety
/// `values` and `nulls` hold an entry for each of the index's columns, which lives for `'v`.
pub unsafe fn index_values<'v>(index: &Relation, values: *const Datum, nulls: *const bool) -> Vec<Option<Value<'v>>> {
    // SAFETY: as the caller promises.
    let value = |(i, type_oid)| unsafe { (!*nulls.add(i)).then(|| Value::new(*values.add(i), type_oid)) };
    index_types(index).enumerate().map(value).collect()
}

enum Rows<'a> {
    /// Those that PostgreSQL chooses for the build that it has begun, as the owner.
    OfBuild(*mut pg_sys::IndexInfo),
    SeenBy(Snapshot<'a>),
}

pub struct BuildScan<'a> {
    pub table: &'a Relation,
    pub index: &'a Relation,
    rows: Rows<'a>,
}

struct Visitor<'a> {
    index: &'a Relation,
    temp: TempContext,
    visit: &'a mut VisitValues<'a>,
}

unsafe extern "C-unwind" fn visit_row(
    _index: pg_sys::Relation,
    row: pg_sys::ItemPointer,
    values: *mut Datum,
    nulls: *mut bool,
    alive: bool,
    state: *mut c_void,
) {
    // SAFETY: `BuildScan::run` passed its visitor, and the scan passes one value for each index column.
    unsafe {
        guard(|| {
            let Visitor { index, temp, visit } = &mut *state.cast::<Visitor>();
            temp.run(|memory| {
                let mut values = index_values(index, values, nulls);
                for stored in values.iter_mut().flatten().filter(|value| !alive && toast::is_out_of_line(**value)) {
                    let Some(read) = toast::of_dying_row(*stored, memory) else { return };
                    *stored = read;
                }
                visit(tid::from_pointer(*row), &values);
            });
        });
    }
}

impl<'a> BuildScan<'a> {
    /// # Safety
    /// `info` is what `ambuild` was given for `index`, and outlives this value.
    pub unsafe fn of_build(table: &'a Relation, index: &'a Relation, info: *mut pg_sys::IndexInfo) -> Self {
        Self { table, index, rows: Rows::OfBuild(info) }
    }

    pub fn under(snapshot: Snapshot<'a>, table: &'a Relation, index: &'a Relation) -> Self {
        Self { table, index, rows: Rows::SeenBy(snapshot) }
    }

    /// Returns the number of live rows in the table. `visit` runs as the table's owner.
    pub fn run(&self, visit: &mut VisitValues) -> f64 {
        let mut visitor = Visitor { index: self.index, temp: TempContext::new(), visit };
        let (table, index, state) = (self.table.raw(), self.index.raw(), (&raw mut visitor).cast());
        match self.rows {
            // SAFETY: the callback gets the visitor back, and is not called after the scan returns.
            Rows::OfBuild(info) => unsafe {
                pg_sys::table_index_build_scan(table, index, info, false, true, Some(visit_row), state, null_mut())
            },
            // SAFETY: the same. Given no scan, PostgreSQL would take the transaction's snapshot. It ends the one given.
            Rows::SeenBy(snapshot) => as_owner(self.table.owner(), || unsafe {
                let info = pg_sys::BuildIndexInfo(index);
                (*info).ii_Concurrent = true;
                ((*info).ii_Expressions, (*info).ii_Predicate) =
                    (self.index.stored_expressions(), self.index.stored_predicate());
                let scan = pg_sys::table_beginscan_strat(table, snapshot.raw(), 0, null_mut(), true, false);
                pg_sys::table_index_build_scan(table, index, info, true, false, Some(visit_row), state, scan)
            }),
        }
    }
}
