//! Reads vectors that are stored out of line.
//!
//! PostgreSQL opens the TOAST table and its index, and starts a scan, for every value. A search reads a dozen values
//! in a row, so this does it once. Anything unusual is left to PostgreSQL, which also raises the right errors.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, VARHDRSZ};

use super::buffer::File;
use super::datum::Value;
use super::heap::row_id;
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

const FORWARD: pg_sys::ScanDirection::Type = pg_sys::ScanDirection::ForwardScanDirection;

struct Scan {
    raw: pg_sys::IndexScanDesc,
    table: Relation,
    _index: Relation,
    _snapshot: Box<pg_sys::SnapshotData>,
}

impl Scan {
    fn open(oid: Oid) -> Option<Self> {
        let is_heap = |table: &Relation| table.access_method() == pg_sys::HEAP_TABLE_AM_OID && table.width() == 3;
        let table = Relation::try_open(oid, Lock::Read).filter(is_heap)?;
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
        Some(Self { raw, table, _index: index, _snapshot: snapshot })
    }

    /// Fills `rest` with the chunks of one value. `None` unless they come in order and fit exactly.
    fn read(&mut self, value: Oid, mut rest: &mut [u8]) -> Option<()> {
        let (mut key, mut number) = (pg_sys::ScanKeyData::default(), 0);
        // SAFETY: a TOAST table has the columns (oid, integer, bytea), and is indexed on the first two.
        unsafe {
            let equal = Oid::from_u32(pg_sys::F_OIDEQ);
            pg_sys::ScanKeyInit(&mut key, 1, pg_sys::BTEqualStrategyNumber as u16, equal, value.into());
            pg_sys::index_rescan(self.raw, &mut key, 1, null_mut(), 0);
        }
        let (file, mut last) = (File::main(&self.table), None);
        while !rest.is_empty() {
            // SAFETY: the scan has its key, and the address lasts until it is asked for the next.
            let mut address = *unsafe { pg_sys::index_getnext_tid(self.raw, FORWARD).as_ref() }?;
            let block = (row_id(address) >> 16) as u32;
            let page = file.pin(block);
            // The page's header, the chunk's and its bytes would otherwise miss the cache one after another.
            if last.replace(block) != Some(block) {
                page.warm();
            }
            let (page, mut tuple) = (page.share(), pg_sys::HeapTupleData::default());
            let (mut fields, mut nulls) = ([Datum::null(); 3], [true; 3]);
            // SAFETY: the table is a heap of three columns, and the tuple lies in the page, which is locked.
            let bytes = unsafe {
                let (table, snapshot) = (self.table.raw(), (*self.raw).xs_snapshot);
                if !pg_sys::heap_hot_search_buffer(
                    &mut address,
                    table,
                    page.buffer(),
                    snapshot,
                    &mut tuple,
                    null_mut(),
                    true,
                ) {
                    return None;
                }
                pg_sys::heap_deform_tuple(&mut tuple, self.table.descriptor(), fields.as_mut_ptr(), nulls.as_mut_ptr());
                let chunk = fields[2].cast_mut_ptr();
                let expected =
                    nulls == [false; 3] && fields[0].value() as u32 == value.to_u32() && fields[1].value() == number;
                if !expected || pgrx::varatt_is_1b_e(chunk) || pgrx::varatt_is_4b_c(chunk) {
                    return None;
                }
                pgrx::varlena_to_byte_slice(chunk)
            };
            rest.split_off_mut(..bytes.len())?.copy_from_slice(bytes);
            number += 1;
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
