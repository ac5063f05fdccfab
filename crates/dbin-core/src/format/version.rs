//! The version of each part of the format. Every earlier one must go on being read.

/// On the meta page. It covers the pages, the codes and the model's bytes.
pub const PAGES: u32 = 1;

/// The first word of a calibration. In version 1, which release 0.1.0 wrote, that is the number of its levels, so later
/// versions count down from the top.
pub const CALIBRATION: u64 = u64::MAX - 2;

/// The field `version` of a model's JSON.
pub const MODEL_JSON: i64 = 1;
