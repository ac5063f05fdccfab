//! Maps rows to *points*, among which every metric is the Euclidean distance.
//!
//! A row is first *lifted*: left alone, mixed by the matrix, cut to unit length for cosine, or, for the inner
//! product, given one more coordinate that brings its length up to that of the longest row (Bachrach et al.,
//! RecSys 2014). It is then centred and stretched in `f64`, so that typical points have a length near 1 and lose
//! nothing to a large offset or a large unit when narrowed to `f32`.

use multiversion::multiversion;
use ndarray::ArrayView1;

use crate::error::Result;
use crate::lanes::sum1;
use crate::limits::MAX_DIMENSIONS;
use crate::metric::{Metric, unit_power};
use crate::wire::{Reader, Writer, require};

/// Points longer than this would overflow `f32` in products of squares. Their rows are *strays*: they belong to no
/// cluster, and every search looks at them.
const MAX_LENGTH: f64 = 1e8;

#[derive(Clone, Debug, PartialEq)]
pub struct Space {
    metric: Metric,
    centre: Vec<f64>,
    /// The scale times the root of each coordinate's weight.
    stretch: Vec<f64>,
    scale: f64,
    /// The length of the longest row, for the inner product.
    max_norm: f64,
}

impl Space {
    /// `centre` is in lifted coordinates.
    pub fn new(metric: Metric, centre: Vec<f64>, scale: f64, max_norm: f64) -> Self {
        let stretch = match &metric {
            Metric::Weighted(weights) => weights.iter().map(|weight| weight.sqrt() * scale).collect(),
            Metric::Matrix(form) => form.units.iter().map(|unit| unit * scale).collect(),
            _ => vec![scale; centre.len()],
        };
        let max_norm = if metric == Metric::InnerProduct { max_norm } else { 0.0 };
        Self { metric, centre, stretch, scale, max_norm }
    }

    /// A space whose points are the lifted rows themselves, apart from the weights.
    pub fn uncentred(metric: Metric, dimensions: usize, max_norm: f64) -> Self {
        let width = dimensions + usize::from(metric == Metric::InnerProduct);
        Self::new(metric, vec![0.0; width], 1.0, max_norm)
    }

    /// The same space, centred and scaled on some lifted rows. Medians keep outliers from setting either.
    /// `spread` is a length that the scale should cover even if the rows are all equal.
    pub fn centred_on(self, lifted: &[Vec<f64>], spread: f64) -> Self {
        if lifted.is_empty() {
            return self;
        }
        let centre = (0..self.width()).map(|i| quantile(lifted.iter().map(|row| row[i]).collect(), 0.5)).collect();
        let unscaled = Self::new(self.metric, centre, 1.0, self.max_norm);
        let length_of = |row: &Vec<f64>| {
            let mut point = row.clone();
            unscaled.settle(&mut point);
            length(&point)
        };
        let typical = quantile(lifted.iter().map(length_of).collect(), 0.9).max(spread);
        let scale = if typical > 0.0 { unit_power(&[typical.clamp(1e-140, 1e160)]) } else { 1.0 };
        Self::new(unscaled.metric, unscaled.centre, scale, unscaled.max_norm)
    }

    pub fn metric(&self) -> &Metric {
        &self.metric
    }

    /// The length of a row.
    pub fn dimensions(&self) -> usize {
        self.width() - usize::from(self.metric == Metric::InnerProduct)
    }

    /// The length of a point.
    pub fn width(&self) -> usize {
        self.centre.len()
    }

    pub(crate) fn centre(&self) -> &[f64] {
        &self.centre
    }

    pub(crate) fn stretch(&self) -> &[f64] {
        &self.stretch
    }

    pub(crate) fn scale(&self) -> f64 {
        self.scale
    }

    pub(crate) fn max_norm(&self) -> f64 {
        self.max_norm
    }

    /// Lifts a row that the metric admits. False if it is longer than the longest row of the fit.
    pub(crate) fn lift(&self, row: &[f64], lifted: &mut Vec<f64>) -> bool {
        lifted.clear();
        match &self.metric {
            Metric::L2 | Metric::Weighted(_) => lifted.extend_from_slice(row),
            Metric::Matrix(form) => lifted.extend(form.mix.dot(&ArrayView1::from(row))),
            Metric::Cosine => resize_to(row, 1.0, lifted),
            Metric::InnerProduct => {
                let norm = length(row);
                lifted.extend_from_slice(row);
                lifted.push(((self.max_norm - norm) * (self.max_norm + norm)).max(0.0).sqrt());
                return norm <= self.max_norm;
            }
        }
        true
    }

    /// Centres and stretches a lifted row in place. False if the point is too long.
    pub(crate) fn settle(&self, point: &mut [f64]) -> bool {
        settle(point, &self.centre, &self.stretch) <= MAX_LENGTH * MAX_LENGTH
    }

    /// The lifted row at `point`. A coordinate of weight 0 comes back as the centre's.
    pub(crate) fn unsettle(&self, point: &[f32]) -> Vec<f64> {
        let back = |((&value, centre), &stretch): ((&f32, &f64), &f64)| {
            if stretch > 0.0 { centre + f64::from(value) / stretch } else { *centre }
        };
        point.iter().zip(&self.centre).zip(&self.stretch).map(back).collect()
    }

    /// Writes the point of a row that the metric admits. False for a stray.
    pub fn place_row(&self, row: &[f64], point: &mut Vec<f64>) -> bool {
        self.lift(row, point) && self.settle(point)
    }

    /// A point for any row that the metric admits, drawn in if the row is a stray. It is only fit to pick a cluster.
    pub fn place_roughly(&self, row: &[f64]) -> Vec<f32> {
        let mut point = Vec::new();
        self.lift(row, &mut point);
        self.settle(&mut point);
        point.iter().map(|value| value.clamp(-MAX_LENGTH, MAX_LENGTH) as f32).collect()
    }

    /// Writes the point of a query. False if it has none, and so must be compared with every row.
    pub fn place_query(&self, query: &[f64], point: &mut Vec<f64>) -> bool {
        if self.metric != Metric::InnerProduct {
            return self.place_row(query, point);
        }
        point.clear();
        resize_to(query, self.max_norm, point);
        point.push(0.0);
        self.settle(point)
    }

    /// How distances to `query` translate into squared distances between points. `rounding` is the relative
    /// precision of the arithmetic that gives those distances.
    pub fn gauge(&self, query: &[f64], rounding: f64) -> Gauge {
        let scale = self.scale;
        match &self.metric {
            Metric::L2 | Metric::Weighted(_) => Gauge::Length { scale, slack: 0.0 },
            Metric::Matrix(form) => {
                let weighed: Vec<f64> = query.iter().zip(&form.units).map(|(value, unit)| value * unit).collect();
                Gauge::Length { scale, slack: rounding * length(&weighed) }
            }
            Metric::Cosine => Gauge::Angle { full: 2.0 * scale * scale, base: rounding, unit: 1.0 },
            Metric::InnerProduct => Gauge::Angle {
                full: 2.0 * (scale * self.max_norm).powi(2),
                base: 1.0 + rounding,
                unit: length(query) * self.max_norm,
            },
        }
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        self.metric.write(out);
        out.array(&self.centre);
        out.value([self.scale, self.max_norm]);
    }

    pub(crate) fn read(input: &mut Reader) -> Result<Self> {
        let (metric, centre, [scale, max_norm]) = (Metric::read(input)?, input.array::<f64>()?, input.value()?);
        let dimensions = centre.len().saturating_sub(usize::from(metric == Metric::InnerProduct));
        let fits = (1..=MAX_DIMENSIONS).contains(&dimensions) && metric.check_dimensions(dimensions).is_ok();
        require(fits, "an impossible number of dimensions")?;
        Ok(Self::new(metric, centre, scale, max_norm))
    }
}

/// Turns a distance to one query into the squared radius of the query ball, never too small.
#[derive(Clone, Copy, Debug)]
pub enum Gauge {
    Length { scale: f64, slack: f64 },
    Angle { full: f64, base: f64, unit: f64 },
}

impl Gauge {
    /// How far the rounding that this gauge was made for may have moved a distance.
    pub fn uncertainty(self, distance: f64, rounding: f64) -> f64 {
        match self {
            Self::Length { slack, .. } => rounding * distance + slack,
            Self::Angle { unit, .. } => rounding * unit,
        }
    }

    /// For a query without a point: every ball covers everything.
    pub const NONE: Self = Self::Length { scale: f64::NAN, slack: 0.0 };

    pub fn squared_radius(self, distance: f64) -> f32 {
        let squared = match self {
            Self::Length { scale, slack } => ((distance + slack) * scale).powi(2),
            Self::Angle { full, base, unit } => full * (base + distance / unit),
        };
        if squared.is_nan() { f32::INFINITY } else { (squared * (1.0 + 2e-5) + 1e-30).max(0.0) as f32 }
    }
}

#[multiversion(targets = "simd")]
fn settle(point: &mut [f64], centre: &[f64], stretch: &[f64]) -> f64 {
    for ((value, centre), stretch) in point.iter_mut().zip(centre).zip(stretch) {
        *value = (*value - centre) * stretch;
    }
    sum1(point, |value| value * value)
}

#[multiversion(targets = "simd")]
pub(crate) fn length(values: &[f64]) -> f64 {
    let power = unit_power(values);
    sum1(values, |value| (value * power) * (value * power)).sqrt() / power
}

/// Appends the vector of length `wanted` that points the way `values` does.
fn resize_to(values: &[f64], wanted: f64, out: &mut Vec<f64>) {
    let length = length(values);
    out.extend(values.iter().map(|value| value / length * wanted));
}

pub(crate) fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    if values.is_empty() {
        return 0.0;
    }
    let place = ((values.len() as f64 * share) as usize).min(values.len() - 1);
    *values.select_nth_unstable_by(place, f64::total_cmp).1
}

pub fn narrow(point: &[f64]) -> impl Iterator<Item = f32> {
    point.iter().map(|value| *value as f32)
}
