//! Writes a new generation: codes every row, sorts the codes into lists, calibrates, and stores it all.

use std::cell::RefCell;

use bytemuck::Zeroable;
use dbin_core::calibration::Calibration;
use dbin_core::encoder::Encoder;
use dbin_core::format::code::{IndexEntry, Tid};
use dbin_core::format::directory::{ClusterStats, DirectoryEntry};
use dbin_core::format::keys::{FilterColumn, Key};
use dbin_core::format::page::{Chain, List, MAGIC, Meta, NO_BLOCK, Page};
use dbin_core::format::version;
use dbin_core::metric::Metric;
use dbin_core::prepared::PreparedModel;
use pgrx::pg_sys::{PROGRESS_CREATEIDX_SUBPHASE, PROGRESS_CREATEIDX_TUPLES_DONE, PROGRESS_CREATEIDX_TUPLES_TOTAL};
use rustc_hash::FxHashMap;

use super::filters::Filters;
use super::pages::{Appender, Pages, list_chain};
use super::sampling::{Queries, eighths_of_memory};
use super::source::Source;
use super::stripes::StripeWriter;
use crate::pg::buffer::File;
use crate::pg::host::workers;
use crate::pg::process::{random_word, report_progress};
use crate::pg::sorter::Sorter;

/// Rows between two reports of progress.
const PROGRESS_INTERVAL: u64 = 1_024;

/// For a sort that runs while rows are coded. The true neighbours of the calibration's queries need the rest.
pub fn sort_memory() -> usize {
    eighths_of_memory(1)
}

/// The phases shown in `pg_stat_progress_create_index`. Number 1 is PostgreSQL's own "initializing".
#[derive(Clone, Copy)]
pub enum Phase {
    Sampling = 2,
    Fitting,
    Coding,
    Calibrating,
    Writing,
}

impl Phase {
    pub const NAMES: [&std::ffi::CStr; 6] = [
        c"initializing",
        c"sampling rows",
        c"fitting the mixture",
        c"assigning and coding rows",
        c"calibrating",
        c"writing pages",
    ];

    /// `total` is the number of rows that the phase will count, if it counts any.
    pub fn enter(self, total: u64) {
        report_progress(PROGRESS_CREATEIDX_SUBPHASE, self as u64);
        report_progress(PROGRESS_CREATEIDX_TUPLES_TOTAL, total);
        report_progress(PROGRESS_CREATEIDX_TUPLES_DONE, 0);
    }
}

/// The contents of a generation, before they are stored.
pub struct Coded<'a> {
    prepared: Option<&'a PreparedModel>,
    filters: &'a Filters,
    calibration: Calibration,
    stats: Vec<ClusterStats>,
    /// Keyed by list and then by distance from the centroid, which puts each cluster in shells.
    rows: Sorter,
    pub count: u64,
    dimensions: usize,
}

impl<'a> Coded<'a> {
    pub fn empty(filters: &'a Filters) -> Self {
        let (calibration, rows) = (Calibration::default(), Sorter::new(sort_memory()));
        Self { prepared: None, filters, calibration, stats: Vec::new(), rows, count: 0, dimensions: 0 }
    }

    /// Codes about `expected` rows. Without a model they are all stored uncoded.
    pub fn of(
        source: &mut dyn Source,
        metric: &Metric,
        model: Option<(&'a PreparedModel, Queries)>,
        filters: &'a Filters,
        expected: u64,
    ) -> Self {
        Phase::Coding.enter(expected);
        let (mut coded, workers) =
            (Self { prepared: model.as_ref().map(|model| model.0), ..Self::empty(filters) }, workers());
        let clusters = coded.clusters();
        let mut dimensions = coded.prepared.map(|prepared| prepared.model.transform.dimensions());
        let mut encoder = model.map(|(prepared, queries)| {
            Encoder::new(prepared, queries.into_ground_truth(&prepared.model.transform), &workers)
        });
        // The keys of the rows that wait in the encoder's batch.
        let waiting = RefCell::new(FxHashMap::<Tid, Vec<Key>>::default());
        let mut sink = |list: List, entry: IndexEntry, code: &[u8]| {
            let key = (list.number(clusters) as u64) << 32 | u64::from(entry.norm.to_bits());
            let keys = waiting.borrow_mut().remove(&entry.header.tid()).unwrap_or_default();
            coded.rows.push(key, &[bytemuck::bytes_of(&entry), code, bytemuck::cast_slice(&keys)]);
            coded.count += 1;
            if coded.count.is_multiple_of(PROGRESS_INTERVAL) {
                report_progress(PROGRESS_CREATEIDX_TUPLES_DONE, coded.count);
            }
        };
        source.scan(metric, dimensions, &mut |row| {
            if !filters.all().is_empty() {
                waiting.borrow_mut().insert(row.tid, filters.keys(row.values));
            }
            match (row.vector, &mut encoder) {
                (Some(vector), Some(encoder)) => {
                    encoder.add(row.tid, vector, row.cluster.filter(|cluster| *cluster < clusters), &mut sink)
                }
                (Some(vector), None) => {
                    dimensions = Some(vector.len());
                    sink(List::Uncoded, IndexEntry::without_code(row.tid), &[]);
                }
                (None, _) => sink(List::Null, row.entry_without_distance(), &[]),
            }
        });
        if let Some(encoder) = encoder {
            Phase::Calibrating.enter(0);
            (coded.stats, coded.calibration) = encoder.finish(&mut sink);
        }
        Self { dimensions: dimensions.unwrap_or(0), ..coded }
    }

    fn clusters(&self) -> usize {
        self.prepared.map_or(0, |prepared| prepared.model.mixture.clusters())
    }

    /// Stores everything but the meta page, and returns what that should say, for a model fitted just now.
    pub fn write(mut self, file: File, generation: u32) -> Meta {
        Phase::Writing.enter(self.count);
        let mut meta = Meta {
            magic: MAGIC,
            version: version::PAGES,
            generation_id: random_word(),
            fitted: self.stats.iter().map(|cluster| u64::from(cluster.calibrated)).sum(),
            generation,
            last_generation: generation,
            dimensions: self.dimensions as u32,
            clusters: self.clusters() as u32,
            model: NO_BLOCK,
            calibration: NO_BLOCK,
            filter_columns: self.filters.all().len() as u32,
            filters: NO_BLOCK,
            ..Meta::default()
        };
        let directory = self.write_lists(file, &meta);
        let before = meta;
        let write = |chain, bytes: &[u8]| Appender::new(Pages::new(file, &before, chain)).write_all(bytes);
        let stored =
            directory.iter().flat_map(|entry| &bytemuck::bytes_of(entry)[..before.directory_chain().item_size()]);
        meta.directory = write(before.directory_chain(), &stored.copied().collect::<Vec<_>>());
        if meta.filter_columns > 0 {
            meta.filters = write(Chain::Filters, &FilterColumn::to_bytes(&self.filters.to_stored()));
        }
        if let Some(prepared) = self.prepared {
            meta.model = write(Chain::Model, &prepared.model.to_bytes());
            meta.calibration = write(Chain::Calibration, &self.calibration.to_bytes());
        }
        meta
    }

    fn write_lists(&mut self, file: File, meta: &Meta) -> Vec<DirectoryEntry> {
        let (mut directory, mut written) = (Vec::with_capacity(meta.list_count()), 0);
        let (mut next, mut stripes) = (self.rows.pop(), StripeWriter::new(file, meta));
        for (number, list) in meta.lists().enumerate() {
            let mut chain = Appender::new(Pages::new(file, meta, list_chain(meta, self.prepared, list)));
            let (layout, mut listed) = (chain.pages.layout(), DirectoryEntry::zeroed());
            let (mut is_last, mut rows) = (false, 0);
            while !is_last {
                let (mut image, mut filled) = (chain.pages.blank(), 0);
                let is_own = |(key, _): &(u64, &[u8])| key >> 32 == number as u64;
                while let Some((_, bytes)) = next.filter(|row| is_own(row) && filled < chain.pages.capacity) {
                    let (entry, rest) = bytes.split_at(size_of::<IndexEntry>());
                    let (code, keys) = rest.split_at(layout.code_size);
                    let keys: Vec<Key> = bytemuck::pod_collect_to_vec(keys);
                    image.put_row(filled, bytemuck::pod_read_unaligned(entry), code, &keys);
                    listed.widen(&keys);
                    (filled, next) = (filled + 1, self.rows.pop());
                }
                (is_last, rows) = (!next.as_ref().is_some_and(is_own), rows + filled as u32);
                chain.push(&mut image, filled);
                stripes.add(number, chain.last, image.code_block(layout), is_last);
                report_progress(PROGRESS_CREATEIDX_TUPLES_DONE, written + u64::from(rows));
            }
            written += u64::from(rows);
            let counts_only = ClusterStats { calibrated: rows, present: rows, ..ClusterStats::default() };
            let stats = self.stats.get(number).copied().unwrap_or(counts_only);
            directory.push(DirectoryEntry { stats, head: chain.head, insert_block: chain.last, ..listed });
        }
        stripes.finish(&mut directory);
        directory
    }
}
