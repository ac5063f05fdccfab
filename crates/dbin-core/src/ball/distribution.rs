//! Chooses among the methods.

use super::quadratic::{ChiSquares, Group, SquareSum};
use super::saddle::Saddle;
use super::{contour, series};

/// The most dimensions of non-zero variance that get the tight tolerance.
const TIGHT_DIMENSIONS: usize = 100;
/// The relative change at which the quadrature stops refining, up to `TIGHT_DIMENSIONS`.
const TIGHT_TOLERANCE: f64 = 1e-10;
/// The same above `TIGHT_DIMENSIONS`.
const LOOSE_TOLERANCE: f64 = 1e-3;
/// The estimated error up to which the saddlepoint approximation stands alone.
const SADDLE_TRUSTED: f64 = 0.003;
/// The estimated error from which the quadrature stands alone.
const SADDLE_REJECTED: f64 = 0.004;
/// Above this ln P, rounding in the series would show in the complement.
const SERIES_CEILING: f64 = -1e-4;
/// A coordinate whose δ²/λ exceeds this is a point mass, which keeps sums of ν finite.
const MAX_NONCENTRALITY: f64 = 1e302;

/// The distribution of the distance from a query to a point of a diagonal Gaussian.
///
/// Build it once for a query and a cluster, then ask for any number of radii.
///
/// ```
/// use dbin_core::ball::Ball;
///
/// // Around the mean of a standard normal in the plane, P = 1 − exp(−r²/2).
/// let ball = Ball::new(&[1.0, 1.0], &[0.0, 0.0]);
/// assert!((ball.log_probability(2.0).exp() - (1.0 - (-2.0_f64).exp())).abs() < 1e-12);
///
/// // The logarithm stays accurate where the probability itself underflows.
/// let far = Ball::new(&[1.0; 1536], &[3.0; 1536]);
/// assert!((far.log_probability(10.0) + 7926.347).abs() < 0.01);
/// ```
#[derive(Clone, Debug)]
pub struct Ball {
    sum: ChiSquares,
    /// The number of coordinates of non-zero variance.
    dimensions: usize,
}

impl Ball {
    /// Takes each coordinate's variance and its offset, query − mean.
    ///
    /// The slices must have equal lengths and finite values, and no variance may be negative. A zero variance is a
    /// point mass in that coordinate.
    pub fn new(variances: &[f64], offsets: &[f64]) -> Ball {
        debug_assert_eq!(variances.len(), offsets.len());
        let mut total = SquareSum::default();
        let mut spread = Vec::with_capacity(variances.len());
        for (&variance, &offset) in variances.iter().zip(offsets) {
            if variance >= f64::MIN_POSITIVE && offset * offset / variance <= MAX_NONCENTRALITY {
                spread.push((variance, offset));
            } else {
                total = total.plus_square(offset);
            }
        }
        // Positive floats order as their bits do.
        spread.sort_unstable_by_key(|&(variance, _)| variance.to_bits());

        let mut groups = Vec::with_capacity(spread.len());
        let mut squared_offsets = Vec::with_capacity(spread.len() + 1);
        squared_offsets.push(total);
        for run in spread.chunk_by(|a, b| a.0 == b.0) {
            let variance = run[0].0;
            let mut own = SquareSum::default();
            for &(_, offset) in run {
                own = own.plus_square(offset);
            }
            total = total.plus(own);
            groups.push(Group { variance, shape: 0.5 * run.len() as f64, shift: 0.5 * own.value() / variance });
            squared_offsets.push(total);
        }
        Ball { sum: ChiSquares { groups, squared_offsets }, dimensions: spread.len() }
    }

    /// Returns ln P(‖x − q‖ ≤ `radius`), which is never NaN and never above 0.
    ///
    /// A negative or NaN radius is an empty ball. The stated accuracy holds for variances, offsets and radii of
    /// magnitudes from 1e-100 to 1e100.
    pub fn log_probability(&self, radius: f64) -> f64 {
        if radius.is_nan() || radius < 0.0 {
            return f64::NEG_INFINITY;
        }
        let squared_radius = SquareSum::default().plus_square(radius);
        if squared_radius.high == f64::INFINITY {
            return 0.0;
        }
        let room = squared_radius.minus(self.sum.squared_offsets[0]);
        if self.sum.groups.is_empty() && room >= 0.0 {
            return 0.0;
        }
        if room.is_nan() || room <= 0.0 {
            return f64::NEG_INFINITY;
        }
        let value = self.evaluate(squared_radius, room);
        if value.is_nan() {
            // Only magnitudes whose ratios overflow get here, and then the offset alone decides.
            let inside = squared_radius.minus(self.sum.squared_offsets[self.sum.groups.len()]) > 0.0;
            return if inside { 0.0 } else { f64::NEG_INFINITY };
        }
        value.min(0.0)
    }

    /// Picks the method. `room` is t, which is positive.
    fn evaluate(&self, squared_radius: SquareSum, room: f64) -> f64 {
        let tight = self.dimensions <= TIGHT_DIMENSIONS;
        if tight && let Some(value) = series::log_probability(&self.sum.groups, room).filter(|&v| v < SERIES_CEILING) {
            return value;
        }
        let Some(saddle) = Saddle::find(&self.sum, squared_radius) else {
            return 0.0;
        };
        if tight {
            return saddle.log_probability(contour::remainder(&saddle, TIGHT_TOLERANCE));
        }
        // Fading from one method to the other keeps the result continuous in the radius.
        let fade = ((saddle.error_estimate() - SADDLE_TRUSTED) / (SADDLE_REJECTED - SADDLE_TRUSTED)).min(1.0);
        let mut remainder = saddle.leading_remainder;
        if fade > 0.0 {
            remainder += fade * (contour::remainder(&saddle, LOOSE_TOLERANCE) - remainder);
        }
        saddle.log_probability(remainder)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    /// A ball whose variances span up to `decades`, and a radius from deep inside to well outside its bulk.
    fn random_case(rng: &mut Xoshiro256PlusPlus, dimensions: usize, decades: f64) -> (Ball, f64) {
        let span = rng.random_range(0.0..decades);
        let reach = 10_f64.powf(rng.random_range(-2.0..0.7));
        let variances: Vec<f64> = (0..dimensions).map(|_| 10_f64.powf(span * rng.random::<f64>())).collect();
        let offsets: Vec<f64> = variances.iter().map(|v| v.sqrt() * reach * rng.random_range(-1.0..1.0)).collect();
        let mean: f64 = variances.iter().zip(&offsets).map(|(v, o)| v + o * o).sum();
        (Ball::new(&variances, &offsets), mean.sqrt() * rng.random_range(-2.0..0.7_f64).exp())
    }

    #[test]
    fn series_and_contour_agree() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut compared = 0;
        for case in 0..3000 {
            let (ball, radius) = random_case(&mut rng, 1 + case % [4, 20, 100][case % 3], 3.0);
            let Some(series) = series::log_probability(&ball.sum.groups, radius * radius) else { continue };
            let saddle = Saddle::find(&ball.sum, SquareSum::default().plus_square(radius)).unwrap();
            let contour = saddle.log_probability(contour::remainder(&saddle, TIGHT_TOLERANCE));
            assert!((series - contour).abs() < 1e-8, "case {case}: series {series}, contour {contour}");
            compared += 1;
        }
        assert!(compared > 1500, "only {compared} series were short enough");
    }

    #[test]
    fn high_dimensions_agree_with_the_tight_contour() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
        let mut trusted = 0;
        for case in 0..600 {
            let (ball, radius) = random_case(&mut rng, 101 + case, [2.0, 30.0][case % 2]);
            let Some(saddle) = Saddle::find(&ball.sum, SquareSum::default().plus_square(radius)) else { continue };
            let contour = saddle.log_probability(contour::remainder(&saddle, TIGHT_TOLERANCE));
            let chosen = ball.log_probability(radius);
            assert!((chosen - contour).abs() < 0.005, "case {case}: {chosen}, contour {contour}");
            trusted += usize::from(saddle.error_estimate() <= SADDLE_TRUSTED);
        }
        assert!((200..500).contains(&trusted), "the saddlepoint stood alone {trusted} times");
    }

    /// The cumulants at the saddlepoint look normal here, yet the wide coordinates bend the integrand near the pole.
    #[test]
    fn a_few_wide_coordinates_do_not_fool_the_error_estimate() {
        for (wide, variance) in [(1, 30.0), (1, 1e4), (2, 300.0), (3, 1e3), (10, 100.0)] {
            let mut variances = [1.0; 400];
            variances[..wide].fill(variance);
            let ball = Ball::new(&variances, &[0.0; 400]);
            for radius in (100..300).map(|tenths| 0.1 * f64::from(tenths)) {
                let saddle = Saddle::find(&ball.sum, SquareSum::default().plus_square(radius)).unwrap();
                let contour = saddle.log_probability(contour::remainder(&saddle, TIGHT_TOLERANCE));
                let chosen = ball.log_probability(radius);
                assert!((chosen - contour).abs() < 0.005, "{wide} of {variance}, radius {radius}: {chosen}, {contour}");
            }
        }
    }
}
