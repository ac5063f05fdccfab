//! The `dbin` index access method. [`dbin_core::format::page`] lays out its pages, and `docs/internals.md` gives the lock order.

pub mod build;
#[allow(unsafe_code)]
mod callbacks;
mod coding;
pub mod columns;
pub mod definition;
pub mod dimensions;
mod directory;
pub mod filters;
pub mod health;
mod insert;
mod listed;
mod lists;
pub mod maintain;
mod masked;
pub mod needs;
pub mod open;
pub mod opening;
mod pages;
pub mod repair;
pub mod sampling;
pub mod scan;
pub mod source;
mod stripes;
mod switch_lock;
mod vacuum;
pub mod vacuum_lock;
pub mod vectors;
pub mod verify;
mod writer;
