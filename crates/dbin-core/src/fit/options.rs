//! What a user asks of a fit.

use crate::error::Result;
use crate::metric::Metric;
use crate::mixture::Covariance;
use crate::summary::{TableSummary, default_clusters};

#[derive(Clone, Debug)]
pub struct FitOptions {
    /// `None` chooses the number from the table.
    pub clusters: Option<usize>,
    pub metric: Metric,
    pub covariance: Covariance,
    pub seed: u64,
}

impl FitOptions {
    /// As soon as one row has been read.
    pub fn check_dimensions(&self, dimensions: usize) -> Result<()> {
        self.metric.check_dimensions(dimensions)?;
        self.covariance.check_size(self.clusters.unwrap_or(1), dimensions)
    }

    pub fn clusters_for(&self, summary: &TableSummary) -> usize {
        self.clusters
            .unwrap_or_else(|| default_clusters(summary.rows(), summary.expanded_dimensions(), self.covariance))
    }
}

/// Whether some of a model's clusters can be refitted without the others, given the number that was `asked` for.
pub fn allows_repair(asked: Option<usize>, covariance: Covariance) -> bool {
    asked.is_none() && covariance == Covariance::Shared
}
