//! A fitted model: the transform from vectors to points, and the mixture over those.

use ndarray::ArrayView1;

use crate::metric::Metric;
use crate::mixture::Mixture;
use crate::transform::Transform;

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub transform: Transform,
    pub mixture: Mixture,
    /// Chooses the sample, the rows held out for calibration, and the rotation of the codes.
    pub seed: u64,
}

impl Model {
    /// A cluster's centroid in the units of the columns. Any extra coordinates come last.
    pub fn mean_in_columns(&self, cluster: usize) -> Vec<f64> {
        let euclidean = self.transform.uncentre(self.mixture.centroid(cluster));
        match self.transform.metric() {
            Metric::Matrix(form) => form.unmix.dot(&ArrayView1::from(&euclidean)).to_vec(),
            Metric::L2 | Metric::Weighted(_) | Metric::Mixed(_) | Metric::Cosine | Metric::InnerProduct => euclidean,
        }
    }

    pub fn variance_in_columns(&self, cluster: usize) -> Vec<f64> {
        let variances = self.mixture.variance(cluster).iter();
        variances.zip(self.units()).map(|(&variance, unit)| f64::from(variance) * unit * unit).collect()
    }

    /// The size of a point's unit along each coordinate.
    pub(crate) fn units(&self) -> Vec<f64> {
        self.transform.factors().iter().map(|&factor| if factor > 0.0 { factor.recip() } else { 0.0 }).collect()
    }
}
