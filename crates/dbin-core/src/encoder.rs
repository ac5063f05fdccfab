//! Assigns a table's rows to clusters and codes them, in batches, and calibrates on the way.

use crate::calibration::Calibration;
use crate::format::code::{IndexEntry, Tid};
use crate::format::directory::ClusterStats;
use crate::format::page::List;
use crate::index_stats::IndexStats;
use crate::prepared::PreparedModel;
use crate::rows::rows_from;
use crate::training::{GroundTruth, calibrate};
use crate::transform::to_f32;
use crate::workers::Workers;

/// A batch ends at so many values, 4 MB, or so many rows. A task codes so many of them.
const BATCH_VALUES: usize = 1 << 19;
const BATCH_ROWS: usize = 8_192;
const ROWS_PER_TASK: usize = 128;

/// Receives a row's list, its entry and its code.
pub type Sink<'a> = dyn FnMut(List, IndexEntry, &[u8]) + 'a;

pub struct Encoder<'a> {
    prepared: &'a PreparedModel,
    workers: &'a Workers,
    truth: GroundTruth,
    clusters: Vec<ClusterStats>,
    /// The batch: each row's TID and its cluster if known, and its point.
    rows: Vec<(Tid, Option<usize>)>,
    points: Vec<f64>,
    point: Vec<f64>,
}

impl<'a> Encoder<'a> {
    pub fn new(prepared: &'a PreparedModel, mut truth: GroundTruth, workers: &'a Workers) -> Self {
        workers.host.release_freed();
        truth.keep_minima(prepared.model.mixture.clusters());
        let clusters = vec![ClusterStats::default(); prepared.model.mixture.clusters()];
        Self { prepared, workers, truth, clusters, rows: Vec::new(), points: Vec::new(), point: Vec::new() }
    }

    /// Takes a row that the metric admits. It goes to `cluster` if that is given, or else by the Bayes rule.
    pub fn add(&mut self, tid: Tid, values: &[f64], cluster: Option<usize>, sink: &mut Sink) {
        if !self.prepared.model.transform.row_to_point(values, &mut self.point) {
            return sink(List::Uncoded, IndexEntry::without_code(tid), &[]);
        }
        self.truth.announce(values, self.rows.len());
        self.rows.push((tid, cluster));
        self.points.extend_from_slice(&self.point);
        if self.points.len() >= BATCH_VALUES || self.rows.len() >= BATCH_ROWS {
            self.flush(sink);
        }
    }

    fn flush(&mut self, sink: &mut Sink) {
        if self.rows.is_empty() {
            return;
        }
        let PreparedModel { model, bayes, quantizer, .. } = self.prepared;
        let (width, code_size) = (model.transform.width(), quantizer.code_size());
        let points = rows_from(to_f32(&self.points).collect(), width);
        let given = || self.rows.iter().map(|(_, cluster)| cluster.map(|cluster| cluster as u32));
        let clusters: Vec<u32> = given().collect::<Option<_>>().unwrap_or_else(|| {
            let assigned = bayes.assign(&model.mixture, points.view(), self.workers);
            given().zip(assigned).map(|(given, assigned)| given.unwrap_or(assigned)).collect()
        });
        self.truth.observe(points.view(), &clusters, self.workers);

        let mut codes = vec![0; self.rows.len() * code_size];
        let entries = self.workers.map(codes.chunks_mut(ROWS_PER_TASK * code_size).enumerate(), |(chunk, codes)| {
            let mut scratch = Vec::new();
            let encode = |(i, code): (usize, &mut [u8])| {
                let centroid = model.mixture.centroid(clusters[i] as usize);
                quantizer.encode(self.rows[i].0, &self.points[i * width..][..width], centroid, code, &mut scratch)
            };
            (chunk * ROWS_PER_TASK..).zip(codes.chunks_mut(code_size)).map(encode).collect::<Vec<_>>()
        });
        for ((entry, code), &cluster) in entries.into_iter().flatten().zip(codes.chunks(code_size)).zip(&clusters) {
            self.clusters[cluster as usize].count(entry.norm);
            sink(List::Cluster(cluster as usize), entry, code);
        }
        self.rows.clear();
        self.points.clear();
    }

    /// Sends the last rows to `sink`, and calibrates.
    pub fn finish(mut self, sink: &mut Sink) -> (Vec<ClusterStats>, Calibration) {
        self.flush(sink);
        let stats = IndexStats::new(std::mem::take(&mut self.clusters), 0);
        let calibration = self.calibrate(&stats);
        (stats.clusters, calibration)
    }

    /// Calibrates for an index that holds these rows already, with this `stats`.
    pub fn calibrate(mut self, stats: &IndexStats) -> Calibration {
        self.flush(&mut |_, _, _| {});
        drop((self.rows, self.points));
        self.workers.host.release_freed();
        let calibration = calibrate(self.prepared, stats, self.truth, self.workers);
        self.workers.host.release_freed();
        calibration
    }
}
