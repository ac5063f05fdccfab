//! A bit for each row of a page, a stripe or a list.

use std::ops::Range;

use crate::bits::{WORD, for_each_bit};

#[derive(Default)]
pub struct RowSet {
    /// No bit is set past the rows.
    words: Vec<u32>,
    rows: usize,
}

impl RowSet {
    /// Makes it a set of all of so many `rows`.
    pub fn reset(&mut self, rows: usize) {
        self.rows = rows;
        self.words.clear();
        self.words.resize(rows / WORD, u32::MAX);
        self.words.extend((!rows.is_multiple_of(WORD)).then(|| (1 << (rows % WORD)) - 1));
    }

    /// Keeps the rows for whose `values` the test gives a bit. It is shown a word's worth at once.
    #[inline(always)]
    pub(super) fn keep<T: Copy>(&mut self, values: &[T], test: impl Fn(&[T; WORD]) -> u32) {
        let (whole, rest) = values.as_chunks::<WORD>();
        let padded = rest.first().map(|&first| {
            let mut padded = [first; WORD];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        for (word, values) in self.words.iter_mut().zip(whole.iter().chain(&padded)) {
            if *word != 0 {
                *word &= test(values);
            }
        }
    }

    /// The rows of the `other` are numbered on from these.
    pub fn append(&mut self, other: &Self) {
        let shift = self.rows % WORD;
        let mut carry = if shift == 0 { 0 } else { self.words.pop().map_or(0, u64::from) };
        self.words.extend(other.words.iter().chain(&[0]).map(|&word| {
            let joined = carry | u64::from(word) << shift;
            carry = joined >> WORD;
            joined as u32
        }));
        self.rows += other.rows;
        self.words.truncate(self.rows.div_ceil(WORD));
    }

    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|word| *word == 0)
    }

    pub fn count(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// In order.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        for (first, &word) in (0..).step_by(WORD).zip(&self.words) {
            for_each_bit(word, |place| visit(first + place));
        }
    }

    /// The bits of some `rows`, from the lowest of the first word on.
    pub fn words_of(&self, rows: Range<usize>) -> impl Iterator<Item = u32> {
        let word = |index: usize| self.words.get(index).map_or(0, |&word| u64::from(word));
        rows.clone().step_by(WORD).map(move |first| {
            let bits = (word(first / WORD) | word(first / WORD + 1) << WORD) >> (first % WORD);
            bits as u32 & u32::MAX >> WORD.saturating_sub(rows.end - first)
        })
    }
}
