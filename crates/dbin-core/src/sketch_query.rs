//! Finds the rows that their [sketches](crate::format::sketch) do not rule out of a ball.
//!
//! With q the query's residual and r a row's, the row lies in a ball of radius R if ⟨r, q⟩ ≥ t = (‖q‖² + ‖r‖² − R²) / 2. The
//! sketch's error e is about at right angles to r, so only the part of q that is at right angles to r multiplies it. For a row
//! in the ball that part is at most √(‖q‖² − t² / ‖r‖²), and the rotation leaves about 1/√d of the product.

use multiversion::multiversion;

use crate::bits::{WORD, bits_where, for_each_bit};
use crate::format::sketch::{ERROR_STEP, Run, SketchLayout};
use crate::kernels::instructions::Instructions;
use crate::kernels::layout::{GROUP, Table};
use crate::kernels::lookups;
use crate::quantized_query::{Estimate, QuantizedQuery, Residual};

/// A [`QuantizedQuery`] as tables.
#[derive(Clone)]
pub struct SketchQuery {
    layout: SketchLayout,
    instructions: Instructions,
    /// The margin's square, as a share of that of the certain one.
    variance_share: f32,
    residual: Residual,
    /// The size of one step of the weights, and the sum that stands for 0.
    step: f32,
    zero: f32,
    weights: Vec<[i8; 4]>,
    /// For the weights, and with two bits for twice those too.
    tables: Vec<Table>,
    sums: Vec<[u16; GROUP]>,
}

/// The test of one run's rows. Its unit is the product of the query's norm and the run's greatest, so that nothing underflows.
#[derive(Clone, Copy)]
struct Screen {
    /// t is the first, plus the second times the squared norm.
    threshold: [f32; 2],
    /// Turns a scale and a sum into ⟨r, q⟩.
    factor: f32,
    zero: f32,
    /// The margin's square for each squared step of a row's error, and for each squared norm.
    variance_by_error: f32,
    variance_by_norm: f32,
    /// The factor on the squared norm for the parts of the errors that are not at right angles.
    skew: f32,
}

impl Screen {
    const NORM_STEP: f32 = 1.0 / u16::MAX as f32;

    /// A test with half the arithmetic, which lets a few more rows through. It gives for a row's norm, scale, sum and error a
    /// value that is above 0 only if the row is ruled out.
    #[inline(always)]
    fn rough(&self) -> impl Fn([f32; 4]) -> f32 {
        let ([constant, by_square], Self { factor, zero, .. }) = (self.threshold, *self);
        // For any norm, t is at least this times the norm.
        let across = self.skew - 4.0 * constant.max(0.0) * by_square;
        let by_error = Self::NORM_STEP * (self.variance_by_error * across.max(0.0)).sqrt();
        let (by_norm, by_square) =
            (Self::NORM_STEP * self.variance_by_norm.sqrt(), by_square * Self::NORM_STEP.powi(2));
        move |[norm, scale, sum, error]| {
            constant + norm * (by_square * norm - (by_error * error + by_norm)) - factor * scale * (sum - zero)
        }
    }

    /// How far ⟨r, q⟩ seems to be short of t, and the square of the margin for that.
    #[inline(always)]
    fn shortfall(&self, sum: u16, norm: u16, scale: u16, error: u8) -> (f32, f32) {
        let square = (f32::from(norm) * Self::NORM_STEP).powi(2);
        let threshold = self.threshold[0] + self.threshold[1] * square;
        let positive = if threshold > 0.0 { threshold } else { 0.0 };
        let across = self.skew * square - positive * positive;
        (
            threshold - self.factor * f32::from(scale) * (f32::from(sum) - self.zero),
            self.variance_by_error * f32::from(error).powi(2) * across + self.variance_by_norm * square,
        )
    }
}

impl SketchQuery {
    pub fn new(layout: SketchLayout, standard_errors: f32) -> Self {
        let groups = 2 * layout.code_size.div_ceil(4);
        Self {
            layout,
            instructions: Instructions::fastest(),
            variance_share: (standard_errors.powi(2) / (2 * layout.code_size - 1) as f32).min(1.0),
            residual: Residual::default(),
            step: 0.0,
            zero: 0.0,
            weights: vec![[0; 4]; groups],
            tables: vec![[0; 16]; layout.bits as usize * groups],
            sums: Vec::new(),
        }
    }

    pub fn columns(&self) -> usize {
        self.layout.columns()
    }

    /// Prepares for the cluster that `query` is prepared for.
    pub fn follow(&mut self, query: &QuantizedQuery) {
        let (SketchLayout { bits, code_size }, groups) = (self.layout, self.weights.len());
        // A column's sum must fit in a byte, and a row's in two.
        let levels = (1 << bits) - 1;
        let most =
            (usize::from(u8::MAX) / (8 / bits as usize * levels)).min(usize::from(u16::MAX) / (2 * code_size * levels));
        let halves = self.weights.as_flattened_mut().chunks_mut(2 * groups).zip(query.halves());
        let total: u32 = halves.map(|(weights, bytes)| shrink(&bytes[..code_size], most as i16, weights)).sum();
        let (plain, doubled) = self.tables.split_at_mut(groups);
        lookups::tables(self.instructions, &self.weights, plain);
        double(plain.as_flattened(), doubled.as_flattened_mut());
        self.residual = query.residual();
        self.step = self.residual.step / self.residual.norm * SHRINK_FROM / most as f32;
        self.zero = (levels as u32 * total) as f32 / 2.0;
    }

    /// Shows each row that may lie within the squared distance `cutoff`, of those that have a bit in `wanted` if that is given.
    pub fn screen(&mut self, run: &Run, wanted: Option<&[u32]>, cutoff: f32, mut visit: impl FnMut(usize, Estimate)) {
        /// Covers the rounding of the norms and the scales.
        const ROUNDING: f32 = 3e-5;
        /// A code and its sketch both fall short on the largest coordinates, which shrinks an estimate by about a third of the
        /// code's squared error. Twice that is put back.
        const SHRINKAGE: f32 = 0.7;
        self.sums.resize(run.rows().div_ceil(GROUP), [0; GROUP]);
        let (first, second) = self.tables.split_at(self.layout.columns());
        let tables = if self.layout.bits == 1 { [first, second] } else { [second, first] };
        lookups::sums(self.instructions, run.bits, run.rows(), tables, run.ahead, &mut self.sums);

        let (Residual { norm, error, cancellation, .. }, greatest) = (self.residual, run.norm_step / Screen::NORM_STEP);
        let (ratio, unit) = (greatest / norm, greatest * norm);
        // No row is farther, and the margins are the widest from there on.
        let cutoff = cutoff.min((norm + greatest).powi(2));
        let slack = (ROUNDING + cancellation) * (1.0 + ratio + ratio.recip());
        // Rounding to a step loses a twelfth of its square, on average.
        let lost = (error / norm).powi(2) + self.step * self.step * (2 * self.layout.code_size) as f32 / 12.0;
        let screen = Screen {
            threshold: [(norm * norm - cutoff) / (2.0 * unit) - slack, ratio / 2.0],
            factor: (1.0 + SHRINKAGE * run.greatest_code_error.powi(2)) * self.step * run.scale_step / greatest,
            zero: self.zero,
            variance_by_error: self.variance_share * ERROR_STEP * ERROR_STEP,
            variance_by_norm: self.variance_share * lost,
            skew: 1.0 + run.greatest_code_error.powi(2) + lost,
        };
        let sums = &self.sums;
        for_each_survivor(screen, run, sums, wanted, &mut |row| {
            let (shortfall, variance) =
                screen.shortfall(sums.as_flattened()[row], run.norms[row], run.scales[row], run.errors[row]);
            let (squared_distance, margin) = (cutoff + 2.0 * unit * shortfall, variance.max(0.0).sqrt());
            let is_beyond = shortfall > margin;
            if !is_beyond {
                visit(row, Estimate { squared_distance, margin: 2.0 * unit * margin });
            }
        });
    }
}

/// Above the greatest byte, and a power of two.
const SHRINK_FROM: f32 = 128.0;

/// Rounds `bytes` to at most ±`most`. Returns the sum of the magnitudes.
#[multiversion(targets = "simd")]
fn shrink(bytes: &[i8], most: i16, weights: &mut [i8]) -> u32 {
    const SHIFT: u32 = (SHRINK_FROM as u32).ilog2();
    let mut total = 0_u16;
    for (weight, &byte) in weights.iter_mut().zip(bytes) {
        let rounded = (i16::from(byte) * most + (1 << (SHIFT - 1))) >> SHIFT;
        (*weight, total) = (rounded as i8, total + rounded.unsigned_abs());
    }
    total.into()
}

#[multiversion(targets = "simd")]
fn double(entries: &[u8], out: &mut [u8]) {
    out.iter_mut().zip(entries).for_each(|(out, entry)| *out = 2 * entry);
}

/// Written so that a value that is not a number rules nothing out.
#[multiversion(targets = "simd")]
fn for_each_survivor(
    screen: Screen,
    run: &Run,
    sums: &[[u16; GROUP]],
    wanted: Option<&[u32]>,
    visit: &mut dyn FnMut(usize),
) {
    const { assert!(GROUP == WORD) };
    let (norms, scales) = (run.norms.as_chunks::<GROUP>().0, run.scales.as_chunks::<GROUP>().0);
    let rough = screen.rough();
    let groups = sums.iter().zip(norms).zip(scales).zip(run.errors.as_chunks::<GROUP>().0);
    for (first, (((sums, norms), scales), errors)) in (0..).step_by(GROUP).zip(groups) {
        let beyond = bits_where(|i| rough([norms[i].into(), scales[i].into(), sums[i].into(), errors[i].into()]) > 0.0);
        let present = u32::MAX >> GROUP.saturating_sub(run.rows() - first);
        let left = !beyond & present & wanted.map_or(u32::MAX, |wanted| wanted[first / GROUP]);
        for_each_bit(left, |place| visit(first + place));
    }
}
