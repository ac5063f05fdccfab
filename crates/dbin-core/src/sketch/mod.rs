//! Points rounded to a byte a coordinate, so that comparing one with thousands of others runs on the integer kernels.
//!
//! Rounding moves a point by a known length, its *error*. By the triangle inequality, the distance between two rounded
//! points is within the sum of their errors of the true one; as a rule it is within 1/√d of that.

mod panels;

use multiversion::multiversion;
use ndarray::ArrayView2;

use self::panels::{PANEL, Slice};
use crate::host::zeros;
use crate::instructions::Instructions;
use crate::lanes::{ROUNDER, largest, squared_gap, sum1};
use crate::mixture::row_of;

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
fn round(point: &[f32], levels: &mut [i8]) -> Rounding {
    let step = (largest(point) / 127.0).max(f32::MIN_POSITIVE);
    let inverse = step.recip();
    let shifted = |x: f32| x * inverse + ROUNDER;
    let (mut sum, mut squares) = (0, 0);
    for (level, &x) in levels.iter_mut().zip(point) {
        let whole = shifted(x).to_bits() as i32 - ROUNDER.to_bits() as i32;
        (*level, sum, squares) = (whole as i8, sum + whole, squares + whole * whole);
    }
    let square = squares as f32 * step * step;
    let error = sum1(point, |x| ((shifted(x) - ROUNDER) * step - x).powi(2)).sqrt();
    // The added terms cover the digits that cancel in an estimate, and squares that underflow.
    Rounding { step, square, error: error + 1e-3 * square.sqrt() + 1e-17, sum }
}

/// One point, ready to be compared with a sketch.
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

/// A table of rounded points. Methods that take `points` must be given the table that was rounded.
pub struct Sketch {
    slices: Vec<Slice>,
    /// The slices in one panel.
    depth: usize,
    steps: Vec<f32>,
    squares: Vec<f32>,
    errors: Vec<f32>,
    /// An estimate is taken as it is where the distance is this many times the errors, and so good to about 0.5%.
    trust: f32,
    instructions: Instructions,
}

/// One point's estimated squared distances to the rows from `start` on.
struct Estimates<'a> {
    from: &'a Rounded<'a>,
    start: usize,
    gaps: &'a mut [f32],
    errors: &'a [f32],
}

impl Estimates<'_> {
    /// Visits each row whose estimate is within `factor` times the errors of `radius`, with the sum of the errors.
    fn within(&mut self, radius: f32, factor: f32, mut visit: impl FnMut(usize, &mut f32, f32)) {
        let (start, own, errors) = (self.start, self.from.rounding.error, self.errors);
        for_each_within(self.gaps, errors, factor, radius + factor * own, &mut |place, gap| {
            visit(start + place, gap, own + errors[place]);
        });
    }

    /// Improves on `best`, the least squared distance so far and its row, and corrects the estimates that it checks.
    fn find_nearest(&mut self, points: ArrayView2<f32>, best: &mut (f32, usize)) {
        let Rounded { point, rounding, .. } = self.from;
        let radius = best.0.sqrt().min(least_upper_bound(self.gaps, self.errors) + rounding.error);
        self.within(radius, 1.0, |row, gap, _| {
            *gap = exact(point, row_of(points, row));
            *best = if *gap < best.0 { (*gap, row) } else { *best };
        });
    }
}

impl Sketch {
    pub fn new(points: ArrayView2<f32>) -> Self {
        let depth = points.ncols().div_ceil(4);
        let mut slices: Vec<Slice> = zeros(points.nrows().div_ceil(PANEL) * depth);
        let mut levels = vec![[0; 4]; depth];
        let store = |row: usize| {
            let rounding = round(row_of(points, row), levels.as_flattened_mut());
            for (slice, levels) in slices[row / PANEL * depth..].iter_mut().zip(&levels) {
                slice.0[row % PANEL] =
                    bytemuck::cast(bytemuck::cast::<_, u32>(*levels) ^ u32::from_ne_bytes([ZERO; 4]));
            }
            (rounding.step, rounding.square, rounding.error)
        };
        let (steps, squares, errors) = (0..points.nrows()).map(store).collect();
        let trust = (200.0 / (points.ncols() as f32).sqrt()).max(8.0);
        Self { slices, depth, steps, squares, errors, trust, instructions: Instructions::fastest() }
    }

    /// Compares `N` points with the rows `start..end`, where `start` begins a panel.
    fn estimate<'a, const N: usize>(
        &'a self,
        from: [&'a Rounded; N],
        (start, end): (usize, usize),
        mut gaps: [&'a mut Vec<f32>; N],
    ) -> [Estimates<'a>; N] {
        gaps.iter_mut().for_each(|gaps| gaps.resize((end - start).next_multiple_of(PANEL), 0.0));
        let panels = self.slices[start / PANEL * self.depth..end.div_ceil(PANEL) * self.depth].chunks_exact(self.depth);
        for (place, panel) in panels.enumerate() {
            let dots = panels::dots(self.instructions, panel, from.map(|from| &from.levels[..]));
            for (gaps, dots) in gaps.iter_mut().zip(&dots) {
                gaps[place * PANEL..][..PANEL].copy_from_slice(bytemuck::cast_slice(dots));
            }
        }
        let mut from = from.into_iter();
        gaps.map(|gaps| {
            let (from, gaps) = (from.next().expect("one point for each"), &mut gaps[..end - start]);
            dots_to_gaps(gaps, from.rounding, &self.steps[start..], &self.squares[start..]);
            Estimates { from, start, gaps, errors: &self.errors[start..end] }
        })
    }

    /// Compares each of `others` with every row: four at a time, in runs of rows that stay in the processor's cache.
    fn compare(&self, others: ArrayView2<f32>, mut visit: impl FnMut(usize, Estimates)) {
        let rounded: Vec<_> = (0..others.nrows()).map(|i| Rounded::new(row_of(others, i))).collect();
        let (rows, run) = (self.steps.len(), ((1 << 16) / self.depth).clamp(1, 1_024).next_multiple_of(PANEL));
        let (mut gaps, (fours, rest)): ([Vec<f32>; 4], _) = (Default::default(), rounded.as_chunks::<4>());
        for run in (0..rows).step_by(run).map(|start| (start, rows.min(start + run))) {
            for (group, four) in fours.iter().enumerate() {
                let estimates = self.estimate(four.each_ref(), run, gaps.each_mut());
                (4 * group..).zip(estimates).for_each(|(i, estimates)| visit(i, estimates));
            }
            for (i, one) in (4 * fours.len()..).zip(rest) {
                let [estimates] = self.estimate([one], run, [&mut gaps[0]]);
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
    pub fn gaps(&self, points: ArrayView2<f32>, point: &[f32]) -> Vec<f32> {
        let (from, mut gaps) = (Rounded::new(point), Vec::new());
        let [mut estimates] = self.estimate([&from], (0, points.nrows()), [&mut gaps]);
        estimates.find_nearest(points, &mut (f32::INFINITY, 0));
        estimates.within(0.0, self.trust, |row, gap, _| *gap = exact(point, row_of(points, row)));
        gaps.truncate(points.nrows());
        gaps
    }

    /// A squared distance that a row lies beyond for certain, given its entry in [`Self::gaps`].
    pub fn at_least(&self, gap: f32) -> f32 {
        gap * (1.0 - self.trust.recip()).powi(2)
    }

    /// Offers to the collector of each of `others` every row that lies inside its squared radius, and a few more,
    /// with a squared distance as in [`Self::gaps`].
    pub fn collect(&self, points: ArrayView2<f32>, others: ArrayView2<f32>, collectors: &mut [impl Collector]) {
        self.compare(others, |i, mut estimates| {
            let (collector, point) = (&mut collectors[i], estimates.from.point);
            if collector.squared_radius() > 0.0 {
                estimates.within(collector.squared_radius().sqrt(), 1.0, |row, &mut gap, errors| {
                    let trusted = gap > (self.trust * errors).powi(2);
                    collector.offer(row, if trusted { gap } else { exact(point, row_of(points, row)) });
                });
            }
        });
    }
}

pub trait Collector {
    fn squared_radius(&self) -> f32;
    fn offer(&mut self, row: usize, gap: f32);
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
            let width = [1, 2, 11, 64, 701, 3_000][case % 6];
            let (offset, unit) = ([0.0, 1.0, 1e4][case / 6 % 3], 10_f32.powi(random.random_range(-24..4)));
            let mut draw = |(_, column)| unit * (offset + random.random::<f32>() - 0.5) / (1 + column % 5) as f32;
            let mut points = Array2::from_shape_fn((150, width), &mut draw);
            let point: Vec<f32> = (0..width).map(|column| draw((0, column))).collect();
            let twin = points.row(3).to_owned();
            points.row_mut(140).assign(&twin);
            let (points, others) = (points.view(), Array2::from_shape_fn((5, width), |(_, column)| point[column]));
            let truth: Vec<f32> = (0..150).map(|row| squared_gap(&point, row_of(points, row))).collect();
            let (sketch, best) =
                (Sketch::new(points), (0..150).min_by(|&a, &b| truth[a].total_cmp(&truth[b])).unwrap());

            assert_eq!(sketch.nearest(points, others.view()), [best as u32; 5], "case {case}");
            for (gap, &own) in sketch.gaps(points, &point).into_iter().zip(&truth) {
                assert!(gap >= truth[best] && sketch.at_least(gap) <= own, "case {case}");
                assert!((gap - own).abs() <= 0.03 * own, "case {case}: {gap} for {own}");
            }
            let mut seen = [(); 5].map(|()| (truth[3], Vec::new()));
            sketch.collect(points, others.view(), &mut seen);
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
