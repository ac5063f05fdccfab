//! The latest sampled queries of an index, kept in a file for as long as a calibration on them may be needed.
//!
//! They are users' data, and no function shows them. The file is a ring of records: a fingerprint, then the query.

use std::collections::BTreeMap;

use dbin_core::survey::{MAX_QUERIES, fingerprint};

use super::ledger::Entry;
use crate::pg::background::files::IndexFile;

/// Wide queries are fewer, but never too few to vouch for a tolerance of 0.99.
const MAX_BYTES: usize = 32 << 20;
const FEWEST: usize = 1_000;

fn file(entry: Entry) -> IndexFile {
    IndexFile::new(entry.index, "queries")
}

fn record_size(dimensions: usize) -> usize {
    8 * (1 + dimensions)
}

pub fn add(entry: Entry, queries: &[&[f64]]) {
    let Some(dimensions) = queries.first().map(|query| query.len()) else { return };
    if entry.with(|ledger| ledger.kept_dimensions != dimensions as u64) {
        discard(entry);
    }
    let (size, first) = (record_size(dimensions), entry.with(|ledger| ledger.kept));
    let capacity = (MAX_BYTES / size).clamp(FEWEST, MAX_QUERIES) as u64;
    let record = |query: &[f64]| [&fingerprint(query, 0).to_ne_bytes(), bytemuck::cast_slice(query)].concat();
    file(entry)
        .write_at((first..).zip(queries).map(|(number, query)| (number % capacity * size as u64, record(query))));
    entry.with(|ledger| (ledger.kept, ledger.kept_dimensions) = (first + queries.len() as u64, dimensions as u64));
}

/// The distinct queries, in random order. A record that a crash has torn fails its fingerprint and is passed over.
pub fn read(entry: Entry, dimensions: usize) -> Vec<Vec<f64>> {
    let bytes = file(entry).read().unwrap_or_default();
    let sound = bytes.chunks_exact(record_size(dimensions)).filter_map(|record| {
        let (print, query) = (bytemuck::pod_read_unaligned(&record[..8]), bytemuck::pod_collect_to_vec(&record[8..]));
        (fingerprint(&query, 0) == print).then_some((print, query))
    });
    sound.collect::<BTreeMap<u64, Vec<f64>>>().into_values().collect()
}

pub fn discard(entry: Entry) {
    file(entry).remove();
    entry.with(|ledger| (ledger.kept, ledger.kept_dimensions) = (0, 0));
}
