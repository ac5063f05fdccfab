//! Stability (the paper's section 5): how much farther a cluster's rows lie from another cluster than from their own.

use crate::prepared::PreparedModel;
use crate::rows::flat;
use crate::simd::l2_squared_each;
use crate::statistics::median;

/// The paper's Δ > 1 is a limit in the dimension. At finite dimensions, clusters this far apart seldom hold each
/// other's neighbours.
pub const STABLE: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub struct Rival {
    pub cluster: usize,
    /// Δ = E‖xⱼ − q‖² / E‖xᵢ − q‖², for q and xᵢ from the cluster and xⱼ from its rival.
    pub delta: f64,
}

pub struct Stability {
    /// For each cluster, the other one with the least Δ.
    pub rivals: Vec<Option<Rival>>,
    /// The weights of the groups that are left when clusters that are not stable are joined.
    pub groups: Vec<f64>,
}

impl Stability {
    pub fn of(prepared: &PreparedModel) -> Self {
        let mixture = &prepared.model.mixture;
        let count = mixture.clusters();
        let (mut squared, mut rivals, mut leaders) = (vec![0.0; count], Vec::new(), (0..count).collect::<Vec<_>>());
        for own in 0..count {
            prepared.host.check_interrupts();
            l2_squared_each(mixture.centroid(own), flat(mixture.centroids.view()), &mut squared);
            let variance = |cluster| f64::from(mixture.total_variance(cluster));
            let rival = |cluster: usize| Rival {
                cluster,
                delta: (f64::from(squared[cluster]) + variance(own) + variance(cluster)) / (2.0 * variance(own)),
            };
            let others = (0..count).filter(|&other| other != own).map(rival);
            for close in others.clone().filter(|rival| rival.delta < STABLE) {
                let (a, b) = (leader(&mut leaders, own), leader(&mut leaders, close.cluster));
                leaders[a] = b;
            }
            rivals.push(others.min_by(|a, b| a.delta.total_cmp(&b.delta)));
        }
        let mut groups = vec![0.0; count];
        (0..count).for_each(|cluster| groups[leader(&mut leaders, cluster)] += mixture.weights[cluster]);
        groups.retain(|weight| *weight > 0.0);
        Self { rivals, groups }
    }

    /// The least Δ of the median cluster.
    pub fn typical(&self) -> Option<f64> {
        let deltas: Vec<f64> = self.rivals.iter().flatten().map(|rival| rival.delta).collect();
        (!deltas.is_empty()).then(|| median(deltas))
    }

    /// The share of the rows that a search scans if it reads just the query's own group.
    pub fn own_group_share(&self) -> f64 {
        self.groups.iter().map(|weight| weight * weight).sum()
    }
}

/// Union-find with path halving.
fn leader(leaders: &mut [usize], mut cluster: usize) -> usize {
    while leaders[cluster] != cluster {
        leaders[cluster] = leaders[leaders[cluster]];
        cluster = leaders[cluster];
    }
    cluster
}
