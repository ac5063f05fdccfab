//! The latest sampled queries of an index, kept in a file for as long as a calibration on them may be needed.
//!
//! They are users' data, and no function shows them. The file is a ring of records: a hash, then the query.

use dbin_core::summary::{MAX_QUERIES, row_hash};

use super::ledgers::LedgerRef;
use crate::pg::background::files::IndexFile;

/// Wide queries are fewer, but never too few to cover a tolerance of 0.99.
const MAX_BYTES: usize = 32 << 20;
const FEWEST: usize = 1_000;

const HASH_SIZE: usize = size_of::<u64>();

fn file(ledger_ref: LedgerRef) -> IndexFile {
    IndexFile::new(ledger_ref.index, "queries")
}

fn record_size(dimensions: usize) -> usize {
    HASH_SIZE + size_of::<f64>() * dimensions
}

pub fn add(ledger_ref: LedgerRef, queries: &[&[f64]]) {
    let Some(dimensions) = queries.first().map(|query| query.len()) else { return };
    if ledger_ref.with(|ledger| ledger.kept_dimensions != dimensions as u64) {
        discard(ledger_ref);
    }
    let (size, first) = (record_size(dimensions), ledger_ref.with(|ledger| ledger.kept));
    let capacity = (MAX_BYTES / size).clamp(FEWEST, MAX_QUERIES) as u64;
    let record = |query: &[f64]| [&row_hash(query, 0).to_ne_bytes(), bytemuck::cast_slice(query)].concat();
    file(ledger_ref)
        .write_at((first..).zip(queries).map(|(number, query)| (number % capacity * size as u64, record(query))));
    ledger_ref.with(|ledger| (ledger.kept, ledger.kept_dimensions) = (first + queries.len() as u64, dimensions as u64));
}

/// The distinct queries, in random order. A record that a crash has torn fails its hash and is passed over.
pub fn read(ledger_ref: LedgerRef, dimensions: usize) -> Vec<Vec<f64>> {
    let bytes = file(ledger_ref).read().unwrap_or_default();
    let sound = bytes.chunks_exact(record_size(dimensions)).filter_map(|record| {
        let (hash, query) =
            (bytemuck::pod_read_unaligned(&record[..HASH_SIZE]), bytemuck::pod_collect_to_vec(&record[HASH_SIZE..]));
        (row_hash(&query, 0) == hash).then_some((hash, query))
    });
    let mut sound: Vec<(u64, Vec<f64>)> = sound.collect();
    sound.sort_unstable_by_key(|(hash, _)| *hash);
    sound.dedup_by_key(|(hash, _)| *hash);
    sound.into_iter().map(|(_, query)| query).collect()
}

pub fn discard(ledger_ref: LedgerRef) {
    file(ledger_ref).remove();
    ledger_ref.with(|ledger| (ledger.kept, ledger.kept_dimensions) = (0, 0));
}
