//! Safe wrappers over PostgreSQL's buffers, relations, datums and executor, and the differences between versions.
//!
//! A PostgreSQL error unwinds as a panic. Wrappers release nothing while unwinding: the abort that follows
//! releases all pins, locks and memory, and a second error in a destructor would end the process.

pub mod access;
pub mod background;
pub mod buffer;
pub mod call;
mod chunk_tree;
pub mod datum;
pub mod error;
mod ffi;
pub mod heap;
mod hints;
pub mod horizon;
pub mod memory;
pub mod nodes;
pub mod options;
pub mod policy;
pub mod process;
pub mod relation;
pub mod rewrite;
pub mod sorter;
pub mod spi;
pub mod toast;
pub mod vector;

/// Runs `release` unless an error is unwinding the stack.
fn unless_unwinding(release: impl FnOnce()) {
    if !std::thread::panicking() {
        release();
    }
}
