//! Arithmetic written so that the compiler vectorises it, in a fixed order, so that every processor gets the
//! same sums. Callers inline it into functions compiled once for each instruction set.

use std::ops::Add;

use multiversion::multiversion;

/// The `f32` values in the widest register, that of AVX-512.
const LANES: usize = 16;

/// Σ `term(a[i], b[i], c[i])` over the common length.
#[inline(always)]
pub fn sum3<A: Copy, T: Copy + Default + Add<Output = T>>(a: &[A], b: &[A], c: &[A], term: impl Fn(A, A, A) -> T) -> T {
    let length = a.len().min(b.len()).min(c.len());
    let [(a, a_rest), (b, b_rest), (c, c_rest)] = [a, b, c].map(|values| values[..length].as_chunks::<LANES>());
    let mut sums = [T::default(); LANES];
    for ((a, b), c) in a.iter().zip(b).zip(c) {
        for lane in 0..LANES {
            sums[lane] = sums[lane] + term(a[lane], b[lane], c[lane]);
        }
    }
    let mut rest = T::default();
    for ((a, b), c) in a_rest.iter().zip(b_rest).zip(c_rest) {
        rest = rest + term(*a, *b, *c);
    }
    rest + fold_lanes(&sums)
}

/// Kept out of line: inlined, it leads the compiler to split the loop before it into narrow vectors.
#[inline(never)]
fn fold_lanes<T: Copy + Add<Output = T>>(sums: &[T; LANES]) -> T {
    let quad: [T; 4] = std::array::from_fn(|i| (sums[i] + sums[i + 8]) + (sums[i + 4] + sums[i + 12]));
    (quad[0] + quad[2]) + (quad[1] + quad[3])
}

/// Σ `term(a[i], b[i])` over the common length.
#[inline(always)]
pub fn sum2<A: Copy, T: Copy + Default + Add<Output = T>>(a: &[A], b: &[A], term: impl Fn(A, A) -> T) -> T {
    sum3(a, b, b, |a, b, _| term(a, b))
}

/// Σ `term(a[i])`.
#[inline(always)]
pub fn sum1<A: Copy, T: Copy + Default + Add<Output = T>>(a: &[A], term: impl Fn(A) -> T) -> T {
    sum3(a, a, a, |a, _, _| term(a))
}

#[inline(always)]
pub fn l2_squared(a: &[f32], b: &[f32]) -> f32 {
    sum2(a, b, |a, b| (a - b) * (a - b))
}

/// The squared distance from `point` to each row of the row-major `rows`.
#[multiversion(targets = "simd")]
pub fn l2_squared_each(point: &[f32], rows: &[f32], squared: &mut [f32]) {
    for (out, row) in squared.iter_mut().zip(rows.chunks_exact(point.len())) {
        *out = l2_squared(point, row);
    }
}

/// The Euclidean norm, whose squares neither overflow nor underflow.
#[multiversion(targets = "simd")]
pub fn norm(values: &[f64]) -> f64 {
    let power = unit_power(values);
    sum1(values, |value| (value * power) * (value * power)).sqrt() / power
}

/// The power of two that brings the largest of `values` near 1.
#[inline(always)]
pub fn unit_power(values: &[f64]) -> f64 {
    const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
    const EXPONENT_MASK: u64 = 0x7ff;
    /// The stored exponent of 1.
    const BIAS: u64 = 1_023;
    let exponent = values.iter().fold(0, |most, value| most.max(value.to_bits() >> FRACTION_BITS & EXPONENT_MASK));
    f64::from_bits((2 * BIAS - exponent.min(2 * BIAS - 1)) << FRACTION_BITS)
}

/// The largest magnitude among `values`, or 0. Magnitudes order as their bits do.
#[inline(always)]
pub fn largest(values: &[f32]) -> f32 {
    f32::from_bits(values.iter().fold(0, |most, value| most.max(value.abs().to_bits())))
}

const FRACTION_BITS: u32 = f32::MANTISSA_DIGITS - 1;

/// The natural logarithm of a positive number, to about 1e-5.
#[inline(always)]
pub fn ln(x: f32) -> f32 {
    // Split off a power of two so that the rest lies in [√½, √2), where the series for artanh is short.
    let exponent = (x.to_bits() as i32).wrapping_sub(std::f32::consts::FRAC_1_SQRT_2.to_bits() as i32) >> FRACTION_BITS;
    let rest = f32::from_bits((x.to_bits() as i32).wrapping_sub(exponent << FRACTION_BITS) as u32);
    let t = (rest - 1.0) / (rest + 1.0);
    exponent as f32 * std::f32::consts::LN_2 + t * (2.0 + t * t * (2.0 / 3.0 + t * t * 0.4))
}

/// eˣ to about 1e-4, with x held within ±60. NaN gives the upper end.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    /// Leaves `f32` room for sums and multiples of the results.
    const LIMIT: f32 = 60.0;
    /// The stored exponent of 1.
    const BIAS: u32 = 127;
    let x = if x < LIMIT { x } else { LIMIT };
    let x = if x > -LIMIT { x } else { -LIMIT };
    let shifted = x * std::f32::consts::LOG2_E + ROUNDER;
    let rest = x - (shifted - ROUNDER) * std::f32::consts::LN_2;
    let series = 1.0 + rest * (1.0 + rest * (0.5 + rest * (1.0 / 6.0 + rest / 24.0)));
    series * f32::from_bits(shifted.to_bits().wrapping_add(BIAS) << FRACTION_BITS)
}

/// 1.5 · 2²³. Adding this rounds a small float to an integer, which is left in the sum's low bits.
pub const ROUNDER: f32 = 12_582_912.0;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn approximations_follow_the_standard_library() {
        for step in -590..=590 {
            let x = step as f32 / 10.0;
            assert!((exp(x) / x.exp() - 1.0).abs() < 1e-4, "exp({x})");
            assert!((ln(x.exp()) - x).abs() < 2e-5, "ln(exp({x}))");
        }
    }

    #[test]
    fn sums_cover_every_length() {
        for length in 0..70_i64 {
            let values: Vec<i64> = (1..=length).collect();
            assert_eq!(sum1(&values, |value| value), length * (length + 1) / 2);
        }
    }
}
