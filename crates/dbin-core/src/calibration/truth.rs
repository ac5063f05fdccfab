//! The true neighbours of the calibration's queries, gathered as the table's rows stream by.
//!
//! Far ones are measured between rounded points. Their order may then differ a little from the true one, but which
//! clusters hold them, the only thing that is learned, follows the same distribution.

use ndarray::{Array2, ArrayView2, Axis};

use crate::mixture::rows_from;
use crate::sketch::{Collector, Sketch};
use crate::workers::Workers;

/// Neighbours kept for the queries that serve every k, and for those that serve the smaller ones.
pub const DEEP: usize = 1_024;
pub const SHALLOW: usize = 128;

/// Packed, because these are the larger part of a build's fixed memory.
#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub struct Neighbour {
    /// The squared distance.
    pub gap: f32,
    pub cluster: u16,
}

const _: () = assert!(crate::limits::MAX_CLUSTERS <= 1 << u16::BITS);

pub struct Neighbours {
    pub found: Vec<Neighbour>,
    pub depth: usize,
    /// Rows this far away cannot be among the nearest `depth`.
    cutoff: f32,
    /// The query is itself a row, which has not streamed by yet and must be left out.
    awaits_itself: bool,
}

impl Neighbours {
    fn offer(&mut self, neighbour: Neighbour) {
        if neighbour.gap == 0.0 && std::mem::take(&mut self.awaits_itself) || neighbour.gap >= self.cutoff {
            return;
        }
        self.found.push(neighbour);
        if self.found.len() == self.found.capacity() {
            self.cutoff = self.found.select_nth_unstable_by_key(self.depth - 1, |found| found.gap.to_bits()).1.gap;
            self.found.truncate(self.depth);
        }
    }
}

/// One query's neighbours, while a batch of rows with these clusters streams by.
struct Batch<'a> {
    neighbours: &'a mut Neighbours,
    clusters: &'a [u32],
}

impl Collector for Batch<'_> {
    fn squared_radius(&self) -> f32 {
        self.neighbours.cutoff
    }

    fn offer(&mut self, row: usize, gap: f32) {
        self.neighbours.offer(Neighbour { gap, cluster: self.clusters[row] as u16 });
    }
}

pub struct Truth {
    pub(super) queries: Array2<f32>,
    pub(super) neighbours: Vec<Neighbours>,
}

impl Truth {
    /// `queries` are row-major points in random order. Those that are rows of the table are `left_out` of their own
    /// neighbours.
    pub fn new(queries: Vec<f32>, width: usize, left_out: bool) -> Self {
        let queries = rows_from(queries, width);
        let start = |query: usize| {
            let depth = if query < 2_000 { DEEP } else { SHALLOW };
            Neighbours {
                found: Vec::with_capacity(depth + depth / 4),
                depth,
                cutoff: f32::INFINITY,
                awaits_itself: left_out,
            }
        };
        Self { neighbours: (0..queries.nrows()).map(start).collect(), queries }
    }

    pub fn observe(&mut self, points: ArrayView2<f32>, clusters: &[u32], workers: &Workers) {
        const QUERIES: usize = 128;
        let sketch = Sketch::new(points);
        let groups = self.queries.axis_chunks_iter(Axis(0), QUERIES).zip(self.neighbours.chunks_mut(QUERIES));
        workers.for_each(groups, |(queries, neighbours)| {
            let mut batches: Vec<_> = neighbours.iter_mut().map(|neighbours| Batch { neighbours, clusters }).collect();
            sketch.collect(points, queries, &mut batches);
        });
    }

    /// Puts each query's neighbours in order, nearest first.
    pub(super) fn finish(&mut self, workers: &Workers) {
        workers.for_each(self.neighbours.chunks_mut(64), |chunk| {
            for Neighbours { found, depth, .. } in chunk {
                found.sort_unstable_by_key(|found| found.gap.to_bits());
                found.truncate(*depth);
            }
        });
    }
}
