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
    pub upkeep: Upkeep,
    /// The first run of its [sketches](super::sketch), if it has any. They are of use for as long as its stripes are.
    pub sketches: Place,
    /// The list's *zone map*: for each filter column, the range of its other keys. Like the radius, it never lags.
    pub zones: [KeyRange; MAX_FILTER_COLUMNS],
}
assert_layout!(DirectoryEntry, 312, stats: 0, head: 24, insert_block: 28, stripes: 32, nulls: 44, upkeep: 48, sketches: 64, zones: 72);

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

    /// Its centroid has just been placed, in a table whose clusters have this size as a rule.
    pub fn note_fit(&mut self, usual_size: f64) {
        self.upkeep.fitted_size = (f64::from(self.stats.present) / usual_size) as f32;
        self.upkeep.fitted_spread = self.stats.spread;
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

    pub fn insert_block(self) -> u32 {
        self.field(std::mem::offset_of!(DirectoryEntry, insert_block))
    }

    /// Version 1 has zeros for it.
    fn later_field<T: Pod>(self, offset: usize) -> T {
        if self.0.len() > DirectoryEntry::FIRST_SIZE { self.field(offset) } else { T::zeroed() }
    }

    pub fn stripes(self) -> Stripes {
        self.later_field(std::mem::offset_of!(DirectoryEntry, stripes))
    }

    pub fn sketches(self) -> Place {
        self.later_field(std::mem::offset_of!(DirectoryEntry, sketches))
    }

    pub fn upkeep(self) -> Upkeep {
        self.later_field(std::mem::offset_of!(DirectoryEntry, upkeep))
    }

    /// A filter column's range, and whether it has NULLs too.
    pub fn zone(self, column: usize) -> (KeyRange, bool) {
        let nulls: u32 = self.field(std::mem::offset_of!(DirectoryEntry, nulls));
        (self.field(DirectoryEntry::size(column)), nulls >> column & 1 == 1)
    }
}

/// Where some records begin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Place {
    /// 0, the meta page's, if there are none.
    pub block: u32,
    pub offset: u16,
    /// That hold them, up to the most that this can say. They follow one another in the file, as a rule.
    pub pages: u16,
}
assert_layout!(Place, 8, block: 0, offset: 4, pages: 6);

/// Where a list's [stripes](super::stripe) are.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Stripes {
    /// Of the first.
    pub block: u32,
    pub offset: u16,
    /// 0 as they were written, or one of the constants below.
    state: u16,
    pub tail_block: u32,
}
assert_layout!(Stripes, 12, block: 0, offset: 4, state: 6, tail_block: 8);

impl Stripes {
    /// Rows have been added. They are in the *tail*: the last page that the stripes describe, and those after it.
    const WITH_TAIL: u16 = 1;
    /// Rows may be added to any page. The stripes only wait to be freed.
    const ABANDONED: u16 = 2;

    pub fn new(block: u32, offset: u16, tail_block: u32) -> Self {
        Self { block, offset, state: 0, tail_block }
    }

    /// Version 1 has none. Block 0 is the meta page.
    pub fn are_stored(self) -> bool {
        self.block != 0
    }

    /// If not, the list's pages must be read one by one.
    pub fn exist(self) -> bool {
        self.are_stored() && self.state != Self::ABANDONED
    }

    pub fn tail(self) -> Option<u32> {
        (self.state == Self::WITH_TAIL).then_some(self.tail_block)
    }

    pub fn open_tail(&mut self) {
        self.state = self.state.max(Self::WITH_TAIL);
    }

    pub fn abandon(&mut self) {
        self.state = Self::ABANDONED;
    }
}

/// What maintenance remembers of a list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Upkeep {
    /// When its centroid was placed: its rows, over the usual number for a cluster then, and their spread.
    pub fitted_size: f32,
    pub fitted_spread: f32,
    /// Rows added or removed since it was packed.
    pub unpacked: u32,
    /// 1 if it has been packed with rows that count as [added](ClusterStats::added). Otherwise all those are in its tail.
    pub has_packed_additions: u16,
    /// 0 for a cluster that the calibration has seen, [`Self::UNCHECKED`], or the upper half of the strictness that a check found.
    standing: u16,
}
assert_layout!(Upkeep, 16, fitted_size: 0, fitted_spread: 4, unpacked: 8, has_packed_additions: 12, standing: 14);

/// How far the calibration holds for a search that starts in a cluster.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Calibrated,
    /// A repair has made it, and it counts as drifted.
    Unchecked,
    /// It holds with this strictness, as replays of the cluster's own rows have shown.
    Checked(f32),
}

impl Upkeep {
    const UNCHECKED: u16 = u16::MAX;

    pub fn standing(self) -> Standing {
        match self.standing {
            0 => Standing::Calibrated,
            Self::UNCHECKED => Standing::Unchecked,
            bits => Standing::Checked(f32::from_bits(u32::from(bits) << u16::BITS)),
        }
    }

    pub fn set_standing(&mut self, standing: Standing) {
        self.standing = match standing {
            Standing::Calibrated => 0,
            Standing::Unchecked => Self::UNCHECKED,
            Standing::Checked(strictness) => strictness.to_bits().div_ceil(1 << u16::BITS) as u16,
        };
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
