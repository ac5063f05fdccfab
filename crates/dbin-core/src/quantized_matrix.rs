//! Scalar quantization of points to a byte a coordinate, so that comparing one with thousands of others, such as the
//! centroids, runs on the integer kernels.
//!
//! Rounding moves a point by a known length, its *error*. By the triangle inequality, the distance between two rounded
//! points is within the sum of their errors of the true one; as a rule it is within 1/√d of that.

use std::io::Write;

use multiversion::multiversion;
use ndarray::ArrayView2;

use crate::bits::{WORD, bits_where, for_each_bit};
use crate::host::{Host, extend_zeroed};
use crate::image::{ImageReader, ImageWriter};
use crate::kernels::instructions::Instructions;
use crate::kernels::layout::{Slice, TILE};
use crate::kernels::tiles::{self, SEGMENT, SHORT_ZERO, ShortPoint};
use crate::rows::row_of;
use crate::simd::{ROUNDER, l2_squared, largest, sum1};
use crate::values::Values;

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

/// Points from this width on are rounded to seven bits, for [`tiles::short_dots`]. An estimate's error falls with the root of the
/// width, so it is then no greater than that of bytes at 32.
const MIN_SHORT_WIDTH: usize = 128;

#[derive(Clone, Copy)]
struct Rounding {
    step: f32,
    /// The rounded point's squared length.
    square: f32,
    error: f32,
    /// The sum of the coordinates, in steps.
    sum: i32,
}

fn is_short(width: usize) -> bool {
    width >= MIN_SHORT_WIDTH
}

/// The step at which no half of a segment is longer than the root of what 16 bits hold, and so by Cauchy and Schwarz no product
/// of two is greater.
#[inline(always)]
fn step_for_short_sums(point: &[f32], largest: f32) -> f32 {
    /// Rounding may add 4 to it.
    const MAX_NORM: f32 = 176.0;
    const LANES: usize = 16;
    let (unit, mut greatest) = (largest.max(f32::MIN_POSITIVE).recip(), 0.0_f32);
    for segment in point.chunks(4 * SEGMENT) {
        let (mut squares, (whole, rest)) = ([0.0_f32; LANES], segment.as_chunks::<LANES>());
        for values in whole {
            for lane in 0..LANES {
                squares[lane] += (values[lane] * unit).powi(2);
            }
        }
        squares.iter_mut().zip(rest).for_each(|(square, x)| *square += (x * unit).powi(2));
        let quad: [f32; 4] =
            std::array::from_fn(|i| (squares[i] + squares[i + 8]) + (squares[i + 4] + squares[i + 12]));
        greatest = greatest.max(quad[0] + quad[1]).max(quad[2] + quad[3]);
    }
    greatest.sqrt() * largest / MAX_NORM
}

/// To at most so many steps either way.
#[multiversion(targets = "simd")]
fn round(point: &[f32], most: i8, levels: &mut [i8]) -> Rounding {
    let largest = largest(point);
    let least = if is_short(point.len()) { step_for_short_sums(point, largest) } else { 0.0 };
    let step = (largest / f32::from(most)).max(least).max(f32::MIN_POSITIVE);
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

/// See [`ShortPoint::sums`].
#[multiversion(targets = "simd")]
fn segment_sums(levels: &[[i8; 4]]) -> Vec<[i16; 2]> {
    let mut all = Vec::with_capacity(levels.len().div_ceil(SEGMENT));
    for segment in levels.chunks(SEGMENT) {
        let mut sums = [0_i32; 2];
        for &four in segment {
            let word = i32::from_le_bytes(bytemuck::cast(four));
            sums = [sums[0] + (word << 24 >> 24) + (word << 16 >> 24), sums[1] + (word << 8 >> 24) + (word >> 24)];
        }
        all.push(sums.map(|sum| sum as i16));
    }
    all
}

/// A point that is ready to be compared with a matrix.
pub struct Rounded {
    levels: Vec<[i8; 4]>,
    sums: Vec<[i16; 2]>,
    rounding: Rounding,
}

impl Rounded {
    pub fn new(point: &[f32]) -> Self {
        let mut levels = vec![[0; 4]; point.len().div_ceil(4)];
        let rounding = round(point, i8::MAX, levels.as_flattened_mut());
        Self { sums: if is_short(point.len()) { segment_sums(&levels) } else { Vec::new() }, rounding, levels }
    }

    pub fn each(points: ArrayView2<f32>) -> Vec<Self> {
        (0..points.nrows()).map(|i| Self::new(row_of(points, i))).collect()
    }
}

/// A point, and the same rounded.
pub type Operand<'a> = (&'a [f32], &'a Rounded);

pub fn operands<'a>(points: ArrayView2<'a, f32>, rounded: &'a [Rounded]) -> Vec<Operand<'a>> {
    rounded.iter().enumerate().map(|(i, own)| (row_of(points, i), own)).collect()
}

/// Methods that take `points` must be given the ones that were quantized.
pub struct QuantizedMatrix {
    slices: Values<Slice>,
    /// The slices in one tile.
    depth: usize,
    steps: Values<f32>,
    squares: Values<f32>,
    errors: Values<f32>,
    /// An estimate is taken as it is where the distance is this many times the errors.
    trust: f32,
    instructions: Instructions,
}

/// One point's estimated squared distances to the rows from `start` on.
struct Estimates<'a> {
    from: Operand<'a>,
    start: usize,
    squared: &'a mut [f32],
    errors: &'a [f32],
}

impl Estimates<'_> {
    /// Visits each row whose estimate is within `factor` times the errors of `radius`, with the sum of the errors.
    fn within(&mut self, radius: f32, factor: f32, mut visit: impl FnMut(usize, &mut f32, f32)) {
        let (start, own, errors) = (self.start, self.from.1.rounding.error, self.errors);
        for_each_within(self.squared, errors, factor, radius + factor * own, &mut |i, squared| {
            visit(start + i, squared, own + errors[i]);
        });
    }

    /// Improves on `best`, the least squared distance so far and its row, and corrects the estimates that it checks.
    fn find_nearest<'p>(&mut self, point_of: impl Fn(usize) -> &'p [f32], best: &mut (f32, usize)) {
        let (point, Rounded { rounding, .. }) = self.from;
        let radius = best.0.sqrt().min(least_upper_bound(self.squared, self.errors) + rounding.error);
        self.within(radius, 1.0, |row, squared, _| {
            *squared = exact(point, point_of(row));
            *best = if *squared < best.0 { (*squared, row) } else { *best };
        });
    }
}

impl QuantizedMatrix {
    pub fn new(points: ArrayView2<f32>, host: &dyn Host) -> Self {
        let depth = points.ncols().div_ceil(4);
        let mut slices = Vec::<Slice>::new();
        extend_zeroed(&mut slices, points.nrows().div_ceil(TILE) * depth, host);
        let (mut levels, zero) = (vec![[0; 4]; depth], if is_short(points.ncols()) { SHORT_ZERO } else { ZERO });
        let store = |row: usize| {
            let rounding = round(row_of(points, row), (zero - 1) as i8, levels.as_flattened_mut());
            for (slice, levels) in slices[row / TILE * depth..].iter_mut().zip(&levels) {
                slice.0[row % TILE] = bytemuck::cast(
                    (bytemuck::cast::<_, u32>(*levels) ^ u32::from_ne_bytes([ZERO; 4]))
                        - u32::from_ne_bytes([ZERO - zero; 4]),
                );
            }
            (rounding.step, rounding.square, rounding.error)
        };
        let (steps, squares, errors): (Vec<_>, Vec<_>, Vec<_>) = (0..points.nrows()).map(store).collect();
        Self::of(points.ncols(), slices.into(), [steps, squares, errors].map(Values::from))
    }

    fn of(width: usize, slices: Values<Slice>, [steps, squares, errors]: [Values<f32>; 3]) -> Self {
        let trust = (TRUSTED_PRECISION / (width as f32).sqrt()).max(MIN_TRUST);
        Self { slices, depth: width.div_ceil(4), steps, squares, errors, trust, instructions: Instructions::fastest() }
    }

    pub fn write_image(&self, out: &mut ImageWriter<impl Write>) -> std::io::Result<()> {
        [&self.steps, &self.squares, &self.errors].into_iter().try_for_each(|values| out.array(values))?;
        out.array(&self.slices)
    }

    pub fn from_image(image: &mut ImageReader, (rows, width): (usize, usize)) -> Option<Self> {
        let by_row = [image.array_of(rows)?, image.array_of(rows)?, image.array_of(rows)?];
        Some(Self::of(width, image.array_of(rows.div_ceil(TILE) * width.div_ceil(4))?, by_row))
    }

    /// Compares `N` points with the rows `start..end`, where `start` begins a tile.
    fn estimate<'a, const N: usize>(
        &'a self,
        from: [Operand<'a>; N],
        (start, end): (usize, usize),
        mut squared: [&'a mut Vec<f32>; N],
    ) -> [Estimates<'a>; N] {
        squared.iter_mut().for_each(|squared| squared.resize((end - start).next_multiple_of(TILE), 0.0));
        let tiles = self.slices[start / TILE * self.depth..end.div_ceil(TILE) * self.depth].chunks_exact(self.depth);
        let is_short = is_short(from[0].0.len());
        for (i, tile) in tiles.enumerate() {
            let dots = if is_short {
                tiles::short_dots(
                    self.instructions,
                    tile,
                    from.map(|(_, own)| ShortPoint { levels: &own.levels, sums: &own.sums }),
                )
            } else {
                tiles::dots(self.instructions, tile, from.map(|(_, own)| &own.levels[..]))
            };
            let first = start + i * TILE;
            for ((squared, dots), (_, own)) in squared.iter_mut().zip(&dots).zip(from) {
                let offset = if is_short { 0 } else { i32::from(ZERO) * own.rounding.sum };
                to_squared_distances(
                    dots,
                    offset,
                    own.rounding,
                    &self.steps[first..],
                    &self.squares[first..],
                    &mut squared[i * TILE..],
                );
            }
        }
        let mut from = from.into_iter();
        squared.map(|squared| {
            let (from, squared) = (from.next().expect("one point for each"), &mut squared[..end - start]);
            Estimates { from, start, squared, errors: &self.errors[start..end] }
        })
    }

    /// Compares each of `others` with every row: four at a time, in runs of rows that stay in the processor's cache.
    fn compare(&self, others: &[Operand], mut visit: impl FnMut(usize, Estimates)) {
        let (rows, run) = (self.steps.len(), (RUN_WORDS / self.depth).clamp(1, RUN_ROWS).next_multiple_of(TILE));
        let (mut squared, (fours, rest)): ([Vec<f32>; 4], _) = (Default::default(), others.as_chunks::<4>());
        for run in (0..rows).step_by(run).map(|start| (start, rows.min(start + run))) {
            for (group, four) in fours.iter().enumerate() {
                let estimates = self.estimate(*four, run, squared.each_mut());
                (4 * group..).zip(estimates).for_each(|(i, estimates)| visit(i, estimates));
            }
            for (i, one) in (4 * fours.len()..).zip(rest) {
                let [estimates] = self.estimate([*one], run, [&mut squared[0]]);
                visit(i, estimates);
            }
        }
    }

    /// The row nearest to each of `others`. It is exact, and of rows that are equally near, the first.
    pub fn nearest(&self, points: ArrayView2<f32>, others: ArrayView2<f32>) -> Vec<u32> {
        let mut bests = vec![(f32::INFINITY, 0); others.nrows()];
        self.find_nearer(|row| row_of(points, row), &operands(others, &Rounded::each(others)), &mut bests);
        bests.into_iter().map(|best| best.1 as u32).collect()
    }

    /// Improves on `bests`: for each of `others`, the least squared distance so far and its row.
    pub fn find_nearer<'p>(
        &self,
        point_of: impl Fn(usize) -> &'p [f32],
        others: &[Operand],
        bests: &mut [(f32, usize)],
    ) {
        self.compare(others, |i, mut estimates| estimates.find_nearest(&point_of, &mut bests[i]));
    }

    /// For each of `others` in turn, its squared distance to each row, unchecked.
    pub fn estimates(&self, others: &[Operand]) -> Vec<f32> {
        let (rows, mut all) = (self.steps.len(), vec![0.0; others.len() * self.steps.len()]);
        self.compare(others, |i, Estimates { start, squared, .. }| {
            all[i * rows + start..][..squared.len()].copy_from_slice(squared)
        });
        all
    }

    /// The squared distance to every row: exact for the nearest and for any whose estimate cannot be trusted.
    pub fn squared_distances(&self, points: ArrayView2<f32>, point: &[f32]) -> Vec<f32> {
        let (from, mut squared) = (Rounded::new(point), Vec::new());
        let [mut estimates] = self.estimate([(point, &from)], (0, points.nrows()), [&mut squared]);
        estimates.find_nearest(|row| row_of(points, row), &mut (f32::INFINITY, 0));
        estimates.within(0.0, self.trust, |row, squared, _| *squared = exact(point, row_of(points, row)));
        squared.truncate(points.nrows());
        squared
    }

    /// A squared distance that a row lies beyond for certain, given its entry in [`Self::squared_distances`].
    pub fn lower_bound(&self, squared: f32) -> f32 {
        squared * (1.0 - self.trust.recip()).powi(2)
    }

    /// Offers to the collector of each of `others` the rows that lie inside its squared radius, and a few more,
    /// with a squared distance as in [`Self::squared_distances`].
    pub fn collect(&self, points: ArrayView2<f32>, others: &[Operand], collectors: &mut [impl Collector]) {
        /// The rounding errors of two points that lie well apart are at random to the line between them. Rows are then taken
        /// within so many standard errors.
        const STANDARD_ERRORS: f32 = 6.0;
        let factor = (STANDARD_ERRORS / (points.ncols() as f32).sqrt()).min(1.0);
        self.compare(others, |i, mut estimates| {
            let (collector, point) = (&mut collectors[i], estimates.from.0);
            let own_error = estimates.from.1.rounding.error;
            let checked = |row: usize, squared: f32| {
                let trusted = squared > (self.trust * (own_error + self.errors[row])).powi(2);
                if trusted { squared } else { exact(point, row_of(points, row)) }
            };
            if collector.squared_radius() > 0.0 {
                let radius = collector.squared_radius().sqrt();
                let factor = if radius > MIN_TRUST * own_error { factor } else { 1.0 };
                estimates.within(radius, factor, |row, squared, _| collector.offer(row, checked(row, *squared)));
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

/// For one tile's `dots`, which are too great by the `offset`.
#[multiversion(targets = "simd")]
fn to_squared_distances(
    dots: &[i32; TILE],
    offset: i32,
    from: Rounding,
    steps: &[f32],
    squares: &[f32],
    out: &mut [f32],
) {
    let twice = 2.0 * from.step;
    for (((out, dot), step), square) in out.iter_mut().zip(dots).zip(steps).zip(squares) {
        *out = (from.square + square - (dot - offset) as f32 * twice * step).abs();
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
    let is_within = |estimate: f32, error: f32| estimate <= (reach + factor * error).powi(2);
    let (blocks, rest) = estimates.as_chunks_mut::<WORD>();
    let whole = blocks.len() * WORD;
    for (block, (estimates, errors)) in blocks.iter_mut().zip(errors.as_chunks::<WORD>().0).enumerate() {
        let near = bits_where(|place| is_within(estimates[place], errors[place]));
        for_each_bit(near, |place| visit(block * WORD + place, &mut estimates[place]));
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
            matrix.collect(points, &operands(others.view(), &Rounded::each(others.view())), &mut seen);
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
