//! The clusters that a search must scan because their rows have changed.

use super::frontier::{DISTANCE_SLACK, Frontier, Unscanned, lower_bound};
use super::interface::IndexView;
use crate::mixture::Covariance;
use crate::ranking::RankedClusters;
use crate::simd::l2_squared;

/// Whether the query may be of the new kind: its cluster has drifted, or has new rows and lies next to one that has.
pub fn is_among_new_rows(IndexView { prepared, stats, .. }: IndexView, ranked: &RankedClusters) -> bool {
    /// Its own is one of them.
    const NEIGHBOURS: usize = 4;
    if stats.drifted.is_empty() {
        return false;
    }
    let own = ranked.own_cluster(prepared);
    stats.has_drifted(own)
        || stats.clusters[own].added > 0 && ranked.nearest(NEIGHBOURS).any(|near| stats.has_drifted(near))
}

/// The calibration does not cover clusters that have drifted, so they are scanned wherever the ball reaches them. For a query
/// among new rows, so is any cluster that has one: a few of the new kind may have gone to each.
///
/// New rows were assigned by the Bayes rule: under a shared covariance, beyond the halfway plane. The nearest comes last.
pub fn drifted_clusters(view: IndexView, frontier: &Frontier) -> Vec<Unscanned> {
    let (mixture, stats, ranked) = (&view.prepared.model.mixture, view.stats, frontier.ranked());
    if stats.drifted.is_empty() {
        return Vec::new();
    }
    let mut clusters: Vec<usize> = stats.drifted.iter().map(|&cluster| cluster as usize).collect();
    if is_among_new_rows(view, ranked) {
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
