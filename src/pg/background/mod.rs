//! Work off the query's path, with no preloading: shared memory, workers that are started on demand, and their files.

pub mod files;
pub mod segment;
pub mod worker;
mod yielding;
