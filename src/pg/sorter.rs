//! Sorts byte strings under a 64-bit key, spilling to temporary files past a memory budget.

use pgrx::pg_sys::{self, Datum, Oid};

use super::memory::Scratch;
use super::process::check_interrupts;

/// The operator `bytea < bytea`.
const BYTEA_LESS: Oid = Oid::from_u32(1957);
const PREFIX: usize = pg_sys::VARHDRSZ + size_of::<u64>();

pub struct Sorter {
    state: *mut pg_sys::Tuplesortstate,
    sorted: bool,
    /// A bytea under construction, in words for alignment.
    record: Vec<u32>,
    scratch: Scratch,
}

impl Sorter {
    pub fn new(memory: usize) -> Self {
        let kilobytes = (memory / 1024).max(64) as i32;
        // SAFETY: the sort keeps its data in a context of its own.
        let state = unsafe {
            pg_sys::tuplesort_begin_datum(
                pg_sys::BYTEAOID,
                BYTEA_LESS,
                Oid::INVALID,
                false,
                kilobytes,
                std::ptr::null_mut(),
                0,
            )
        };
        Self { state, sorted: false, record: Vec::new(), scratch: Scratch::new() }
    }

    /// Adds the concatenation of `parts`.
    pub fn push(&mut self, key: u64, parts: &[&[u8]]) {
        assert!(!self.sorted);
        let length = PREFIX + parts.iter().map(|part| part.len()).sum::<usize>();
        self.record.resize(length.div_ceil(4), 0);
        let mut rest = &mut bytemuck::cast_slice_mut::<u32, u8>(&mut self.record)[pg_sys::VARHDRSZ..];
        for part in [&key.to_be_bytes()[..]].iter().chain(parts) {
            rest.split_off_mut(..part.len()).expect("sized above").copy_from_slice(part);
        }
        // SAFETY: the record is a whole bytea once its length is set, and the sort copies it.
        unsafe {
            pgrx::set_varsize_4b(self.record.as_mut_ptr().cast(), length as i32);
            pg_sys::tuplesort_putdatum(self.state, Datum::from(self.record.as_ptr()), false);
        }
    }

    /// The next record in order. Nothing can be added after the first call.
    pub fn pop(&mut self) -> Option<(u64, &[u8])> {
        check_interrupts();
        let (mut datum, mut null, state) = (Datum::null(), false, self.state);
        // SAFETY: the record is one that `push` made, and it lasts until the next call.
        let record = unsafe {
            if !std::mem::replace(&mut self.sorted, true) {
                pg_sys::tuplesort_performsort(state);
            }
            #[cfg(feature = "pg15")]
            let next = || pg_sys::tuplesort_getdatum(state, true, &mut datum, &mut null, std::ptr::null_mut());
            #[cfg(not(feature = "pg15"))]
            let next = || pg_sys::tuplesort_getdatum(state, true, false, &mut datum, &mut null, std::ptr::null_mut());
            self.scratch.run(next).then(|| pgrx::varlena_to_byte_slice(datum.cast_mut_ptr()))?
        };
        record.split_first_chunk().map(|(key, rest)| (u64::from_be_bytes(*key), rest))
    }
}

impl Drop for Sorter {
    fn drop(&mut self) {
        // SAFETY: ends the sort that this value began.
        super::unless_unwinding(|| unsafe { pg_sys::tuplesort_end(self.state) });
    }
}
