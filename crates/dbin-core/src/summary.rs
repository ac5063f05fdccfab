//! What one scan of a table learns, and which of its rows go on to the fit.
//!
//! Rows are sampled, and later read, in the order of a seeded hash of their values. That order is random however
//! the table is sorted, and the same for the same rows. Its first distinct rows are held out of the fit, to be
//! the calibration's queries: a row that helped to place a centroid is easier than a new query.

use std::collections::BinaryHeap;

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::categories::Mixed;
use crate::column_stats::ColumnStats;
use crate::metric::Metric;
use crate::mixture::Covariance;
use crate::simd::norm;

/// The most rows held out.
pub const MAX_QUERIES: usize = 4_000;
/// Fewer queries than this cover no target that is worth a sample.
pub const MIN_QUERIES: usize = 100;
/// Distinct rows that are always sampled, if the table has them.
const MIN_SAMPLE: usize = 4 * MAX_QUERIES;
/// More rows hardly move a centroid.
const SAMPLE_PER_CLUSTER: usize = 192;
/// At most one distinct row in so many is held out, which leaves a small table enough to fit.
pub const ROWS_PER_QUERY: usize = 3;
/// Each cluster takes a page and a quantized query, which fewer rows do not repay.
pub(crate) const MIN_CLUSTER_ROWS: f64 = 128.0;

/// Of so many queries, those that train the regression. Thresholds need the larger share, since misses are rare.
pub(crate) fn training_queries(queries: usize) -> usize {
    const ONE_IN: usize = 4;
    queries / ONE_IN
}

/// The order of the sample, and a row's identity within it.
pub fn row_hash(row: &[f64], seed: u64) -> u64 {
    xxh3_64_with_seed(bytemuck::cast_slice(row), seed)
}

/// For a shared or a diagonal covariance, before any limit.
fn balanced_clusters(rows: u64, dimensions: usize) -> f64 {
    /// Clusters for each root of the rows: the first up to `NARROW` dimensions, and the second where rows have sketches. Those
    /// make a row cheap beside the work for each cluster.
    const PER_ROOT: [f64; 2] = [2.0, 1.2];
    const NARROW: usize = 32;
    PER_ROOT[usize::from(dimensions > NARROW)] * (rows as f64).sqrt()
}

/// The number of clusters that balances ranking the centroids against scanning the rows.
pub fn default_clusters(rows: u64, dimensions: usize, covariance: Covariance) -> usize {
    /// A full covariance takes many rows to estimate, and d times as long to apply.
    const FULL_PER_ROOT: f64 = 0.25;
    let balanced = match covariance {
        Covariance::Full => FULL_PER_ROOT * (rows as f64).sqrt(),
        _ => balanced_clusters(rows, dimensions),
    };
    (balanced.min(rows as f64 / MIN_CLUSTER_ROWS) as usize).clamp(1, covariance.max_clusters(dimensions))
}

pub struct TableSummary {
    /// The clusters that the sample must serve; `None` for the default number, 0 for calibration alone.
    clusters: Option<usize>,
    rows: u64,
    /// The smallest distinct hashes so far, twice.
    smallest: BinaryHeap<u64>,
    members: FxHashSet<u64>,
    max_norm: f64,
    pub columns: ColumnStats,
    /// Those of one category that get coordinates.
    most_values: usize,
}

impl TableSummary {
    pub fn new(clusters: Option<usize>, metric: &Metric) -> Self {
        let (smallest, members) = Default::default();
        let (columns, most_values) = (ColumnStats::new(metric), metric.mixed().map_or(0, Mixed::most_values));
        Self { clusters, rows: 0, smallest, members, max_norm: 0.0, columns, most_values }
    }

    /// Notes a row, and says whether it may belong to the sample.
    pub fn observe(&mut self, row: &[f64], hash: u64) -> bool {
        self.rows += 1;
        self.max_norm = self.max_norm.max(norm(row));
        self.columns.observe(row);
        if hash <= self.smallest_bound() && self.members.insert(hash) {
            self.smallest.push(hash);
            if self.smallest.len() > MIN_SAMPLE {
                self.members.remove(&self.smallest.pop().expect("it is full"));
            }
        }
        hash <= self.cutoff()
    }

    fn smallest_bound(&self) -> u64 {
        self.smallest.peek().copied().filter(|_| self.smallest.len() >= MIN_SAMPLE).unwrap_or(u64::MAX)
    }

    /// Rows with a larger hash are not in the sample. It only falls as rows are seen.
    pub fn cutoff(&self) -> u64 {
        let clusters = self
            .clusters
            .map_or_else(|| balanced_clusters(self.rows, self.expanded_dimensions()), |clusters| clusters as f64);
        let share = clusters * SAMPLE_PER_CLUSTER as f64 / self.rows as f64;
        ((share * u64::MAX as f64) as u64).max(self.smallest_bound())
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn dimensions(&self) -> usize {
        self.columns.dimensions()
    }

    /// With a coordinate for each value of a category.
    pub fn expanded_dimensions(&self) -> usize {
        self.dimensions() + self.columns.known_values(self.most_values)
    }

    pub fn max_norm(&self) -> f64 {
        self.max_norm
    }

    /// How many of the first distinct rows a fit of `clusters` holds out.
    pub fn held_out(&self, clusters: usize) -> usize {
        let distinct = self.smallest.len();
        let spare = if distinct < MIN_SAMPLE { distinct.saturating_sub(clusters) } else { distinct };
        Some(MAX_QUERIES.min(distinct / ROWS_PER_QUERY).min(spare)).filter(|count| *count >= MIN_QUERIES).unwrap_or(0)
    }

    /// The largest hash among the rows held out.
    pub fn held_out_bound(&self, clusters: usize) -> Option<u64> {
        self.smallest.clone().into_sorted_vec().get(self.held_out(clusters).checked_sub(1)?).copied()
    }
}
