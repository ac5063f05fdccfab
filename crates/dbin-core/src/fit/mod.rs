//! Fits a mixture to a stream of rows, within a memory budget: k-means++ for the first centroids, and then EM.

mod batches;
mod driver;
mod em;
mod from_labels;
mod moments;
mod options;
mod provisional;
mod seeding;

pub use self::batches::Sample;
pub use self::driver::{fit, fit_part};
pub use self::from_labels::{ModelFromLabels, agrees_with_labels};
pub use self::options::{FitOptions, allows_repair};
pub use self::provisional::provisional;
