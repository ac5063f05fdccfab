//! The true neighbours of the calibration's queries, gathered as the table's rows stream by.
//!
//! Far ones are measured between quantized points. Their order may then differ a little from the true one, but which
//! clusters hold them, the only thing that is learned, follows the same distribution.

use ndarray::{Array2, ArrayView2};
use rustc_hash::FxHashMap;

use crate::calibration::twins::{LARGE_GROUP, NEAR_DEPTH};
use crate::format::calibration::Grouping;
use crate::metric::Metric;
use crate::quantized_matrix::{Collector, QuantizedMatrix, Rounded, operands};
use crate::rows::rows_from;
use crate::short_float::{lengthen, shorten};
use crate::simd::norm;
use crate::summary::row_hash;
use crate::transform::{Transform, to_f32};
use crate::workers::Workers;

/// Neighbours kept for the queries that serve every k, and for those that serve the smaller ones.
pub const DEEP: usize = 1_024;
const SHALLOW: usize = NEAR_DEPTH;
/// The first so many queries get the deep lists, which take 5 kB each.
pub(super) const DEEP_QUERIES: usize = 2_000;
/// Queries that a thread handles between two looks for an interrupt.
const QUERIES_PER_TASK: usize = 128;

/// The neighbours that are kept for this query, unless its twins need more.
pub(super) fn depth_of(query: usize) -> usize {
    if query < DEEP_QUERIES { DEEP } else { SHALLOW }
}

/// Small, because these are the larger part of a build's fixed memory.
#[derive(Clone, Copy)]
pub struct TrueNeighbour {
    pub squared_distance: f32,
    pub cluster: u16,
    /// Its [separation](Metric::separation) from the query, [shortened](shorten).
    separation: u16,
}

impl TrueNeighbour {
    fn new(squared_distance: f32, cluster: u32, separation: f32) -> Self {
        Self { squared_distance, cluster: cluster as u16, separation: shorten(separation.max(0.0)) }
    }

    pub fn separation(&self) -> f32 {
        lengthen(self.separation)
    }
}

const _: () = assert!(crate::limits::MAX_CLUSTERS <= 1 << u16::BITS);

/// The rows nearest one query.
pub struct Neighbours {
    /// Every row so far that is nearer than `cutoff`.
    pub found: Vec<TrueNeighbour>,
    cutoff: f32,
    /// How many are wanted.
    depth: usize,
    /// For a query that is a row of the table, that row's squared distance from it, and so that of its copies.
    pub own: Option<f32>,
    /// That row as a neighbour, unless it is too far to be one.
    pub itself: Option<TrueNeighbour>,
    /// That row's index in the batch that is streaming by.
    index_in_batch: Option<usize>,
    /// For the first queries: each cluster's least squared distance, [shortened](shorten).
    minima: Vec<u16>,
}

/// A list is trimmed each time it has grown by a quarter, which keeps the work for each row constant.
fn with_slack(count: usize) -> usize {
    count + count / 4
}

impl Neighbours {
    fn new(depth: usize, own: Option<f32>) -> Self {
        Self {
            found: Vec::with_capacity(with_slack(depth)),
            cutoff: f32::INFINITY,
            depth,
            own,
            itself: None,
            index_in_batch: None,
            minima: Vec::new(),
        }
    }

    /// The squared distance to each cluster's nearest row, for the queries that serve wide balls. Otherwise there are none.
    pub fn minima(&self) -> impl ExactSizeIterator<Item = f32> {
        self.minima.iter().map(|&short| lengthen(short))
    }

    fn offer(&mut self, neighbour: TrueNeighbour) {
        if neighbour.squared_distance < self.cutoff {
            self.found.push(neighbour);
            if self.found.len() == self.found.capacity() {
                let kept = self.trim();
                self.found.shrink_to(with_slack(kept));
                self.found.reserve_exact(with_slack(kept) - self.found.len());
            }
        }
    }

    /// Drops the rows that are not wanted, and returns how many are. Twins would crowd out the rows beyond them, so a
    /// large group makes room for itself.
    fn trim(&mut self) -> usize {
        let mut wanted = self.depth;
        if wanted < DEEP && self.may_have_large_group() {
            let edge = self.farthest_twin(Grouping::default(), 0);
            let twins = self.found.iter().filter(|found| Some(found.separation()) <= edge).count();
            wanted = (2 * twins + SHALLOW / 2).clamp(wanted, DEEP);
        }
        if self.found.len() > wanted {
            self.cutoff = self
                .found
                .select_nth_unstable_by_key(wanted - 1, |found| found.squared_distance.to_bits())
                .1
                .squared_distance;
            self.found.truncate(wanted);
        }
        wanted
    }

    /// A quick test that spares most queries a sort.
    fn may_have_large_group(&self) -> bool {
        let half = self.found.iter().map(TrueNeighbour::separation).fold(0.0, f32::max) / 2.0;
        self.own.is_some() && self.found.iter().filter(|found| found.separation() < half).count() >= LARGE_GROUP
    }

    /// See [`Grouping::farthest_twin`].
    pub fn farthest_twin(&self, grouping: Grouping, number: usize) -> Option<f32> {
        self.own
            .and_then(|_| grouping.farthest_twin(self.found.iter().map(TrueNeighbour::separation).collect(), number))
    }
}

/// Under the inner product, what turns a squared distance into an angle.
struct Angles {
    max_norm: f64,
    /// The squared distance from a query to a row at right angles to it.
    right_angle: f32,
    /// For each row of the batch, the longest row's length over its own.
    shortness: Vec<f32>,
}

/// One query's neighbours, while a batch of rows with these clusters streams by.
struct Batch<'a> {
    neighbours: &'a mut Neighbours,
    clusters: &'a [u32],
    angles: Option<&'a Angles>,
}

impl Collector for Batch<'_> {
    fn squared_radius(&self) -> f32 {
        self.neighbours.cutoff
    }

    fn offer(&mut self, row: usize, squared_distance: f32) {
        let separation = self.angles.map_or(squared_distance, |angles| {
            1.0 - (1.0 - squared_distance / angles.right_angle) * angles.shortness[row]
        });
        let neighbour = TrueNeighbour::new(squared_distance, self.clusters[row], separation);
        if self.neighbours.index_in_batch == Some(row) {
            (self.neighbours.own, self.neighbours.itself) = (Some(squared_distance), Some(neighbour));
        } else {
            self.neighbours.offer(neighbour);
        }
    }

    fn survey(&mut self, start: usize, estimates: &[f32], checked: impl Fn(usize, f32) -> f32) {
        let Neighbours { minima, index_in_batch, .. } = self.neighbours;
        if minima.is_empty() {
            return;
        }
        // Under the inner product a query's own row is one more that its ball may hold, in any cluster.
        let left_out = index_in_batch.filter(|_| self.angles.is_none());
        for (i, (&estimate, &cluster)) in estimates.iter().zip(&self.clusters[start..]).enumerate() {
            let least = &mut minima[cluster as usize];
            if shorten(estimate) < *least && left_out != Some(start + i) {
                *least = shorten(checked(start + i, estimate)).min(*least);
            }
        }
    }
}

/// Where the queries come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// They are distinct rows of the table, each to be left out of its own neighbours.
    Rows,
    Outside,
}

pub struct GroundTruth {
    pub(super) queries: Array2<f32>,
    rounded: Vec<Rounded>,
    pub(super) neighbours: Vec<Neighbours>,
    pub(super) origin: Origin,
    /// The queries whose own rows have not streamed by yet, by hash.
    awaited: FxHashMap<u64, usize>,
    angles: Option<Angles>,
}

impl GroundTruth {
    /// `queries` come in random order. Those whose searches are exact in any case are passed over.
    pub fn new(transform: &Transform, queries: impl ExactSizeIterator<Item = Vec<f64>>, origin: Origin) -> Self {
        let mut points = Vec::with_capacity(queries.len() * transform.width());
        let (mut neighbours, mut awaited, mut point) = (Vec::new(), FxHashMap::default(), Vec::new());
        for query in queries {
            if !transform.query_to_point(&query, &mut point) || !transform.metric().knows(&query) {
                continue;
            }
            if origin == Origin::Rows {
                awaited.insert(row_hash(&query, 0), neighbours.len());
            }
            let own = (origin == Origin::Rows).then_some(0.0);
            neighbours.push(Neighbours::new(depth_of(neighbours.len()), own));
            points.extend(to_f32(&point));
        }
        let angles = (*transform.metric() == Metric::InnerProduct).then(|| Angles {
            max_norm: transform.max_norm(),
            right_angle: (2.0 * (transform.scale() * transform.max_norm()).powi(2)) as f32,
            shortness: Vec::new(),
        });
        let queries = rows_from(points, transform.width());
        Self { rounded: Rounded::each(queries.view()), queries, neighbours, origin, awaited, angles }
    }

    /// Makes the first queries keep each cluster's nearest row too.
    pub fn keep_minima(&mut self, clusters: usize) {
        /// As many queries as fit in 8 MB, within this range. The least cover a tolerance of 0.99.
        const MINIMA: usize = 4 << 20;
        const QUERIES: [usize; 2] = [750, 1_500];
        let queries = self.neighbours.iter_mut().take((MINIMA / clusters).clamp(QUERIES[0], QUERIES[1]));
        queries.for_each(|query| query.minima = vec![shorten(f32::INFINITY); clusters]);
    }

    /// Notes that `row` will stand at `index` in the next batch. A query is known by its values and not by a distance of
    /// 0, which it does not have under the inner product. Of equal rows, the first is taken to be the query.
    pub fn announce(&mut self, row: &[f64], index: usize) {
        if let Some(Angles { max_norm, shortness, .. }) = &mut self.angles {
            /// Stands in for that of a zero vector.
            const MAX_SHORTNESS: f64 = 1e30;
            shortness.truncate(index);
            shortness.push((*max_norm / norm(row)).min(MAX_SHORTNESS) as f32);
        }
        if !self.awaited.is_empty()
            && let Some(query) = self.awaited.remove(&row_hash(row, 0))
        {
            self.neighbours[query].index_in_batch = Some(index);
        }
    }

    pub fn observe(&mut self, points: ArrayView2<f32>, clusters: &[u32], workers: &Workers) {
        let (quantized, angles) = (QuantizedMatrix::new(points, workers.host), self.angles.as_ref());
        let queries = operands(self.queries.view(), &self.rounded);
        let groups = queries.chunks(QUERIES_PER_TASK).zip(self.neighbours.chunks_mut(QUERIES_PER_TASK));
        workers.for_each(groups, |(queries, neighbours)| {
            let mut batches: Vec<_> =
                neighbours.iter_mut().map(|neighbours| Batch { neighbours, clusters, angles }).collect();
            quantized.collect(points, queries, &mut batches);
            neighbours.iter_mut().for_each(|neighbours| neighbours.index_in_batch = None);
        });
    }

    pub(crate) fn queries(&self) -> ArrayView2<'_, f32> {
        self.queries.view()
    }

    /// Of each query's `k` nearest rows so far, beyond its twins, the share that are in these clusters.
    pub(crate) fn share_in(&mut self, k: usize, clusters: &[bool], workers: &Workers) -> f64 {
        self.finish(workers);
        let (mut inside, mut all) = (0, 0);
        for (query, neighbours) in self.neighbours.iter().enumerate() {
            let edge = neighbours.farthest_twin(Grouping::default(), query);
            for found in neighbours.found.iter().filter(|found| Some(found.separation()) > edge).take(k) {
                (inside, all) = (inside + usize::from(clusters[usize::from(found.cluster)]), all + 1);
            }
        }
        inside as f64 / all.max(1) as f64
    }

    /// Puts each query's neighbours in order, nearest first.
    pub(super) fn finish(&mut self, workers: &Workers) {
        workers.for_each(self.neighbours.chunks_mut(QUERIES_PER_TASK), |chunk| {
            for neighbours in chunk {
                neighbours.trim();
                neighbours.found.sort_unstable_by_key(|found| found.squared_distance.to_bits());
            }
        });
    }
}
