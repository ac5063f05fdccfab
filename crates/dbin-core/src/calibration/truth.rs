//! The true neighbours of the calibration's queries, gathered as the table's rows stream by.

use multiversion::multiversion;
use ndarray::{Array2, ArrayView2, Axis};

use crate::lanes::{squared_gap, sum1};
use crate::mixture::{row_of, rows_from};
use crate::workers::Workers;

/// Neighbours kept for the queries that serve every k, and for those that serve the smaller ones.
pub const DEEP: usize = 1_024;
pub const SHALLOW: usize = 128;

#[derive(Clone, Copy)]
pub struct Neighbour {
    /// The squared distance.
    pub gap: f32,
    pub cluster: u32,
}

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
        const QUERIES: usize = 256;
        let rows = ((1 << 20) / points.ncols()).clamp(16, 512);
        let norms: Vec<f32> = (0..points.nrows()).map(|i| sum1(row_of(points, i), |x| x * x)).collect();
        let tiles = self.queries.axis_chunks_iter(Axis(0), QUERIES).zip(self.neighbours.chunks_mut(QUERIES));
        workers.for_each(tiles, |(queries, neighbours)| {
            for ((points, norms), clusters) in
                points.axis_chunks_iter(Axis(0), rows).zip(norms.chunks(rows)).zip(clusters.chunks(rows))
            {
                let products = queries.dot(&points.t());
                let products = products.as_standard_layout();
                for (i, neighbours) in neighbours.iter_mut().enumerate() {
                    sift(row_of(queries, i), row_of(products.view(), i), points, norms, clusters, neighbours);
                }
            }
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

#[multiversion(targets = "simd")]
fn sift(
    query: &[f32],
    products: &[f32],
    points: ArrayView2<f32>,
    norms: &[f32],
    clusters: &[u32],
    into: &mut Neighbours,
) {
    /// The share of the two squared lengths that the matrix product may have lost.
    const SLACK: f32 = 4e-6;
    let own = sum1(query, |x| x * x);
    for (block, (products, norms)) in products.chunks(32).zip(norms.chunks(32)).enumerate() {
        let mut near = 0_u32;
        for (offset, (product, norm)) in products.iter().zip(norms).enumerate() {
            near |= u32::from((own + norm) * (1.0 - SLACK) - 2.0 * product < into.cutoff) << offset;
        }
        while near != 0 && into.cutoff > 0.0 {
            let offset = near.trailing_zeros() as usize;
            near &= near - 1;
            let (i, squares) = (block * 32 + offset, own + norms[offset]);
            let rough = squares - 2.0 * products[offset];
            let gap = if rough > 0.05 * squares { rough } else { squared_gap(query, row_of(points, i)) };
            into.offer(Neighbour { gap, cluster: clusters[i] });
        }
    }
}
