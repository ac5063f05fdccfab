//! Packed codes: a row is its residual from its cluster's mean, rotated and cut to 4 or 8 bits a coordinate.
//!
//! The decoded residual r̂ is scaled so that its error e = r̂ − r is at right angles to r, which makes the estimate
//! of ⟨r, q⟩ unbiased (RaBitQ: Gao and Long, SIGMOD 2024). Then ⟨e, q⟩ = ⟨e, q − r⟩, so the estimate is off by at
//! most ‖e‖ times the lesser of ‖q‖ and the true distance; and, the rotation being random, by about 1/√d of that.

mod kernels;
mod rotation;

use multiversion::multiversion;

use self::kernels::{CHUNK, Weights};
use self::rotation::Rotation;
use crate::instructions::Instructions;
use crate::lanes::{ROUNDER, largest, sum1, sum2};

/// A row's address in its table, in 48 bits.
pub type RowId = u64;

/// A row's address and the size of its code's error, in one word.
#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Tag(u64);

impl Tag {
    /// The error ‖e‖ / ‖r‖ is kept in these steps.
    const ERROR_STEP: f32 = 1.0 / 16_384.0;

    pub fn row(self) -> RowId {
        self.0 >> 16
    }

    #[inline(always)]
    fn error(self) -> f32 {
        (self.0 as i32 & 0xffff) as f32 * Self::ERROR_STEP
    }
}

/// What is stored of a row beside its code.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Entry {
    pub tag: Tag,
    /// ‖r‖: the row's distance from the mean.
    pub norm: f32,
    /// The size of one step of the code.
    pub scale: f32,
}

impl Entry {
    /// For a row that has no code.
    pub fn bare(row: RowId) -> Self {
        Self { tag: Tag(row << 16), norm: 0.0, scale: 0.0 }
    }
}

/// Rows stored side by side, as a page holds them.
#[derive(Clone, Copy)]
pub struct Shelf<'a> {
    pub tags: &'a [Tag],
    pub norms: &'a [f32],
    pub scales: &'a [f32],
    /// May run on past the last row's code.
    pub codes: &'a [u8],
}

impl Shelf<'_> {
    pub fn entry(&self, place: usize) -> Entry {
        Entry { tag: self.tags[place], norm: self.norms[place], scale: self.scales[place] }
    }

    /// Drops the rows at either end whose distance from the mean is outside `least..=most`. A build stores each
    /// cluster in shells, nearest the mean first, so this skips the shells that a query ball cannot reach.
    pub fn slice(self, least: f32, most: f32, stride: usize) -> Self {
        let inside = |norm: &f32| !(*norm < least || *norm > most);
        let end = self.norms.iter().rposition(inside).map_or(0, |last| last + 1);
        let start = self.norms[..end].iter().position(inside).unwrap_or(0);
        let rows = start..end;
        Self {
            tags: &self.tags[rows.clone()],
            norms: &self.norms[rows.clone()],
            scales: &self.scales[rows],
            codes: &self.codes[start * stride..],
        }
    }
}

pub struct Codec {
    /// The points' width, rounded up to an even number.
    width: usize,
    /// Two coordinates a byte. Narrow rows get a byte each: their codes are small anyway, and less exact.
    packed: bool,
    rotation: Rotation,
    instructions: Instructions,
}

impl Codec {
    pub fn new(width: usize, seed: u64) -> Self {
        let width = width.next_multiple_of(2);
        Self { width, packed: width > 32, rotation: Rotation::new(width, seed), instructions: Instructions::fastest() }
    }

    /// The bytes in one code.
    pub fn stride(&self) -> usize {
        if self.packed { self.width / 2 } else { self.width }
    }

    /// The code that stands for 0.
    fn middle(&self) -> f32 {
        if self.packed { 7.5 } else { 127.5 }
    }

    /// Rotates the direction from `mean` to `point` into the first half of `scratch`, and returns the distance.
    fn turn(&self, point: &[f64], mean: &[f32], scratch: &mut Vec<f32>) -> f32 {
        scratch.resize(2 * self.width, 0.0);
        let (direction, spare) = scratch.split_at_mut(self.width);
        direction[self.width - 1] = 0.0;
        let norm = direction_of(point, mean, direction);
        self.rotation.apply(direction, spare);
        norm
    }

    /// Writes the code of `point`, a row of the cluster with this `mean`.
    pub fn encode(&self, row: RowId, point: &[f64], mean: &[f32], code: &mut [u8], scratch: &mut Vec<f32>) -> Entry {
        let norm = self.turn(point, mean, scratch);
        let (direction, levels) = scratch.split_at_mut(self.width);
        // The steps that round a normal variable best, in standard deviations (Max, 1960).
        let best_step = if self.packed { 0.335 } else { 0.031 } / (self.width as f32).sqrt();
        let (scale, error) = round_to_levels(direction, levels, best_step, self.middle());
        let level = |centred: f32| (centred + self.middle()) as u8;
        let (low, high) = levels.split_at(self.stride());
        code.iter_mut().zip(low).for_each(|(byte, &low)| *byte = level(low));
        code.iter_mut().zip(high).for_each(|(byte, &high)| *byte |= level(high) << 4);
        let steps = ((error / Tag::ERROR_STEP) as u64 + 1).min(0xffff);
        Entry { tag: Tag(row << 16 | steps), norm, scale: scale * norm }
    }

    /// Whether a stored entry and code decode to `point`, within the error that the entry admits to.
    pub fn describes(&self, entry: Entry, code: &[u8], point: &[f64], mean: &[f32]) -> bool {
        let mut scratch = Vec::new();
        let norm = self.turn(point, mean, &mut scratch);
        let levels = code.iter().map(|byte| if self.packed { byte & 15 } else { *byte });
        let levels = levels.chain(code.iter().filter(|_| self.packed).map(|byte| byte >> 4));
        let miss =
            |(level, x): (u8, &f32)| f64::from((f32::from(level) - self.middle()) * entry.scale - x * norm).powi(2);
        let error = levels.zip(&scratch).map(miss).sum::<f64>().sqrt() as f32;
        (entry.norm - norm).abs() <= 1e-5 * norm && error <= (entry.tag.error() + 1e-5) * norm
    }
}

#[multiversion(targets = "simd")]
fn direction_of(point: &[f64], mean: &[f32], direction: &mut [f32]) -> f32 {
    let direction = &mut direction[..point.len()];
    for ((out, x), &mean) in direction.iter_mut().zip(point).zip(mean) {
        *out = (x - f64::from(mean)) as f32;
    }
    let norm = sum1(direction, |x| f64::from(x) * f64::from(x)).sqrt() as f32;
    // Below this the square of a distance is lost in the slack of every radius.
    let shrink = if norm > 1e-25 { norm.recip() } else { 0.0 };
    direction.iter_mut().for_each(|x| *x *= shrink);
    norm
}

/// Rounds a unit vector to half-integers within ±`middle`. Returns their unbiased scale and the error's length.
#[multiversion(targets = "simd")]
fn round_to_levels(direction: &[f32], levels: &mut [f32], best_step: f32, middle: f32) -> (f32, f32) {
    let step = best_step.min(largest(direction) / (middle + 0.5)).max(f32::MIN_POSITIVE);
    for (level, x) in levels.iter_mut().zip(direction) {
        *level = ((x / step).floor() + 0.5).clamp(-middle, middle);
    }
    let overlap = sum2(levels, direction, |level, x| level * x);
    let scale = if overlap > 0.0 { overlap.recip() } else { 0.0 };
    (scale, sum2(levels, direction, |level, x| (level * scale - x).powi(2)).sqrt())
}

/// A row that may lie in the query ball. The three values are squared distances between points.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub row: RowId,
    pub estimate: f32,
    pub margin: f32,
}

/// A query, prepared for the codes of one cluster at a time.
#[derive(Clone, Default)]
pub struct Probe {
    aim: Aim,
    weights: Vec<i8>,
    scratch: Vec<f32>,
    dots: Vec<i32>,
    lower_bounds: Vec<f32>,
}

#[derive(Clone, Copy, Default)]
struct Aim {
    /// The query's distance from the mean.
    norm: f32,
    /// The size of one step of the weights.
    step: f32,
    /// The dot product of the weights with the code for 0.
    zero: f32,
    /// The length of what rounding the query to weights lost.
    error: f32,
    /// The share of the certain error bound that is allowed for.
    caution: f32,
}

impl Aim {
    /// The estimated squared distance and its margin, for a row that lies within `reach` of the query.
    #[inline(always)]
    fn assess(&self, dot: i32, tag: Tag, norm: f32, scale: f32, reach: f32) -> (f32, f32) {
        let squares = self.norm * self.norm + norm * norm;
        let error = norm * (tag.error() * (reach + self.error) + self.error);
        (squares - 2.0 * self.step * scale * (dot as f32 - self.zero), 2.0 * self.caution * error + 1e-5 * squares)
    }
}

impl Probe {
    /// Prepares for the cluster with this `mean`. Margins will cover `deviations` standard errors; infinitely many
    /// make them certain. Returns the query's distance from the mean.
    pub fn aim(&mut self, codec: &Codec, point: &[f64], mean: &[f32], deviations: f32) -> f32 {
        let norm = codec.turn(point, mean, &mut self.scratch);
        let (stride, padded) = (codec.stride(), codec.stride().next_multiple_of(CHUNK));
        self.weights.resize(2 * padded, 0);
        let (direction, rounded) = self.scratch.split_at_mut(codec.width);
        let (step, sum, error) = round_to_weights(direction, rounded, stride, &mut self.weights);
        let caution = (deviations / (codec.width as f32 - 1.0).sqrt()).min(1.0);
        self.aim = Aim { norm, step: step * norm, zero: sum * codec.middle(), error: error * norm, caution };
        norm
    }

    /// Offers each row that may lie within the squared radius `limit`. `offer` returns the limit from then on.
    pub fn score(&mut self, codec: &Codec, shelf: Shelf, mut limit: f32, mut offer: impl FnMut(Candidate) -> f32) {
        let rows = shelf.tags.len();
        if self.dots.len() < rows {
            self.dots.resize(rows, 0);
            self.lower_bounds.resize(rows, 0.0);
        }
        let (low, high) = self.weights.split_at(self.weights.len() / 2);
        let (dots, lower_bounds) = (&mut self.dots[..rows], &mut self.lower_bounds[..rows]);
        let weights = Weights { low, high: codec.packed.then_some(high) };
        kernels::dots(codec.instructions, shelf.codes, codec.stride(), &weights, dots);
        let reach = self.aim.norm.min(limit.sqrt());
        if bound_all(self.aim, dots, shelf, reach, limit, lower_bounds) == rows as u32 {
            return;
        }
        for (i, &lower_bound) in lower_bounds.iter().enumerate() {
            // NaN, from a damaged page, rules nothing out.
            if lower_bound > limit {
                continue;
            }
            let (estimate, margin) = self.aim.assess(dots[i], shelf.tags[i], shelf.norms[i], shelf.scales[i], reach);
            limit = offer(Candidate { row: shelf.tags[i].row(), estimate, margin });
        }
    }
}

/// Rounds a unit vector to bytes: the first `stride` into the first half of `weights`, the rest into the second.
/// Returns their step, their sum and the length of the error.
#[multiversion(targets = "simd")]
fn round_to_weights(direction: &[f32], rounded: &mut [f32], stride: usize, weights: &mut [i8]) -> (f32, f32, f32) {
    let step = (largest(direction) / 127.0).max(f32::MIN_POSITIVE);
    let inverse = step.recip();
    for (rounded, x) in rounded.iter_mut().zip(direction) {
        *rounded = (x * inverse + ROUNDER) - ROUNDER;
    }
    for (weights, rounded) in weights.chunks_mut(weights.len() / 2).zip(rounded.chunks(stride)) {
        weights.iter_mut().zip(rounded).for_each(|(weight, rounded)| *weight = (rounded + ROUNDER).to_bits() as i8);
    }
    (step, sum1(rounded, |x| x), sum2(rounded, direction, |rounded, x| (rounded * step - x).powi(2)).sqrt())
}

/// Returns how many rows are ruled out.
#[multiversion(targets = "simd")]
fn bound_all(aim: Aim, dots: &[i32], shelf: Shelf, reach: f32, limit: f32, lower_bounds: &mut [f32]) -> u32 {
    let mut beyond = 0;
    let rows = dots.iter().zip(shelf.tags).zip(shelf.norms).zip(shelf.scales);
    for (lower_bound, (((&dot, &tag), &norm), &scale)) in lower_bounds.iter_mut().zip(rows) {
        let (estimate, margin) = aim.assess(dot, tag, norm, scale, reach);
        *lower_bound = estimate - margin;
        beyond += u32::from(*lower_bound > limit);
    }
    beyond
}
