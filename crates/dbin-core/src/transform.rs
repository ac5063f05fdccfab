//! Maps vectors to *points*, among which every metric is the Euclidean distance.
//!
//! A vector is first made Euclidean: left alone, given [coordinates for its categories](crate::categories), mixed by the matrix,
//! cut to unit length for cosine, or, for the inner
//! product, given one more coordinate that brings its norm up to that of the longest row (Bachrach et al.,
//! RecSys 2014). It is then centred and scaled in `f64`, so that typical points have a norm near 1 and lose
//! nothing to a large offset or a large unit when they are rounded to `f32`.

use multiversion::multiversion;
use ndarray::ArrayView1;

use crate::categories::Mixed;
use crate::metric::Metric;
use crate::simd::{norm, sum1, unit_power};
use crate::statistics::{median, quantile};

/// Longer points would overflow `f32` in products of squares, so such a vector has no point.
const MAX_POINT_NORM: f64 = 1e8;

#[derive(Clone, Debug, PartialEq)]
pub struct Transform {
    metric: Metric,
    centre: Vec<f64>,
    /// The scale times the root of each coordinate's weight.
    factors: Vec<f64>,
    scale: f64,
    /// The norm of the longest row, for the inner product.
    max_norm: f64,
}

/// The coordinates that a point has beyond its vector's.
pub(crate) fn extra_coordinates(metric: &Metric) -> usize {
    match metric {
        Metric::InnerProduct => 1,
        Metric::Mixed(mixed) => mixed.known_values(),
        Metric::L2 | Metric::Weighted(_) | Metric::Matrix(_) | Metric::Cosine => 0,
    }
}

impl Transform {
    /// `centre` is among the vectors once they have been made Euclidean.
    pub fn new(metric: Metric, centre: Vec<f64>, scale: f64, max_norm: f64) -> Self {
        let factors = match &metric {
            Metric::Weighted(weights) => weights.iter().map(|weight| weight.sqrt() * scale).collect(),
            Metric::Mixed(mixed) => mixed.coordinate_weights().map(|weight| weight.sqrt() * scale).collect(),
            Metric::Matrix(form) => form.units.iter().map(|unit| unit * scale).collect(),
            Metric::L2 | Metric::Cosine | Metric::InnerProduct => vec![scale; centre.len()],
        };
        let max_norm = if metric == Metric::InnerProduct { max_norm } else { 0.0 };
        Self { metric, centre, factors, scale, max_norm }
    }

    /// A transform that neither centres nor scales, apart from the weights.
    pub fn uncentred(metric: Metric, dimensions: usize, max_norm: f64) -> Self {
        let width = dimensions + extra_coordinates(&metric);
        Self::new(metric, vec![0.0; width], 1.0, max_norm)
    }

    /// The same, centred and scaled on some rows that have been made Euclidean. Quantiles keep outliers from setting
    /// either. `least_norm` is one that the scale should cover even if the rows are all equal.
    pub fn centred_on(self, rows: &[Vec<f64>], least_norm: f64) -> Self {
        /// The share of the points that get a norm of at most about 1.
        const TYPICAL_SHARE: f64 = 0.9;
        /// Keeps the square of the scale within the range of `f64`.
        const NORM_RANGE: [f64; 2] = [1e-140, 1e160];
        if rows.is_empty() {
            return self;
        }
        let centre = (0..self.width()).map(|i| median(rows.iter().map(|row| row[i]).collect())).collect();
        let unscaled = Self::new(self.metric, centre, 1.0, self.max_norm);
        let norm_of = |row: &Vec<f64>| {
            let mut point = row.clone();
            unscaled.centre_and_scale(&mut point);
            norm(&point)
        };
        let typical = quantile(rows.iter().map(norm_of).collect(), TYPICAL_SHARE).max(least_norm);
        let scale = if typical > 0.0 { unit_power(&[typical.clamp(NORM_RANGE[0], NORM_RANGE[1])]) } else { 1.0 };
        Self::new(unscaled.metric, unscaled.centre, scale, unscaled.max_norm)
    }

    pub fn metric(&self) -> &Metric {
        &self.metric
    }

    /// The coordinates of a vector.
    pub fn dimensions(&self) -> usize {
        self.width() - extra_coordinates(&self.metric)
    }

    /// With a coordinate for each value of a category that it knows.
    pub fn expanded_dimensions(&self) -> usize {
        self.dimensions() + self.metric.mixed().map_or(0, Mixed::known_values)
    }

    /// The coordinates of a point.
    pub fn width(&self) -> usize {
        self.centre.len()
    }

    pub(crate) fn centre(&self) -> &[f64] {
        &self.centre
    }

    pub(crate) fn factors(&self) -> &[f64] {
        &self.factors
    }

    pub(crate) fn scale(&self) -> f64 {
        self.scale
    }

    pub(crate) fn max_norm(&self) -> f64 {
        self.max_norm
    }

    /// The first step, for a row that the metric admits. False if it is longer than the longest row of the fit.
    pub(crate) fn make_euclidean(&self, row: &[f64], out: &mut Vec<f64>) -> bool {
        out.clear();
        match &self.metric {
            Metric::L2 | Metric::Weighted(_) => out.extend_from_slice(row),
            Metric::Mixed(mixed) => mixed.expand(row, out),
            Metric::Matrix(form) => out.extend(form.mix.dot(&ArrayView1::from(row))),
            Metric::Cosine => extend_with_norm(out, row, 1.0),
            Metric::InnerProduct => {
                let norm = norm(row);
                out.extend_from_slice(row);
                out.push(((self.max_norm - norm) * (self.max_norm + norm)).max(0.0).sqrt());
                return norm <= self.max_norm;
            }
        }
        true
    }

    /// The second step, in place. False if the point is too long.
    pub(crate) fn centre_and_scale(&self, point: &mut [f64]) -> bool {
        centre_and_scale(point, &self.centre, &self.factors) <= MAX_POINT_NORM * MAX_POINT_NORM
    }

    /// Undoes the second step. A coordinate of weight 0 comes back as the centre's.
    pub(crate) fn uncentre(&self, point: &[f32]) -> Vec<f64> {
        let back = |((&value, centre), &factor): ((&f32, &f64), &f64)| {
            if factor > 0.0 { centre + f64::from(value) / factor } else { *centre }
        };
        point.iter().zip(&self.centre).zip(&self.factors).map(back).collect()
    }

    /// Writes the point of a row that the metric admits. False if it has none, and so is stored uncoded.
    pub fn row_to_point(&self, row: &[f64], point: &mut Vec<f64>) -> bool {
        self.make_euclidean(row, point) && self.centre_and_scale(point)
    }

    /// A point for any row that the metric admits, drawn in if it is too long. It is only fit to pick a cluster.
    pub fn row_to_clamped_point(&self, row: &[f64]) -> Vec<f32> {
        let mut point = Vec::new();
        self.make_euclidean(row, &mut point);
        self.centre_and_scale(&mut point);
        point.iter().map(|value| value.clamp(-MAX_POINT_NORM, MAX_POINT_NORM) as f32).collect()
    }

    /// Writes the point of a query. False if it has none, and so must be compared with every row.
    pub fn query_to_point(&self, query: &[f64], point: &mut Vec<f64>) -> bool {
        match self.metric {
            Metric::L2 | Metric::Weighted(_) | Metric::Mixed(_) | Metric::Matrix(_) | Metric::Cosine => {
                self.row_to_point(query, point)
            }
            Metric::InnerProduct => {
                point.clear();
                extend_with_norm(point, query, self.max_norm);
                point.push(0.0);
                self.centre_and_scale(point)
            }
        }
    }

    /// For distances to `query` that are computed with this relative `precision`.
    pub fn radius_converter(&self, query: &[f64], precision: f64) -> RadiusConverter {
        let scale = self.scale;
        match &self.metric {
            Metric::L2 | Metric::Weighted(_) | Metric::Mixed(_) => RadiusConverter::Length { scale, slack: 0.0 },
            Metric::Matrix(form) => {
                let weighed: Vec<f64> = query.iter().zip(&form.units).map(|(value, unit)| value * unit).collect();
                RadiusConverter::Length { scale, slack: precision * norm(&weighed) }
            }
            Metric::Cosine => RadiusConverter::Angle { right_angle: 2.0 * scale * scale, offset: precision, unit: 1.0 },
            Metric::InnerProduct => RadiusConverter::Angle {
                right_angle: 2.0 * (scale * self.max_norm).powi(2),
                offset: 1.0 + precision,
                unit: norm(query) * self.max_norm,
            },
        }
    }
}

/// Turns the metric's distance from one query into the squared radius of a ball among the points, never too small.
#[derive(Clone, Copy, Debug)]
pub enum RadiusConverter {
    /// The radius is (distance + `slack`) · `scale`.
    Length { scale: f64, slack: f64 },
    /// `offset` + distance / `unit` is 1 − cosine between points on a sphere, and `right_angle` their squared distance
    /// where that is 1.
    Angle { right_angle: f64, offset: f64, unit: f64 },
}

impl RadiusConverter {
    /// How far arithmetic of the `precision` that this was made for may have moved a distance.
    pub fn rounding_error(self, distance: f64, precision: f64) -> f64 {
        match self {
            Self::Length { slack, .. } => precision * distance + slack,
            Self::Angle { unit, .. } => precision * unit,
        }
    }

    /// `None` if no ball holds a row at that distance, as for the NaN that pgvector gives a zero vector.
    pub fn squared_radius(self, distance: f64) -> Option<f32> {
        /// Covers distances that were summed in `f32`, and squares that underflow there.
        const RELATIVE_SLACK: f64 = 2e-5;
        const ABSOLUTE_SLACK: f64 = 1e-30;
        let squared = match self {
            Self::Length { slack, .. } if distance < -slack => 0.0,
            Self::Length { scale, slack } => ((distance + slack) * scale).powi(2),
            Self::Angle { right_angle, offset, unit } => right_angle * (offset + distance / unit),
        };
        let widened = (squared * (1.0 + RELATIVE_SLACK) + ABSOLUTE_SLACK).max(0.0) as f32;
        (!squared.is_nan() && widened.is_finite()).then_some(widened)
    }
}

/// Returns the point's squared norm.
#[multiversion(targets = "simd")]
fn centre_and_scale(point: &mut [f64], centre: &[f64], factors: &[f64]) -> f64 {
    for ((value, centre), factor) in point.iter_mut().zip(centre).zip(factors) {
        *value = (*value - centre) * factor;
    }
    sum1(point, |value| value * value)
}

/// Appends the vector of the `wanted` norm that points the way `values` does.
fn extend_with_norm(out: &mut Vec<f64>, values: &[f64], wanted: f64) {
    let norm = norm(values);
    out.extend(values.iter().map(|value| value / norm * wanted));
}

pub fn to_f32(point: &[f64]) -> impl Iterator<Item = f32> {
    point.iter().map(|value| *value as f32)
}
