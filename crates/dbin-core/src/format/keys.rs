//! A filter column's values are stored as *keys*: integers that sort as the values do. Unequal values may share a key, so a
//! test on keys can only rule rows out, and each row that passes is tested again in the table.
//!
//! Numbers and times map to keys by arithmetic. A value of any other type is *ranked* among the column's *splitters*, which are
//! quantiles of its values when the generation was written. Its key is that rank, above a hash for equality.

use std::io::Read;

use super::bytes::{Reader, Writer};
use crate::error::Result;
use crate::host::Standalone;

pub type Key = u64;

/// No value has it.
pub const NULL_KEY: Key = 0;

const SIGN: u64 = 1 << 63;
const HASH_BITS: u32 = u32::BITS;

/// Where a constant stands among a column's keys.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    /// No lesser value has a key after `last`, and no greater value one before `first`.
    pub first: Key,
    pub last: Key,
    /// The key of equal values, if only one of those can be.
    pub equal: Option<Key>,
    /// No other value has a key from `first` to `last`.
    pub is_alone: bool,
}

impl Position {
    /// The two ends are shared, since values past them are given them.
    fn at(key: Key) -> Self {
        Self { first: key, last: key, equal: Some(key), is_alone: NULL_KEY + 1 < key && key < Key::MAX }
    }

    pub fn of_integer(value: i64) -> Self {
        Self::at((value as u64 ^ SIGN).max(NULL_KEY + 1))
    }

    /// As in SQL, the two zeros are equal, and NaN is greater than all else.
    pub fn of_float(value: f64) -> Self {
        let bits = if value.is_nan() { f64::NAN.abs() } else { value + 0.0 }.to_bits();
        Self::at(if bits & SIGN == 0 { bits ^ SIGN } else { !bits })
    }

    /// For a constant that is known only to lie between two integers.
    pub fn between(least: i64, greatest: i64) -> Self {
        let (first, last) = (Self::of_integer(least).first, Self::of_integer(greatest).last);
        if least == greatest { Self::at(first) } else { Self { first, last, equal: None, is_alone: false } }
    }

    /// `found` is the result of a binary search of the splitters.
    pub fn of_rank(found: std::result::Result<usize, usize>, hash: impl FnOnce() -> Option<u32>) -> Self {
        let first_of = |rank: usize| (rank as Key + 1) << HASH_BITS;
        match found {
            Ok(splitter) => Self::at(first_of(2 * splitter + 1)),
            Err(next) => {
                let first = first_of(2 * next);
                let (last, equal) = (first | Key::from(u32::MAX), hash().map(|hash| first | Key::from(hash)));
                Self { first, last, equal, is_alone: false }
            }
        }
    }

    /// The key that is stored for a value of the column.
    pub fn key(self) -> Key {
        self.equal.unwrap_or(self.first)
    }
}

/// How one filter column's keys were made.
#[derive(Clone, Debug, PartialEq)]
pub struct FilterColumn {
    /// Among the index's columns, from 0.
    pub position: u32,
    /// The host's hash of how the values compared. If that has changed, the keys mean nothing.
    pub fingerprint: u64,
    /// In order, and distinct. Their bytes are the host's.
    pub splitters: Vec<Vec<u8>>,
}

impl FilterColumn {
    pub fn to_bytes(columns: &[Self]) -> Vec<u8> {
        let mut out = Writer::default();
        for column in columns {
            out.value(column.position);
            out.value(column.fingerprint);
            out.value(column.splitters.len() as u32);
            column.splitters.iter().for_each(|splitter| out.array(splitter));
        }
        out.finish()
    }

    pub fn from_bytes(mut bytes: impl Read, count: usize) -> Result<Vec<Self>> {
        let mut input = Reader::new(&mut bytes, &Standalone);
        let read = |_| {
            let (position, fingerprint) = (input.value()?, input.value()?);
            let splitters = (0..input.value::<u32>()?).map(|_| input.array()).collect::<Result<_>>()?;
            Ok(Self { position, fingerprint, splitters })
        };
        let columns = (0..count).map(read).collect::<Result<_>>()?;
        input.finish().map(|()| columns)
    }
}
