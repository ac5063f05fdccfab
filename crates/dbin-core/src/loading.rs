//! Turns a table's rows into coded entries, in batches, and calibrates on the way.

use crate::calibration::{Calibration, Truth, calibrate};
use crate::codes::{Entry, RowId};
use crate::host::release_freed;
use crate::mixture::rows_from;
use crate::population::{Population, Tally};
use crate::search::Engine;
use crate::space::narrow;
use crate::workers::Workers;

/// Receives a row's cluster (`None` for a stray), its entry and its code.
pub type Sink<'a> = dyn FnMut(Option<usize>, Entry, &[u8]) + 'a;

pub struct Loader<'a> {
    engine: &'a Engine,
    workers: &'a Workers,
    truth: Truth,
    tallies: Vec<Tally>,
    /// The batch: each row's address and its cluster if known, and its point.
    rows: Vec<(RowId, Option<usize>)>,
    points: Vec<f64>,
    point: Vec<f64>,
}

impl<'a> Loader<'a> {
    pub fn new(engine: &'a Engine, truth: Truth, workers: &'a Workers) -> Self {
        release_freed();
        let tallies = vec![Tally::default(); engine.model.mixture.clusters()];
        Self { engine, workers, truth, tallies, rows: Vec::new(), points: Vec::new(), point: Vec::new() }
    }

    /// Takes a row that the metric admits. It goes to `cluster` if that is given, or else by the Bayes rule.
    pub fn add(&mut self, row: RowId, values: &[f64], cluster: Option<usize>, sink: &mut Sink) {
        if !self.engine.model.space.place_row(values, &mut self.point) {
            return sink(None, Entry::bare(row), &[]);
        }
        self.truth.announce(values, self.rows.len());
        self.rows.push((row, cluster));
        self.points.extend_from_slice(&self.point);
        if self.points.len() >= 1 << 19 || self.rows.len() >= 8_192 {
            self.flush(sink);
        }
    }

    fn flush(&mut self, sink: &mut Sink) {
        const ROWS: usize = 128;
        if self.rows.is_empty() {
            return;
        }
        let Engine { model, bayes, codec, .. } = self.engine;
        let (width, stride) = (model.space.width(), codec.stride());
        let narrowed = rows_from(narrow(&self.points).collect(), width);
        let given = || self.rows.iter().map(|row| row.1.map(|cluster| cluster as u32));
        let clusters: Vec<u32> = given().collect::<Option<_>>().unwrap_or_else(|| {
            let assigned = bayes.assign(&model.mixture, narrowed.view(), self.workers);
            given().zip(assigned).map(|(given, assigned)| given.unwrap_or(assigned)).collect()
        });
        self.truth.observe(narrowed.view(), &clusters, self.workers);

        let mut codes = vec![0; self.rows.len() * stride];
        let entries = self.workers.map(codes.chunks_mut(ROWS * stride).enumerate(), |(chunk, codes)| {
            let mut scratch = Vec::new();
            let encode = |(i, code): (usize, &mut [u8])| {
                let mean = model.mixture.mean(clusters[i] as usize);
                codec.encode(self.rows[i].0, &self.points[i * width..][..width], mean, code, &mut scratch)
            };
            (chunk * ROWS..).zip(codes.chunks_mut(stride)).map(encode).collect::<Vec<_>>()
        });
        for ((entry, code), &cluster) in entries.into_iter().flatten().zip(codes.chunks(stride)).zip(&clusters) {
            self.tallies[cluster as usize].count(entry.norm);
            sink(Some(cluster as usize), entry, code);
        }
        self.rows.clear();
        self.points.clear();
    }

    /// Sends the last rows to `sink`, and calibrates.
    pub fn finish(mut self, sink: &mut Sink) -> (Vec<Tally>, Calibration) {
        self.flush(sink);
        let population = Population::new(std::mem::take(&mut self.tallies), 0);
        let calibration = self.calibrate(&population);
        (population.tallies, calibration)
    }

    /// Calibrates for an index that holds these rows already, with this `population`.
    pub fn calibrate(mut self, population: &Population) -> Calibration {
        self.flush(&mut |_, _, _| {});
        drop((self.rows, self.points));
        release_freed();
        let calibration = calibrate(self.engine, population, self.truth, self.workers);
        release_freed();
        calibration
    }
}
