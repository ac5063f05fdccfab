//! Density-based indexing (Bennett, Fayyad and Geiger, KDD 1999), free of any database.
//!
//! To build: take a [`summary`] of the rows, [`fit`] a [`model`] to a sample of them, and pass them all through the
//! [`encoder`], which yields their codes and a [`calibration`]. To query: run a [`search`] over a store of those codes.
//! All that is stored is defined in [`format`](mod@format). `docs/internals.md` has the map and the glossary.

pub mod audit;
pub mod ball;
mod bits;
pub mod calibration;
pub mod categories;
pub mod column_stats;
pub mod encoder;
pub mod error;
pub mod fit;
pub mod format;
pub mod host;
pub mod image;
pub mod index_stats;
#[allow(unsafe_code)]
pub mod kernels;
#[allow(unsafe_code)]
mod lapack;
pub mod limits;
pub mod mask;
pub mod metric;
pub mod mixture;
pub mod model;
mod pipeline;
pub mod prepared;
mod quantized_matrix;
pub mod quantized_query;
mod ranking;
mod rows;
pub mod search;
mod short_float;
mod simd;
pub mod sketch_query;
pub mod stability;
mod statistics;
pub mod summary;
pub mod target;
pub mod training;
pub mod transform;
pub mod upkeep;
pub mod values;
pub mod workers;
