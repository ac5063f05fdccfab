//! The clusters in order of their centroids' distance from a query, with each one's [features](crate::format::features).

use multiversion::multiversion;

use crate::calibration::twins::Displacement;
use crate::format::features::{
    self, ClusterFeatures, ClusterGeometry, Coefficients, FEATURES, Features, Profile, RadiusFeatures,
};
use crate::index_stats::IndexStats;
use crate::mixture::{Covariance, Mixture};
use crate::prepared::PreparedModel;
use crate::simd::exp;

/// They are ranked only as far as a search needs them.
#[derive(Clone)]
pub struct RankedClusters {
    point: Vec<f32>,
    /// The squared distance's bits above the cluster's number. The first `ranked()` are sorted.
    order: Vec<u64>,
    /// By cluster: the squared distance between its centroid and the nearest.
    from_nearest: Vec<f32>,
    /// By rank.
    features: ClusterFeatures<Vec<f32>>,
    displacement: Displacement,
}

impl RankedClusters {
    /// `displacement` is empty but for a row that stands for a new query. It must leave a cluster.
    pub fn new(point: Vec<f32>, prepared: &PreparedModel, displacement: Displacement) -> Self {
        /// As a squared distance, it ranks a removed cluster last and keeps its features finite.
        const FAR: f32 = 1e18;
        let mut squared = prepared.squared_distances_to_centroids(&point);
        displacement.moved.iter().for_each(|&(cluster, factor)| squared[cluster] *= factor);
        displacement.removed.iter().for_each(|&cluster| squared[cluster] = FAR);
        let mut order: Vec<u64> =
            (0..).zip(squared).map(|(cluster, squared)| u64::from(squared.to_bits()) << 32 | cluster).collect();
        let nearest = *order.iter().min().expect("a mixture has a cluster") as u32 as usize;
        order.swap(0, nearest);
        let from_nearest = prepared.squared_distances_to_centroids(prepared.model.mixture.centroid(nearest));
        Self { point, order, from_nearest, features: ClusterFeatures::default(), displacement }
    }

    pub fn displacement(&self) -> &Displacement {
        &self.displacement
    }

    pub fn point(&self) -> &[f32] {
        &self.point
    }

    pub fn clusters(&self) -> usize {
        self.order.len()
    }

    fn ranked(&self) -> usize {
        self.features.plane.len()
    }

    /// Past those that have been ranked the others come in no order, though the first is always the nearest.
    pub fn cluster(&self, rank: usize) -> usize {
        self.order[rank] as u32 as usize
    }

    /// To the centroid: exact for the nearest, and otherwise to about 1%.
    pub fn squared_distance(&self, rank: usize) -> f32 {
        f32::from_bits((self.order[rank] >> 32) as u32)
    }

    /// The squared distance to the nearest centroid.
    pub fn to_nearest(&self) -> f32 {
        self.squared_distance(0)
    }

    pub fn centroids_within(&self, squared_radius: f32) -> usize {
        count_below(&self.order, (u64::from(squared_radius.to_bits()) + 1) << 32)
    }

    /// The `count` nearest, in no order, whether they have been ranked or not.
    pub fn nearest(&self, count: usize) -> impl Iterator<Item = usize> {
        let mut order = self.order.clone();
        if count < order.len() {
            order.select_nth_unstable(count);
        }
        order.into_iter().take(count).map(|entry| entry as u32 as usize)
    }

    /// The cluster that the Bayes rule gives the query.
    pub fn own_cluster(&self, prepared: &PreparedModel) -> usize {
        let mixture = &prepared.model.mixture;
        let by_rule = (mixture.covariance != Covariance::Shared)
            .then(|| prepared.bayes.assign_one(mixture, &self.point) as usize);
        by_rule.filter(|&cluster| !self.displacement.removes(cluster)).unwrap_or(self.cluster(0))
    }

    pub fn outlier_score(&self, prepared: &PreparedModel) -> f32 {
        let variance = prepared.model.mixture.total_variance(self.cluster(0));
        features::outlier_score(self.to_nearest(), variance, prepared.typical_variance)
    }

    pub fn profile(&self, prepared: &PreparedModel) -> Profile {
        features::profile(self.outlier_score(prepared), &self.point, prepared.typical_variance)
    }

    pub fn ball_size(&self, squared_radius: Option<f32>) -> f32 {
        features::ball_size(squared_radius, self.to_nearest())
    }

    /// Ranks the nearest `count` clusters.
    pub fn rank(&mut self, count: usize, prepared: &PreparedModel, stats: &IndexStats) {
        let (done, count) = (self.ranked(), count.min(self.clusters()));
        if count <= done {
            return;
        }
        if count < self.clusters() {
            self.order[done..].select_nth_unstable(count - done);
        }
        self.order[done..count].sort_unstable();
        append_features(self, count, &prepared.model.mixture, stats);
    }

    pub fn features(&self, rank: usize) -> ClusterFeatures<f32> {
        self.features.first(self.ranked()).at(rank)
    }

    /// Writes λ for the nearest `rates.len()` clusters, which must be ranked.
    pub fn predict(&self, coefficients: &Coefficients, squared_radius: f32, rates: &mut [f32]) {
        predict(&self.features, *coefficients, RadiusFeatures::new(squared_radius, self.to_nearest()), rates);
    }
}

impl ClusterFeatures<Vec<f32>> {
    #[inline(always)]
    fn first(&self, count: usize) -> ClusterFeatures<&[f32]> {
        ClusterFeatures {
            plane: &self.plane[..count],
            ln_squared_distance: &self.ln_squared_distance[..count],
            ln_rank: &self.ln_rank[..count],
            ln_variance: &self.ln_variance[..count],
            ln_rows: &self.ln_rows[..count],
            z_slope: &self.z_slope[..count],
            z_offset: &self.z_offset[..count],
        }
    }

    /// Lengthens each column by `count`, and returns the new part.
    #[inline(always)]
    fn grow(&mut self, count: usize) -> ClusterFeatures<&mut [f32]> {
        #[inline(always)]
        fn grow(column: &mut Vec<f32>, count: usize) -> &mut [f32] {
            let start = column.len();
            column.resize(start + count, 0.0);
            &mut column[start..][..count]
        }
        ClusterFeatures {
            plane: grow(&mut self.plane, count),
            ln_squared_distance: grow(&mut self.ln_squared_distance, count),
            ln_rank: grow(&mut self.ln_rank, count),
            ln_variance: grow(&mut self.ln_variance, count),
            ln_rows: grow(&mut self.ln_rows, count),
            z_slope: grow(&mut self.z_slope, count),
            z_offset: grow(&mut self.z_offset, count),
        }
    }
}

impl ClusterFeatures<&[f32]> {
    #[inline(always)]
    fn at(&self, i: usize) -> ClusterFeatures<f32> {
        ClusterFeatures {
            plane: self.plane[i],
            ln_squared_distance: self.ln_squared_distance[i],
            ln_rank: self.ln_rank[i],
            ln_variance: self.ln_variance[i],
            ln_rows: self.ln_rows[i],
            z_slope: self.z_slope[i],
            z_offset: self.z_offset[i],
        }
    }
}

impl ClusterFeatures<&mut [f32]> {
    #[inline(always)]
    fn set(&mut self, i: usize, one: ClusterFeatures<f32>) {
        self.plane[i] = one.plane;
        self.ln_squared_distance[i] = one.ln_squared_distance;
        self.ln_rank[i] = one.ln_rank;
        self.ln_variance[i] = one.ln_variance;
        self.ln_rows[i] = one.ln_rows;
        self.z_slope[i] = one.z_slope;
        self.z_offset[i] = one.z_offset;
    }
}

#[multiversion(targets = "simd")]
fn count_below(values: &[u64], bound: u64) -> usize {
    values.iter().filter(|value| **value < bound).count()
}

/// Computes the features of the clusters up to rank `end`. Their geometry is gathered first, so that the rest vectorises.
#[multiversion(targets = "simd")]
fn append_features(ranked: &mut RankedClusters, end: usize, mixture: &Mixture, stats: &IndexStats) {
    let mut geometry = Vec::with_capacity(end - ranked.ranked());
    for rank in ranked.ranked()..end {
        let (cluster, squared_distance) = (ranked.cluster(rank), ranked.squared_distance(rank));
        geometry.push(ClusterGeometry {
            squared_distance,
            squared_distance_from_nearest: ranked.from_nearest[cluster],
            rank: rank as f32,
            total_variance: mixture.total_variance(cluster),
            rows: stats.clusters[cluster].calibrated as f32,
            variance_of_squared_distance: features::variance_of_squared_distance(
                mixture,
                cluster,
                &ranked.point,
                squared_distance,
            ),
        });
    }
    let (to_nearest, mut added) = (ranked.to_nearest(), ranked.features.grow(geometry.len()));
    for (i, cluster) in geometry.iter().enumerate() {
        added.set(i, ClusterFeatures::new(cluster, to_nearest));
    }
}

#[multiversion(targets = "simd")]
fn predict(columns: &ClusterFeatures<Vec<f32>>, coefficients: Coefficients, radius: RadiusFeatures, rates: &mut [f32]) {
    let columns = columns.first(rates.len());
    for (rank, rate) in rates.iter_mut().enumerate() {
        let features = Features::new(&columns.at(rank), &radius).to_array();
        let mut sum = 0.0;
        for i in 0..FEATURES {
            sum += features[i] * coefficients[i];
        }
        *rate = exp(sum);
    }
}
