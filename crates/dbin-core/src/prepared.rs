//! A model with all that is derived from it once, ready to assign, code and search.

use crate::format::code::Quantizer;
use crate::host::Host;
use crate::mixture::BayesRule;
use crate::model::Model;
use crate::statistics::median;

pub struct PreparedModel {
    pub model: Model,
    pub bayes: BayesRule,
    pub quantizer: Quantizer,
    /// The total variance of the median cluster.
    pub(crate) typical_variance: f32,
    pub(crate) host: &'static dyn Host,
}

impl PreparedModel {
    pub fn new(model: Model, host: &'static dyn Host) -> Self {
        let mixture = &model.mixture;
        let totals = (0..mixture.clusters()).map(|cluster| mixture.total_variance(cluster).into());
        Self {
            bayes: BayesRule::new(mixture, host),
            quantizer: Quantizer::new(model.transform.width(), model.seed),
            typical_variance: median(totals.collect()) as f32,
            model,
            host,
        }
    }

    /// The squared distance from `point` to each centroid: exact for the nearest, and otherwise to about 1%.
    pub(crate) fn squared_distances_to_centroids(&self, point: &[f32]) -> Vec<f32> {
        self.bayes.centroids.squared_distances(self.model.mixture.centroids.view(), point)
    }
}
