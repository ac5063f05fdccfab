//! The λ of each considered cluster, with their sum and the highest of them kept cheap to ask for.

use multiversion::multiversion;

use crate::lanes::{largest, sum1};

const BLOCK: usize = 64;

/// Rates are never negative. A sum is always added up afresh, because the rates span too many powers of ten to subtract.
#[derive(Clone, Default)]
pub struct Rates {
    values: Vec<f32>,
    /// For each block of values.
    sums: Vec<f32>,
    highest: Vec<f32>,
    sum: f32,
}

impl Rates {
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    pub fn sum(&self) -> f32 {
        self.sum
    }

    /// Makes room for `count` rates, which `write` must all set.
    pub fn rewrite(&mut self, count: usize, write: impl FnOnce(&mut [f32])) {
        self.values.resize(count, 0.0);
        write(&mut self.values);
        self.sums.resize(count.div_ceil(BLOCK), 0.0);
        self.highest.resize(count.div_ceil(BLOCK), 0.0);
        summarise(self, 0..count.div_ceil(BLOCK));
    }

    pub fn clear(&mut self, rank: usize) {
        self.values[rank] = 0.0;
        summarise(self, rank / BLOCK..rank / BLOCK + 1);
    }

    /// The first rank with the highest rate, unless that is 0.
    pub fn best(&self) -> Option<usize> {
        let start = first_highest(&self.highest)? * BLOCK;
        Some(start + first_highest(&self.values[start..self.values.len().min(start + BLOCK)])?)
    }
}

#[multiversion(targets = "simd")]
fn summarise(rates: &mut Rates, blocks: std::ops::Range<usize>) {
    for block in blocks {
        let values = &rates.values[block * BLOCK..rates.values.len().min((block + 1) * BLOCK)];
        (rates.sums[block], rates.highest[block]) = (sum1(values, |rate| rate), largest(values));
    }
    rates.sum = sum1(&rates.sums, |sum| sum);
}

#[multiversion(targets = "simd")]
fn first_highest(values: &[f32]) -> Option<usize> {
    let most = largest(values).to_bits();
    let mut first = u32::MAX;
    for (place, value) in (0..).zip(values) {
        first = first.min(if value.to_bits() == most { place } else { u32::MAX });
    }
    (most > 0 && first < u32::MAX).then_some(first as usize)
}
