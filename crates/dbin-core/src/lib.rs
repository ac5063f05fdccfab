//! Density-based indexing (Bennett, Fayyad and Geiger, KDD 1999), free of any database.
//!
//! To build: [`survey`] the rows, [`fit`] a [`model`] to a sample of them, and pass them all through [`loading`],
//! which yields their [`codes`] and the [`calibration`]. To query: run a [`search`] over a store of those codes.

pub mod audit;
pub mod ball;
pub mod calibration;
pub mod codes;
pub mod error;
pub mod fit;
mod host;
mod instructions;
mod json;
mod lanes;
pub mod limits;
pub mod loading;
pub mod metric;
pub mod mixture;
pub mod model;
pub mod population;
pub mod search;
mod sketch;
pub mod space;
pub mod stability;
pub mod survey;
pub mod target;
pub mod wire;
pub mod workers;
