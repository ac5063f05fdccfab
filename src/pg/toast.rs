//! Reads vectors that are stored out of line.
//!
//! PostgreSQL opens the TOAST table and its index, and starts a scan, for every value. A search reads a dozen values
//! in a row, so this opens them once. Anything unusual is left to PostgreSQL, which also raises the right errors.

use std::ptr::null_mut;

use dbin_core::codes::RowId;
use pgrx::pg_sys::{self, Datum, Oid, VARHDRSZ};

use super::buffer::{File, Locked};
use super::chunk_tree::{Key, Root};
use super::datum::Value;
use super::guard::attempt;
use super::heap::address;
use super::memory::within;
use super::relation::{Lock, Relation};

pub(super) fn is_out_of_line(value: Value) -> bool {
    // SAFETY: only a varlena is looked at.
    unsafe { pg_sys::get_typlen(value.kind) == -1 && pgrx::varatt_is_1b_e(value.datum.cast_mut_ptr()) }
}

/// Reads a value that [is out of line](is_out_of_line), of a row that no snapshot of ours keeps. `None` if it is gone.
pub(super) fn of_dying_row(value: Value) -> Option<Value> {
    const MISSING_CHUNK: &str = "XX001";
    // SAFETY: the value is such a varlena, and its copy has the same type.
    let read = || unsafe { Value::new(pg_sys::detoast_external_attr(value.datum.cast_mut_ptr()).into(), value.kind) };
    attempt(|sqlstate| sqlstate == MISSING_CHUNK, read).ok()
}

/// Keeps relations open, so it should not outlive the work on one batch of rows.
pub struct Detoaster {
    /// Outlives this value, unlike the contexts in which single rows are handled.
    context: pg_sys::MemoryContext,
    chunks: Option<Chunks>,
    /// The last value, in words for alignment.
    value: Vec<u64>,
}

impl Detoaster {
    pub fn new() -> Self {
        // SAFETY: reads the backend's own variable.
        Self { context: unsafe { pg_sys::CurrentMemoryContext }, chunks: None, value: Vec::new() }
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
        if self.chunks.as_ref().is_none_or(|chunks| chunks.table.oid() != pointer.va_toastrelid) {
            self.chunks = Chunks::open(pointer.va_toastrelid);
        }
        let length = pointer.va_rawsize as usize;
        self.value.resize(length.div_ceil(8), 0);
        self.chunks
            .as_ref()?
            .read(pointer.va_valueid, &mut bytemuck::cast_slice_mut(&mut self.value)[VARHDRSZ..length])?;
        // SAFETY: the buffer is aligned and holds `length` bytes.
        unsafe { pgrx::set_varsize_4b(self.value.as_mut_ptr().cast(), length as i32) };
        Some(Datum::from(self.value.as_ptr()))
    }
}

/// An open TOAST table.
struct Chunks {
    table: Relation,
    index: Relation,
    root: Root,
}

impl Chunks {
    fn open(oid: Oid) -> Option<Self> {
        let is_heap = |table: &Relation| table.access_method() == pg_sys::HEAP_TABLE_AM_OID && table.width() == 3;
        let table = Relation::try_open(oid, Lock::Read).filter(is_heap)?;
        let open = |oid| Relation::try_open(oid, Lock::Read).filter(Relation::is_valid);
        let index = table.indexes().into_iter().find_map(open)?;
        Some(Self { root: Root::of(File::main(&index))?, table, index })
    }

    /// Fills `rest` with the chunks of one value. `None` unless they are all found and fit exactly.
    fn read(&self, value: Oid, mut rest: &mut [u8]) -> Option<()> {
        let (mut key, mut last) = ([value.to_u32(), 0], None);
        while !rest.is_empty() {
            for row in self.root.chunks(File::main(&self.index), key)? {
                let block = (row >> 16) as u32;
                let page = File::main(&self.table).pin(block);
                // The page's header, the chunk's and its bytes would otherwise miss the cache one after another.
                if last.replace(block) != Some(block) {
                    page.warm();
                }
                let page = page.share();
                let bytes = self.chunk(&page, row, key)?;
                rest.split_off_mut(..bytes.len())?.copy_from_slice(bytes);
                key[1] += 1;
            }
        }
        Some(())
    }

    /// The bytes of the chunk at `row` of `page`, if it is there and has this key.
    fn chunk<'a>(&self, page: &'a Locked, row: RowId, key: Key) -> Option<&'a [u8]> {
        let snapshot_type = pg_sys::SnapshotType::SNAPSHOT_TOAST;
        let mut snapshot = pg_sys::SnapshotData { snapshot_type, ..Default::default() };
        let (mut tuple, mut fields, mut nulls) = (pg_sys::HeapTupleData::default(), [Datum::null(); 3], [true; 3]);
        let (table, buffer, at) = (self.table.raw(), page.buffer(), &mut address(row));
        // SAFETY: the table is a heap of (oid, integer, bytea), and the tuple lies in the page, which is locked.
        unsafe {
            pg_sys::heap_hot_search_buffer(at, table, buffer, &mut snapshot, &mut tuple, null_mut(), true)
                .then_some(())?;
            pg_sys::heap_deform_tuple(&mut tuple, self.table.descriptor(), fields.as_mut_ptr(), nulls.as_mut_ptr());
            let bytes = fields[2].cast_mut_ptr();
            let wanted = nulls == [false; 3] && [0, 1].map(|i| fields[i].value() as u32) == key;
            (wanted && !pgrx::varatt_is_1b_e(bytes) && !pgrx::varatt_is_4b_c(bytes))
                .then(|| pgrx::varlena_to_byte_slice(bytes))
        }
    }
}
