//! The keys that pass a condition on one filter column.

use crate::format::directory::KeyRange;
use crate::format::keys::{Key, NULL_KEY, Position};

/// Of a column with a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
}

impl Comparison {
    /// With its two sides swapped.
    pub fn commuted(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
            Self::Equal | Self::Unequal => self,
        }
    }
}

/// Ranges in order, with gaps between them. The default is empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeySet(Vec<KeyRange>);

impl KeySet {
    pub fn from_ranges(mut ranges: Vec<KeyRange>) -> Self {
        ranges.retain(|range| range.least <= range.greatest);
        ranges.sort_unstable();
        ranges.dedup_by(|next, last| {
            let touches = next.least <= last.greatest.saturating_add(1);
            last.greatest = if touches { last.greatest.max(next.greatest) } else { last.greatest };
            touches
        });
        Self(ranges)
    }

    fn range(least: Key, greatest: Key) -> Self {
        Self::from_ranges(vec![KeyRange { least, greatest }])
    }

    pub fn null() -> Self {
        Self::range(NULL_KEY, NULL_KEY)
    }

    pub fn not_null() -> Self {
        Self::range(NULL_KEY + 1, Key::MAX)
    }

    pub fn compared(comparison: Comparison, constant: Position) -> Self {
        let Position { first, last, equal, is_alone } = constant;
        match comparison {
            Comparison::Less if is_alone => Self::range(NULL_KEY + 1, first - 1),
            Comparison::Greater if is_alone => Self::range(last + 1, Key::MAX),
            Comparison::Less | Comparison::AtMost => Self::range(NULL_KEY + 1, last),
            Comparison::Greater | Comparison::AtLeast => Self::range(first, Key::MAX),
            Comparison::Equal => equal.map_or_else(|| Self::range(first, last), |key| Self::range(key, key)),
            Comparison::Unequal => {
                Self::union([Comparison::Less, Comparison::Greater].map(|side| Self::compared(side, constant)))
            }
        }
    }

    pub fn union(sets: impl IntoIterator<Item = Self>) -> Self {
        Self::from_ranges(sets.into_iter().flat_map(|set| set.0).collect())
    }

    pub fn intersection(sets: impl IntoIterator<Item = Self>) -> Self {
        Self::union(sets.into_iter().map(Self::complement)).complement()
    }

    fn complement(self) -> Self {
        let starts = [Some(Key::MIN)].into_iter().chain(self.0.iter().map(|range| range.greatest.checked_add(1)));
        let ends = self.0.iter().map(|range| range.least.checked_sub(1)).chain([Some(Key::MAX)]);
        Self(starts.zip(ends).filter_map(|(least, end)| Some(KeyRange { least: least?, greatest: end? })).collect())
    }

    pub fn ranges(&self) -> &[KeyRange] {
        &self.0
    }

    /// Those that have a key in `bounds`.
    pub(super) fn ranges_in(&self, bounds: KeyRange) -> &[KeyRange] {
        let from = &self.0[self.0.partition_point(|range| range.greatest < bounds.least)..];
        &from[..from.partition_point(|range| range.least <= bounds.greatest)]
    }

    pub fn contains(&self, key: Key) -> bool {
        self.0.get(self.0.partition_point(|range| range.greatest < key)).is_some_and(|range| range.least <= key)
    }
}
