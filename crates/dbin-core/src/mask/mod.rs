//! A [`Mask`] is the part of a filter that the index can test: sets of [keys](crate::format::keys), and a set of TIDs from
//! another index. It passes every row that the filter does, and may pass a few more.

mod key_set;
mod row_set;
mod selection;
mod tid_set;

pub use self::key_set::{Comparison, KeySet};
pub use self::row_set::RowSet;
pub use self::selection::{Gathered, Mask, Selection};
pub use self::tid_set::TidSet;
