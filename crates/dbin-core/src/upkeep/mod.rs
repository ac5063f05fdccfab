//! Keeps an index fit as its table changes: what it [needs](Survey), the [`Plan`] of a repair, the rows that cross a [`Border`]
//! in one, and the [`Check`] of the calibration afterwards.

mod border;
mod check;
mod plan;
mod survey;

pub use self::border::Border;
pub use self::check::Check;
pub use self::plan::{Plan, Step};
pub use self::survey::{Cause, Pace, SMALL_TABLE, Survey, usual_size};
