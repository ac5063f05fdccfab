//! Makes a [calibration](crate::calibration) from a sample of queries and their [`GroundTruth`].
//!
//! A quarter of the queries, the *training set*, fit the regression for λ. The searches of the rest, the *validation set*,
//! are replayed to find what each threshold delivers.

mod calibrate;
mod examples;
mod ground_truth;
mod outcomes;
mod regression;
mod replay;
mod sample;
mod wide;

pub use self::calibrate::calibrate;
pub(crate) use self::calibrate::replay_under;
pub use self::ground_truth::{DEEP, GroundTruth, Origin};
