//! A mixture of Gaussians over points.

mod bayes;

use ndarray::{Array1, Array2, ArrayView1, ArrayView2};
use ndarray_linalg::{Eigh, UPLO};

pub use self::bayes::BayesRule;
pub(crate) use self::bayes::nearest;
use crate::ball::Ball;
use crate::error::{Error, Result};
use crate::lanes::sum1;
use crate::limits::{MAX_CLUSTERS, MAX_FULL_DIMENSIONS, MAX_MODEL_VALUES};
use crate::wire::{Reader, Writer, require};

/// The covariances that draw the regions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Covariance {
    /// One spherical covariance and equal priors, so that a row goes to the nearest mean.
    Shared,
    Diagonal,
    Full,
}

impl Covariance {
    const ALL: [Self; 3] = [Self::Shared, Self::Diagonal, Self::Full];

    pub fn parse(name: &str) -> Result<Self> {
        Self::ALL.into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name.trim())).ok_or_else(|| {
            Error::invalid(format!("unknown covariance \"{name}\""), "Use 'shared', 'diagonal' or 'full'.")
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Shared => "shared",
            Self::Diagonal => "diagonal",
            Self::Full => "full",
        }
    }

    /// The most clusters that a model of this kind may have.
    pub fn max_clusters(self, dimensions: usize) -> usize {
        let each = if self == Self::Full { dimensions * dimensions } else { dimensions };
        (MAX_MODEL_VALUES / each.max(1)).min(MAX_CLUSTERS)
    }

    pub fn check_size(self, clusters: usize, dimensions: usize) -> Result<()> {
        if self == Self::Full && dimensions > MAX_FULL_DIMENSIONS {
            return Err(Error::limit(
                format!(
                    "covariance 'full' is limited to {MAX_FULL_DIMENSIONS} dimensions, and the vectors have {dimensions}"
                ),
                "Use covariance 'shared' or 'diagonal'.",
            ));
        }
        let most = self.max_clusters(dimensions);
        if clusters > most {
            return Err(Error::limit(
                format!("{clusters} clusters are above the limit of {most} for {dimensions} dimensions"),
                "Ask for fewer clusters, or leave the number to dbin.",
            ));
        }
        Ok(())
    }
}

/// A full covariance, as its principal axes.
#[derive(Clone, Debug, PartialEq)]
pub struct Axes {
    /// One axis a column.
    pub directions: Array2<f32>,
    pub variances: Array1<f32>,
}

impl Axes {
    /// `None` unless `covariance` is positive semi-definite.
    pub fn of(covariance: &Array2<f64>) -> Option<Self> {
        let (variances, directions) = covariance.eigh(UPLO::Lower).ok()?;
        let most = variances[variances.len() - 1];
        (variances[0] >= -1e-6 * most).then(|| Self {
            directions: Array2::from_shape_fn(directions.dim(), |place| directions[place] as f32),
            variances: variances.mapv(|variance| (variance as f32).max(MIN_VARIANCE)),
        })
    }

    pub fn covariance(&self) -> Array2<f64> {
        let directions = self.directions.mapv(f64::from);
        (&directions * &self.variances.mapv(f64::from)).dot(&directions.t())
    }
}

/// No variance is smaller, so that precisions stay finite in `f32`.
pub const MIN_VARIANCE: f32 = 1e-20;

/// Above this width, a pass over a cluster's variances costs a search more than the rows that it saves.
pub(crate) const NARROW: usize = 32;

/// How much of a stored mixture to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// Enough to assign rows and to search by the calibrated rule. That is about half, as a rule.
    Lean,
    Whole,
}

/// Row j of each array belongs to cluster j.
#[derive(Clone, Debug, PartialEq)]
pub struct Mixture {
    pub covariance: Covariance,
    pub weights: Vec<f64>,
    pub means: Array2<f32>,
    /// Σ σ² and Σ σ⁴.
    pub(crate) variance_sums: Vec<[f32; 2]>,
    /// Each cluster's own, whichever covariance draws the regions. A lean mixture may have none.
    pub variances: Array2<f32>,
    /// Empty unless the covariance is full.
    pub axes: Vec<Axes>,
}

impl Mixture {
    pub(crate) fn new(
        covariance: Covariance,
        weights: Vec<f64>,
        means: Array2<f32>,
        variances: Array2<f32>,
        axes: Vec<Axes>,
    ) -> Self {
        let sums = |variance: &[f32]| [sum1(variance, |v| v), sum1(variance, |v| v * v)];
        let variance_sums = flat(variances.view()).chunks(variances.ncols()).map(sums).collect();
        Self { covariance, weights, means, variance_sums, variances, axes }
    }

    pub fn clusters(&self) -> usize {
        self.weights.len()
    }

    pub fn mean(&self, cluster: usize) -> &[f32] {
        row_of(self.means.view(), cluster)
    }

    pub fn variance(&self, cluster: usize) -> &[f32] {
        row_of(self.variances.view(), cluster)
    }

    /// The distribution of the distance from `point` to a row that `cluster` generates.
    pub fn ball(&self, cluster: usize, point: &[f64]) -> Ball {
        let mut offsets = &ArrayView1::from(point) - &self.means.row(cluster).mapv(f64::from);
        let mut variances = self.variances.row(cluster);
        if let Some(axes) = self.axes.get(cluster) {
            offsets = offsets.dot(&axes.directions.mapv(f64::from));
            variances = axes.variances.view();
        }
        Ball::new(&variances.mapv(f64::from).to_vec(), &offsets.to_vec())
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        assert_eq!(self.variances.dim(), self.means.dim(), "only a whole mixture is stored");
        out.value(self.covariance as u8);
        out.array(&self.weights);
        out.array(flat(self.means.view()));
        out.array(&self.variance_sums);
        out.end_section();
        out.array(flat(self.variances.view()));
        for axes in &self.axes {
            out.array(flat(axes.directions.view()));
            out.array(&axes.variances.to_vec());
        }
    }

    /// The mixture is the last thing in `input`.
    pub(crate) fn read(input: &mut Reader, width: usize, extent: Extent) -> Result<Self> {
        let kind = usize::from(input.value::<u8>()?);
        require(kind < Covariance::ALL.len(), "an unknown covariance")?;
        let (covariance, weights) = (Covariance::ALL[kind], input.array::<f64>()?);
        require((1..=MAX_CLUSTERS).contains(&weights.len()), "an impossible number of clusters")?;
        let table = |input: &mut Reader, rows: usize| Ok(rows_from(input.array_of(rows * width)?, width));
        let (means, variance_sums) = (table(input, weights.len())?, input.array_of(weights.len())?);
        input.end_section()?;
        if extent == Extent::Lean && covariance == Covariance::Shared && width > NARROW {
            let (variances, axes) = (Array2::zeros((0, width)), Vec::new());
            return Ok(Self { covariance, weights, means, variance_sums, variances, axes });
        }
        let variances = table(input, weights.len())?;
        let full = if covariance == Covariance::Full { weights.len() } else { 0 };
        let axes = (0..full)
            .map(|_| Ok(Axes { directions: table(input, width)?, variances: input.array_of(width)?.into() }))
            .collect::<Result<_>>()?;
        input.finish().map(|()| Self { covariance, weights, means, variance_sums, variances, axes })
    }
}

/// Row-major values as a table of `width` columns.
pub(crate) fn rows_from(values: Vec<f32>, width: usize) -> Array2<f32> {
    Array2::from_shape_vec((values.len() / width, width), values).expect("whole rows")
}

pub(crate) fn flat(table: ArrayView2<'_, f32>) -> &[f32] {
    table.to_slice().expect("tables of points are row-major")
}

#[inline(always)]
pub(crate) fn row_of(table: ArrayView2<'_, f32>, row: usize) -> &[f32] {
    let width = table.ncols();
    &flat(table)[row * width..][..width]
}
