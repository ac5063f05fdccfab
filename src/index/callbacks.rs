//! The callbacks through which PostgreSQL drives the index.
//!
//! There is no `amgettuple`: an index scan is told neither the LIMIT nor the filter, and the promise needs both, so
//! searches go through the planner hook's custom scan.

use std::ffi::{c_char, c_void};

use pgrx::pg_sys::{self, Datum, Oid};

use super::open::Index;
use super::writer::Phase;
use super::{build, definition, insert, needs, vacuum};
use crate::pg::buffer::File;
use crate::pg::build_scan::{BuildScan, index_values};
use crate::pg::call::{Call, export};
use crate::pg::datum::Value;
use crate::pg::error::notice;
use crate::pg::guard::guard;
use crate::pg::memory::TempContext;
use crate::pg::options::{self, Options};
use crate::pg::relation::Relation;
use crate::pg::{handover, nodes, tid};

export! {
    self::dbin_handler();
}

fn dbin_handler<'c>(_: &Call<'c>) -> Value<'c> {
    // SAFETY: the node is new, and zero means "not supported" for each field left out.
    let routine = unsafe { &mut *nodes::make::<pg_sys::IndexAmRoutine>() };
    // The one support function names the metric.
    routine.amsupport = 1;
    routine.amcanorderbyop = true;
    routine.amcanmulticol = true;
    routine.amoptionalkey = true;
    routine.amcaninclude = true;
    routine.ambuild = Some(ambuild);
    routine.ambuildempty = Some(ambuildempty);
    routine.ambuildphasename = Some(ambuildphasename);
    routine.aminsert = Some(aminsert);
    routine.ambulkdelete = Some(ambulkdelete);
    routine.amvacuumcleanup = Some(amvacuumcleanup);
    routine.amcostestimate = Some(amcostestimate);
    routine.amoptions = Some(amoptions);
    routine.amvalidate = Some(amvalidate);
    // SAFETY: a handler returns a pointer to its routine.
    unsafe { Value::new(Datum::from(&raw mut *routine), pg_sys::INDEX_AM_HANDLEROID) }
}

unsafe extern "C-unwind" fn ambuild(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    info: *mut pg_sys::IndexInfo,
) -> *mut pg_sys::IndexBuildResult {
    // SAFETY: both relations are open and locked, and `info` describes the index.
    unsafe {
        guard(|| {
            let (table, index) = (Relation::borrow(table), Relation::borrow(index));
            let (heap_tuples, indexed) = build::build(BuildScan::of_build(&table, &index, info), handover::given());
            let result = pg_sys::palloc(size_of::<pg_sys::IndexBuildResult>()).cast::<pg_sys::IndexBuildResult>();
            result.write(pg_sys::IndexBuildResult { heap_tuples, index_tuples: indexed as f64 });
            result
        })
    }
}

unsafe extern "C-unwind" fn ambuildempty(index: pg_sys::Relation) {
    // SAFETY: the index is open and locked.
    unsafe {
        guard(|| {
            build::build_empty(File::init(&Relation::borrow(index)));
        })
    }
}

unsafe extern "C-unwind" fn ambuildphasename(phase: i64) -> *mut c_char {
    let name = usize::try_from(phase - 1).ok().and_then(|index| Phase::NAMES.get(index));
    name.map_or(std::ptr::null_mut(), |name| name.as_ptr().cast_mut())
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn aminsert(
    index: pg_sys::Relation,
    values: *mut Datum,
    nulls: *mut bool,
    row: pg_sys::ItemPointer,
    _table: pg_sys::Relation,
    _unique: pg_sys::IndexUniqueCheck::Type,
    _unchanged: bool,
    _info: *mut pg_sys::IndexInfo,
) -> bool {
    // SAFETY: the index is open and locked, and there is one value for each of its columns.
    unsafe {
        guard(|| {
            let index = Relation::borrow(index);
            let values = index_values(&index, values, nulls);
            TempContext::new().run(|_| insert::insert(&index, tid::from_pointer(*row), &values));
        })
    };
    false
}

unsafe extern "C-unwind" fn ambulkdelete(
    info: *mut pg_sys::IndexVacuumInfo,
    stats: *mut pg_sys::IndexBulkDeleteResult,
    callback: pg_sys::IndexBulkDeleteCallback,
    state: *mut c_void,
) -> *mut pg_sys::IndexBulkDeleteResult {
    let mut stats = stats;
    // SAFETY: the index is open and locked, `stats` is null or an earlier result, and the callback may raise.
    unsafe {
        guard(|| {
            let (relation, callback) = (Relation::borrow((*info).index), callback.expect("VACUUM passes a callback"));
            let is_dead = |tid| pg_sys::ffi::pg_guard_ffi_boundary(|| callback(&mut tid::to_pointer(tid), state));
            let counts = vacuum::bulk_delete(&relation, is_dead);
            if stats.is_null() {
                stats = pg_sys::palloc0(size_of::<pg_sys::IndexBulkDeleteResult>()).cast();
            }
            (*stats).num_pages = File::main(&relation).blocks();
            (*stats).num_index_tuples = counts.kept as f64;
            (*stats).tuples_removed += counts.removed as f64;
        })
    };
    stats
}

/// Emptied pages stay in their lists for new rows. All else is left to the worker. An automatic ANALYZE calls this too.
unsafe extern "C-unwind" fn amvacuumcleanup(
    info: *mut pg_sys::IndexVacuumInfo,
    stats: *mut pg_sys::IndexBulkDeleteResult,
) -> *mut pg_sys::IndexBulkDeleteResult {
    // SAFETY: the index is open and locked. It can be superseded only by a worker that is there already.
    _ = unsafe { guard(|| needs::call_if_due(&Index::open_lists(&Relation::borrow((*info).index))?)) };
    stats
}

/// The planner requires this callback, but with no scan callbacks it builds no index path to cost.
#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn amcostestimate(
    _root: *mut pg_sys::PlannerInfo,
    _path: *mut pg_sys::IndexPath,
    _loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: all five are the caller's outputs.
    unsafe { (*startup, *total, *selectivity, *correlation, *pages) = (f64::INFINITY, f64::INFINITY, 1.0, 0.0, 0.0) };
}

unsafe extern "C-unwind" fn amoptions(given: Datum, validate: bool) -> *mut pg_sys::bytea {
    // SAFETY: these are the arguments that `parse` expects, and its result is what `from_parsed` does.
    unsafe {
        guard(|| {
            let parsed = options::parse(given, validate);
            if validate {
                definition::check_options(&Options::from_parsed(parsed));
            }
            parsed
        })
    }
}

unsafe extern "C-unwind" fn amvalidate(class: Oid) -> bool {
    // SAFETY: PostgreSQL calls it.
    unsafe { guard(|| definition::operator_class_faults(class).into_iter().map(notice).count() == 0) }
}
