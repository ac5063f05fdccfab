//! Fits a mixture to a stream of rows, within a memory budget: k-means++ for the first centroids, and then EM.

mod batches;
mod driver;
mod em;
mod from_labels;
mod moments;
mod options;
mod seeding;

pub use self::batches::Sample;
pub use self::driver::fit;
pub use self::from_labels::ModelFromLabels;
pub use self::options::FitOptions;
