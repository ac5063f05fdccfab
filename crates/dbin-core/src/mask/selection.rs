//! Applies a mask to a zone map, a stripe, a page or a row.

use multiversion::multiversion;

use super::key_set::KeySet;
use super::tid_set::TidSet;
use crate::format::code::{CodeBlock, RowHeader};
use crate::format::directory::{KeyRange, StoredEntry};
use crate::format::keys::NULL_KEY;
use crate::format::stripe::{Frame, Stripe, short_tid};

#[derive(Clone, Default)]
pub struct Mask {
    /// Filter columns, each with the keys that pass.
    pub keys: Vec<(usize, KeySet)>,
    pub tids: Option<TidSet>,
}

impl Mask {
    pub const NONE: &'static Self = &Self { keys: Vec::new(), tids: None };

    pub fn passes_all(&self) -> bool {
        self.keys.is_empty() && self.tids.is_none()
    }

    /// Whether a list's zone map shows that none of its rows passes.
    pub fn excludes(&self, list: StoredEntry) -> bool {
        self.keys.iter().any(|(column, set)| {
            let (zone, has_nulls) = list.zone(*column);
            !(has_nulls && set.contains(NULL_KEY)) && (zone.is_unset() || set.ranges_in(zone).is_empty())
        })
    }

    #[inline]
    pub fn passes(&self, page: &CodeBlock, slot: usize) -> bool {
        self.keys.iter().all(|(column, set)| set.contains(page.key_column(*column)[slot]))
            && self.tids.as_ref().is_none_or(|tids| tids.contains(short_tid(page.headers[slot].tid())))
    }
}

/// The rows that pass a mask. It keeps its memory from one use to the next.
#[derive(Default)]
pub struct Selection {
    /// In order.
    pub rows: Vec<u16>,
    /// A byte for each row, which is 1 while it passes.
    flags: Vec<u8>,
    scratch: Vec<u8>,
    short_ranges: Vec<[u32; 2]>,
}

impl Selection {
    pub fn of_page(&mut self, mask: &Mask, page: &CodeBlock) {
        self.start(page.rows());
        for (column, set) in &mask.keys {
            let ranges = bytemuck::cast_slice::<KeyRange, [u64; 2]>(set.ranges());
            keep_within(page.key_column(*column), ranges, &mut self.flags, &mut self.scratch);
        }
        self.finish(mask, page.tids().map(short_tid));
    }

    /// Returns whether the rows' own keys must be tested too, since the stripe's are too short to tell.
    pub fn of_stripe(&mut self, mask: &Mask, stripe: &Stripe) -> bool {
        self.start(stripe.tids.len());
        for (column, set) in &mask.keys {
            shorten(set, &stripe.frames[*column], &mut self.short_ranges);
            if self.short_ranges.is_empty() {
                return false;
            }
            keep_within(stripe.short_keys(*column), &self.short_ranges, &mut self.flags, &mut self.scratch);
        }
        self.finish(mask, stripe.tids.iter().copied());
        !self.rows.is_empty()
            && mask
                .keys
                .iter()
                .any(|(column, set)| is_in_doubt(set, &stripe.frames[*column], stripe.short_keys(*column)))
    }

    fn start(&mut self, rows: usize) {
        self.rows.clear();
        self.flags.clear();
        self.flags.resize(rows, 1);
    }

    fn finish(&mut self, mask: &Mask, short_tids: impl Iterator<Item = u32>) {
        const WORD: usize = size_of::<u64>();
        if let Some(tids) = &mask.tids {
            self.flags.iter_mut().zip(short_tids).for_each(|(flag, short)| *flag &= u8::from(tids.contains(short)));
        }
        self.flags.resize(self.flags.len().next_multiple_of(WORD), 0);
        for (first, flags) in (0..).step_by(WORD).zip(self.flags.as_chunks::<WORD>().0) {
            let mut word = u64::from_le_bytes(*flags);
            while word != 0 {
                self.rows.push(first + (word.trailing_zeros() / u8::BITS) as u16);
                word &= word - 1;
            }
        }
    }
}

/// The set's ranges as short keys. They stay in order, but may overlap at their ends.
fn shorten(set: &KeySet, frame: &Frame, out: &mut Vec<[u32; 2]>) {
    out.clear();
    out.extend(set.contains(NULL_KEY).then(|| [frame.shorten(NULL_KEY); 2]));
    if !frame.range.is_unset() {
        let KeyRange { least, greatest } = frame.range;
        let ends = |range: &KeyRange| [range.least.max(least), range.greatest.min(greatest)];
        out.extend(set.ranges_in(frame.range).iter().map(|range| ends(range).map(|key| frame.shorten(key))));
    }
}

/// Whether one of the short `keys` may stand both for keys in the set and for others. Only those at a range's end can.
fn is_in_doubt(set: &KeySet, frame: &Frame, keys: &[u32]) -> bool {
    /// With more, the rows' own keys are tested sooner than these.
    const MAX_RANGES: usize = 4;
    let ranges = if frame.is_lossy() { set.ranges_in(frame.range) } else { &[] };
    let ends =
        ranges.iter().flat_map(|range| [(range.least, frame.range.least), (range.greatest, frame.range.greatest)]);
    let mut inner_ends = ends.filter(|&(end, bound)| end != bound && frame.range.contains(end));
    ranges.len() > MAX_RANGES || inner_ends.any(|(end, _)| keys.contains(&frame.shorten(end)))
}

/// Clears the flags of the `values` that lie in none of the sorted `ranges`.
#[multiversion(targets = "simd")]
fn keep_within<T: Copy + Ord>(values: &[T], ranges: &[[T; 2]], flags: &mut [u8], scratch: &mut Vec<u8>) {
    /// A vectorised pass for each of so many ranges takes as long as a binary search for each value.
    const MAX_PASSES: usize = 48;
    let is_in = |value: T, [least, greatest]: [T; 2]| u8::from(least <= value) & u8::from(value <= greatest);
    if let [only] = *ranges {
        flags.iter_mut().zip(values).for_each(|(flag, &value)| *flag &= is_in(value, only));
    } else if ranges.len() <= MAX_PASSES {
        scratch.clear();
        scratch.resize(values.len(), 0);
        for &range in ranges {
            scratch.iter_mut().zip(values).for_each(|(any, &value)| *any |= is_in(value, range));
        }
        flags.iter_mut().zip(scratch).for_each(|(flag, any)| *flag &= *any);
    } else {
        for (flag, &value) in flags.iter_mut().zip(values) {
            let next = ranges.get(ranges.partition_point(|[_, greatest]| *greatest < value));
            *flag &= next.map_or(0, |&range| is_in(value, range));
        }
    }
}

/// Rows from several pages, side by side, so that they are scored as one block.
#[derive(Default)]
pub struct Gathered {
    headers: Vec<RowHeader>,
    norms: Vec<f32>,
    scales: Vec<f32>,
    codes: Vec<u8>,
}

impl Gathered {
    pub fn rows(&self) -> usize {
        self.headers.len()
    }

    #[inline]
    pub fn push(&mut self, page: &CodeBlock, slot: usize, code_size: usize) {
        self.headers.push(page.headers[slot]);
        self.norms.push(page.norms[slot]);
        self.scales.push(page.scales[slot]);
        self.codes.extend_from_slice(page.code(slot, code_size));
    }

    /// Shows the rows, if there are any, without their keys, and forgets them.
    pub fn drain(&mut self, visit: impl FnOnce(CodeBlock)) {
        let Self { headers, norms, scales, codes } = self;
        if !headers.is_empty() {
            visit(CodeBlock { keys: &[], key_stride: 0, headers, norms, scales, codes });
        }
        headers.clear();
        norms.clear();
        scales.clear();
        codes.clear();
    }
}
