//! Reads vectors that are stored out of line.
//!
//! PostgreSQL opens the TOAST table and its index, and starts a scan, for every value. A search reads a dozen values
//! in a row, so this opens them once. Anything unusual is left to PostgreSQL, which also raises the right errors.

use std::ptr::null_mut;

use dbin_core::format::code::Tid;
use pgrx::pg_sys::{self, Datum, Oid, VARHDRSZ};

use super::buffer::{File, Locked, PAGE_SIZE};
use super::chunk_tree::{Descent, Key, Root};
use super::datum::Value;
use super::guard::attempt_unchecked;
use super::items;
use super::memory::{Memory, outside_temp};
use super::relation::{Lock, Relation};
use super::shortcuts::TOAST_READER;
use super::syscache::type_length;
use super::tid::{self, block_of};
use super::vector::VectorType;

pub(super) fn is_out_of_line(value: Value) -> bool {
    // SAFETY: only a varlena is looked at.
    type_length(value.type_oid()) == -1 && unsafe { pgrx::varatt_is_1b_e(value.datum().cast_mut_ptr()) }
}

/// Reads a value that [is out of line](is_out_of_line), of a row that no snapshot of ours keeps. `None` if it is gone.
pub(super) fn of_dying_row<'m>(value: Value, memory: Memory<'m>) -> Option<Value<'m>> {
    const MISSING_CHUNK: &str = "XX001";
    assert!(is_out_of_line(value));
    // SAFETY: the value is such a varlena, and its copy has the same type.
    let read =
        || unsafe { Value::new(pg_sys::detoast_external_attr(value.datum().cast_mut_ptr()).into(), value.type_oid()) };
    // SAFETY: the copy is only memory.
    memory.enter(|| unsafe { attempt_unchecked(|sqlstate| sqlstate == MISSING_CHUNK, read) }).ok()
}

/// A vector in memory of our own, neither compressed nor out of line.
pub struct OwnedVector {
    /// Words, for alignment.
    words: Vec<u64>,
    type_oid: Oid,
}

impl OwnedVector {
    pub fn new(value: Value, vector_type: VectorType) -> Self {
        let mut own = Self { words: Vec::new(), type_oid: value.type_oid() };
        Memory::with_current(|memory| {
            let bytes = vector_type.detoast(value, memory);
            own.resize(bytes.len()).copy_from_slice(&bytes[VARHDRSZ..]);
        });
        own
    }

    /// Gives it this `length`, its header included. Returns the bytes after that, which the caller must fill.
    fn resize(&mut self, length: usize) -> &mut [u8] {
        self.words.resize(length.div_ceil(size_of::<u64>()), 0);
        let (header, body) = bytemuck::cast_slice_mut::<_, u8>(&mut self.words)[..length].split_at_mut(VARHDRSZ);
        // SAFETY: the header is four aligned bytes.
        unsafe { pgrx::set_varsize_4b(header.as_mut_ptr().cast(), length as i32) };
        body
    }

    pub fn value(&self) -> Value<'_> {
        // SAFETY: it was filled with a value of this type.
        unsafe { Value::new(Datum::from(self.words.as_ptr()), self.type_oid) }
    }
}

/// Keeps relations open, so it should not outlive the work on one batch of rows.
pub struct Detoaster {
    /// `None` for values that are no vectors, which it leaves as they are.
    vector_type: Option<VectorType>,
    chunks: Option<Chunks>,
    last: OwnedVector,
}

impl Detoaster {
    pub fn new(vector_type: Option<VectorType>) -> Self {
        Self { vector_type, chunks: None, last: OwnedVector { words: Vec::new(), type_oid: Oid::INVALID } }
    }

    pub(super) fn has_vectors(&self) -> bool {
        self.vector_type.is_some()
    }

    /// The same vector, in memory if it was out of line and not compressed.
    pub fn flatten<'v>(&'v mut self, value: Value<'v>) -> Value<'v> {
        self.last.type_oid = value.type_oid();
        let read = self.pointer_of(value).and_then(|pointer| {
            self.open(pointer);
            self.chunks.as_ref()?.read(pointer.va_valueid, self.last.resize(pointer.va_rawsize as usize))
        });
        if read.is_some() { self.last.value() } else { value }
    }

    /// `None` unless it is for this reader to fetch.
    pub(super) fn pointer_of(&self, value: Value) -> Option<pg_sys::varatt_external> {
        /// Far more than any vector that an index takes.
        const MAX_BYTES: u32 = 1 << 20;
        /// Before the pointer come a header byte and a tag.
        const POINTER_OFFSET: usize = 2;
        self.vector_type?.expect(value);
        let stored = value.datum().cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: a vector is a varlena, and one with this tag has such a pointer, unaligned.
        let pointer = unsafe {
            let on_disk = pgrx::varatt_is_1b_e(stored)
                && u32::from(pgrx::vartag_1b_e(stored)) == pg_sys::vartag_external::VARTAG_ONDISK;
            on_disk.then(|| stored.byte_add(POINTER_OFFSET).cast::<pg_sys::varatt_external>().read_unaligned())
        };
        // A compressed value takes fewer bytes than it has.
        let is_whole = |pointer: &pg_sys::varatt_external| {
            pointer.va_extinfo as usize + VARHDRSZ == pointer.va_rawsize as usize && pointer.va_extinfo < MAX_BYTES
        };
        pointer.filter(|pointer| is_whole(pointer) && TOAST_READER.get())
    }

    /// A hint that these values of one table are about to be flattened.
    pub(super) fn expect(&mut self, pointers: &[pg_sys::varatt_external]) {
        let Some(&first) = pointers.first() else { return };
        self.open(first);
        let values = pointers.iter().map(|pointer| pointer.va_valueid.to_u32());
        self.chunks.iter_mut().for_each(|chunks| chunks.expect(values.clone()));
    }

    fn open(&mut self, pointer: pg_sys::varatt_external) {
        if self.chunks.as_ref().is_none_or(|chunks| chunks.table.oid() != pointer.va_toastrelid) {
            self.chunks = outside_temp(|| Chunks::open(pointer.va_toastrelid));
        }
    }
}

/// An open TOAST table, whose rows are a value's OID, a chunk's number and its bytes.
struct Chunks {
    table: Relation,
    index: Relation,
    root: Root,
    /// Where the index had the chunks that are expected next.
    expected: Vec<(Key, Tid)>,
}

impl Chunks {
    const COLUMNS: usize = 3;

    fn open(oid: Oid) -> Option<Self> {
        let is_heap = |table: &Relation| {
            table.access_method() == pg_sys::HEAP_TABLE_AM_OID && table.width() == Self::COLUMNS as i16
        };
        let table = Relation::try_open(oid, Lock::Read).filter(is_heap)?;
        let open = |oid| Relation::try_open(oid, Lock::Read).filter(Relation::is_valid);
        let index = table.indexes().into_iter().find_map(open)?;
        Some(Self { root: Root::of(File::main(&index))?, table, index, expected: Vec::new() })
    }

    fn expect(&mut self, values: impl Iterator<Item = u32>) {
        let (index, mut leaves) = (File::main(&self.index), values.map(|value| self.root.start([value, 0])).collect());
        self.root.descend(index, &mut leaves);
        items::expect(index, leaves.iter().map(|leaf| (leaf.block, leaf.likely_slot())), Descent::LIKELY_MISS);
        self.expected.clear();
        leaves.iter().for_each(|leaf| _ = leaf.chunks(index, &mut self.expected));
        items::expect(File::main(&self.table), self.expected.iter().map(|&(_, tid)| tid::item_of(tid)), 0);
    }

    /// Fills `rest` with the chunks of one value. `None` unless they are all found and fit exactly.
    fn read(&self, value: Oid, mut rest: &mut [u8]) -> Option<()> {
        let (mut key, mut found) = ([value.to_u32(), 0], Vec::new());
        while !rest.is_empty() {
            let known = self.expected.chunk_by(|a, b| a.0[0] == b.0[0]).find(|own| own[0].0 == key);
            if known.is_none() {
                let mut leaves = vec![self.root.start(key)];
                found.clear();
                self.root.descend(File::main(&self.index), &mut leaves);
                leaves.first()?.chunks(File::main(&self.index), &mut found)?;
            }
            for together in known.unwrap_or(&found).chunk_by(|a, b| block_of(a.1) == block_of(b.1)) {
                let page = File::main(&self.table).pin(block_of(together[0].1));
                // The page's header, the chunk's and its bytes would otherwise miss the cache one after another.
                page.prefetch(0..if known.is_none() { PAGE_SIZE } else { 0 });
                let page = page.share();
                for &(_, tid) in together {
                    let bytes = self.chunk(&page, tid, key)?;
                    rest.split_off_mut(..bytes.len())?.copy_from_slice(bytes);
                    key[1] += 1;
                }
            }
        }
        Some(())
    }

    /// The bytes of the chunk at `tid` of `page`, if it is there and has this key.
    fn chunk<'a>(&self, page: &'a Locked, tid: Tid, key: Key) -> Option<&'a [u8]> {
        let snapshot_type = pg_sys::SnapshotType::SNAPSHOT_TOAST;
        let mut snapshot = pg_sys::SnapshotData { snapshot_type, ..Default::default() };
        let (mut tuple, mut fields, mut nulls) =
            (pg_sys::HeapTupleData::default(), [Datum::null(); Self::COLUMNS], [true; Self::COLUMNS]);
        let (table, buffer, at) = (self.table.raw(), page.buffer(), &mut tid::to_pointer(tid));
        // SAFETY: the table is a heap of (oid, integer, bytea), and the tuple lies in the page, which is locked.
        unsafe {
            pg_sys::heap_hot_search_buffer(at, table, buffer, &mut snapshot, &mut tuple, null_mut(), true)
                .then_some(())?;
            pg_sys::heap_deform_tuple(
                &mut tuple,
                self.table.descriptor().raw(),
                fields.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            let bytes = fields[2].cast_mut_ptr();
            let wanted = nulls == [false; Self::COLUMNS] && [0, 1].map(|i| fields[i].value() as u32) == key;
            (wanted && !pgrx::varatt_is_1b_e(bytes) && !pgrx::varatt_is_4b_c(bytes))
                .then(|| pgrx::varlena_to_byte_slice(bytes))
        }
    }
}
