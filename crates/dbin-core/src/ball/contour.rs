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

use num_complex::Complex64 as Complex;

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
/// The evaluations that a call may make however many groups there are: enough for the first pass.
const MIN_EVALUATIONS: usize = 50;
/// Cutting the path short and misplacing a point may each cost this share of the tolerance.
const NEGLIGIBLE_SHARE: f64 = 0.01;
/// Far along the path errors weigh nothing, but a point must still be this near, squared, to predict the next.
const MAX_LAST_SQUARED: f64 = 1e-3;

/// Returns R, refined until the smaller tail changes by less than the relative `tolerance`.
///
/// If the allowance of work runs out first, this is the last complete estimate.
pub(super) fn remainder(saddle: &Saddle, tolerance: f64) -> f64 {
    let negligible = NEGLIGIBLE_SHARE * tolerance;
    let end = (-2.0 * negligible.ln()).sqrt();
    let mut path = Path {
        saddle,
        negligible,
        allowance: MAX_EVALUATIONS.min((MAX_WORK / saddle.terms.len()).max(MIN_EVALUATIONS)),
    };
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
        (-0.5 * square).exp() * ((point.velocity * recip(point.zeta + saddle.u)).im - pole)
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
        let last_squared = (self.negligible * depth.exp()).min(MAX_LAST_SQUARED);
        for _ in 0..MAX_CORRECTIONS {
            if zeta.im.is_nan() || zeta.im <= 0.0 {
                return None;
            }
            let [value, slope, curvature] = self.exponent(zeta);
            let newton = (value + depth) * recip(slope);
            let bend = newton * curvature * recip(slope);
            let correction = newton * recip(bend * -0.5 + 1.0);
            if (correction.norm_sqr() / (zeta.im * zeta.im)).max(bend.norm_sqr()) <= last_squared {
                // Differentiating ψ = −τ²/2 gives ψ′ζ′ = −τ, and then ψ″ζ′² + ψ′ζ″ = −1.
                let slope = slope - curvature * correction;
                let velocity = recip(slope) * -tau;
                let acceleration = (curvature * velocity * velocity + 1.0) * velocity * tau.recip();
                return Some(Point { tau, zeta: zeta - correction, velocity, acceleration });
            }
            zeta -= correction;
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
                    product *= factor;
                    if product.im < 0.0 {
                        product *= -1.0;
                        half_turns += 1.0;
                    }
                } else {
                    logs += ln(factor) * term.shape;
                }
                let inverse = recip(factor);
                let noncentral = inverse * term.noncentral;
                let shared = noncentral + term.shape * term.scale * term.scale;
                linear += term.shape * term.scale;
                rational += noncentral;
                slope += inverse * shared;
                curvature += inverse * inverse * (shared + noncentral);
            }
            logs += (ln(product) + Complex::new(0.0, PI * half_turns)) * 0.5;
        }
        [zeta * (zeta * rational + linear) - logs, zeta * (slope + rational), curvature]
    }
}

/// `Complex::inv` with one division in place of two.
fn recip(z: Complex) -> Complex {
    z.conj() * z.norm_sqr().recip()
}

/// `Complex::ln` without its `hypot`, which no value here is large enough to need.
fn ln(z: Complex) -> Complex {
    Complex::new(0.5 * z.norm_sqr().ln(), z.arg())
}
