//! The live audit: samples the searches that an index serves, checks them in a background worker, and corrects the index.
//!
//! A search [enters itself](serving) in its index's [ledger], and may leave a [sample] in the [queue]. The [worker]
//! [checks](check) the samples, [keeps](kept) their queries, and [calibrates](learning) on those when its controller says so.

#[allow(unsafe_code)]
mod callbacks;
mod check;
mod kept;
mod learning;
pub mod ledger;
pub mod ledgers;
mod memory;
mod queue;
mod sample;
pub mod serving;
mod worker;
