//! The true neighbours of the calibration's queries, gathered as the table's rows stream by.
//!
//! Far ones are measured between rounded points. Their order may then differ a little from the true one, but which
//! clusters hold them, the only thing that is learned, follows the same distribution.

use ndarray::{Array2, ArrayView2, Axis};
use rustc_hash::FxHashMap;

use super::twins::{Grouping, LARGE_GROUP, NEAR_DEPTH};
use crate::metric::Metric;
use crate::mixture::rows_from;
use crate::sketch::{Collector, Sketch};
use crate::space::{Space, length, narrow};
use crate::survey::fingerprint;
use crate::workers::Workers;

/// Neighbours kept for the queries that serve every k, and for those that serve the smaller ones.
pub const DEEP: usize = 1_024;
const SHALLOW: usize = NEAR_DEPTH;
pub(super) const DEEP_QUERIES: usize = 2_000;

/// Small, because these are the larger part of a build's fixed memory.
#[derive(Clone, Copy)]
pub struct Neighbour {
    /// The squared distance.
    pub gap: f32,
    pub cluster: u16,
    /// The leading bits, after the sign, of its [separation](Grouping::farthest_twin) from the query.
    separation: u16,
}

impl Neighbour {
    fn new(gap: f32, cluster: u32, separation: f32) -> Self {
        Self { gap, cluster: cluster as u16, separation: (separation.max(0.0).to_bits() >> 15) as u16 }
    }

    pub fn separation(&self) -> f32 {
        f32::from_bits(u32::from(self.separation) << 15)
    }
}

const _: () = assert!(crate::limits::MAX_CLUSTERS <= 1 << u16::BITS);

/// The rows nearest one query.
pub struct Neighbours {
    /// Every row so far that is nearer than `cutoff`.
    pub found: Vec<Neighbour>,
    cutoff: f32,
    /// How many are wanted.
    depth: usize,
    /// For a query that is a row of the table, that row's squared distance from it, and so that of its copies.
    pub own: Option<f32>,
    /// That row's place in the batch that is streaming by.
    place_in_batch: Option<usize>,
}

impl Neighbours {
    fn new(depth: usize, own: Option<f32>) -> Self {
        Self { found: Vec::with_capacity(depth + depth / 4), cutoff: f32::INFINITY, depth, own, place_in_batch: None }
    }

    fn offer(&mut self, neighbour: Neighbour) {
        if neighbour.gap < self.cutoff {
            self.found.push(neighbour);
            if self.found.len() == self.found.capacity() {
                let kept = self.trim();
                self.found.shrink_to(kept + kept / 4);
                self.found.reserve_exact(kept + kept / 4 - self.found.len());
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
            self.cutoff = self.found.select_nth_unstable_by_key(wanted - 1, |found| found.gap.to_bits()).1.gap;
            self.found.truncate(wanted);
        }
        wanted
    }

    /// A quick test that spares most queries a sort.
    fn may_have_large_group(&self) -> bool {
        let half = self.found.iter().map(Neighbour::separation).fold(0.0, f32::max) / 2.0;
        self.own.is_some() && self.found.iter().filter(|found| found.separation() < half).count() >= LARGE_GROUP
    }

    /// See [`Grouping::farthest_twin`].
    pub fn farthest_twin(&self, grouping: Grouping, number: usize) -> Option<f32> {
        self.own.and_then(|_| grouping.farthest_twin(self.found.iter().map(Neighbour::separation).collect(), number))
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

    fn offer(&mut self, row: usize, gap: f32) {
        if self.neighbours.place_in_batch == Some(row) {
            self.neighbours.own = Some(gap);
            return;
        }
        let separation =
            self.angles.map_or(gap, |angles| 1.0 - (1.0 - gap / angles.right_angle) * angles.shortness[row]);
        self.neighbours.offer(Neighbour::new(gap, self.clusters[row], separation));
    }
}

/// Where the queries come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// They are distinct rows of the table, each to be left out of its own neighbours.
    Rows,
    Outside,
}

pub struct Truth {
    pub(super) queries: Array2<f32>,
    pub(super) neighbours: Vec<Neighbours>,
    pub(super) origin: Origin,
    /// The queries whose own rows have not streamed by yet, by fingerprint.
    awaited: FxHashMap<u64, usize>,
    angles: Option<Angles>,
}

impl Truth {
    /// `queries` come in random order. Those that have no point are passed over.
    pub fn new(space: &Space, queries: impl ExactSizeIterator<Item = Vec<f64>>, origin: Origin) -> Self {
        let mut points = Vec::with_capacity(queries.len() * space.width());
        let (mut neighbours, mut awaited, mut point) = (Vec::new(), FxHashMap::default(), Vec::new());
        for query in queries {
            if !space.place_query(&query, &mut point) {
                continue;
            }
            if origin == Origin::Rows {
                awaited.insert(fingerprint(&query, 0), neighbours.len());
            }
            let own = (origin == Origin::Rows).then_some(0.0);
            neighbours.push(Neighbours::new(if neighbours.len() < DEEP_QUERIES { DEEP } else { SHALLOW }, own));
            points.extend(narrow(&point));
        }
        let angles = (*space.metric() == Metric::InnerProduct).then(|| Angles {
            max_norm: space.max_norm(),
            right_angle: (2.0 * (space.scale() * space.max_norm()).powi(2)) as f32,
            shortness: Vec::new(),
        });
        Self { queries: rows_from(points, space.width()), neighbours, origin, awaited, angles }
    }

    /// Notes that `row` will stand at `place` in the next batch. A query is known by its values and not by a distance of
    /// 0, which it does not have under the inner product. Of equal rows, the first is taken to be the query.
    pub fn announce(&mut self, row: &[f64], place: usize) {
        if let Some(Angles { max_norm, shortness, .. }) = &mut self.angles {
            shortness.truncate(place);
            shortness.push((*max_norm / length(row)).min(1e30) as f32);
        }
        if !self.awaited.is_empty()
            && let Some(query) = self.awaited.remove(&fingerprint(row, 0))
        {
            self.neighbours[query].place_in_batch = Some(place);
        }
    }

    pub fn observe(&mut self, points: ArrayView2<f32>, clusters: &[u32], workers: &Workers) {
        const QUERIES: usize = 128;
        let (sketch, angles) = (Sketch::new(points), self.angles.as_ref());
        let groups = self.queries.axis_chunks_iter(Axis(0), QUERIES).zip(self.neighbours.chunks_mut(QUERIES));
        workers.for_each(groups, |(queries, neighbours)| {
            let mut batches: Vec<_> =
                neighbours.iter_mut().map(|neighbours| Batch { neighbours, clusters, angles }).collect();
            sketch.collect(points, queries, &mut batches);
            neighbours.iter_mut().for_each(|neighbours| neighbours.place_in_batch = None);
        });
    }

    /// Puts each query's neighbours in order, nearest first.
    pub(super) fn finish(&mut self, workers: &Workers) {
        workers.for_each(self.neighbours.chunks_mut(64), |chunk| {
            for neighbours in chunk {
                neighbours.trim();
                neighbours.found.sort_unstable_by_key(|found| found.gap.to_bits());
            }
        });
    }
}
