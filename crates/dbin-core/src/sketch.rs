//! Points rounded to a byte a coordinate, so that comparing one with thousands of others runs on the integer kernels.
//!
//! Rounding moves a point by a known length, its *error*. By the triangle inequality, the distance between two rounded
//! points is within the sum of their errors of the true one; as a rule it is within 1/√d of that.

use std::ops::Range;

use multiversion::multiversion;
use ndarray::ArrayView2;

use crate::codes::{CHUNK, Kernel, Weights};
use crate::lanes::{ROUNDER, largest, squared_gap, sum1};
use crate::mixture::row_of;

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Chunk([u8; CHUNK]);

/// The byte that stands for 0 in a sketch, whose bytes are unsigned.
const ZERO: u8 = 128;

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
fn round(point: &[f32], zero: u8, bytes: &mut [u8]) -> Rounding {
    let step = (largest(point) / 127.0).max(f32::MIN_POSITIVE);
    let inverse = step.recip();
    let shifted = |x: f32| x * inverse + ROUNDER;
    let (mut sum, mut squares) = (0, 0);
    for (byte, &x) in bytes.iter_mut().zip(point) {
        let level = shifted(x).to_bits() as i8;
        *byte = level as u8 ^ zero;
        (sum, squares) = (sum + i32::from(level), squares + i32::from(level) * i32::from(level));
    }
    let square = squares as f32 * step * step;
    let error = sum1(point, |x| ((shifted(x) - ROUNDER) * step - x).powi(2)).sqrt();
    // The added terms cover the digits that cancel in an estimate, and squares that underflow.
    Rounding { step, square, error: error + 1e-3 * square.sqrt() + 1e-17, sum }
}

/// One point, ready to be compared with a sketch.
pub struct Rounded<'a> {
    pub point: &'a [f32],
    weights: Vec<Chunk>,
    rounding: Rounding,
}

impl<'a> Rounded<'a> {
    pub fn new(point: &'a [f32]) -> Self {
        let mut weights = bytemuck::zeroed_vec(point.len().div_ceil(CHUNK));
        Self { rounding: round(point, 0, bytemuck::cast_slice_mut(&mut weights)), point, weights }
    }
}

/// A table of rounded points. Methods that take `points` must be given the table that was rounded.
pub struct Sketch {
    bytes: Vec<Chunk>,
    stride: usize,
    steps: Vec<f32>,
    squares: Vec<f32>,
    errors: Vec<f32>,
    /// An estimate is taken as it is where the distance is this many times the errors, and so good to about 0.5%.
    trust: f32,
    kernel: Kernel,
}

impl Sketch {
    pub fn new(points: ArrayView2<f32>) -> Self {
        let stride = points.ncols().next_multiple_of(CHUNK);
        let mut bytes: Vec<Chunk> = bytemuck::zeroed_vec(points.nrows() * stride / CHUNK);
        let rows = bytemuck::cast_slice_mut(&mut bytes).chunks_mut(stride).enumerate();
        let roundings = rows.map(|(row, bytes)| round(row_of(points, row), ZERO, bytes));
        let (steps, squares, errors) = roundings.map(|each| (each.step, each.square, each.error)).collect();
        let trust = (200.0 / (points.ncols() as f32).sqrt()).max(8.0);
        Self { bytes, stride, steps, squares, errors, trust, kernel: Kernel::fastest() }
    }

    /// Runs of rows that stay in the processor's cache while many points are compared with them.
    pub fn tiles(&self) -> impl Iterator<Item = Range<usize>> {
        let (rows, size) = (self.steps.len(), ((1 << 17) / self.stride).max(32));
        (0..rows).step_by(size).map(move |start| start..rows.min(start + size))
    }

    /// Writes the squared distances between the rounded points.
    fn estimate(&self, from: &Rounded, rows: Range<usize>, estimates: &mut Vec<f32>) {
        estimates.resize(rows.len(), 0.0);
        let bytes = &bytemuck::cast_slice(&self.bytes)[rows.start * self.stride..];
        let weights = Weights { low: bytemuck::cast_slice(&from.weights), high: None };
        self.kernel.dots(bytes, self.stride, &weights, bytemuck::cast_slice_mut(estimates));
        dots_to_gaps(estimates, from.rounding, &self.steps[rows.clone()], &self.squares[rows]);
    }

    /// Improves on `best`, the least squared distance so far and its row, among `rows`. The result is exact, and of
    /// rows that are equally near, the first.
    pub fn nearest(
        &self,
        points: ArrayView2<f32>,
        from: &Rounded,
        rows: Range<usize>,
        best: &mut (f32, usize),
        estimates: &mut Vec<f32>,
    ) {
        self.estimate(from, rows.clone(), estimates);
        let errors = &self.errors[rows.clone()];
        let reach = best.0.sqrt().min(least_upper_bound(estimates, errors) + from.rounding.error);
        for_each_within(estimates, errors, 1.0, reach + from.rounding.error, &mut |place, estimate| {
            *estimate = exact(from.point, row_of(points, rows.start + place));
            if *estimate < best.0 {
                *best = (*estimate, rows.start + place);
            }
        });
    }

    /// The squared distance to every row: exact for the nearest and for any whose estimate cannot be trusted.
    pub fn gaps(&self, points: ArrayView2<f32>, point: &[f32]) -> Vec<f32> {
        let (from, mut gaps) = (Rounded::new(point), Vec::new());
        self.nearest(points, &from, 0..self.steps.len(), &mut (f32::INFINITY, 0), &mut gaps);
        for_each_within(&mut gaps, &self.errors, self.trust, self.trust * from.rounding.error, &mut |row, gap| {
            *gap = exact(point, row_of(points, row));
        });
        gaps
    }

    /// A squared distance that a row lies beyond for certain, given its entry in [`Self::gaps`].
    pub fn at_least(&self, gap: f32) -> f32 {
        gap * (1.0 - self.trust.recip()).powi(2)
    }

    /// Visits the `rows` that may lie within the squared radius, each with a squared distance as in [`Self::gaps`].
    pub fn within(
        &self,
        points: ArrayView2<f32>,
        from: &Rounded,
        rows: Range<usize>,
        squared_radius: f32,
        estimates: &mut Vec<f32>,
        mut visit: impl FnMut(usize, f32),
    ) {
        self.estimate(from, rows.clone(), estimates);
        let (errors, own) = (&self.errors[rows.clone()], from.rounding.error);
        for_each_within(estimates, errors, 1.0, squared_radius.sqrt() + own, &mut |place, estimate| {
            let (row, trusted) = (rows.start + place, *estimate > (self.trust * (own + errors[place])).powi(2));
            visit(row, if trusted { *estimate } else { exact(from.point, row_of(points, row)) });
        });
    }
}

#[multiversion(targets = "simd")]
fn exact(a: &[f32], b: &[f32]) -> f32 {
    squared_gap(a, b)
}

/// `values` come in as the bits of integer dot products.
#[multiversion(targets = "simd")]
fn dots_to_gaps(values: &mut [f32], from: Rounding, steps: &[f32], squares: &[f32]) {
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

/// Visits each place whose estimate is within (`reach` + `factor` · error)².
#[multiversion(targets = "simd")]
fn for_each_within(
    estimates: &mut [f32],
    errors: &[f32],
    factor: f32,
    reach: f32,
    visit: &mut dyn FnMut(usize, &mut f32),
) {
    const BLOCK: usize = 32;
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
    for (place, estimate) in (whole..).zip(rest) {
        if is_within(*estimate, errors[place]) {
            visit(place, estimate);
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
            let width = [1, 2, 11, 64, 65, 700][case % 6];
            let (offset, unit) = ([0.0, 1.0, 1e4][case / 6 % 3], 10_f32.powi(random.random_range(-24..4)));
            let mut draw = |(_, column)| unit * (offset + random.random::<f32>() - 0.5) / (1 + column % 5) as f32;
            let mut points = Array2::from_shape_fn((150, width), &mut draw);
            let point: Vec<f32> = (0..width).map(|column| draw((0, column))).collect();
            let twin = points.row(3).to_owned();
            points.row_mut(140).assign(&twin);
            let (points, from) = (points.view(), Rounded::new(&point));
            let truth: Vec<f32> = (0..150).map(|row| squared_gap(&point, row_of(points, row))).collect();
            let (sketch, mut best) = (Sketch::new(points), (f32::INFINITY, 0));

            for rows in [0..70, 70..150] {
                sketch.nearest(points, &from, rows, &mut best, &mut Vec::new());
            }
            assert_eq!(Some(best.1), (0..150).min_by(|&a, &b| truth[a].total_cmp(&truth[b])), "case {case}");
            for (gap, truth) in sketch.gaps(points, &point).into_iter().zip(&truth) {
                assert!(gap >= best.0 && sketch.at_least(gap) <= *truth, "case {case}");
                assert!((gap - truth).abs() <= 0.03 * truth, "case {case}: {gap} for {truth}");
            }
            let mut seen = Vec::new();
            sketch.within(points, &from, 0..150, truth[3], &mut Vec::new(), |row, _| seen.push(row));
            assert!((0..150).all(|row| truth[row] > truth[3] || seen.contains(&row)), "case {case}");
        }
    }
}
