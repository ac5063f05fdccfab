//! The clusters that a search must scan because their rows have changed.

use super::{Frontier, View};
use crate::lanes::squared_gap;
use crate::mixture::Covariance;

/// The calibration does not speak for clusters that have drifted, so they are scanned wherever the ball reaches
/// them. Their new rows were assigned by the Bayes rule: under a shared covariance, beyond the halfway plane.
pub fn drift_duties(view: View, frontier: &Frontier) -> Vec<(usize, f32)> {
    let (mixture, outlook, drifted) = (&view.engine.model.mixture, frontier.outlook(), &view.population.drifted);
    if drifted.is_empty() {
        return Vec::new();
    }
    let mut duties = frontier.unscanned(view.engine, view.population);
    duties.retain(|duty| drifted.binary_search(&(duty.0 as u32)).is_ok());
    if mixture.covariance == Covariance::Shared {
        for (cluster, clearance) in &mut duties {
            let mean = mixture.mean(*cluster);
            let lead = (squared_gap(outlook.point(), mean) * (1.0 - 1e-4) - outlook.gap(0)).max(0.0);
            *clearance = clearance.max(lead * lead / (4.0 * squared_gap(mean, mixture.mean(outlook.cluster(0)))));
        }
    }
    duties.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
    duties
}
