//! A model as [bytes](super::bytes), in two sections. The second has the variances, which most searches do not need.

use std::io::Read;

use ndarray::Array2;

use super::bytes::{Reader, Writer, require};
use super::features::MAX_WIDTH_FOR_VARIANCES;
use crate::categories::Mixed;
use crate::error::Result;
use crate::host::Host;
use crate::limits::{MAX_CLUSTERS, MAX_DIMENSIONS};
use crate::metric::{Metric, QuadraticForm};
use crate::mixture::{Axes, Covariance, Mixture};
use crate::model::Model;
use crate::rows::{flat, rows_from};
use crate::transform::{Transform, extra_coordinates};
use crate::values::Values;

/// The byte that stands for each metric.
const L2: u8 = 0;
const COSINE: u8 = 1;
const INNER_PRODUCT: u8 = 2;
const WEIGHTED: u8 = 3;
const MATRIX: u8 = 4;
const MIXED: u8 = 5;

/// A covariance is stored as its index here.
const COVARIANCES: [Covariance; 3] = [Covariance::Shared, Covariance::Diagonal, Covariance::Full];

/// How much of a stored model to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// Enough to assign rows and to search by the calibrated rule. That is about half, as a rule.
    ForSearch,
    Whole,
}

impl Model {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::default();
        self.write_head(&mut out);
        write_mixture(&self.mixture, &mut out);
        out.finish()
    }

    pub fn from_bytes(mut bytes: impl Read, extent: Extent, host: &dyn Host) -> Result<Self> {
        let mut input = Reader::new(&mut bytes, host);
        let (seed, transform) = Self::read_head(&mut input)?;
        Ok(Self { mixture: read_mixture(&mut input, transform.width(), extent)?, transform, seed })
    }

    /// All but the mixture.
    pub(crate) fn write_head(&self, out: &mut Writer) {
        out.value(self.seed);
        write_metric(self.transform.metric(), out);
        out.array(self.transform.centre());
        out.value([self.transform.scale(), self.transform.max_norm()]);
    }

    pub(crate) fn read_head(input: &mut Reader) -> Result<(u64, Transform)> {
        let (seed, metric) = (input.value()?, read_metric(input)?);
        let (centre, [scale, max_norm]) = (input.array::<f64>()?, input.value()?);
        let dimensions = centre.len().saturating_sub(extra_coordinates(&metric));
        let fits = (1..=MAX_DIMENSIONS).contains(&dimensions) && metric.check_dimensions(dimensions).is_ok();
        require(fits, "an impossible number of dimensions")?;
        Ok((seed, Transform::new(metric, centre, scale, max_norm)))
    }
}

fn write_metric(metric: &Metric, out: &mut Writer) {
    match metric {
        Metric::L2 => out.value(L2),
        Metric::Cosine => out.value(COSINE),
        Metric::InnerProduct => out.value(INNER_PRODUCT),
        Metric::Weighted(weights) => {
            out.value(WEIGHTED);
            out.array(weights);
        }
        Metric::Mixed(Mixed { weights, known }) => {
            out.value(MIXED);
            out.array(weights);
            for codes in known {
                out.value(u8::from(codes.is_some()));
                codes.iter().for_each(|codes| out.array(codes));
            }
        }
        Metric::Matrix(form) => {
            out.value(MATRIX);
            out.array(&form.units);
            for square in [&form.matrix, &form.mix, &form.unmix] {
                out.array(&square.iter().copied().collect::<Vec<_>>());
            }
        }
    }
}

fn read_metric(input: &mut Reader) -> Result<Metric> {
    Ok(match input.value::<u8>()? {
        L2 => Metric::L2,
        COSINE => Metric::Cosine,
        INNER_PRODUCT => Metric::InnerProduct,
        WEIGHTED => Metric::Weighted(input.array()?),
        MIXED => {
            let weights: Vec<f64> = input.array()?;
            let known = weights.iter().map(|_| (input.value::<u8>()? != 0).then(|| input.array()).transpose());
            Metric::Mixed(Mixed { known: known.collect::<Result<_>>()?, weights })
        }
        other => {
            require(other == MATRIX, "an unknown metric")?;
            let units: Vec<f64> = input.array()?;
            let side = units.len();
            let mut square = || {
                let values = input.array_of(side * side)?;
                Ok(Array2::from_shape_vec((side, side), values).expect("the length was checked"))
            };
            Metric::Matrix(Box::new(QuadraticForm { matrix: square()?, mix: square()?, unmix: square()?, units }))
        }
    })
}

fn write_mixture(mixture: &Mixture, out: &mut Writer) {
    assert!(mixture.has_variances(), "only a whole mixture is stored");
    out.value(COVARIANCES.iter().position(|kind| *kind == mixture.covariance).expect("each is listed") as u8);
    out.array(&mixture.weights);
    out.array(flat(mixture.centroids.view()));
    out.array(&mixture.variance_sums);
    out.end_section();
    out.array(flat(mixture.variances.view()));
    for axes in &mixture.axes {
        out.array(flat(axes.directions.view()));
        out.array(&axes.variances.to_vec());
    }
}

/// The mixture is the last thing in `input`.
fn read_mixture(input: &mut Reader, width: usize, extent: Extent) -> Result<Mixture> {
    let kind = usize::from(input.value::<u8>()?);
    require(kind < COVARIANCES.len(), "an unknown covariance")?;
    let (covariance, weights) = (COVARIANCES[kind], Values::from(input.array::<f64>()?));
    require((1..=MAX_CLUSTERS).contains(&weights.len()), "an impossible number of clusters")?;
    let matrix = |input: &mut Reader, rows: usize| Result::Ok(rows_from(input.array_of(rows * width)?, width));
    let (centroids, variance_sums) = (matrix(input, weights.len())?.into(), input.array_of(weights.len())?.into());
    input.end_section()?;
    if extent == Extent::ForSearch && covariance == Covariance::Shared && width > MAX_WIDTH_FOR_VARIANCES {
        let (variances, axes) = (Array2::zeros((0, width)).into(), Vec::new());
        return Ok(Mixture { covariance, weights, centroids, variance_sums, variances, axes });
    }
    let variances = matrix(input, weights.len())?.into();
    let full = if covariance == Covariance::Full { weights.len() } else { 0 };
    let axes = (0..full)
        .map(|_| Ok(Axes { directions: matrix(input, width)?, variances: input.array_of(width)?.into() }))
        .collect::<Result<_>>()?;
    input.finish().map(|()| Mixture { covariance, weights, centroids, variance_sums, variances, axes })
}
