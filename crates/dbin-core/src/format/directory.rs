//! The directory, which has an entry for each list.

use bytemuck::{Pod, Zeroable};

use super::keys::{Key, NULL_KEY};
use super::layout::assert_layout;
use crate::limits::MAX_FILTER_COLUMNS;

/// Only its first [bytes](Self::size) are stored, and the rest reads as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct DirectoryEntry {
    pub stats: ClusterStats,
    /// The list's first block.
    pub head: u32,
    /// New rows go to the first page with room from this one on. It is not before the last that has a stripe.
    pub insert_block: u32,
    pub stripes: Stripes,
    /// A bit for each filter column in which a row has had a NULL.
    pub nulls: u32,
    /// The list's *zone map*: for each filter column, the range of its other keys. Like the radius, it never lags.
    pub zones: [KeyRange; MAX_FILTER_COLUMNS],
}
assert_layout!(DirectoryEntry, 288, stats: 0, head: 24, insert_block: 28, stripes: 32, nulls: 44, zones: 48);

impl DirectoryEntry {
    /// In version 1.
    pub const FIRST_SIZE: usize = std::mem::offset_of!(Self, stripes);

    pub const fn size(filter_columns: usize) -> usize {
        std::mem::offset_of!(Self, zones) + filter_columns * size_of::<KeyRange>()
    }

    pub fn read(stored: &[u8]) -> Self {
        let mut entry = Self::zeroed();
        bytemuck::bytes_of_mut(&mut entry)[..stored.len()].copy_from_slice(stored);
        entry
    }

    /// Whether the zone map allows for a row with these `keys`.
    pub fn covers(&self, keys: &[Key]) -> bool {
        (0..).zip(keys).all(|(column, &key)| {
            if key == NULL_KEY { self.nulls >> column & 1 == 1 } else { self.zones[column].contains(key) }
        })
    }

    pub fn widen(&mut self, keys: &[Key]) {
        self.widen_by(keys, |_| 0);
    }

    /// Goes somewhat past the keys, so that a column that keeps rising does not change the directory with each row.
    pub fn widen_ahead(&mut self, keys: &[Key]) {
        const PARTS: Key = 8;
        self.widen_by(keys, |zone| (zone.greatest - zone.least) / PARTS);
    }

    fn widen_by(&mut self, keys: &[Key], slack: fn(KeyRange) -> Key) {
        for (column, (zone, &key)) in self.zones.iter_mut().zip(keys).enumerate() {
            if key == NULL_KEY {
                self.nulls |= 1 << column;
            } else if zone.is_unset() {
                *zone = KeyRange { least: key, greatest: key };
            } else if key < zone.least {
                zone.least = key.saturating_sub(slack(*zone)).max(NULL_KEY + 1);
            } else if key > zone.greatest {
                zone.greatest = key.saturating_add(slack(*zone));
            }
        }
    }
}

/// A list's stored entry, for those who look at every list and need only a part.
#[derive(Clone, Copy)]
pub struct StoredEntry<'a>(pub &'a [u8]);

impl StoredEntry<'_> {
    fn field<T: Pod>(self, offset: usize) -> T {
        bytemuck::pod_read_unaligned(&self.0[offset..][..size_of::<T>()])
    }

    pub fn stats(self) -> ClusterStats {
        self.field(std::mem::offset_of!(DirectoryEntry, stats))
    }

    pub fn head(self) -> u32 {
        self.field(std::mem::offset_of!(DirectoryEntry, head))
    }

    pub fn stripes(self) -> Stripes {
        let is_stored = self.0.len() > DirectoryEntry::FIRST_SIZE;
        if is_stored { self.field(std::mem::offset_of!(DirectoryEntry, stripes)) } else { Stripes::NONE }
    }

    /// A filter column's range, and whether it has NULLs too.
    pub fn zone(self, column: usize) -> (KeyRange, bool) {
        let nulls: u32 = self.field(std::mem::offset_of!(DirectoryEntry, nulls));
        (self.field(DirectoryEntry::size(column)), nulls >> column & 1 == 1)
    }
}

/// Where a list's [stripes](super::stripe) are.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Stripes {
    /// Of the first.
    pub block: u32,
    pub offset: u16,
    /// 1 once a row has been added. Such rows are in the *tail*: the last page that the stripes describe, and those after it.
    pub has_tail: u16,
    pub tail_block: u32,
}
assert_layout!(Stripes, 12, block: 0, offset: 4, has_tail: 6, tail_block: 8);

impl Stripes {
    /// The list's pages must be read one by one. Block 0 is the meta page.
    pub const NONE: Self = Self { block: 0, offset: 0, has_tail: 0, tail_block: 0 };

    pub fn exist(self) -> bool {
        self.block != 0
    }

    pub fn tail(self) -> Option<u32> {
        (self.has_tail != 0).then_some(self.tail_block)
    }
}

/// Both ends are in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct KeyRange {
    pub least: Key,
    pub greatest: Key,
}
assert_layout!(KeyRange, 16, least: 0, greatest: 8);

impl KeyRange {
    /// For a zone that has had no key but NULL.
    pub fn is_unset(self) -> bool {
        self.greatest == NULL_KEY
    }

    pub fn contains(self, key: Key) -> bool {
        (self.least..=self.greatest).contains(&key)
    }
}

/// One list's running statistics. The two lists that are no clusters use only the counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct ClusterStats {
    /// Rows when the index was last calibrated.
    pub calibrated: u32,
    /// Their mean squared distance from the centroid.
    pub spread: f32,
    /// Rows now, dead ones included until they are vacuumed.
    pub present: u32,
    /// Rows added since the calibration.
    pub added: u32,
    /// The sum of their squared distances from the centroid.
    pub added_squares: f32,
    /// No row is farther from the centroid. Unlike the counts, this never lags.
    pub radius: f32,
}
assert_layout!(ClusterStats, 24, calibrated: 0, spread: 4, present: 8, added: 12, added_squares: 16, radius: 20);
