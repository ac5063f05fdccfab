//! Safe wrappers over PostgreSQL, and the differences between its versions.
//!
//! A value, a row, a page, a snapshot or a node carries the lifetime of what keeps it alive. No wrapper is `Send`, so
//! where a value must hold nothing of PostgreSQL's, as to outlast a call or a subtransaction, that bound says so.
//!
//! A PostgreSQL error unwinds as a panic. Wrappers release nothing while unwinding: the abort that follows
//! releases all pins, locks and memory, and a second error in a destructor would end the process.
//!
//! Where dbin stands in for one of PostgreSQL's commands, each of that command's duties has one home, which
//! `docs/internals.md` lists. Where it goes round PostgreSQL for speed, [`shortcuts`] has the switch.

pub mod access;
mod allocator;
pub mod alter;
mod array;
pub mod background;
pub mod bitmap;
pub mod buffer;
pub mod build_scan;
pub mod call;
pub mod catalog;
pub mod child;
mod chunk_tree;
pub mod clause;
pub mod commit;
pub mod coordinate;
pub mod custom;
pub mod datum;
pub mod encoding;
mod ereport;
pub mod error;
pub mod executor;
pub mod explain;
pub mod expression;
mod ffi;
pub mod foreign;
pub mod guard;
pub mod handover;
pub mod heap;
mod hints;
pub mod host;
mod items;
pub mod key_shape;
pub mod limit_node;
mod lock_waits;
pub mod memory;
pub mod nodes;
pub mod options;
pub mod owner;
pub mod paths;
pub mod planner;
pub mod policy;
pub mod process;
pub mod progress;
pub mod read_ahead;
pub mod record;
pub mod relation;
pub mod relay;
pub mod removal;
pub mod replication;
pub mod rewrite;
pub mod saved_snapshot;
pub mod scalar;
pub mod shared_files;
pub mod shortcuts;
pub mod snapshot;
pub mod sortable;
pub mod sorter;
pub mod spi;
pub mod statistics;
mod streaming;
pub mod syscache;
pub mod tid;
pub mod toast;
pub mod trigger;
pub mod tuple_lock;
pub mod usable;
pub mod vector;
pub mod vector_text;
