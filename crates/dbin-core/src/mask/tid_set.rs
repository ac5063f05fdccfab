//! The rows that another index has found.

use crate::format::code::Tid;
use crate::format::stripe::{OFFSET_BITS, short_tid};

/// A bit for each row of a table. Rows that it has no room for share bits with others, so it never lacks one that was added.
#[derive(Clone)]
pub struct TidSet {
    /// A power of two of them.
    words: Vec<u32>,
    /// A page has 2 to this power bits.
    page_bits: u32,
}

impl TidSet {
    /// For a table of about this size, in at most so many `bytes`.
    pub fn new(pages: usize, rows_per_page: usize, bytes: usize) -> Self {
        /// Pages differ, and the slots of dead rows count.
        const SLACK: usize = 2;
        let page_bits = (SLACK * rows_per_page + 1).next_power_of_two().ilog2().min(OFFSET_BITS);
        let wanted = (pages << page_bits).div_ceil(u32::BITS as usize).next_power_of_two();
        Self { words: vec![0; wanted.min(1 << (bytes / size_of::<u32>()).max(1).ilog2())], page_bits }
    }

    #[inline(always)]
    fn word_and_bit(&self, short: u32) -> (usize, u32) {
        let bit = short >> OFFSET_BITS << self.page_bits | short & ((1 << self.page_bits) - 1);
        ((bit / u32::BITS) as usize & (self.words.len() - 1), bit % u32::BITS)
    }

    pub fn insert(&mut self, tid: Tid) {
        let (word, bit) = self.word_and_bit(short_tid(tid));
        self.words[word] |= 1 << bit;
    }

    /// All the rows on the page of this one.
    pub fn insert_page(&mut self, tid: Tid) {
        (0..1 << self.page_bits).for_each(|offset| self.insert(tid >> u16::BITS << u16::BITS | offset));
    }

    #[inline(always)]
    pub(super) fn contains(&self, short: u32) -> bool {
        let (word, bit) = self.word_and_bit(short);
        self.words[word] >> bit & 1 == 1
    }

    /// The same for a loop, which then has no bounds to check.
    #[inline(always)]
    pub(super) fn tester(&self) -> impl Fn(u32) -> bool + Copy {
        assert!(!self.words.is_empty());
        |short| self.contains(short)
    }
}
