//! The saddlepoint of the inversion integral, and the Lugannani–Rice approximation.
//!
//! φ has one stationary point ẑ to the right of its singularities −aⱼ; ẑ is positive when the squared radius is
//! below the mean squared distance. Put u = ẑ √φ″(ẑ) and w = ±√(−2φ(ẑ)), both with the sign of ẑ. Taking the pole at
//! z = 0 out of the integral leaves, exactly,
//!
//! ```text
//! P = Φ(−w) + R · exp(−w²/2)/√2π.
//! ```
//!
//! The remainder R is 1/u − 1/w to leading order, which is Lugannani and Rice's formula; `contour` computes it in
//! full. That difference cancels near the mean, so it is expanded: with qⱼ = 1/((aⱼ + ẑ) √φ″(ẑ)) and pⱼ = u qⱼ,
//!
//! ```text
//! (w/u)² = 1 + uS,    S = Σ qⱼ³ [nⱼ (1/3 + pⱼ/4 + pⱼ²/5 + …) + νⱼ],    1/u − 1/w = S / (w/u · (1 + w/u)).
//! ```

use std::f64::consts::{FRAC_PI_2, TAU};

use super::quadratic::{ChiSquares, SquareSum};

/// Once a + ẑ is below this fraction of the smallest a, the complement is below exp(−4000).
const CERTAIN: f64 = 1e-4;
/// Halley's method triples the digits, so the step after one of this relative size would be lost in rounding.
const LAST_STEP: f64 = 1e-5;
/// Bisection alone would cover the range of f64 in fewer than half of these.
const MAX_STEPS: usize = 80;
/// Keeps each a, and its reciprocal, within the range of f64.
const POLE_RANGE: [f64; 2] = [1e-305, 1e305];

/// One group as seen from the saddlepoint, in units in which φ″(ẑ) = 1.
pub(super) struct Term {
    /// n/2.
    pub shape: f64,
    /// q, the reciprocal of the distance to the group's singularity.
    pub scale: f64,
    /// q² · ν/2 · a/(a + ẑ).
    pub noncentral: f64,
}

/// The integrand's shape around ẑ.
pub(super) struct Saddle {
    pub terms: Vec<Term>,
    pub u: f64,
    pub w: f64,
    /// −φ‴(ẑ): the skewness of the tilted distribution.
    pub skewness: f64,
    /// φ⁗(ẑ): its excess kurtosis.
    pub kurtosis: f64,
    /// 1/u − 1/w.
    pub leading_remainder: f64,
}

impl Saddle {
    /// Returns `None` if the radius is so large that the complement of P underflows.
    pub fn find(chi_squares: &ChiSquares, squared_radius: SquareSum) -> Option<Saddle> {
        let exponent = Exponent::new(chi_squares, squared_radius);
        let z = exponent.stationary_point()?;
        let y = exponent.nearest + z;
        let width = exponent.derivatives(z).second.sqrt();
        let u = z / y * width;

        let (mut cubic, mut skewness, mut kurtosis) = (0.0, 0.0, 0.0);
        let mut terms = Vec::with_capacity(chi_squares.groups.len());
        for (group, &a) in chi_squares.groups.iter().zip(&exponent.poles) {
            let inverse = 1.0 / (a + z);
            let (p, rest) = (z * inverse, a * inverse);
            let scale = y * inverse / width;
            // The shift may be huge and the scale tiny: this order keeps their product in range.
            let (central, shift) = (group.shape * scale * scale, group.shift * scale * scale);
            let noncentral = shift * rest;
            cubic += 2.0 * scale * (central * log_tail(p, rest) + shift);
            skewness += scale * (2.0 * central + 6.0 * noncentral);
            kurtosis += scale * scale * (6.0 * central + 24.0 * noncentral);
            terms.push(Term { shape: group.shape, scale, noncentral });
        }
        let ratio = (1.0 + u * cubic).sqrt();
        Some(Saddle { terms, u, w: u * ratio, skewness, kurtosis, leading_remainder: cubic / ratio / (1.0 + ratio) })
    }

    /// Estimates the relative error that `leading_remainder` leaves in the smaller tail.
    ///
    /// This is the next term of R's expansion, with floors for where its parts happen to cancel.
    pub fn error_estimate(&self) -> f64 {
        /// A |u| below this counts as lying at the mean.
        const AT_MEAN: f64 = 0.01;
        /// The estimate is at least the kurtosis over this.
        const KURTOSIS_FLOOR: f64 = 50.0;
        let Saddle { u, w, skewness, kurtosis, .. } = *self;
        let density = kurtosis / 8.0 - 5.0 / 24.0 * skewness * skewness;
        // At the mean the term is of a higher order than the floors, and this form of it is all rounding.
        let next = if u.abs() < AT_MEAN { 0.0 } else { (density + (0.5 * skewness - 1.0 / u) / u) / u + w.powi(-3) };
        (next / self.scaled_tail(self.leading_remainder)).abs().max(density.abs()).max(kurtosis / KURTOSIS_FLOOR)
    }

    /// The smaller tail, over the normal density at w, for the remainder R.
    pub fn scaled_tail(&self, remainder: f64) -> f64 {
        mills_ratio(self.w.abs()) + self.w.signum() * remainder
    }

    /// Returns ln P for the remainder R.
    pub fn log_probability(&self, remainder: f64) -> f64 {
        let log_tail = (self.scaled_tail(remainder) / TAU.sqrt()).ln() - 0.5 * self.w * self.w;
        if self.w.is_sign_positive() { log_tail } else { (-log_tail.exp()).ln_1p() }
    }
}

/// φ for one radius.
struct Exponent<'a> {
    chi_squares: &'a ChiSquares,
    squared_radius: SquareSum,
    /// t.
    room: f64,
    /// Each group's a, in decreasing order.
    poles: Vec<f64>,
    /// The smallest a.
    nearest: f64,
}

/// yφ′, y²φ″ and −y³φ‴, where y is the distance to the nearest singularity. The powers keep them in range.
struct Derivatives {
    first: f64,
    second: f64,
    third: f64,
}

impl<'a> Exponent<'a> {
    fn new(chi_squares: &'a ChiSquares, squared_radius: SquareSum) -> Self {
        let room = squared_radius.minus(chi_squares.squared_offsets[0]);
        let poles: Vec<f64> =
            chi_squares.groups.iter().map(|g| (0.5 * room / g.variance).clamp(POLE_RANGE[0], POLE_RANGE[1])).collect();
        let nearest = poles[poles.len() - 1];
        Exponent { chi_squares, squared_radius, room, poles, nearest }
    }

    fn derivatives(&self, z: f64) -> Derivatives {
        let y = self.nearest + z;
        // A group with a > z pulls on φ′ by nearly its constant Σ δ²/t. Those constants are taken from the radius in
        // extended precision, and the loop adds only the departure from them.
        let narrow = self.poles.partition_point(|&a| a > z);
        let mut first = y * (self.squared_radius.minus(self.chi_squares.squared_offsets[narrow]) / self.room);
        let (mut second, mut third) = (0.0, 0.0);
        for (j, (group, &a)) in self.chi_squares.groups.iter().zip(&self.poles).enumerate() {
            let inverse = 1.0 / (a + z);
            let (near, rest) = (y * inverse, a * inverse);
            let (central, shift) = (group.shape * near, group.shift * near);
            let noncentral = shift * rest;
            first -= central + if j < narrow { -shift * (z / a) * (1.0 + rest) } else { noncentral };
            second += near * (central + 2.0 * noncentral);
            third += near * near * (2.0 * central + 6.0 * noncentral);
        }
        Derivatives { first, second, third }
    }

    /// Solves φ′ = 0 by Halley's method, bisecting the logarithm of y where that leaves the bracket or crawls.
    fn stationary_point(&self) -> Option<f64> {
        let (shape, shift) =
            self.chi_squares.groups.iter().fold((0.0, 0.0), |sum, g| (sum.0 + g.shape, sum.1 + g.shift));
        // φ′ is negative for y < 1/2, and positive for y > n/2 + √(Σ aν/2).
        const SAFELY_LOW: f64 = 0.25;
        /// After so many steps, every other long one is a bisection.
        const FREE_STEPS: usize = 3;
        let mut low = SAFELY_LOW.max(CERTAIN * self.nearest);
        let mut high = 2.0 * (shape + shift.sqrt() * self.poles[0].sqrt());
        if low > SAFELY_LOW && (high <= low || self.derivatives(low - self.nearest).first >= 0.0) {
            return None;
        }
        let mut z = (0.5 - self.nearest).max(0.0);
        for attempt in 0..MAX_STEPS {
            let y = self.nearest + z;
            let Derivatives { first, second, third } = self.derivatives(z);
            if first < 0.0 {
                low = low.max(y);
            } else {
                high = high.min(y);
            }
            let newton = -first / second;
            let step = newton / (1.0 - 0.5 * newton * (third / second));
            let size = (z.abs() / y).max(second.sqrt().recip()).min(1.0);
            if newton.abs() <= LAST_STEP * size {
                return Some(z + y * step);
            }
            let bracketed = (low..=high).contains(&(y + y * step)) && step * newton > 0.0;
            let crawling = attempt >= FREE_STEPS && attempt % 2 == 1 && step.abs() > 0.5;
            z = if bracketed && !crawling { z + y * step } else { low.sqrt() * high.sqrt() - self.nearest };
        }
        Some(z)
    }
}

/// (−ln(1 − p) − p − p²/2)/p³ = 1/3 + p/4 + …, given p and an accurate 1 − p.
fn log_tail(p: f64, rest: f64) -> f64 {
    /// Below this the closed form cancels, and the series reaches full precision by its last term.
    const SMALL: f64 = 0.05;
    const LAST_DENOMINATOR: i32 = 13;
    if p.abs() < SMALL {
        (3..=LAST_DENOMINATOR).rev().fold(0.0, |sum, k| sum * p + 1.0 / f64::from(k))
    } else {
        (-rest.ln() - p - 0.5 * p * p) / (p * p * p)
    }
}

/// The normal upper tail over the normal density, for x ≥ 0. Unlike `erfc` it cannot underflow.
fn mills_ratio(x: f64) -> f64 {
    /// The series converges quickly below this, and the continued fraction above.
    const CROSSOVER: f64 = 2.5;
    /// Enough terms for full precision: of the series, and of the fraction, which takes the second over x² more.
    const SERIES_TERMS: i32 = 32;
    const FRACTION_TERMS: (u32, f64) = (12, 400.0);
    if x < CROSSOVER {
        // The integral of the density from 0 to x, over the density, is x + x³/3 + x⁵/(3·5) + ….
        let inner = (1..SERIES_TERMS).rev().fold(1.0, |sum, k| 1.0 + sum * (x * x / f64::from(2 * k + 1)));
        FRAC_PI_2.sqrt() * (0.5 * x * x).exp() - x * inner
    } else {
        // Laplace's continued fraction, 1/(x + 1/(x + 2/(x + …))).
        let depth = FRACTION_TERMS.0 + (FRACTION_TERMS.1 / (x * x)) as u32;
        (1..=depth).rev().fold(x, |tail, k| x + f64::from(k) / tail).recip()
    }
}
