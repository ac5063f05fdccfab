//! The clusters that a search must scan because their rows have changed.

use super::frontier::{DISTANCE_SLACK, Frontier, Unscanned, lower_bound};
use super::interface::IndexView;
use crate::mixture::Covariance;
use crate::simd::l2_squared;

/// The calibration does not cover clusters that have drifted, so they are scanned wherever the ball reaches them. For a search that
/// starts in one, so is any cluster with a new row: a few of the new kind may have gone to each.
///
/// New rows were assigned by the Bayes rule: under a shared covariance, beyond the halfway plane. The nearest comes last.
pub fn drifted_clusters(view: IndexView, frontier: &Frontier) -> Vec<Unscanned> {
    let (mixture, stats, ranked) = (&view.prepared.model.mixture, view.stats, frontier.ranked());
    if stats.drifted.is_empty() {
        return Vec::new();
    }
    let mut clusters: Vec<usize> = stats.drifted.iter().map(|&cluster| cluster as usize).collect();
    if stats.has_drifted(ranked.own_cluster(view.prepared)) {
        clusters
            .extend((0..stats.clusters.len()).filter(|&own| stats.clusters[own].added > 0 && !stats.has_drifted(own)));
    }
    let bounded = |cluster: usize| {
        let (centroid, nearest) = (mixture.centroid(cluster), mixture.centroid(ranked.cluster(0)));
        let squared = l2_squared(ranked.point(), centroid);
        let mut lower_bound = lower_bound(squared, stats.clusters[cluster].radius, frontier.rounding_error());
        if mixture.covariance == Covariance::Shared {
            let lead = (squared * (1.0 - DISTANCE_SLACK) - ranked.to_nearest()).max(0.0);
            lower_bound = lower_bound.max(lead * lead / (4.0 * l2_squared(centroid, nearest)));
        }
        Unscanned { cluster, lower_bound }
    };
    let mut drifted: Vec<Unscanned> =
        clusters.into_iter().filter(|&own| !frontier.has_taken(own)).map(bounded).collect();
    drifted.sort_unstable_by(|a, b| b.lower_bound.total_cmp(&a.lower_bound));
    drifted
}
