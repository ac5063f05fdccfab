//! The background worker that maintains indexes. [`crate::index::needs`] says what to do, and [`crate::index::repair`] does it.

#[allow(unsafe_code)]
mod callbacks;
mod job;
mod worker;
