//! The distances, computed in `f64` from the stored values. dbin's own functions and operators return these.

use multiversion::multiversion;
use ndarray::{Array1, Array2, ArrayView1, Axis};
use ndarray_linalg::{Eigh, UPLO};

use crate::categories::Mixed;
use crate::error::{Error, Result};
use crate::limits::{MAX_MAGNITUDE, MAX_MATRIX_DIMENSIONS};
use crate::simd::{sum1, sum2, sum3, unit_power};

#[derive(Clone, Debug, PartialEq)]
pub enum Metric {
    L2,
    /// √(Σ wᵢ (xᵢ − qᵢ)²).
    Weighted(Vec<f64>),
    /// The same, where a category adds 0 to the sum if the two are equal, and otherwise twice its weight.
    Mixed(Mixed),
    /// √((x − q)ᵀ S (x − q)).
    Matrix(Box<QuadraticForm>),
    /// 1 − cos(x, q).
    Cosine,
    /// −⟨x, q⟩.
    InnerProduct,
}

impl Metric {
    /// Checks the options `metric`, `weights` and `matrix` against each other.
    pub fn new(name: &str, weights: Option<Vec<f64>>, matrix: Option<Array2<f64>>) -> Result<Self> {
        let plain = match name.trim().to_lowercase().as_str() {
            "l2" => Self::L2,
            "cosine" => Self::Cosine,
            "ip" => Self::InnerProduct,
            _ => return Err(Error::invalid(format!("unknown metric \"{name}\""), "Use 'l2', 'cosine' or 'ip'.")),
        };
        match (weights, matrix) {
            (None, None) => Ok(plain),
            _ if plain != Self::L2 => Err(Error::invalid(
                format!("metric \"{name}\" takes neither weights nor a matrix"),
                "Leave them out, or use metric 'l2'.",
            )),
            (Some(weights), None) => Self::weighted(weights),
            (None, Some(matrix)) => Ok(Self::Matrix(Box::new(QuadraticForm::new(matrix)?))),
            (Some(_), Some(_)) => {
                Err(Error::invalid("both weights and matrix are given", "Put the weights on the matrix's diagonal."))
            }
        }
    }

    fn weighted(weights: Vec<f64>) -> Result<Self> {
        let hint = "Give each dimension a weight between 0 and 1e100, and at least one above 0.";
        if let Some(position) = weights.iter().position(|weight| !(0.0..=MAX_MAGNITUDE).contains(weight)) {
            return Err(Error::invalid(format!("element {} of weights is {}", position + 1, weights[position]), hint));
        }
        if weights.iter().all(|weight| *weight == 0.0) {
            return Err(Error::invalid("all weights are 0", hint));
        }
        Ok(Self::Weighted(weights))
    }

    /// The same for columns of which these `are_categories`.
    pub fn with_categories(self, are_categories: &[bool]) -> Result<Self> {
        let weights = match &self {
            _ if !are_categories.contains(&true) => return Ok(self),
            Self::L2 => vec![1.0; are_categories.len()],
            Self::Weighted(weights) | Self::Mixed(Mixed { weights, .. }) => weights.clone(),
            Self::Matrix(_) | Self::Cosine | Self::InnerProduct => {
                let what = if self.name() == "l2" { "a matrix".into() } else { format!("metric \"{}\"", self.name()) };
                return Err(Error::invalid(
                    format!("{what} cannot be used with categories"),
                    "Use metric 'l2', with weights if you like, or leave out the text and enum columns.",
                ));
            }
        };
        self.check_dimensions(are_categories.len())?;
        Ok(Self::Mixed(Mixed { weights, known: are_categories.iter().map(|own| own.then(Vec::new)).collect() }))
    }

    pub fn mixed(&self) -> Option<&Mixed> {
        if let Self::Mixed(mixed) = self { Some(mixed) } else { None }
    }

    pub fn is_category(&self, column: usize) -> bool {
        self.mixed().is_some_and(|mixed| mixed.known[column].is_some())
    }

    /// Whether the [point](crate::transform) of this row is as far from every other as the row is. Otherwise it may be nearer.
    pub fn knows(&self, row: &[f64]) -> bool {
        self.mixed().is_none_or(|mixed| mixed.knows(row))
    }

    /// `None` if it has none, or they are all 1 for want of any.
    pub fn weights(&self) -> Option<&[f64]> {
        match self {
            Self::Weighted(weights) => Some(weights),
            Self::Mixed(Mixed { weights, .. }) => weights.iter().any(|weight| *weight != 1.0).then_some(weights),
            Self::L2 | Self::Matrix(_) | Self::Cosine | Self::InnerProduct => None,
        }
    }

    pub(crate) fn weight(&self, column: usize) -> f64 {
        if let Self::Weighted(weights) | Self::Mixed(Mixed { weights, .. }) = self { weights[column] } else { 1.0 }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::L2 | Self::Weighted(_) | Self::Mixed(_) | Self::Matrix(_) => "l2",
            Self::Cosine => "cosine",
            Self::InnerProduct => "ip",
        }
    }

    /// Whether it has weights, categories or a matrix, which no operator computes.
    pub fn is_weighted(&self) -> bool {
        self.dimensions().is_some()
    }

    /// The number of dimensions that the weights or the matrix were given for.
    pub fn dimensions(&self) -> Option<usize> {
        match self {
            Self::Weighted(weights) | Self::Mixed(Mixed { weights, .. }) => Some(weights.len()),
            Self::Matrix(form) => Some(form.matrix.nrows()),
            Self::L2 | Self::Cosine | Self::InnerProduct => None,
        }
    }

    pub fn check_dimensions(&self, dimensions: usize) -> Result<()> {
        let option = if matches!(self, Self::Matrix(_)) { "matrix is" } else { "weights are" };
        match self.dimensions() {
            Some(own) if own != dimensions => Err(Error::invalid(
                format!("{option} for {own} dimensions, but the vectors have {dimensions}"),
                "Give one weight, or one row and column of the matrix, for each dimension.",
            )),
            _ => Ok(()),
        }
    }

    /// Whether `row` has a distance to anything. A zero vector has no direction.
    pub fn admits(&self, row: &[f64]) -> bool {
        match self {
            Self::Cosine => row.iter().any(|value| *value != 0.0),
            Self::L2 | Self::Weighted(_) | Self::Mixed(_) | Self::Matrix(_) | Self::InnerProduct => true,
        }
    }

    /// No distance is smaller than this.
    pub fn least_distance(&self) -> f64 {
        match self {
            Self::InnerProduct => f64::NEG_INFINITY,
            Self::L2 | Self::Weighted(_) | Self::Mixed(_) | Self::Matrix(_) | Self::Cosine => 0.0,
        }
    }

    /// ```
    /// # use dbin_core::metric::Metric;
    /// assert_eq!(Metric::Weighted(vec![1.0, 4.0]).distance(&[3.0, 2.0], &[0.0, 0.0]), 5.0);
    /// ```
    pub fn distance(&self, a: &[f64], b: &[f64]) -> f64 {
        distance(self, a, b)
    }

    /// How unlike two rows are, for finding [twins](crate::calibration::twins): a squared distance, in any unit. Under
    /// the inner product, by which a row need not be near itself, it is 1 − cosine.
    pub fn separation(&self, a: &[f64], b: &[f64]) -> f64 {
        match self {
            Self::Cosine => self.distance(a, b),
            Self::InnerProduct if Self::Cosine.admits(a) && Self::Cosine.admits(b) => Self::Cosine.distance(a, b),
            Self::InnerProduct => 1.0,
            Self::L2 | Self::Weighted(_) | Self::Mixed(_) | Self::Matrix(_) => self.distance(a, b).powi(2),
        }
    }
}

#[multiversion(targets = "simd")]
fn distance(metric: &Metric, a: &[f64], b: &[f64]) -> f64 {
    match metric {
        Metric::L2 => sum2(a, b, |a, b| (a - b) * (a - b)).sqrt(),
        Metric::Weighted(weights) => sum3(a, b, weights, |a, b, weight| weight * (a - b) * (a - b)).sqrt(),
        Metric::Mixed(mixed) => mixed.squared_distance(a, b).sqrt(),
        Metric::Matrix(form) => {
            let mixed = form.mix.dot(&(&ArrayView1::from(a) - &ArrayView1::from(b)));
            mixed.iter().zip(&form.units).map(|(value, unit)| (value * unit).powi(2)).sum::<f64>().sqrt()
        }
        Metric::Cosine => {
            // Scaling by powers of two is exact, and keeps the squares of tiny and huge vectors in range.
            let (s, t) = (unit_power(a), unit_power(b));
            let lengths = sum1(a, |a| (a * s) * (a * s)) * sum1(b, |b| (b * t) * (b * t));
            1.0 - (sum2(a, b, |a, b| (a * s) * (b * t)) / lengths.sqrt()).clamp(-1.0, 1.0)
        }
        Metric::InnerProduct => -sum2(a, b, |a, b| a * b),
    }
}

/// A positive semi-definite S, factored as (x − q)ᵀ S (x − q) = ‖U M (x − q)‖².
///
/// U = √diag(S), and M = U⁻¹ (U⁻¹ S U⁻¹)^½ U. Taking the units out before factoring keeps a matrix over columns
/// of very different sizes accurate, and makes M the identity when S is diagonal.
#[derive(Clone, Debug, PartialEq)]
pub struct QuadraticForm {
    pub(crate) matrix: Array2<f64>,
    pub(crate) units: Vec<f64>,
    pub(crate) mix: Array2<f64>,
    /// A pseudo-inverse of `mix`.
    pub(crate) unmix: Array2<f64>,
}

impl QuadraticForm {
    /// Allows for a matrix that was computed or stored in single precision.
    const SLACK: f64 = 1e-6;

    fn new(matrix: Array2<f64>) -> Result<Self> {
        let side = Self::check_entries(&matrix)?;
        let units: Vec<f64> = matrix.diag().iter().map(|&entry| if entry > 0.0 { entry.sqrt() } else { 1.0 }).collect();
        let unitless = Array2::from_shape_fn((side, side), |(i, j)| {
            (matrix[[i, j]] + matrix[[j, i]]) / (2.0 * units[i] * units[j])
        });
        let hint = "A distance needs a matrix with no negative eigenvalue, such as an inverse covariance.";
        let (values, vectors) = unitless
            .eigh(UPLO::Lower)
            .map_err(|fault| Error::invalid(format!("matrix cannot be factored: {fault}"), hint))?;
        let (least, most) = (values[0], values[side - 1]);
        if least < -Self::SLACK * most || least.is_nan() {
            return Err(Error::invalid(
                format!(
                    "matrix is not positive semi-definite: scaled to a unit diagonal, it has the eigenvalue {least:.6}"
                ),
                hint,
            ));
        }
        if most <= 0.0 {
            return Err(Error::invalid("all entries of matrix are 0", hint));
        }
        let noise = most * f64::EPSILON * side as f64;
        let power = |exponent: f64| {
            let powers: Array1<f64> = values.mapv(|value| if value > noise { value.powf(exponent) } else { 0.0 });
            let root = (&vectors * &powers.insert_axis(Axis(0))).dot(&vectors.t());
            Array2::from_shape_fn((side, side), |(i, j)| root[[i, j]] * units[j] / units[i])
        };
        Ok(Self { mix: power(0.5), unmix: power(-0.5), matrix, units })
    }

    fn check_entries(matrix: &Array2<f64>) -> Result<usize> {
        let (side, columns) = matrix.dim();
        if side != columns || side == 0 {
            return Err(Error::invalid(
                format!("matrix is {side} by {columns}, not square"),
                "Give one row and one column for each dimension.",
            ));
        }
        if side > MAX_MATRIX_DIMENSIONS {
            return Err(Error::limit(
                format!("matrix has {side} dimensions, more than the limit of {MAX_MATRIX_DIMENSIONS}"),
                "Multiply the vectors by a square root of the matrix, and index the result.",
            ));
        }
        for ((i, j), &entry) in matrix.indexed_iter() {
            let (mirror, position) = (matrix[[j, i]], || format!("[{}][{}]", i + 1, j + 1));
            if entry.is_nan() || entry.abs() > MAX_MAGNITUDE {
                return Err(Error::invalid(format!("matrix{} is {entry}", position()), "Use values within ±1e100."));
            }
            if (entry - mirror).abs() > Self::SLACK * (matrix[[i, i]] * matrix[[j, j]]).abs().sqrt() {
                return Err(Error::invalid(
                    format!(
                        "matrix is not symmetric: {} is {entry}, but [{}][{}] is {mirror}",
                        position(),
                        j + 1,
                        i + 1
                    ),
                    "Average the matrix with its transpose, which gives the same distances.",
                ));
            }
            if matrix[[i, i]] <= 0.0 && entry != 0.0 {
                return Err(Error::invalid(
                    format!(
                        "matrix is not positive semi-definite: {} is {entry}, in a row whose diagonal is {}",
                        position(),
                        matrix[[i, i]]
                    ),
                    "Each diagonal entry must be positive, or 0 with its whole row.",
                ));
            }
        }
        Ok(side)
    }
}
