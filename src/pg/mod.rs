//! Safe wrappers over PostgreSQL's buffers, relations, datums and executor, and the differences between versions.
//!
//! A PostgreSQL error unwinds as a panic. Wrappers release nothing while unwinding: the abort that follows
//! releases all pins, locks and memory, and a second error in a destructor would end the process.
//!
//! Where dbin goes round one of PostgreSQL's commands, each of that command's duties has one home:
//!
//! | Duty | Module |
//! | --- | --- |
//! | checking privileges and policies | [`access`], [`policy`] |
//! | running an owner's code | [`owner`] |
//! | locking, then taking a snapshot | [`snapshot`] |
//! | checking that an index is usable | [`usable`] |
//! | removing what a standby may read | [`removal`] |
//! | altering or rewriting a table | [`alter`] |
//! | passing errors on whole | [`guard`] |

pub mod access;
mod allocator;
pub mod alter;
pub mod background;
pub mod buffer;
pub mod build_scan;
pub mod call;
mod chunk_tree;
pub mod datum;
pub mod error;
pub mod expression;
pub mod ffi;
pub mod guard;
pub mod heap;
mod hints;
pub mod horizon;
pub mod memory;
pub mod nodes;
pub mod options;
pub mod owner;
pub mod policy;
pub mod process;
pub mod relation;
pub mod removal;
pub mod replication;
pub mod rewrite;
pub mod snapshot;
pub mod sorter;
pub mod spi;
pub mod toast;
pub mod usable;
pub mod vector;

/// Runs `release` unless an error is unwinding the stack.
fn unless_unwinding(release: impl FnOnce()) {
    if !std::thread::panicking() {
        release();
    }
}
