//! The inversion integral along the path of steepest descent.
//!
//! In the units of `saddle`, with ζ = (z − ẑ) √φ″(ẑ) and xⱼ = qⱼζ, the exponent is
//!
//! ```text
//! ψ(ζ) = φ(z) − φ(ẑ) = Σ [nⱼ/2 · (xⱼ − ln(1 + xⱼ)) + νⱼ/2 · aⱼ/(aⱼ + ẑ) · xⱼ²/(1 + xⱼ)].
//! ```
//!
//! The path ζ(τ) solves ψ = −τ²/2. On it nothing oscillates, whatever the variances, and the remainder is
//!
//! ```text
//! R = 1/√2π ∫ exp(−τ²/2) · [Im(ζ′/(u + ζ)) − w/(τ² + w²)] dτ.
//! ```
//!
//! The bracket is even and analytic, and is 1/u − 1/w at τ = 0, so the trapezoid rule converges geometrically; its
//! step is halved until two sums agree. Im ψ / Im ζ increases with Im ζ, so the path is the only curve in the upper
//! half-plane on which ψ is real: a root found there is the right one.

use std::f64::consts::{PI, TAU};
use std::ops::{Add, Div, Mul, Sub};

use super::saddle::Saddle;

/// The trapezoid rule's first step.
const FIRST_STEP: f64 = 1.0;
/// The most evaluations of ψ in a call.
const MAX_EVALUATIONS: usize = 2000;
/// The most evaluations of ψ times groups in a call.
const MAX_WORK: usize = 800_000;
/// The most corrections to a predicted point, after which the path is followed in shorter strides.
const MAX_CORRECTIONS: usize = 5;
/// How many factors share one logarithm; few enough that their product stays in range.
const FACTORS_PER_LOG: usize = 32;

/// Returns R, refined until the smaller tail changes by less than the relative `tolerance`.
///
/// If the allowance of work runs out first, this is the last complete estimate.
pub(super) fn remainder(saddle: &Saddle, tolerance: f64) -> f64 {
    // Both cutting the path short and misplacing a point should cost much less than the tolerance.
    let negligible = 0.01 * tolerance;
    let end = (-2.0 * negligible.ln()).sqrt();
    let mut path = Path { saddle, negligible, allowance: MAX_EVALUATIONS.min((MAX_WORK / saddle.terms.len()).max(50)) };
    let origin = Point {
        tau: 0.0,
        zeta: Complex::new(0.0, 0.0),
        velocity: Complex::new(0.0, 1.0),
        acceleration: Complex::new(-saddle.skewness / 3.0, 0.0),
    };

    // The first pass takes two half steps at a time, and so yields two sums to compare.
    let mut step = 0.5 * FIRST_STEP;
    let mut points = vec![origin];
    for k in 1..=(end / step).ceil() as usize {
        let Some(point) = path.follow(points[k - 1], k as f64 * step) else {
            return saddle.leading_remainder;
        };
        points.push(point);
    }
    let mut coarse = trapezoid(saddle, points.iter().step_by(2), FIRST_STEP);
    loop {
        let fine = trapezoid(saddle, points.iter(), step);
        if (fine - coarse).abs() <= tolerance * saddle.scaled_tail(fine) {
            return fine;
        }
        step *= 0.5;
        let mut refined = Vec::with_capacity(2 * points.len());
        for pair in points.windows(2) {
            let Some(middle) = path.follow(pair[0], pair[0].tau + step) else {
                return fine;
            };
            refined.extend([pair[0], middle]);
        }
        refined.extend(points.last());
        (points, coarse) = (refined, fine);
    }
}

/// The trapezoid rule on evenly spaced points that start at τ = 0.
fn trapezoid<'a>(saddle: &Saddle, points: impl Iterator<Item = &'a Point>, step: f64) -> f64 {
    let integrand = |point: &Point| {
        let square = point.tau * point.tau;
        let pole = saddle.w / (square + saddle.w * saddle.w);
        (-0.5 * square).exp() * ((point.velocity / (point.zeta + saddle.u)).im - pole)
    };
    (saddle.leading_remainder + 2.0 * points.skip(1).map(integrand).sum::<f64>()) * step / TAU.sqrt()
}

/// ζ and its first two derivatives at τ.
#[derive(Clone, Copy)]
struct Point {
    tau: f64,
    zeta: Complex,
    velocity: Complex,
    acceleration: Complex,
}

struct Path<'a> {
    saddle: &'a Saddle,
    /// The error that one point may add to the integral.
    negligible: f64,
    /// The evaluations of ψ that are left.
    allowance: usize,
}

impl Path<'_> {
    /// Continues the path to `tau`. Returns `None` when the allowance is spent.
    fn follow(&mut self, mut from: Point, tau: f64) -> Option<Point> {
        let mut target = tau;
        while from.tau < tau {
            self.allowance = self.allowance.checked_sub(1)?;
            match self.stride(from, target) {
                Some(point) => (from, target) = (point, tau),
                None => target = 0.5 * (from.tau + target),
            }
        }
        Some(from)
    }

    /// Predicts ζ(τ) by Taylor's formula and corrects it by Halley's method. The caller pays for one evaluation.
    fn stride(&mut self, from: Point, tau: f64) -> Option<Point> {
        let length = tau - from.tau;
        let mut zeta = from.zeta + (from.velocity + from.acceleration * (0.5 * length)) * length;
        let depth = 0.5 * tau * tau;
        // A last correction of relative size ε leaves ε² in the velocity, which the integral weights by exp(−τ²/2).
        let last_squared = (self.negligible * depth.exp()).min(1e-3);
        for _ in 0..MAX_CORRECTIONS {
            if zeta.im.is_nan() || zeta.im <= 0.0 {
                return None;
            }
            let [value, slope, curvature] = self.exponent(zeta);
            let newton = (value + depth) / slope;
            let bend = newton * curvature / slope;
            let correction = newton / (bend * -0.5 + 1.0);
            if (correction.norm_squared() / (zeta.im * zeta.im)).max(bend.norm_squared()) <= last_squared {
                // Differentiating ψ = −τ²/2 gives ψ′ζ′ = −τ, and then ψ″ζ′² + ψ′ζ″ = −1.
                let slope = slope - curvature * correction;
                let velocity = slope.recip() * -tau;
                let acceleration = (curvature * velocity * velocity + 1.0) * velocity * tau.recip();
                return Some(Point { tau, zeta: zeta - correction, velocity, acceleration });
            }
            zeta = zeta - correction;
            self.allowance = self.allowance.checked_sub(1)?;
        }
        None
    }

    /// ψ, ψ′ and ψ″ at a point of the upper half-plane.
    fn exponent(&self, zeta: Complex) -> [Complex; 3] {
        let zero = Complex::new(0.0, 0.0);
        let (mut logs, mut rational, mut slope, mut curvature, mut linear) = (zero, zero, zero, zero, 0.0);
        for chunk in self.saddle.terms.chunks(FACTORS_PER_LOG) {
            // Each factor turns the product by less than π, so negating it whenever it leaves the upper half-plane
            // counts its argument in half turns.
            let (mut product, mut half_turns) = (Complex::new(1.0, 0.0), 0.0);
            for term in chunk {
                let factor = zeta * term.scale + 1.0;
                if term.shape == 0.5 {
                    product = product * factor;
                    if product.im < 0.0 {
                        product = product * -1.0;
                        half_turns += 1.0;
                    }
                } else {
                    logs = logs + factor.ln() * term.shape;
                }
                let inverse = factor.recip();
                let noncentral = inverse * term.noncentral;
                let shared = noncentral + term.shape * term.scale * term.scale;
                linear += term.shape * term.scale;
                rational = rational + noncentral;
                slope = slope + inverse * shared;
                curvature = curvature + inverse * inverse * (shared + noncentral);
            }
            logs = logs + (product.ln() + Complex::new(0.0, PI * half_turns)) * 0.5;
        }
        [zeta * (zeta * rational + linear) - logs, zeta * (slope + rational), curvature]
    }
}

#[derive(Clone, Copy)]
struct Complex {
    re: f64,
    im: f64,
}

impl Complex {
    fn new(re: f64, im: f64) -> Complex {
        Complex { re, im }
    }

    fn norm_squared(self) -> f64 {
        self.re * self.re + self.im * self.im
    }

    fn recip(self) -> Complex {
        Complex::new(self.re, -self.im) * self.norm_squared().recip()
    }

    fn ln(self) -> Complex {
        Complex::new(0.5 * self.norm_squared().ln(), self.im.atan2(self.re))
    }
}

impl Add for Complex {
    type Output = Complex;
    fn add(self, other: Complex) -> Complex {
        Complex::new(self.re + other.re, self.im + other.im)
    }
}

impl Add<f64> for Complex {
    type Output = Complex;
    fn add(self, other: f64) -> Complex {
        Complex::new(self.re + other, self.im)
    }
}

impl Sub for Complex {
    type Output = Complex;
    fn sub(self, other: Complex) -> Complex {
        Complex::new(self.re - other.re, self.im - other.im)
    }
}

impl Mul for Complex {
    type Output = Complex;
    fn mul(self, other: Complex) -> Complex {
        Complex::new(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
    }
}

impl Mul<f64> for Complex {
    type Output = Complex;
    fn mul(self, other: f64) -> Complex {
        Complex::new(self.re * other, self.im * other)
    }
}

impl Div for Complex {
    type Output = Complex;
    fn div(self, other: Complex) -> Complex {
        self.mul(other.recip())
    }
}
