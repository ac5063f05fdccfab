//! Scalar quantization of points to a byte a coordinate, so that comparing one with thousands of others, such as the
//! centroids, runs on the integer kernels. Nothing here is stored.
//!
//! Rounding moves a point by a known length, its *error*. By the triangle inequality, the distance between two rounded
//! points is within the sum of their errors of the true one; as a rule it is within 1/√d of that.

use multiversion::multiversion;
use ndarray::ArrayView2;

use crate::host::{Host, extend_zeroed};
use crate::kernels::instructions::Instructions;
use crate::kernels::tiles::{self, Slice, TILE};
use crate::rows::row_of;
use crate::simd::{ROUNDER, l2_squared, largest, sum1};

/// The byte that stands for 0 in a matrix, whose bytes are unsigned.
const ZERO: u8 = 128;
/// Added to each error: a share of the norm for the digits that cancel in an estimate, and a least length for squares
/// that underflow.
const CANCELLATION_ERROR: f32 = 1e-3;
const UNDERFLOW_ERROR: f32 = 1e-17;
/// An estimate is taken as it is where it is good to about one part in this, and the distance is at least so many times
/// the errors.
const TRUSTED_PRECISION: f32 = 200.0;
const MIN_TRUST: f32 = 8.0;
/// Rows are compared in runs of at most so many, and of so many groups of four bytes: 256 kB stay in the cache.
const RUN_ROWS: usize = 1_024;
const RUN_WORDS: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Rounding {
    step: f32,
    /// The rounded point's squared length.
    square: f32,
    error: f32,
    /// The sum of the coordinates, in steps.
    sum: i32,
}

#[multiversion(targets = "simd")]
fn round(point: &[f32], levels: &mut [i8]) -> Rounding {
    let step = (largest(point) / f32::from(i8::MAX)).max(f32::MIN_POSITIVE);
    let inverse = step.recip();
    let shifted = |x: f32| x * inverse + ROUNDER;
    let (mut sum, mut squares) = (0, 0);
    for (level, &x) in levels.iter_mut().zip(point) {
        let whole = shifted(x).to_bits() as i32 - ROUNDER.to_bits() as i32;
        (*level, sum, squares) = (whole as i8, sum + whole, squares + whole * whole);
    }
    let square = squares as f32 * step * step;
    let error = sum1(point, |x| ((shifted(x) - ROUNDER) * step - x).powi(2)).sqrt();

    Rounding { step, square, error: error + CANCELLATION_ERROR * square.sqrt() + UNDERFLOW_ERROR, sum }
}

/// One point, ready to be compared with a matrix.
struct Rounded<'a> {
    point: &'a [f32],
    levels: Vec<[i8; 4]>,
    rounding: Rounding,
}

impl<'a> Rounded<'a> {
    fn new(point: &'a [f32]) -> Self {
        let mut levels = vec![[0; 4]; point.len().div_ceil(4)];
        Self { rounding: round(point, levels.as_flattened_mut()), point, levels }
    }
}

/// Methods that take `points` must be given the ones that were quantized.
pub struct QuantizedMatrix {
    slices: Vec<Slice>,
    /// The slices in one tile.
    depth: usize,
    steps: Vec<f32>,
    squares: Vec<f32>,
    errors: Vec<f32>,
    /// An estimate is taken as it is where the distance is this many times the errors.
    trust: f32,
    instructions: Instructions,
}

/// One point's estimated squared distances to the rows from `start` on.
struct Estimates<'a> {
    from: &'a Rounded<'a>,
    start: usize,
    squared: &'a mut [f32],
    errors: &'a [f32],
}

impl Estimates<'_> {
    /// Visits each row whose estimate is within `factor` times the errors of `radius`, with the sum of the errors.
    fn within(&mut self, radius: f32, factor: f32, mut visit: impl FnMut(usize, &mut f32, f32)) {
        let (start, own, errors) = (self.start, self.from.rounding.error, self.errors);
        for_each_within(self.squared, errors, factor, radius + factor * own, &mut |i, squared| {
            visit(start + i, squared, own + errors[i]);
        });
    }

    /// Improves on `best`, the least squared distance so far and its row, and corrects the estimates that it checks.
    fn find_nearest(&mut self, points: ArrayView2<f32>, best: &mut (f32, usize)) {
        let Rounded { point, rounding, .. } = self.from;
        let radius = best.0.sqrt().min(least_upper_bound(self.squared, self.errors) + rounding.error);
        self.within(radius, 1.0, |row, squared, _| {
            *squared = exact(point, row_of(points, row));
            *best = if *squared < best.0 { (*squared, row) } else { *best };
        });
    }
}

impl QuantizedMatrix {
    pub fn new(points: ArrayView2<f32>, host: &dyn Host) -> Self {
        let depth = points.ncols().div_ceil(4);
        let mut slices = Vec::<Slice>::new();
        extend_zeroed(&mut slices, points.nrows().div_ceil(TILE) * depth, host);
        let mut levels = vec![[0; 4]; depth];
        let store = |row: usize| {
            let rounding = round(row_of(points, row), levels.as_flattened_mut());
            for (slice, levels) in slices[row / TILE * depth..].iter_mut().zip(&levels) {
                slice.0[row % TILE] = bytemuck::cast(bytemuck::cast::<_, u32>(*levels) ^ u32::from_ne_bytes([ZERO; 4]));
            }
            (rounding.step, rounding.square, rounding.error)
        };
        let (steps, squares, errors) = (0..points.nrows()).map(store).collect();
        let trust = (TRUSTED_PRECISION / (points.ncols() as f32).sqrt()).max(MIN_TRUST);
        Self { slices, depth, steps, squares, errors, trust, instructions: Instructions::fastest() }
    }

    /// Compares `N` points with the rows `start..end`, where `start` begins a tile.
    fn estimate<'a, const N: usize>(
        &'a self,
        from: [&'a Rounded; N],
        (start, end): (usize, usize),
        mut squared: [&'a mut Vec<f32>; N],
    ) -> [Estimates<'a>; N] {
        squared.iter_mut().for_each(|squared| squared.resize((end - start).next_multiple_of(TILE), 0.0));
        let tiles = self.slices[start / TILE * self.depth..end.div_ceil(TILE) * self.depth].chunks_exact(self.depth);
        for (i, tile) in tiles.enumerate() {
            let dots = tiles::dots(self.instructions, tile, from.map(|from| &from.levels[..]));
            for (squared, dots) in squared.iter_mut().zip(&dots) {
                squared[i * TILE..][..TILE].copy_from_slice(bytemuck::cast_slice(dots));
            }
        }
        let mut from = from.into_iter();
        squared.map(|squared| {
            let (from, squared) = (from.next().expect("one point for each"), &mut squared[..end - start]);
            dots_to_squared_distances(squared, from.rounding, &self.steps[start..], &self.squares[start..]);
            Estimates { from, start, squared, errors: &self.errors[start..end] }
        })
    }

    /// Compares each of `others` with every row: four at a time, in runs of rows that stay in the processor's cache.
    fn compare(&self, others: ArrayView2<f32>, mut visit: impl FnMut(usize, Estimates)) {
        let rounded: Vec<_> = (0..others.nrows()).map(|i| Rounded::new(row_of(others, i))).collect();
        let (rows, run) = (self.steps.len(), (RUN_WORDS / self.depth).clamp(1, RUN_ROWS).next_multiple_of(TILE));
        let (mut squared, (fours, rest)): ([Vec<f32>; 4], _) = (Default::default(), rounded.as_chunks::<4>());
        for run in (0..rows).step_by(run).map(|start| (start, rows.min(start + run))) {
            for (group, four) in fours.iter().enumerate() {
                let estimates = self.estimate(four.each_ref(), run, squared.each_mut());
                (4 * group..).zip(estimates).for_each(|(i, estimates)| visit(i, estimates));
            }
            for (i, one) in (4 * fours.len()..).zip(rest) {
                let [estimates] = self.estimate([one], run, [&mut squared[0]]);
                visit(i, estimates);
            }
        }
    }

    /// The row nearest to each of `others`. It is exact, and of rows that are equally near, the first.
    pub fn nearest(&self, points: ArrayView2<f32>, others: ArrayView2<f32>) -> Vec<u32> {
        let mut bests = vec![(f32::INFINITY, 0); others.nrows()];
        self.compare(others, |i, mut estimates| estimates.find_nearest(points, &mut bests[i]));
        bests.into_iter().map(|best| best.1 as u32).collect()
    }

    /// The squared distance to every row: exact for the nearest and for any whose estimate cannot be trusted.
    pub fn squared_distances(&self, points: ArrayView2<f32>, point: &[f32]) -> Vec<f32> {
        let (from, mut squared) = (Rounded::new(point), Vec::new());
        let [mut estimates] = self.estimate([&from], (0, points.nrows()), [&mut squared]);
        estimates.find_nearest(points, &mut (f32::INFINITY, 0));
        estimates.within(0.0, self.trust, |row, squared, _| *squared = exact(point, row_of(points, row)));
        squared.truncate(points.nrows());
        squared
    }

    /// A squared distance that a row lies beyond for certain, given its entry in [`Self::squared_distances`].
    pub fn lower_bound(&self, squared: f32) -> f32 {
        squared * (1.0 - self.trust.recip()).powi(2)
    }

    /// Offers to the collector of each of `others` every row that lies inside its squared radius, and a few more,
    /// with a squared distance as in [`Self::squared_distances`].
    pub fn collect(&self, points: ArrayView2<f32>, others: ArrayView2<f32>, collectors: &mut [impl Collector]) {
        self.compare(others, |i, mut estimates| {
            let (collector, point) = (&mut collectors[i], estimates.from.point);
            let own_error = estimates.from.rounding.error;
            let checked = |row: usize, squared: f32| {
                let trusted = squared > (self.trust * (own_error + self.errors[row])).powi(2);
                if trusted { squared } else { exact(point, row_of(points, row)) }
            };
            if collector.squared_radius() > 0.0 {
                let radius = collector.squared_radius().sqrt();
                estimates.within(radius, 1.0, |row, squared, _| collector.offer(row, checked(row, *squared)));
            }
            collector.survey(estimates.start, estimates.squared, checked);
        });
    }
}

/// Gathers the rows near one point.
pub trait Collector {
    fn squared_radius(&self) -> f32;
    fn offer(&mut self, row: usize, squared: f32);

    /// Is shown the estimates of all the rows from `start` on. `checked` gives for one what `offer` would have been given.
    fn survey(&mut self, _start: usize, _estimates: &[f32], _checked: impl Fn(usize, f32) -> f32) {}
}

#[multiversion(targets = "simd")]
fn exact(a: &[f32], b: &[f32]) -> f32 {
    l2_squared(a, b)
}

/// `values` come in as the bits of integer dot products.
#[multiversion(targets = "simd")]
fn dots_to_squared_distances(values: &mut [f32], from: Rounding, steps: &[f32], squares: &[f32]) {
    let (offset, twice) = (i32::from(ZERO) * from.sum, 2.0 * from.step);
    for ((value, step), square) in values.iter_mut().zip(steps).zip(squares) {
        *value = (from.square + square - (value.to_bits() as i32 - offset) as f32 * twice * step).abs();
    }
}

/// No less than the least of √estimate + error, found without a root for each row.
#[multiversion(targets = "simd")]
fn least_upper_bound(estimates: &[f32], errors: &[f32]) -> f32 {
    let least = estimates.iter().fold(u32::MAX, |least, estimate| least.min(estimate.to_bits()));
    let error = |(estimate, error): (&f32, &f32)| if estimate.to_bits() == least { error.to_bits() } else { 0 };
    f32::from_bits(least).sqrt() + f32::from_bits(estimates.iter().zip(errors).map(error).fold(0, u32::max))
}

/// Visits each index whose estimate is within (`reach` + `factor` · error)².
#[multiversion(targets = "simd")]
fn for_each_within(
    estimates: &mut [f32],
    errors: &[f32],
    factor: f32,
    reach: f32,
    visit: &mut dyn FnMut(usize, &mut f32),
) {
    /// One bit for each in a mask.
    const BLOCK: usize = u32::BITS as usize;
    let is_within = |estimate: f32, error: f32| estimate <= (reach + factor * error).powi(2);
    let (blocks, rest) = estimates.as_chunks_mut::<BLOCK>();
    let whole = blocks.len() * BLOCK;
    for (block, (estimates, errors)) in blocks.iter_mut().zip(errors.as_chunks::<BLOCK>().0).enumerate() {
        let mut near = 0_u32;
        for offset in 0..BLOCK {
            near |= u32::from(is_within(estimates[offset], errors[offset])) << offset;
        }
        while near != 0 {
            let offset = near.trailing_zeros() as usize;
            visit(block * BLOCK + offset, &mut estimates[offset]);
            near &= near - 1;
        }
    }
    for (i, estimate) in (whole..).zip(rest) {
        if is_within(*estimate, errors[i]) {
            visit(i, estimate);
        }
    }
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn answers_keep_their_bounds_at_any_width_offset_and_scale() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        for case in 0..300 {
            let width = [1, 2, 11, 64, 701, 3_000][case % 6];
            let (offset, unit) = ([0.0, 1.0, 1e4][case / 6 % 3], 10_f32.powi(random.random_range(-24..4)));
            let mut draw = |(_, column)| unit * (offset + random.random::<f32>() - 0.5) / (1 + column % 5) as f32;
            let mut points = Array2::from_shape_fn((150, width), &mut draw);
            let point: Vec<f32> = (0..width).map(|column| draw((0, column))).collect();
            let copy = points.row(3).to_owned();
            points.row_mut(140).assign(&copy);
            let (points, others) = (points.view(), Array2::from_shape_fn((5, width), |(_, column)| point[column]));
            let truth: Vec<f32> = (0..150).map(|row| l2_squared(&point, row_of(points, row))).collect();
            let (matrix, best) = (
                QuantizedMatrix::new(points, &crate::host::Standalone),
                (0..150).min_by(|&a, &b| truth[a].total_cmp(&truth[b])).unwrap(),
            );

            assert_eq!(matrix.nearest(points, others.view()), [best as u32; 5], "case {case}");
            for (squared, &own) in matrix.squared_distances(points, &point).into_iter().zip(&truth) {
                assert!(squared >= truth[best] && matrix.lower_bound(squared) <= own, "case {case}");
                assert!((squared - own).abs() <= 0.03 * own, "case {case}: {squared} for {own}");
            }
            let mut seen = [(); 5].map(|()| (truth[3], Vec::new()));
            matrix.collect(points, others.view(), &mut seen);
            for (radius, rows) in seen {
                assert!((0..150).all(|row| truth[row] >= radius || rows.contains(&row)), "case {case}");
            }
        }
    }

    impl Collector for (f32, Vec<usize>) {
        fn squared_radius(&self) -> f32 {
            self.0
        }

        fn offer(&mut self, row: usize, _: f32) {
            self.1.push(row);
        }
    }
}
