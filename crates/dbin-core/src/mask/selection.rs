//! Applies a mask to a zone map, a stripe, a page or a row.

use multiversion::multiversion;

use super::key_set::KeySet;
use super::row_set::RowSet;
use super::tid_set::TidSet;
use crate::bits::bits_of;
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

/// Finds the rows that pass a mask. It keeps its memory from one use to the next.
#[derive(Default)]
pub struct Selection {
    passing: RowSet,
    short_ranges: Vec<[u32; 2]>,
}

impl Selection {
    pub fn of_page(&mut self, mask: &Mask, page: &CodeBlock) -> &RowSet {
        self.passing.reset(page.rows());
        for (column, set) in &mask.keys {
            let ranges = bytemuck::cast_slice::<KeyRange, [u64; 2]>(set.ranges());
            keep_within(page.key_column(*column), ranges, &mut self.passing);
        }
        if let Some(tids) = &mask.tids {
            self.passing.keep(page.headers, |rows| bits_of(rows, |row| tids.contains(short_tid(row.tid()))));
        }
        &self.passing
    }

    /// Also returns whether the rows' own keys must be tested too, since the stripe's are too short to tell.
    pub fn of_stripe(&mut self, mask: &Mask, stripe: &Stripe) -> (&RowSet, bool) {
        self.passing.reset(stripe.tids.len());
        for (column, set) in &mask.keys {
            shorten(set, &stripe.frames[*column], &mut self.short_ranges);
            keep_within(stripe.short_keys(*column), &self.short_ranges, &mut self.passing);
        }
        mask.tids.iter().for_each(|tids| keep_members(stripe.tids, tids, &mut self.passing));
        let is_in_doubt =
            |(column, set): &(usize, KeySet)| is_in_doubt(set, &stripe.frames[*column], stripe.short_keys(*column));
        (&self.passing, !self.passing.is_empty() && mask.keys.iter().any(is_in_doubt))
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
    ranges.len() > MAX_RANGES || inner_ends.any(|(end, _)| has_key(keys, frame.shorten(end)))
}

#[multiversion(targets = "simd")]
fn has_key(keys: &[u32], wanted: u32) -> bool {
    keys.iter().fold(false, |any, &key| any | (key == wanted))
}

/// Keeps the rows whose `values` lie in one of the sorted `ranges`.
#[multiversion(targets = "simd")]
fn keep_within<T: Copy + Ord>(values: &[T], ranges: &[[T; 2]], rows: &mut RowSet) {
    /// A vectorised pass for each of so many ranges takes as long as a binary search for each value.
    const MAX_PASSES: usize = 48;
    let is_in = |value: T, [least, greatest]: [T; 2]| (least <= value) & (value <= greatest);
    if ranges.len() <= MAX_PASSES {
        rows.keep(values, |values| ranges.iter().fold(0, |any, &range| any | bits_of(values, |own| is_in(own, range))));
    } else {
        let next = |value: T| ranges.get(ranges.partition_point(|[_, greatest]| *greatest < value));
        rows.keep(values, |values| bits_of(values, |own| next(own).is_some_and(|&range| is_in(own, range))));
    }
}

#[multiversion(targets = "simd")]
fn keep_members(short_tids: &[u32], set: &TidSet, rows: &mut RowSet) {
    let contains = set.tester();
    rows.keep(short_tids, |shorts| bits_of(shorts, contains));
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
