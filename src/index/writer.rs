//! Writes a new generation: codes every row, sorts the codes into lists, calibrates, and stores it all.

use dbin_core::calibration::Calibration;
use dbin_core::codes::Entry;
use dbin_core::loading::Loader;
use dbin_core::metric::Metric;
use dbin_core::population::Tally;
use dbin_core::search::Engine;
use pgrx::pg_sys::{PROGRESS_CREATEIDX_SUBPHASE, PROGRESS_CREATEIDX_TUPLES_DONE, PROGRESS_CREATEIDX_TUPLES_TOTAL};

use super::layout::{BODY_SIZE, Chain, END, LISTINGS_PER_PAGE, Listing, MAGIC, Meta, Page, VERSION, capacity};
use super::pages::{Appender, Pages};
use super::sampling::Queries;
use super::source::Source;
use crate::pg::buffer::File;
use crate::pg::process::{maintenance_memory, random_word, report_progress, workers};
use crate::pg::sorter::Sorter;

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
    engine: Option<&'a Engine>,
    calibration: Calibration,
    tallies: Vec<Tally>,
    /// Keyed by list and then by distance from the mean, which puts each cluster in shells.
    rows: Sorter,
    pub count: u64,
    dimensions: usize,
}

impl<'a> Coded<'a> {
    pub fn empty() -> Self {
        let (calibration, rows) = (Calibration::default(), Sorter::new(maintenance_memory() / 8));
        Self { engine: None, calibration, tallies: Vec::new(), rows, count: 0, dimensions: 0 }
    }

    /// Codes about `expected` rows. Without a model they all become strays.
    pub fn of(source: &mut dyn Source, metric: &Metric, model: Option<(&'a Engine, Queries)>, expected: u64) -> Self {
        Phase::Coding.enter(expected);
        let (mut coded, workers) = (Self { engine: model.as_ref().map(|model| model.0), ..Self::empty() }, workers());
        let clusters = coded.clusters();
        let mut dimensions = coded.engine.map(|engine| engine.model.space.dimensions());
        let mut loader =
            model.map(|(engine, queries)| Loader::new(engine, queries.into_truth(&engine.model.space), &workers));
        let mut sink = |list: Option<usize>, entry: Entry, code: &[u8]| {
            let key = (list.unwrap_or(clusters) as u64) << 32 | u64::from(entry.norm.to_bits());
            coded.rows.push(key, &[bytemuck::bytes_of(&entry), code]);
            coded.count += 1;
            if coded.count.is_multiple_of(1_024) {
                report_progress(PROGRESS_CREATEIDX_TUPLES_DONE, coded.count);
            }
        };
        source.scan(metric, dimensions, &mut |row, values, label| match (values, &mut loader) {
            (Some(values), Some(loader)) => loader.add(row, values, label.filter(|label| *label < clusters), &mut sink),
            (Some(values), None) => {
                dimensions = Some(values.len());
                sink(None, Entry::bare(row), &[]);
            }
            (None, _) => sink(Some(clusters + 1), Entry::bare(row), &[]),
        });
        if let Some(loader) = loader {
            Phase::Calibrating.enter(0);
            (coded.tallies, coded.calibration) = loader.finish(&mut sink);
        }
        Self { dimensions: dimensions.unwrap_or(0), ..coded }
    }

    fn clusters(&self) -> usize {
        self.engine.map_or(0, |engine| engine.model.mixture.clusters())
    }

    /// Stores everything but the meta page, and returns what that should say, for a model fitted just now.
    pub fn write(mut self, file: File, generation: u32) -> Meta {
        Phase::Writing.enter(self.count);
        let mut meta = Meta {
            magic: MAGIC,
            version: VERSION,
            stamp: random_word(),
            fitted: self.tallies.iter().map(|tally| u64::from(tally.calibrated)).sum(),
            generation,
            last_generation: generation,
            dimensions: self.dimensions as u32,
            clusters: self.clusters() as u32,
            model: END,
            calibration: END,
            ..Meta::default()
        };
        let listings = self.write_lists(file, &meta);
        let before = meta;
        let chain = |chain, room| Appender::new(Pages { file, meta: &before, chain, room });
        meta.directory =
            chain(Chain::DIRECTORY, LISTINGS_PER_PAGE).write_all(bytemuck::cast_slice(&listings), size_of::<Listing>());
        if let Some(engine) = self.engine {
            meta.model = chain(Chain::MODEL, BODY_SIZE).write_all(&engine.model.to_bytes(), 1);
            meta.calibration = chain(Chain::CALIBRATION, BODY_SIZE).write_all(&self.calibration.to_bytes(), 1);
        }
        meta
    }

    fn write_lists(&mut self, file: File, meta: &Meta) -> Vec<Listing> {
        let (mut listings, mut written) = (Vec::with_capacity(meta.lists()), 0);
        let mut next = self.rows.pop();
        for list in 0..meta.lists() {
            let room = capacity(self.engine.filter(|_| list < meta.strays()).map_or(0, |engine| engine.codec.stride()));
            let mut chain = Appender::new(Pages { file, meta, chain: Chain::list(list), room });
            let (mut image, mut filled, mut rows) = (chain.pages.blank(), 0, 0);
            while let Some((_, bytes)) = next.filter(|(key, _)| key >> 32 == list as u64) {
                if filled == room {
                    chain.push(&mut image, filled);
                    (image, filled) = (chain.pages.blank(), 0);
                    report_progress(PROGRESS_CREATEIDX_TUPLES_DONE, written + u64::from(rows));
                }
                let (entry, code) = bytes.split_at(size_of::<Entry>());
                image.put_row(filled, bytemuck::pod_read_unaligned(entry), code);
                (filled, rows, next) = (filled + 1, rows + 1, self.rows.pop());
            }
            chain.push(&mut image, filled);
            written += u64::from(rows);
            let uncoded = Tally { calibrated: rows, present: rows, ..Tally::default() };
            listings.push(Listing {
                tally: self.tallies.get(list).copied().unwrap_or(uncoded),
                head: chain.head,
                open: chain.last,
            });
        }
        listings
    }
}
