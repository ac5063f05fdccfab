//! What is stored of a row. Its *code* is its residual from its cluster's centroid, rotated, and quantized to 4 or 8 bits
//! a coordinate.
//!
//! The decoded residual r̂ is scaled so that its error e = r̂ − r is at right angles to r, which makes the estimate
//! of ⟨r, q⟩ unbiased (RaBitQ: Gao and Long, SIGMOD 2024). Then ⟨e, q⟩ = ⟨e, q − r⟩, so the estimate is off by at
//! most ‖e‖ times the lesser of ‖q‖ and the true distance; and, the rotation being random, by about 1/√d of that.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use multiversion::multiversion;

use super::keys::Key;
use super::layout::assert_layout;
use super::rotation::Rotation;
use crate::simd::{largest, sum1, sum2};

/// Where a row is in its table: 32 bits of block number above 16 of offset.
pub type Tid = u64;

/// A row's TID above the relative error of its code.
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
#[repr(transparent)]
pub struct RowHeader(u64);

impl RowHeader {
    const ERROR_BITS: u32 = 16;
    const MAX_ERROR_STEPS: u64 = (1 << Self::ERROR_BITS) - 1;
    /// ‖e‖ / ‖r‖ is kept in these steps, so it can reach 4.
    const ERROR_STEP: f32 = 1.0 / 16_384.0;

    /// The error is rounded up.
    fn new(tid: Tid, relative_error: f32) -> Self {
        Self(tid << Self::ERROR_BITS | ((relative_error / Self::ERROR_STEP) as u64 + 1).min(Self::MAX_ERROR_STEPS))
    }

    pub fn tid(self) -> Tid {
        self.0 >> Self::ERROR_BITS
    }

    #[inline(always)]
    pub(crate) fn relative_error(self) -> f32 {
        (self.0 & Self::MAX_ERROR_STEPS) as i32 as f32 * Self::ERROR_STEP
    }
}

/// What is stored of a row beside its code.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct IndexEntry {
    pub header: RowHeader,
    /// ‖r‖: the row's distance from the centroid.
    pub norm: f32,
    /// The size of one step of the code.
    pub scale: f32,
}
assert_layout!(IndexEntry, 16, header: 0, norm: 8, scale: 12);

impl IndexEntry {
    const NULL_MARK: f32 = 1.0;

    pub fn without_code(tid: Tid) -> Self {
        Self { header: RowHeader(tid << RowHeader::ERROR_BITS), norm: 0.0, scale: 0.0 }
    }

    /// For a row of the null list. Version 1 does not record whether its vector `is_null`.
    pub fn without_distance(tid: Tid, is_null: bool) -> Self {
        Self { scale: if is_null { Self::NULL_MARK } else { 0.0 }, ..Self::without_code(tid) }
    }

    /// For a row of the null list: false if its vector may be one that the metric does not admit.
    pub fn is_surely_null(&self) -> bool {
        self.scale == Self::NULL_MARK
    }
}

/// The rows of one page, field by field.
#[derive(Clone, Copy)]
pub struct CodeBlock<'a> {
    /// Those of each filter column begin `key_stride` after the last one's.
    pub keys: &'a [Key],
    pub key_stride: usize,
    pub headers: &'a [RowHeader],
    pub norms: &'a [f32],
    pub scales: &'a [f32],
    /// May run on past the last row's code.
    pub codes: &'a [u8],
}

impl<'a> CodeBlock<'a> {
    pub fn rows(&self) -> usize {
        self.headers.len()
    }

    pub fn tids(&self) -> impl Iterator<Item = Tid> {
        self.headers.iter().map(|header| header.tid())
    }

    pub fn key_column(&self, column: usize) -> &'a [Key] {
        &self.keys[column * self.key_stride..][..self.rows()]
    }

    /// One for each filter column.
    pub fn keys_of(&self, slot: usize) -> impl Iterator<Item = Key> {
        self.keys.iter().copied().skip(slot).step_by(self.key_stride.max(1))
    }

    pub fn code(&self, slot: usize, code_size: usize) -> &'a [u8] {
        &self.codes[slot * code_size..][..code_size]
    }

    pub fn entry(&self, slot: usize) -> IndexEntry {
        IndexEntry { header: self.headers[slot], norm: self.norms[slot], scale: self.scales[slot] }
    }

    /// Drops the rows at either end whose distance from the centroid is outside `least..=most`. A build stores each
    /// cluster in shells, nearest the centroid first, so this skips the shells that a query ball cannot reach.
    pub fn shells(self, least: f32, most: f32, code_size: usize) -> Self {
        let inside = |norm: &f32| !(*norm < least || *norm > most);
        let end = self.norms.iter().rposition(inside).map_or(0, |last| last + 1);
        let start = self.norms[..end].iter().position(inside).unwrap_or(0);
        self.part(start..end, code_size)
    }

    pub fn part(self, rows: Range<usize>, code_size: usize) -> Self {
        let start = rows.start;
        Self {
            keys: self.keys.get(start..).unwrap_or_default(),
            key_stride: self.key_stride,
            headers: &self.headers[rows.clone()],
            norms: &self.norms[rows.clone()],
            scales: &self.scales[rows],
            codes: &self.codes[start * code_size..],
        }
    }
}

/// The size of one coordinate of a code.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bits {
    /// Of a code of n bytes, byte i has coordinate i in its low half and coordinate n + i in its high half.
    Four,
    Eight,
}

impl Bits {
    /// Points of at most this width get 8 bits: their codes are small anyway, and with 4 would rule out fewer rows.
    const MAX_WIDTH_FOR_EIGHT: usize = 32;

    /// The level that stands for 0, halfway along the range.
    pub(crate) fn zero(self) -> f32 {
        match self {
            Self::Four => 7.5,
            Self::Eight => 127.5,
        }
    }

    /// The step that quantizes a normal variable best, in standard deviations (Max, 1960).
    fn best_step(self) -> f32 {
        match self {
            Self::Four => 0.335,
            Self::Eight => 0.031,
        }
    }
}

/// Makes the codes of one model.
pub struct Quantizer {
    /// The points' width, rounded up to an even number.
    pub(crate) width: usize,
    pub(crate) bits: Bits,
    rotation: Rotation,
}

impl Quantizer {
    pub fn new(width: usize, seed: u64) -> Self {
        let width = width.next_multiple_of(2);
        let bits = if width > Bits::MAX_WIDTH_FOR_EIGHT { Bits::Four } else { Bits::Eight };
        Self { width, bits, rotation: Rotation::new(width, seed) }
    }

    /// The bytes in one code.
    pub fn code_size(&self) -> usize {
        match self.bits {
            Bits::Four => self.width / 2,
            Bits::Eight => self.width,
        }
    }

    /// Fills `rotated`, which has the quantizer's width.
    pub(crate) fn rotate(&self, point: &[f32], rotated: &mut [f32], spare: &mut Vec<f32>) {
        spare.resize(self.width, 0.0);
        rotated[self.width - 1] = 0.0;
        rotated[..point.len()].copy_from_slice(point);
        self.rotation.apply(rotated, spare);
    }

    /// Puts the residual, rotated and of norm 1, in the first half of `scratch`. Returns the norm that it had.
    pub(crate) fn rotate_residual(&self, point: &[f64], centroid: &[f32], scratch: &mut Vec<f32>) -> f32 {
        scratch.resize(2 * self.width, 0.0);
        let (direction, spare) = scratch.split_at_mut(self.width);
        direction[self.width - 1] = 0.0;
        let norm = unit_residual(point, centroid, direction);
        self.rotation.apply(direction, spare);
        norm
    }

    /// Writes the code of `point`, a row of the cluster with this `centroid`.
    pub fn encode(
        &self,
        tid: Tid,
        point: &[f64],
        centroid: &[f32],
        code: &mut [u8],
        scratch: &mut Vec<f32>,
    ) -> IndexEntry {
        let (norm, zero) = (self.rotate_residual(point, centroid, scratch), self.bits.zero());
        let (direction, levels) = scratch.split_at_mut(self.width);
        let best_step = self.bits.best_step() / (self.width as f32).sqrt();
        let (scale, relative_error) = round_to_levels(direction, levels, best_step, zero);
        let level = |centred: f32| (centred + zero) as u8;
        let (low, high) = levels.split_at(self.code_size());
        code.iter_mut().zip(low).for_each(|(byte, &low)| *byte = level(low));
        code.iter_mut().zip(high).for_each(|(byte, &high)| *byte |= level(high) << 4);
        IndexEntry { header: RowHeader::new(tid, relative_error), norm, scale: scale * norm }
    }

    /// Whether a stored entry and code decode to `point`, within the error that the entry admits to.
    pub fn decodes_to(&self, entry: IndexEntry, code: &[u8], point: &[f64], centroid: &[f32]) -> bool {
        /// Allows for arithmetic in `f32`, as a share of the norm.
        const SLACK: f32 = 1e-5;
        let (mut scratch, is_packed) = (Vec::new(), self.bits == Bits::Four);
        let norm = self.rotate_residual(point, centroid, &mut scratch);
        let levels = code.iter().map(|byte| if is_packed { byte & 15 } else { *byte });
        let levels = levels.chain(code.iter().filter(|_| is_packed).map(|byte| byte >> 4));
        let miss =
            |(level, x): (u8, &f32)| f64::from((f32::from(level) - self.bits.zero()) * entry.scale - x * norm).powi(2);
        let error = levels.zip(&scratch).map(miss).sum::<f64>().sqrt() as f32;
        (entry.norm - norm).abs() <= SLACK * norm && error <= (entry.header.relative_error() + SLACK) * norm
    }
}

#[multiversion(targets = "simd")]
fn unit_residual(point: &[f64], centroid: &[f32], direction: &mut [f32]) -> f32 {
    /// The square of a smaller norm is lost in the slack of every radius, so such a residual counts as 0.
    const MIN_NORM: f32 = 1e-25;
    let direction = &mut direction[..point.len()];
    for ((out, x), &centroid) in direction.iter_mut().zip(point).zip(centroid) {
        *out = (x - f64::from(centroid)) as f32;
    }
    let norm = sum1(direction, |x| f64::from(x) * f64::from(x)).sqrt() as f32;
    let shrink = if norm > MIN_NORM { norm.recip() } else { 0.0 };
    direction.iter_mut().for_each(|x| *x *= shrink);
    norm
}

/// Rounds a unit vector to half-integers within ±`most`. Returns their unbiased scale and the error's norm.
#[multiversion(targets = "simd")]
fn round_to_levels(direction: &[f32], levels: &mut [f32], best_step: f32, most: f32) -> (f32, f32) {
    let step = best_step.min(largest(direction) / (most + 0.5)).max(f32::MIN_POSITIVE);
    for (level, x) in levels.iter_mut().zip(direction) {
        *level = ((x / step).floor() + 0.5).clamp(-most, most);
    }
    let overlap = sum2(levels, direction, |level, x| level * x);
    let scale = if overlap > 0.0 { overlap.recip() } else { 0.0 };
    (scale, sum2(levels, direction, |level, x| (level * scale - x).powi(2)).sqrt())
}
