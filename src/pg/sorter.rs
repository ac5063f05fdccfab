//! Sorts byte strings under a 64-bit key, spilling to temporary files past a memory budget.
//!
//! It sorts tuples of a bigint and a bytea. A sort of bare bytea datums would be simpler, but on PostgreSQL 18 that
//! was measured to grow past its budget without spilling.

use pgrx::pg_sys::{self, Datum, Oid};

use super::guard::unless_unwinding;
use super::heap::Slot;
use super::memory::outside_temp;
use super::process::check_interrupts;

/// The operator `bigint < bigint`.
const BIGINT_LESS: Oid = Oid::from_u32(412);
/// Flipping it makes unsigned keys sort as signed ones.
const SIGN: u64 = 1 << 63;

pub struct Sorter {
    state: *mut pg_sys::Tuplesortstate,
    sorted: bool,
    input: Slot,
    output: Slot,
    /// A bytea under construction, in words for alignment.
    record: Vec<u32>,
}

impl Sorter {
    pub fn new(memory: usize) -> Self {
        /// The least that `work_mem` can be.
        const MIN_KILOBYTES: usize = 64;
        let kilobytes = (memory / 1024).max(MIN_KILOBYTES) as i32;
        // SAFETY: the descriptor has the two columns that `push` fills, and the sort copies the key's description.
        outside_temp(|| unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(2);
            pg_sys::TupleDescInitEntry(descriptor, 1, std::ptr::null(), pg_sys::INT8OID, -1, 0);
            pg_sys::TupleDescInitEntry(descriptor, 2, std::ptr::null(), pg_sys::BYTEAOID, -1, 0);
            let (mut column, mut less, mut collation, mut nulls_first, alone) =
                (1, BIGINT_LESS, Oid::INVALID, false, std::ptr::null_mut());
            let state = pg_sys::tuplesort_begin_heap(
                descriptor,
                1,
                &mut column,
                &mut less,
                &mut collation,
                &mut nulls_first,
                kilobytes,
                alone,
                0,
            );
            let input = Slot(pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual));
            let output = Slot(pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple));
            Self { state, sorted: false, input, output, record: Vec::new() }
        })
    }

    /// Adds the concatenation of `parts`.
    pub fn push(&mut self, key: u64, parts: &[&[u8]]) {
        assert!(!self.sorted);
        let length = pg_sys::VARHDRSZ + parts.iter().map(|part| part.len()).sum::<usize>();
        self.record.resize(length.div_ceil(size_of::<u32>()), 0);
        let mut rest = &mut bytemuck::cast_slice_mut::<u32, u8>(&mut self.record)[pg_sys::VARHDRSZ..];
        for part in parts {
            rest.split_off_mut(..part.len()).expect("sized above").copy_from_slice(part);
        }
        // SAFETY: the record is a whole bytea once its length is set, and the sort copies the slot's values.
        unsafe {
            let slot = self.input.0;
            pgrx::set_varsize_4b(self.record.as_mut_ptr().cast(), length as i32);
            pg_sys::ExecClearTuple(slot);
            (*slot).tts_values.cast::<[Datum; 2]>().write([Datum::from(key ^ SIGN), Datum::from(self.record.as_ptr())]);
            (*slot).tts_isnull.cast::<[bool; 2]>().write([false; 2]);
            pg_sys::tuplesort_puttupleslot(self.state, pg_sys::ExecStoreVirtualTuple(slot));
        }
    }

    /// The next record in order. Nothing can be added after the first call.
    pub fn pop(&mut self) -> Option<(u64, &[u8])> {
        check_interrupts();
        // SAFETY: the tuple is one that `push` made, and it lasts until the next call.
        unsafe {
            if !std::mem::replace(&mut self.sorted, true) {
                pg_sys::tuplesort_performsort(self.state);
            }
            pg_sys::tuplesort_gettupleslot(self.state, true, false, self.output.0, std::ptr::null_mut()).then(|| {
                pg_sys::slot_getsomeattrs_int(self.output.0, 2);
                let [key, bytes] = (*self.output.0).tts_values.cast::<[Datum; 2]>().read();
                (key.value() as u64 ^ SIGN, pgrx::varlena_to_byte_slice(bytes.cast_mut_ptr()))
            })
        }
    }
}

impl Drop for Sorter {
    fn drop(&mut self) {
        // SAFETY: ends the sort that this value began. The output slot does not own the tuple that it points at.
        unless_unwinding(|| unsafe { pg_sys::tuplesort_end(self.state) });
    }
}
