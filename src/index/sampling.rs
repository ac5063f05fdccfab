//! One scan of a source, and what follows from it: a model, and the queries that will calibrate it.

use dbin_core::fit::{FitOptions, ModelFromLabels, Sample, agrees_with_labels, allows_repair, fit, fit_part};
use dbin_core::limits::MAX_CLUSTERS;
use dbin_core::mixture::Mixture;
use dbin_core::model::Model;
use dbin_core::summary::{MAX_QUERIES, TableSummary, row_hash};
use dbin_core::training::{GroundTruth, Origin};
use dbin_core::transform::{Transform, to_f32};
use dbin_core::upkeep::Check;

use super::source::{Source, SourceRow};
use crate::pg::error::OrRaise;
use crate::pg::host::workers;
use crate::pg::process::maintenance_memory;
use crate::pg::sorter::Sorter;

/// The eighths of `maintenance_work_mem` that each may take. All three are held at once, and the last eighth is for the rest.
const SAMPLE_EIGHTHS: usize = 2;
const QUERIES_EIGHTHS: usize = 2;
const FIT_EIGHTHS: usize = 3;
/// So many queries are kept whatever memory allows. They cover a tolerance of 0.99.
const MIN_KEPT_QUERIES: usize = 1_000;

fn eighths_of_memory(eighths: usize) -> usize {
    maintenance_memory() * eighths / 8
}

/// For a sort that runs while rows are coded. The true neighbours of the calibration's queries need the rest.
pub(super) fn sort_memory() -> usize {
    eighths_of_memory(1)
}

/// What a sample must be large enough for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Fit,
    Calibration,
}

/// A row in single precision if that loses nothing, or else in double.
pub fn pack<'a>(row: &'a [f64], single: &'a mut Vec<f32>) -> &'a [u8] {
    single.clear();
    single.extend(to_f32(row));
    let same = single.iter().zip(row).fold(true, |same, (&short, &long)| same & (f64::from(short) == long));
    if same { bytemuck::cast_slice(single) } else { bytemuck::cast_slice(row) }
}

pub fn unpack(bytes: &[u8], dimensions: usize) -> Vec<f64> {
    if bytes.len() == size_of::<f32>() * dimensions {
        bytes.as_chunks().0.iter().map(|word| f64::from(f32::from_ne_bytes(*word))).collect()
    } else {
        bytemuck::pod_collect_to_vec(bytes)
    }
}

/// The sampled rows in order of their hashes, equal ones merged.
struct Shuffled {
    sorter: Sorter,
    cutoff: u64,
    dimensions: usize,
    /// The row that was read ahead, with its hash.
    ahead: Option<(u64, Vec<u8>)>,
}

impl Shuffled {
    fn advance(&mut self) -> Option<(Vec<u8>, u64)> {
        let (hash, bytes) = self.ahead.take().filter(|ahead| ahead.0 <= self.cutoff)?;
        let mut count = 1;
        while let Some((next, bytes)) = self.sorter.pop() {
            if next != hash {
                self.ahead = Some((next, bytes.to_vec()));
                break;
            }
            count += 1;
        }
        Some((bytes, count))
    }
}

impl Sample for Shuffled {
    fn next(&mut self, row: &mut Vec<f64>) -> Option<u64> {
        let (bytes, count) = self.advance()?;
        *row = unpack(&bytes, self.dimensions);
        Some(count)
    }
}

/// Vectors to calibrate on.
pub struct Queries {
    packed: Vec<Vec<u8>>,
    origin: Origin,
}

impl Queries {
    pub fn len(&self) -> usize {
        self.packed.len()
    }

    pub fn truncate(&mut self, count: usize) {
        self.packed.truncate(count);
    }

    pub fn into_ground_truth(self, transform: &Transform) -> GroundTruth {
        GroundTruth::new(
            transform,
            self.packed.into_iter().map(|bytes| unpack(&bytes, transform.dimensions())),
            self.origin,
        )
    }
}

pub struct Sampled {
    pub summary: TableSummary,
    /// The rows that carry each cluster's number.
    labels: Vec<u64>,
    rows: Shuffled,
}

impl Sampled {
    pub fn scan(source: &mut dyn Source, options: &FitOptions, dimensions: Option<usize>, purpose: Purpose) -> Self {
        let mut summary =
            TableSummary::new(if purpose == Purpose::Fit { options.clusters } else { Some(0) }, &options.metric);
        let (mut sorter, mut single, mut labels) =
            (Sorter::new(eighths_of_memory(SAMPLE_EIGHTHS)), Vec::new(), Vec::new());
        source.scan(&options.metric, dimensions, &mut |SourceRow { vector, cluster: label, .. }| {
            let Some(row) = vector else { return };
            if summary.rows() == 0 {
                options.check_dimensions(row.len()).or_raise();
            }
            if let Some(label) = label.filter(|label| *label < MAX_CLUSTERS) {
                labels.resize(labels.len().max(label + 1), 0);
                labels[label] += 1;
            }
            let hash = row_hash(row, options.seed);
            if summary.observe(row, hash) {
                sorter.push(hash, &[pack(row, &mut single)]);
            }
        });
        if purpose == Purpose::Fit && summary.rows() > 0 {
            options.covariance.check_size(options.clusters.unwrap_or(1), summary.expanded_dimensions()).or_raise();
        }
        let ahead = sorter.pop().map(|(hash, bytes)| (hash, bytes.to_vec()));
        let rows = Shuffled { sorter, cutoff: summary.cutoff(), dimensions: summary.dimensions(), ahead };
        Self { summary, labels, rows }
    }

    /// Takes the next `count` rows, and keeps as many as memory allows.
    fn take(&mut self, count: usize, origin: Origin) -> Queries {
        let room = (eighths_of_memory(QUERIES_EIGHTHS)
            / (size_of::<f32>() * self.summary.expanded_dimensions().max(1)))
        .max(MIN_KEPT_QUERIES);
        let taken = std::iter::from_fn(|| self.rows.advance()).take(count).enumerate();
        Queries { packed: taken.filter_map(|(i, (bytes, _))| (i < room).then_some(bytes)).collect(), origin }
    }

    /// The rows that a fit of `clusters` holds out.
    pub fn held_out(&mut self, clusters: usize) -> Queries {
        self.take(self.summary.held_out(clusters), Origin::Rows)
    }

    /// The sample as queries from outside the table.
    pub fn into_queries(mut self) -> Queries {
        self.take(MAX_QUERIES, Origin::Outside)
    }

    /// `None` if there was no vector.
    pub fn fit(mut self, options: &FitOptions, earlier: Option<&Model>) -> Option<(Model, Queries)> {
        (self.summary.rows() > 0).then(|| {
            let queries = self.held_out(options.clusters_for(&self.summary));
            (fit(options, &self.summary, &mut self.rows, earlier, eighths_of_memory(FIT_EIGHTHS), &workers()), queries)
        })
    }

    /// Fits the rows of some clusters afresh, and keeps those that it holds out for a check. `None` if there was no row.
    pub fn fit_part(mut self, options: &FitOptions, transform: &Transform) -> Option<(Mixture, Queries)> {
        (self.summary.rows() > 0).then(|| {
            let (mut queries, memory) =
                (self.held_out(options.clusters_for(&self.summary)), eighths_of_memory(FIT_EIGHTHS));
            queries.truncate(Check::QUERIES);
            (fit_part(options, &self.summary, &mut self.rows, transform, memory, &workers()), queries)
        })
    }

    /// The number of clusters in the rows' own labels, if those are still a fair clustering of the table.
    pub fn labelled_clusters(&self, options: &FitOptions) -> Option<usize> {
        /// The default number of clusters may have moved by this factor since the rows were labelled.
        const SLACK: usize = 2;
        let (wanted, used) =
            (options.clusters_for(&self.summary), self.labels.iter().filter(|rows| **rows > 0).count());
        let plausible = match options.clusters {
            Some(asked) => self.labels.len() <= asked && used >= asked.min(2),
            None => SLACK * used > wanted && self.labels.len() <= SLACK * wanted,
        };
        let clusters = options.clusters.unwrap_or(self.labels.len());
        let fits = options.covariance.check_size(clusters, self.summary.expanded_dimensions()).is_ok();
        let most_are_labelled = 2 * self.labels.iter().sum::<u64>() > self.summary.rows();
        (plausible && fits && most_are_labelled).then_some(clusters)
    }

    /// Recovers the model from the labels, in a second scan. `None` if they come from several models, as they do after
    /// repairs, and so do not describe one.
    pub fn model_from_labels(
        mut self,
        source: &mut dyn Source,
        options: &FitOptions,
        clusters: usize,
    ) -> Option<(Model, Queries)> {
        /// So many values are kept of the rows that are held out, 4 MB, to try the labels on.
        const TRIED_VALUES: usize = 1 << 19;
        let (mut tried, room) = (Vec::new(), TRIED_VALUES / self.summary.expanded_dimensions());
        let (queries, bound) = (self.held_out(clusters), self.summary.held_out_bound(clusters));
        let mut from_labels = ModelFromLabels::new(options, clusters, &self.summary, &mut self.rows);
        source.scan(&options.metric, Some(self.summary.dimensions()), &mut |row| {
            if let (Some(row), Some(label)) = (row.vector, row.cluster.filter(|label| *label < clusters)) {
                let is_held_out = Some(row_hash(row, options.seed)) <= bound;
                from_labels.add(row, label, is_held_out);
                tried.extend((is_held_out && tried.len() < room).then(|| (row.to_vec(), label)));
            }
        });
        let is_sound = |model: &Model| {
            !allows_repair(options.clusters, options.covariance) || agrees_with_labels(model, &tried, &workers())
        };
        Some(from_labels.finish()).filter(is_sound).map(|model| (model, queries))
    }
}
