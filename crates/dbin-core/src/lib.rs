//! Density-based indexing.

pub mod ball;
