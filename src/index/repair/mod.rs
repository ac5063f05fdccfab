//! Local repair: changes some of an index's lists, and shares the others' pages with the generation before.
//!
//! The caller is the worker, and holds SHARE UPDATE EXCLUSIVE on the index. Each function here is one transaction's work, and leaves a sound index.

mod calibrating;
mod moving;
mod reading;
mod refitting;
mod revision;
mod settling;

pub use self::calibrating::{calibrate, check};
pub use self::moving::pack;
pub use self::refitting::Refit;
pub use self::settling::settle;
