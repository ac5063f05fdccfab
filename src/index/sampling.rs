//! One scan of a source, and what follows from it: a model, and the queries that will calibrate it.

use dbin_core::calibration::{Origin, Truth};
use dbin_core::fit::{FitOptions, Recount, Sample, fit};
use dbin_core::limits::MAX_CLUSTERS;
use dbin_core::model::Model;
use dbin_core::space::{Space, narrow};
use dbin_core::survey::{Survey, fingerprint};

use super::source::Source;
use crate::pg::error::OrRaise;
use crate::pg::process::{maintenance_memory, workers};
use crate::pg::sorter::Sorter;

/// A row in single precision if that loses nothing, or else in double.
pub fn pack<'a>(row: &'a [f64], narrowed: &'a mut Vec<f32>) -> &'a [u8] {
    narrowed.clear();
    narrowed.extend(narrow(row));
    let same = narrowed.iter().zip(row).fold(true, |same, (&short, &long)| same & (f64::from(short) == long));
    if same { bytemuck::cast_slice(narrowed) } else { bytemuck::cast_slice(row) }
}

pub fn unpack(bytes: &[u8], dimensions: usize) -> Vec<f64> {
    if bytes.len() == 4 * dimensions {
        bytes.as_chunks().0.iter().map(|word| f64::from(f32::from_ne_bytes(*word))).collect()
    } else {
        bytemuck::pod_collect_to_vec(bytes)
    }
}

/// The sampled rows in order of their fingerprints, equal ones merged.
struct Shuffled {
    sorter: Sorter,
    cutoff: u64,
    dimensions: usize,
    /// The row that was read ahead, with its fingerprint.
    ahead: Option<(u64, Vec<u8>)>,
}

impl Shuffled {
    fn advance(&mut self) -> Option<(Vec<u8>, u64)> {
        let (print, bytes) = self.ahead.take().filter(|ahead| ahead.0 <= self.cutoff)?;
        let mut count = 1;
        while let Some((next, bytes)) = self.sorter.pop() {
            if next != print {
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

    pub fn into_truth(self, space: &Space) -> Truth {
        Truth::new(space, self.packed.into_iter().map(|bytes| unpack(&bytes, space.dimensions())), self.origin)
    }
}

pub struct Sampled {
    pub survey: Survey,
    /// The rows that carry each cluster's number.
    labels: Vec<u64>,
    rows: Shuffled,
}

impl Sampled {
    /// Samples enough for a fit, or if `to_fit` is false, only for a calibration.
    pub fn scan(source: &mut dyn Source, options: &FitOptions, dimensions: Option<usize>, to_fit: bool) -> Self {
        let mut survey = Survey::new(if to_fit { options.clusters } else { Some(0) });
        let (mut sorter, mut narrowed, mut labels) = (Sorter::new(maintenance_memory() / 4), Vec::new(), Vec::new());
        source.scan(&options.metric, dimensions, &mut |_, row, label| {
            let Some(row) = row else { return };
            if survey.rows() == 0 {
                options.check_dimensions(row.len()).or_raise();
            }
            if let Some(label) = label.filter(|label| *label < MAX_CLUSTERS) {
                labels.resize(labels.len().max(label + 1), 0);
                labels[label] += 1;
            }
            let print = fingerprint(row, options.seed);
            if survey.observe(row, print) {
                sorter.push(print, &[pack(row, &mut narrowed)]);
            }
        });
        let ahead = sorter.pop().map(|(print, bytes)| (print, bytes.to_vec()));
        let rows = Shuffled { sorter, cutoff: survey.cutoff(), dimensions: survey.dimensions(), ahead };
        Self { survey, labels, rows }
    }

    /// Takes the next `count` rows, and keeps as many as memory allows.
    fn take(&mut self, count: usize, origin: Origin) -> Queries {
        let room = (maintenance_memory() / 4 / (4 * self.survey.dimensions().max(1))).max(1_000);
        let taken = std::iter::from_fn(|| self.rows.advance()).take(count).enumerate();
        Queries { packed: taken.filter_map(|(place, (bytes, _))| (place < room).then_some(bytes)).collect(), origin }
    }

    /// The rows that a fit of `clusters` holds out.
    pub fn held_out(&mut self, clusters: usize) -> Queries {
        self.take(self.survey.held_out(clusters), Origin::Rows)
    }

    /// The sample as queries from outside the table.
    pub fn into_queries(mut self) -> Queries {
        self.take(dbin_core::survey::MAX_QUERIES, Origin::Outside)
    }

    /// `None` if there was no vector.
    pub fn fit(mut self, options: &FitOptions, earlier: Option<&Model>) -> Option<(Model, Queries)> {
        (self.survey.rows() > 0).then(|| {
            let queries = self.held_out(options.clusters_for(&self.survey));
            (fit(options, &self.survey, &mut self.rows, earlier, maintenance_memory() * 3 / 8, &workers()), queries)
        })
    }

    /// The number of clusters in the rows' own labels, if those are still a fair clustering of the table.
    pub fn labelled_clusters(&self, options: &FitOptions) -> Option<usize> {
        let (wanted, used) = (options.clusters_for(&self.survey), self.labels.iter().filter(|rows| **rows > 0).count());
        let plausible = match options.clusters {
            Some(asked) => self.labels.len() <= asked && used >= asked.min(2),
            None => 2 * used > wanted && self.labels.len() <= 2 * wanted,
        };
        let clusters = options.clusters.unwrap_or(self.labels.len());
        let fits = options.covariance.check_size(clusters, self.survey.dimensions()).is_ok();
        (plausible && fits && 2 * self.labels.iter().sum::<u64>() > self.survey.rows()).then_some(clusters)
    }

    /// Recovers the model from the labels, in a second scan.
    pub fn recount(mut self, source: &mut dyn Source, options: &FitOptions, clusters: usize) -> (Model, Queries) {
        let (queries, bound) = (self.held_out(clusters), self.survey.held_out_bound(clusters));
        let mut recount = Recount::new(options, clusters, &self.survey, &mut self.rows);
        source.scan(&options.metric, Some(self.survey.dimensions()), &mut |_, row, label| {
            if let (Some(row), Some(label)) = (row, label.filter(|label| *label < clusters)) {
                recount.add(row, label, Some(fingerprint(row, options.seed)) <= bound);
            }
        });
        (recount.finish(), queries)
    }
}
