//! The version of each part of the format. Every earlier one must go on being read.

/// On the meta page. It covers the pages, the codes, the keys and the model's bytes.
pub const PAGES: u32 = 2;
/// Version 1 has a shorter meta page and directory entries, and neither keys nor stripes.
pub const FIRST_PAGES: u32 = 1;

/// The first word of a calibration. In version 1, which release 0.1.0 wrote, that is the number of its levels, so later
/// versions count down from the top.
pub const CALIBRATION: u64 = u64::MAX - 3;
/// The one before, which ends before the levels for wide balls.
pub const CALIBRATION_WITHOUT_WIDE: u64 = u64::MAX - 2;

/// The field `version` of a model's JSON.
pub const MODEL_JSON: i64 = 1;
