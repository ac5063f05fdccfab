//! Answers `ORDER BY column <-> query` with a custom scan, which unlike an index scan knows the LIMIT and the filter.
//!
//! The planner loads this library when it opens a dbin index, which is before it calls the hook, so nothing needs
//! preloading.

#[allow(unsafe_code)]
mod callbacks;
mod cost;
mod demand;
mod executor;
mod path;
mod plan;
mod retry;
mod stream;

pub use self::callbacks::register;
