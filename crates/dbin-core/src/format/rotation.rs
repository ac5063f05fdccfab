//! A seeded rotation in O(d log d), for any even d.
//!
//! Each stage turns coordinates i and i + d/2 by a random angle near 45° and interleaves the results, as in a
//! constant-geometry Hadamard transform. After log₂ d stages every output depends on every input; twice as many
//! spread any vector evenly.  Stored codes depend on this exact arithmetic.

use multiversion::multiversion;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub struct Rotation {
    stages: usize,
    /// Stage s reads these from offset `s * STAGGER`.
    cosines: Vec<f32>,
    sines: Vec<f32>,
}

/// Stages share one list of angles, and each starts this much farther along, so that no two turn a pair alike.
const STAGGER: usize = 17;
/// A squared cosine is drawn from this value up, over this range: angles of 33° to 57°.
const LEAST_SQUARED_COSINE: f64 = 0.3;
const SQUARED_COSINE_RANGE: f64 = 0.4;

impl Rotation {
    pub fn new(width: usize, seed: u64) -> Self {
        let stages = 2 * width.next_power_of_two().ilog2() as usize;
        let turn = |i: u64| {
            let bits = xxh3_64_with_seed(&i.to_le_bytes(), seed);
            let signed = |value: f64, bit: u64| (if bits & bit == 0 { value } else { -value }) as f32;
            let squared = LEAST_SQUARED_COSINE + SQUARED_COSINE_RANGE * (bits >> 32) as f64 / f64::from(u32::MAX);
            (signed(squared.sqrt(), 1), signed((1.0 - squared).sqrt(), 2))
        };
        let (cosines, sines) = (0..(width / 2 + stages * STAGGER) as u64).map(turn).unzip();
        Self { stages, cosines, sines }
    }

    /// Rotates `values` in place. `spare` has the same length.
    pub fn apply(&self, values: &mut [f32], spare: &mut [f32]) {
        rotate(self, values, spare);
    }
}

#[multiversion(targets = "simd")]
fn rotate(rotation: &Rotation, values: &mut [f32], spare: &mut [f32]) {
    for pair in 0..rotation.stages / 2 {
        let (first, second) = (2 * pair * STAGGER, (2 * pair + 1) * STAGGER);
        stage(values, spare, &rotation.cosines[first..], &rotation.sines[first..]);
        stage(spare, values, &rotation.cosines[second..], &rotation.sines[second..]);
    }
}

#[inline(always)]
fn stage(from: &[f32], to: &mut [f32], cosines: &[f32], sines: &[f32]) {
    let (low, high) = from.split_at(from.len() / 2);
    for ((((to, low), high), cosine), sine) in
        to.as_chunks_mut::<2>().0.iter_mut().zip(low).zip(high).zip(cosines).zip(sines)
    {
        *to = [cosine * low + sine * high, sine * low - cosine * high];
    }
}
