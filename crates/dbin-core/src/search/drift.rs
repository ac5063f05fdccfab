//! The clusters that a search must scan because their rows have changed.

use super::frontier::{DISTANCE_SLACK, Frontier, Unscanned};
use super::interface::IndexView;
use crate::mixture::Covariance;
use crate::simd::l2_squared;

/// The calibration does not cover clusters that have drifted, so they are scanned wherever the ball reaches them. Their
/// new rows were assigned by the Bayes rule: under a shared covariance, beyond the halfway plane. The nearest comes last.
pub fn drifted_clusters(view: IndexView, frontier: &Frontier) -> Vec<Unscanned> {
    let (mixture, ranked) = (&view.prepared.model.mixture, frontier.ranked());
    if view.stats.drifted.is_empty() {
        return Vec::new();
    }
    let mut drifted = frontier.unscanned(view.prepared, view.stats);
    drifted.retain(|unscanned| view.stats.has_drifted(unscanned.cluster));
    if mixture.covariance == Covariance::Shared {
        for Unscanned { cluster, lower_bound } in &mut drifted {
            let (centroid, nearest) = (mixture.centroid(*cluster), mixture.centroid(ranked.cluster(0)));
            let lead = (l2_squared(ranked.point(), centroid) * (1.0 - DISTANCE_SLACK) - ranked.to_nearest()).max(0.0);
            *lower_bound = lower_bound.max(lead * lead / (4.0 * l2_squared(centroid, nearest)));
        }
    }
    drifted.sort_unstable_by(|a, b| b.lower_bound.total_cmp(&a.lower_bound));
    drifted
}
