//! Estimates a query's distance to rows from their [codes](crate::format::code), with a margin for each estimate.

use multiversion::multiversion;

use crate::format::code::{Bits, CodeBlock, Quantizer, RowHeader};
use crate::kernels::codes::{self, CHUNK, Weights};
use crate::kernels::instructions::Instructions;
use crate::simd::{ROUNDER, largest, sum1, sum2};

/// How wide the margins are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Margin {
    /// The true distance always lies within them.
    Certain,
    StandardErrors(f32),
}

/// What a code says of a row's squared distance from the query.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub squared_distance: f32,
    pub margin: f32,
}

impl Estimate {
    #[inline(always)]
    pub fn lower_bound(self) -> f32 {
        self.squared_distance - self.margin
    }

    pub fn upper_bound(self) -> f32 {
        self.squared_distance + self.margin
    }
}

/// A query's residual from one centroid at a time, rotated and quantized to signed bytes.
#[derive(Clone)]
pub struct QuantizedQuery {
    margin: Margin,
    instructions: Instructions,
    residual: Residual,
    /// The bytes: those that meet the low halves of a code's, and then those for the high halves.
    weights: Vec<i8>,
    scratch: Vec<f32>,
    dots: Vec<i32>,
    lower_bounds: Vec<f32>,
}

/// What turns a dot product with the weights into an estimate.
#[derive(Clone, Copy, Default)]
struct Residual {
    /// The query's distance from the centroid.
    norm: f32,
    /// The size of one step of the weights.
    step: f32,
    /// The dot product of the weights with the code for 0.
    zero: f32,
    /// The norm of what quantizing lost.
    error: f32,
    /// The margin, as a share of the certain one.
    margin_share: f32,
}

impl Residual {
    /// `leverage` is the most by which a code's error is multiplied, for a row inside the ball.
    #[inline(always)]
    fn estimate(&self, dot: i32, header: RowHeader, norm: f32, scale: f32, leverage: f32) -> Estimate {
        /// Covers the digits that cancel in `f32`, as a share of the two squared norms.
        const CANCELLATION: f32 = 1e-5;
        let squares = self.norm * self.norm + norm * norm;
        let error = norm * (header.relative_error() * (leverage + self.error) + self.error);
        Estimate {
            squared_distance: squares - 2.0 * self.step * scale * (dot as f32 - self.zero),
            margin: 2.0 * self.margin_share * error + CANCELLATION * squares,
        }
    }
}

impl QuantizedQuery {
    pub fn new(margin: Margin) -> Self {
        let (residual, weights, scratch, dots, lower_bounds) = Default::default();
        Self { margin, instructions: Instructions::fastest(), residual, weights, scratch, dots, lower_bounds }
    }

    /// Prepares for the cluster with this `centroid`. Returns the query's distance from it.
    pub fn quantize(&mut self, quantizer: &Quantizer, point: &[f64], centroid: &[f32]) -> f32 {
        let (norm, code_size) = (quantizer.rotate_residual(point, centroid, &mut self.scratch), quantizer.code_size());
        self.weights.resize(2 * code_size.next_multiple_of(CHUNK), 0);
        let (direction, rounded) = self.scratch.split_at_mut(quantizer.width);
        let (step, sum, error) = round_to_weights(direction, rounded, code_size, &mut self.weights);
        let margin_share = match self.margin {
            Margin::Certain => 1.0,
            Margin::StandardErrors(count) => (count / (quantizer.width as f32 - 1.0).sqrt()).min(1.0),
        };
        self.residual =
            Residual { norm, step: step * norm, zero: sum * quantizer.bits.zero(), error: error * norm, margin_share };
        norm
    }

    /// Offers the slot of each row that may lie within the squared distance `cutoff`. `offer` returns the cutoff from then on.
    pub fn score(
        &mut self,
        quantizer: &Quantizer,
        block: CodeBlock,
        mut cutoff: f32,
        mut offer: impl FnMut(usize, Estimate) -> f32,
    ) {
        let rows = block.rows();
        if self.dots.len() < rows {
            self.dots.resize(rows, 0);
            self.lower_bounds.resize(rows, 0.0);
        }
        let (low, high) = self.weights.split_at(self.weights.len() / 2);
        let (dots, lower_bounds) = (&mut self.dots[..rows], &mut self.lower_bounds[..rows]);
        let weights = Weights { low, high: (quantizer.bits == Bits::Four).then_some(high) };
        codes::dots(self.instructions, block.codes, quantizer.code_size(), &weights, dots);
        let leverage = self.residual.norm.min(cutoff.sqrt());
        if bound_all(self.residual, dots, block, leverage, cutoff, lower_bounds) == rows as u32 {
            return;
        }
        for (slot, &lower_bound) in lower_bounds.iter().enumerate() {
            // Written so that a damaged page, whose bounds may not be numbers, rules nothing out.
            if lower_bound > cutoff {
                continue;
            }
            let entry = block.entry(slot);
            let estimate = self.residual.estimate(dots[slot], entry.header, entry.norm, entry.scale, leverage);
            cutoff = offer(slot, estimate);
        }
    }
}

/// Rounds a unit vector to bytes: the first `code_size` into the first half of `weights`, the rest into the second.
/// Returns their step, their sum and the norm of the error.
#[multiversion(targets = "simd")]
fn round_to_weights(direction: &[f32], rounded: &mut [f32], code_size: usize, weights: &mut [i8]) -> (f32, f32, f32) {
    let step = (largest(direction) / f32::from(i8::MAX)).max(f32::MIN_POSITIVE);
    let inverse = step.recip();
    for (rounded, x) in rounded.iter_mut().zip(direction) {
        *rounded = (x * inverse + ROUNDER) - ROUNDER;
    }
    for (weights, rounded) in weights.chunks_mut(weights.len() / 2).zip(rounded.chunks(code_size)) {
        weights.iter_mut().zip(rounded).for_each(|(weight, rounded)| *weight = (rounded + ROUNDER).to_bits() as i8);
    }
    (step, sum1(rounded, |x| x), sum2(rounded, direction, |rounded, x| (rounded * step - x).powi(2)).sqrt())
}

/// Returns how many rows are ruled out.
#[multiversion(targets = "simd")]
fn bound_all(
    residual: Residual,
    dots: &[i32],
    block: CodeBlock,
    leverage: f32,
    cutoff: f32,
    bounds: &mut [f32],
) -> u32 {
    let mut beyond = 0;
    let rows = dots.iter().zip(block.headers).zip(block.norms).zip(block.scales);
    for (bound, (((&dot, &header), &norm), &scale)) in bounds.iter_mut().zip(rows) {
        *bound = residual.estimate(dot, header, norm, scale, leverage).lower_bound();
        beyond += u32::from(*bound > cutoff);
    }
    beyond
}
