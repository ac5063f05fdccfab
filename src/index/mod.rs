//! The `dbin` index access method. `docs/internals.md` gives the page format and the lock order.

mod am;
pub mod build;
pub mod definition;
pub mod dimensions;
pub mod health;
mod insert;
pub mod layout;
pub mod maintain;
pub mod open;
mod pages;
pub mod sampling;
pub mod scan;
pub mod source;
mod vacuum;
pub mod verify;
mod writer;
