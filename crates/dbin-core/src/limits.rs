//! The stated limits, and the checks that refuse anything past them.

use crate::error::{Error, Result};

/// A row's code must fit in one page.
pub const MAX_DIMENSIONS: usize = 16_000;
/// So must its keys, beside the longest code.
pub const MAX_FILTER_COLUMNS: usize = 15;
/// Each distinct value of a category is a coordinate of every row's code.
pub const MAX_CATEGORY_VALUES: usize = 1_000;
/// The answer is held in memory.
pub const MAX_K: usize = 1_000_000;
/// A cluster's number must fit in 16 bits.
pub const MAX_CLUSTERS: usize = 65_536;
/// This many values of centroids and as many variances take 512 MB.
pub const MAX_MODEL_VALUES: usize = 1 << 26;
/// LAPACK cannot be cancelled, so a matrix must factor in about a second.
pub const MAX_MATRIX_DIMENSIONS: usize = 1_024;
/// Each cluster holds a matrix, and factors it in each round of the fit.
pub const MAX_FULL_DIMENSIONS: usize = 128;
/// Sums of squares of values up to this size stay finite in `f64`.
pub const MAX_MAGNITUDE: f64 = 1e100;

pub fn check_dimensions(dimensions: usize) -> Result<()> {
    match dimensions {
        0 => Err(Error::invalid("a vector cannot have 0 dimensions", "Use NULL for a row that has no vector.")),
        1..=MAX_DIMENSIONS => Ok(()),
        _ => Err(Error::limit(
            format!("{dimensions} dimensions are more than the limit of {MAX_DIMENSIONS}"),
            "Reduce the vectors' length before indexing them.",
        )),
    }
}

/// Checks a count that the user gave as the argument `name`.
pub fn checked_count(name: &str, value: i64, limit: usize) -> Result<usize> {
    let hint = format!("Give {name} between 1 and {limit}.");
    match usize::try_from(value) {
        Ok(0) | Err(_) => Err(Error::invalid(format!("{name} must be at least 1, not {value}"), hint)),
        Ok(count) if count > limit => Err(Error::limit(format!("{name} {value} is above the limit of {limit}"), hint)),
        Ok(count) => Ok(count),
    }
}
