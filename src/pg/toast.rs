//! Reads vectors that are stored out of line.
//!
//! PostgreSQL opens the TOAST table and its index, and starts a scan, for every value. A search reads a dozen values
//! in a row, so this does it once. Anything unusual is left to PostgreSQL, which also raises the right errors.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, VARHDRSZ};

use super::datum::Value;
use super::heap::{Row, Slot};
use super::memory::within;
use super::relation::{Lock, Relation};

/// Keeps pages pinned, so it should not outlive the work on one batch of rows.
pub struct Detoaster {
    /// Outlives this value, unlike the contexts in which single rows are handled.
    context: pg_sys::MemoryContext,
    scan: Option<Scan>,
    /// The last value, in words for alignment.
    value: Vec<u64>,
}

impl Detoaster {
    pub fn new() -> Self {
        // SAFETY: reads the backend's own variable.
        Self { context: unsafe { pg_sys::CurrentMemoryContext }, scan: None, value: Vec::new() }
    }

    /// The same value, in memory if it was out of line and not compressed. It lasts until the next call.
    ///
    /// # Safety
    /// `datum` is a varlena.
    pub unsafe fn flatten(&mut self, datum: Datum) -> Datum {
        let stored = datum.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: an on-disk pointer follows its two bytes of header, unaligned.
        let pointer = unsafe {
            let on_disk = pgrx::varatt_is_1b_e(stored)
                && u32::from(pgrx::vartag_1b_e(stored)) == pg_sys::vartag_external::VARTAG_ONDISK;
            on_disk.then(|| stored.byte_add(2).cast::<pg_sys::varatt_external>().read_unaligned())
        };
        // A compressed value takes fewer bytes than it has.
        let whole = |pointer: &pg_sys::varatt_external| {
            pointer.va_extinfo as usize + VARHDRSZ == pointer.va_rawsize as usize && pointer.va_extinfo < 1 << 20
        };
        // SAFETY: the context is alive.
        let read = |pointer| unsafe { within(self.context, || self.read(pointer)) };
        pointer.filter(whole).and_then(read).unwrap_or(datum)
    }

    /// [`Self::flatten`] for an index's key, whose type is an array or one of pgvector's.
    pub fn vector(&mut self, key: Value) -> Value {
        // SAFETY: those types are varlenas, and the result has the same type.
        unsafe { Value::new(self.flatten(key.datum), key.kind()) }
    }

    fn read(&mut self, pointer: pg_sys::varatt_external) -> Option<Datum> {
        if self.scan.as_ref().is_none_or(|scan| scan.table.oid() != pointer.va_toastrelid) {
            self.scan = Scan::open(pointer.va_toastrelid);
        }
        let length = pointer.va_rawsize as usize;
        self.value.resize(length.div_ceil(8), 0);
        self.scan
            .as_mut()?
            .read(pointer.va_valueid, &mut bytemuck::cast_slice_mut(&mut self.value)[VARHDRSZ..length])?;
        // SAFETY: the buffer is aligned and holds `length` bytes.
        unsafe { pgrx::set_varsize_4b(self.value.as_mut_ptr().cast(), length as i32) };
        Some(Datum::from(self.value.as_ptr()))
    }
}

struct Scan {
    raw: pg_sys::IndexScanDesc,
    slot: Slot,
    table: Relation,
    _index: Relation,
    _snapshot: Box<pg_sys::SnapshotData>,
}

impl Scan {
    fn open(oid: Oid) -> Option<Self> {
        let table = Relation::try_open(oid, Lock::Read)?;
        let open = |oid| Relation::try_open(oid, Lock::Read).filter(Relation::is_valid);
        let index = table.indexes().into_iter().find_map(open)?;
        let snapshot_type = pg_sys::SnapshotType::SNAPSHOT_TOAST;
        let mut snapshot = Box::new(pg_sys::SnapshotData { snapshot_type, ..Default::default() });
        // SAFETY: both relations and the snapshot are kept for as long as the scan.
        let raw = unsafe {
            #[cfg(feature = "pg18")]
            let raw = pg_sys::index_beginscan(table.raw(), index.raw(), &raw mut *snapshot, null_mut(), 1, 0);
            #[cfg(not(feature = "pg18"))]
            let raw = pg_sys::index_beginscan(table.raw(), index.raw(), &raw mut *snapshot, 1, 0);
            raw
        };
        Some(Self { raw, slot: Slot::for_table(&table), table, _index: index, _snapshot: snapshot })
    }

    /// Fills `rest` with the chunks of one value. `None` unless they come in order and fit exactly.
    fn read(&mut self, value: Oid, mut rest: &mut [u8]) -> Option<()> {
        let (mut key, mut number) = (pg_sys::ScanKeyData::default(), 0);
        // SAFETY: a TOAST table has the columns (oid, integer, bytea), and is indexed on the first two.
        unsafe {
            let equal = Oid::from_u32(pg_sys::F_OIDEQ);
            pg_sys::ScanKeyInit(&mut key, 1, pg_sys::BTEqualStrategyNumber as u16, equal, value.into());
            pg_sys::index_rescan(self.raw, &mut key, 1, null_mut(), 0);
            while !rest.is_empty()
                && pg_sys::index_getnext_slot(self.raw, pg_sys::ScanDirection::ForwardScanDirection, self.slot.0)
            {
                let row = Row::new(self.slot.0);
                let chunk = row.get(3)?.datum.cast_mut_ptr();
                if row.get(2)?.datum.value() != number || pgrx::varatt_is_1b_e(chunk) || pgrx::varatt_is_4b_c(chunk) {
                    return None;
                }
                let bytes = pgrx::varlena_to_byte_slice(chunk);
                rest.split_off_mut(..bytes.len())?.copy_from_slice(bytes);
                number += 1;
            }
        }
        rest.is_empty().then_some(())
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        // SAFETY: ends the scan that this value began, before its relations close.
        super::unless_unwinding(|| unsafe { pg_sys::index_endscan(self.raw) });
    }
}
