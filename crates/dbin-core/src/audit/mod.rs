//! The statistics of the live audit: what real searches delivered, and what to do about it.
//!
//! The host samples the searches that it serves, checks them against exact ones, and enters both in a [`Controller`].
//! That says how often to sample, and when to calibrate on the sampled queries or to change the thresholds.

mod controller;
mod score;
mod shift;

pub use self::controller::{Controller, MIN_LEARNED, Sampling, Step};
pub use self::score::{Score, Verdict};
