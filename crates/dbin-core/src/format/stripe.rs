//! A *stripe* is a copy, by column, of the TIDs and keys on some of a list's pages, as they were first written. From it a
//! filtered search learns which rows of which pages to read. It never changes: see [`Stripes`] for the rows that come later.
//!
//! Its bytes are a header, a [`Frame`] for each filter column, and arrays of `u32`: the pages' blocks, the rows'
//! [short TIDs](short_tid), and their short keys in each column. All its pages are full, but the list's last.
//!
//! [`Stripes`]: super::directory::Stripes

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::code::{CodeBlock, Tid};
use super::directory::KeyRange;
use super::keys::{Key, NULL_KEY};
use super::layout::assert_layout;

/// The bits of a row's offset that a short TID has. No page of 8 kB has more rows.
pub const OFFSET_BITS: u32 = 9;

/// In a table of over 2²³ pages, rows share them.
#[inline]
pub fn short_tid(tid: Tid) -> u32 {
    ((tid >> u16::BITS) as u32) << OFFSET_BITS | tid as u32 & ((1 << OFFSET_BITS) - 1)
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    list: u32,
    rows: u16,
    pages: u16,
    /// 1 if the list has another stripe, at the start of the chain's next page.
    continues: u32,
    filter_columns: u32,
}
assert_layout!(Header, 16, list: 0, rows: 4, pages: 6, continues: 8, filter_columns: 12);

/// A frame of reference, which shortens one column's keys to 32 bits and keeps their order. NULL stays 0.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Frame {
    /// Of the other keys.
    pub range: KeyRange,
    shift: u32,
    /// 1 if the shift has made unequal keys equal.
    is_lossy: u32,
}
assert_layout!(Frame, 24, range: 0, shift: 16, is_lossy: 20);

impl Frame {
    fn of(keys: &[Key]) -> Self {
        let others = || keys.iter().copied().filter(|key| *key != NULL_KEY);
        let range =
            KeyRange { least: others().min().unwrap_or(NULL_KEY), greatest: others().max().unwrap_or(NULL_KEY) };
        // One bit is left for NULL's sake.
        let shift = (Key::BITS - (range.greatest - range.least).leading_zeros()).saturating_sub(u32::BITS - 1);
        let is_lossy = others().any(|key| (key - range.least).trailing_zeros() < shift);
        Self { range, shift, is_lossy: is_lossy.into() }
    }

    /// For NULL, or a key in the range.
    pub fn shorten(&self, key: Key) -> u32 {
        let above = key.wrapping_sub(self.range.least).wrapping_shr(self.shift) as u32;
        if key == NULL_KEY { 0 } else { above.wrapping_add(1) }
    }

    pub fn is_lossy(&self) -> bool {
        self.is_lossy != 0
    }
}

#[derive(Clone, Copy)]
pub struct Stripe<'a> {
    pub continues: bool,
    pub frames: &'a [Frame],
    pub blocks: &'a [u32],
    pub tids: &'a [u32],
    keys: &'a [u32],
}

impl<'a> Stripe<'a> {
    /// `None` unless the `bytes` begin with a stripe of this list.
    pub fn read(mut bytes: &'a [u8], list: usize, filter_columns: usize) -> Option<Self> {
        fn take<'a, T: Pod>(bytes: &mut &'a [u8], count: usize) -> Option<&'a [T]> {
            bytemuck::try_cast_slice(bytes.split_off(..count * size_of::<T>())?).ok()
        }
        let header: Header = take(&mut bytes, 1)?[0];
        (header.list as usize == list && header.filter_columns as usize == filter_columns).then_some(())?;
        Some(Self {
            continues: header.continues != 0,
            frames: take(&mut bytes, filter_columns)?,
            blocks: take(&mut bytes, header.pages.into())?,
            tids: take(&mut bytes, header.rows.into())?,
            keys: take(&mut bytes, filter_columns * usize::from(header.rows))?,
        })
    }

    pub fn short_keys(&self, column: usize) -> &'a [u32] {
        &self.keys[column * self.tids.len()..][..self.tids.len()]
    }
}

/// Where one stripe lies in its page's body.
#[derive(Clone, Copy)]
pub struct Extent {
    start: usize,
    rows: usize,
    pages: usize,
    filter_columns: usize,
}

impl Extent {
    /// Those of a list that was written with so many `rows`, of which a page holds `page_rows`, from `start` in bodies of this `size`.
    pub fn all(
        (mut rows, page_rows): (usize, usize),
        filter_columns: usize,
        mut start: usize,
        size: usize,
    ) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let of = |rows: usize| Self { start, rows, pages: rows.div_ceil(page_rows), filter_columns };
            let full_pages = || size.saturating_sub(of(0).end()) / (of(page_rows).end() - of(0).end());
            let extent = of(if of(rows).end() <= size { rows } else { full_pages() * page_rows });
            (rows, start) = (rows - extent.rows, 0);
            (extent.rows > 0).then_some(extent)
        })
    }

    /// The header, the frames and the blocks.
    pub fn head(self) -> Range<usize> {
        let size = size_of::<Header>() + self.filter_columns * size_of::<Frame>() + self.pages * size_of::<u32>();
        self.start..self.start + size
    }

    pub fn tids(self) -> Range<usize> {
        self.array(0)
    }

    pub fn short_keys(self, column: usize) -> Range<usize> {
        self.array(1 + column)
    }

    fn array(self, index: usize) -> Range<usize> {
        let (first, size) = (self.head().end, self.rows * size_of::<u32>());
        first + index * size..first + (index + 1) * size
    }

    fn end(self) -> usize {
        self.array(self.filter_columns).end
    }
}

/// Gathers the pages of one stripe.
pub struct StripeBuilder {
    blocks: Vec<u32>,
    tids: Vec<u32>,
    keys: Vec<Vec<Key>>,
}

impl StripeBuilder {
    pub fn new(filter_columns: usize) -> Self {
        Self { blocks: Vec::new(), tids: Vec::new(), keys: vec![Vec::new(); filter_columns] }
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// Its bytes, were a page of so many `rows` added.
    pub fn size_with(&self, rows: usize) -> usize {
        let (rows, pages) = (self.tids.len() + rows, self.blocks.len() + 1);
        Extent { start: 0, rows, pages, filter_columns: self.keys.len() }.end().next_multiple_of(align_of::<Frame>())
    }

    pub fn add(&mut self, block: u32, page: CodeBlock) {
        self.blocks.push(block);
        self.tids.extend(page.tids().map(short_tid));
        self.keys.iter_mut().enumerate().for_each(|(column, keys)| keys.extend(page.key_column(column)));
    }

    /// Appends the stripe to `out`, and starts the next.
    pub fn finish(&mut self, list: usize, continues: bool, out: &mut Vec<u8>) {
        let Self { blocks, tids, keys } = std::mem::replace(self, Self::new(self.keys.len()));
        let header = Header {
            list: list as u32,
            rows: tids.len() as u16,
            pages: blocks.len() as u16,
            continues: continues.into(),
            filter_columns: keys.len() as u32,
        };
        let frames: Vec<Frame> = keys.iter().map(|keys| Frame::of(keys)).collect();
        out.extend(bytemuck::bytes_of(&header));
        out.extend(bytemuck::cast_slice(&frames));
        let short_keys = keys.iter().zip(&frames).flat_map(|(keys, frame)| keys.iter().map(|&key| frame.shorten(key)));
        out.extend(blocks.into_iter().chain(tids).chain(short_keys).flat_map(u32::to_ne_bytes));
        out.resize(out.len().next_multiple_of(align_of::<Frame>()), 0);
    }
}
