//! The ball probability against reference values, closed forms, sampling and its own invariants.

use std::f64::consts::{SQRT_2, TAU};

use dbin_core::ball::Ball;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus as Generator;
use serde_json::Value;
use statrs::function::erf::erfc;
use statrs::function::gamma::{gamma_lr, gamma_ur};

fn tolerance(dimensions: usize) -> f64 {
    if dimensions <= 100 { 1e-6 } else { 0.01 }
}

#[track_caller]
fn assert_close(actual: f64, expected: f64, tolerance: f64) {
    assert!((actual - expected).abs() <= tolerance, "got {actual}, expected {expected} within {tolerance}");
}

fn normal_cdf(x: f64) -> f64 {
    0.5 * erfc(-x / SQRT_2)
}

/// Variances that span `decades`, offsets of a few standard deviations, and the root mean squared distance.
fn random_gaussian(rng: &mut Generator, dimensions: usize, decades: f64) -> (Vec<f64>, Vec<f64>, f64) {
    let variances: Vec<f64> = (0..dimensions).map(|_| 10_f64.powf(-decades * rng.random::<f64>())).collect();
    let offsets: Vec<f64> = variances.iter().map(|v| v.sqrt() * rng.random_range(-2.0..2.0)).collect();
    let typical = variances.iter().zip(&offsets).map(|(v, o)| v + o * o).sum::<f64>().sqrt();
    (variances, offsets, typical)
}

#[test]
fn matches_the_reference_values() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../../../tests/data/ball_probability.json")).unwrap();
    assert_eq!(cases.len(), 26);
    for case in cases {
        let (mut variances, mut offsets) = (Vec::new(), Vec::new());
        for group in case["groups"].as_array().unwrap() {
            let length = variances.len() + group["dimensions"].as_u64().unwrap() as usize;
            variances.resize(length, group["variance"].as_f64().unwrap());
            offsets.resize(length, group["offset"].as_f64().unwrap());
        }
        let actual = Ball::new(&variances, &offsets).log_probability(case["radius"].as_f64().unwrap());
        assert_close(actual, case["log_probability"].as_f64().unwrap(), tolerance(variances.len()));
    }
}

#[test]
fn one_dimension_is_a_difference_of_normal_tails() {
    for offset in [0.0, 0.3, 2.0, 10.0, 30.0, 1000.0] {
        for radius in [0.01, 1.0, 5.0, 29.0, 33.0, 980.0, 1000.0, 1002.0] {
            let expected = normal_cdf(radius - offset) - normal_cdf(-radius - offset);
            if expected > 1e-300 {
                assert_close(Ball::new(&[4.0], &[2.0 * offset]).log_probability(2.0 * radius), expected.ln(), 1e-7);
            }
        }
    }
}

#[test]
fn equal_variances_around_the_mean_are_chi_square() {
    for dimensions in [1, 2, 3, 11, 50, 100, 101, 784, 16_000] {
        let ball = Ball::new(&vec![1.0; dimensions], &vec![0.0; dimensions]);
        let n = dimensions as f64;
        for deviations in [-5.0, -1.0, -1e-7, 0.0, 1e-12, 1e-4, 1.0, 5.0, 12.0] {
            let square = n * (deviations * (2.0 / n).sqrt()).exp();
            let actual = ball.log_probability(square.sqrt());
            assert_close(actual, gamma_lr(0.5 * n, 0.5 * square).ln(), tolerance(dimensions));
            let complement = gamma_ur(0.5 * n, 0.5 * square);
            if complement > 1e-300 {
                assert_close((-actual.exp_m1()).ln(), complement.ln(), tolerance(dimensions));
            }
        }
    }
}

/// Two coordinates of variance λ around the mean add an exponential variable of mean 2λ.
#[test]
fn widely_different_pairs_are_a_sum_of_exponentials() {
    for levels in [&[1.0, 1e-3][..], &[1.0, 0.1, 1e-4], &[1.0, 0.03, 1e-3, 1e-9, 1e-30]] {
        let variances = levels.repeat(2);
        let ball = Ball::new(&variances, &vec![0.0; variances.len()]);
        for radius in [0.02_f64, 0.1, 0.5, 1.0, 1.5, 3.0, 5.0, 7.0, 20.0] {
            let weight = |v: f64| levels.iter().filter(|&&o| o != v).map(|o| v / (v - o)).product::<f64>();
            let complement: f64 = levels.iter().map(|&v| weight(v) * (-0.5 * radius * radius / v).exp()).sum();
            let actual = ball.log_probability(radius);
            assert_close(actual, (-complement).ln_1p(), 1e-7);
            assert_close(-actual.exp_m1(), complement, 1e-9 * complement);
        }
    }
}

#[test]
fn a_tiny_ball_holds_its_volume_times_the_density() {
    let (variances, offsets) = ([1e100, 1e70, 3e85, 2e99], [1e50, -3e35, 0.0, 1e51]);
    let log_density: f64 = variances.iter().zip(offsets).map(|(v, o)| -0.5 * ((TAU * v).ln() + o * o / v)).sum();
    for radius in [1e-100_f64, 1.0, 1e25] {
        let log_volume = (TAU * TAU / 8.0).ln() + 4.0 * radius.ln();
        assert_close(Ball::new(&variances, &offsets).log_probability(radius), log_volume + log_density, 1e-9);
    }
}

#[test]
fn the_edge_of_the_ball_resolves_a_narrow_gaussian() {
    let deviation = 2_f64.powi(-48);
    let ball = Ball::new(&[deviation * deviation; 2], &[3.0, 4.0]);
    for deviations in [-20.0, -1.0, 0.0, 0.5, 3.0] {
        assert_close(ball.log_probability(5.0 + deviations * deviation), normal_cdf(deviations).ln(), 1e-8);
    }
}

#[test]
fn zero_variances_are_point_masses() {
    let point = Ball::new(&[0.0, 0.0], &[3.0, -4.0]);
    assert_eq!(point.log_probability(5.0), 0.0);
    assert_eq!(point.log_probability(5_f64.next_down()), f64::NEG_INFINITY);
    assert_eq!(Ball::new(&[0.0], &[0.1]).log_probability(0.1), 0.0);
    assert_eq!(Ball::new(&[0.0; 3], &[0.0; 3]).log_probability(0.0), 0.0);
    assert_eq!(Ball::new(&[], &[]).log_probability(0.0), 0.0);

    let expected = Ball::new(&[2.0, 7.0], &[1.0, 0.5]).log_probability(4.0);
    for variance in [0.0, 1e-320, 1e-200, 1e-30, 1e-12] {
        assert_close(Ball::new(&[2.0, variance, 7.0], &[1.0, 3.0, 0.5]).log_probability(5.0), expected, 1e-8);
    }
    assert_eq!(Ball::new(&[2.0, 0.0], &[1.0, 3.0]).log_probability(3.0), f64::NEG_INFINITY);
}

#[test]
fn matches_sampling() {
    const SAMPLES: usize = 20_000;
    let mut rng = Generator::seed_from_u64(1);
    for (dimensions, decades) in [(2, 6.0), (5, 1.0), (11, 8.0), (60, 4.0), (120, 0.5), (120, 30.0)] {
        let (variances, offsets, _) = random_gaussian(&mut rng, dimensions, decades);
        let mut square = |(v, o): (&f64, &f64)| (v.sqrt() * rng.sample::<f64, _>(StandardNormal) - o).powi(2);
        let mut squares: Vec<f64> =
            (0..SAMPLES).map(|_| variances.iter().zip(&offsets).map(&mut square).sum()).collect();
        squares.sort_by(f64::total_cmp);
        let ball = Ball::new(&variances, &offsets);
        for p in [0.01, 0.2, 0.5, 0.9, 0.99] {
            let radius = squares[(p * SAMPLES as f64) as usize].sqrt();
            assert_close(ball.log_probability(radius).exp(), p, 4.0 * (p * (1.0 - p) / SAMPLES as f64).sqrt());
        }
    }
}

#[test]
fn grows_with_the_radius() {
    let mut rng = Generator::seed_from_u64(2);
    for dimensions in [1, 2, 11, 100, 101, 300] {
        for decades in [0.0, 1.0, 4.0, 30.0] {
            let (variances, offsets, typical) = random_gaussian(&mut rng, dimensions, decades);
            let ball = Ball::new(&variances, &offsets);
            let mut previous = f64::NEG_INFINITY;
            for step in -400..300 {
                let value = ball.log_probability(typical * (0.01 * f64::from(step)).exp());
                assert!(value >= previous, "{dimensions} dimensions, step {step}: {value} after {previous}");
                previous = value;
            }
        }
    }
}

#[test]
fn does_not_depend_on_the_unit() {
    let mut rng = Generator::seed_from_u64(3);
    for case in 0..120 {
        let (variances, offsets, typical) =
            random_gaussian(&mut rng, [1, 3, 40, 200][case % 4], [1.0, 5.0, 30.0][case % 3]);
        let radius = typical * rng.random_range(0.05..1.5);
        let expected = Ball::new(&variances, &offsets).log_probability(radius);
        for unit in [1e-35, 0.3, 1e50] {
            let variances: Vec<f64> = variances.iter().map(|v| v * unit * unit).collect();
            let offsets: Vec<f64> = offsets.iter().map(|o| o * unit).collect();
            assert_close(Ball::new(&variances, &offsets).log_probability(radius * unit), expected, 1e-8);
        }
    }
}

#[test]
fn a_distant_query_sees_the_normal_tail() {
    for (variance, offset, radius) in [(1e-100, 1e100, 1e-100), (1e-100, 1e100, 5e99), (1.0, 1e20, 1.0_f64)] {
        let expected = -0.5 * (offset - radius) * (offset - radius) / variance;
        assert_close(Ball::new(&[variance], &[offset]).log_probability(radius) / expected, 1.0, 1e-13);
    }
}

#[test]
fn extreme_inputs_give_ordered_finite_logarithms() {
    let mut rng = Generator::seed_from_u64(4);
    let magnitudes = [1e-100, 1e-50, 1e-15, 1.0, 1e15, 1e50, 1e100];
    for dimensions in [1, 2, 17, 100, 101, 16_000] {
        for (largest, decades) in [(1e-100, 0.0), (1e-70, 30.0), (1.0, 30.0), (1e100, 30.0)] {
            let variances: Vec<f64> = random_gaussian(&mut rng, dimensions, decades).0;
            let variances: Vec<f64> = variances.iter().map(|v| v * largest).collect();
            for offset in [0.0, 1e-100, 1.0, 1e100] {
                let ball = Ball::new(&variances, &vec![offset; dimensions]);
                assert_eq!(ball.log_probability(0.0), f64::NEG_INFINITY);
                assert_eq!(ball.log_probability(f64::INFINITY), 0.0);
                let mut previous = f64::MIN;
                for radius in magnitudes {
                    let value = ball.log_probability(radius);
                    assert!(
                        value <= 0.0 && value.is_finite() && value >= previous * (1.0 + 1e-12),
                        "{dimensions} dimensions, variance {largest:e}, offset {offset:e}, radius {radius:e}: \
                         {value:e} after {previous:e}"
                    );
                    previous = value;
                }
            }
        }
    }
}

#[test]
fn no_finite_input_gives_nan() {
    let values = [0.0, 5e-324, 1e-300, 1e-160, 1.0, 1e150, 1e300, f64::MAX];
    for first in values {
        for second in values {
            for offset in values {
                let ball = Ball::new(&[first, second], &[offset, 1.0]);
                assert!(values.iter().all(|&radius| ball.log_probability(radius) <= 0.0));
                assert_eq!(ball.log_probability(-1.0), f64::NEG_INFINITY);
                assert_eq!(ball.log_probability(f64::NAN), f64::NEG_INFINITY);
            }
        }
    }
}
