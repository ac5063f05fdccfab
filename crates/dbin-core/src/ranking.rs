//! The clusters in order of their centroids' distance from a query, with each one's [features](crate::format::features).

use multiversion::multiversion;

use crate::bits::{WORD, bits_of, for_each_bit};
use crate::calibration::twins::Displacement;
use crate::format::features::{
    self, ClusterFeatures, ClusterGeometry, Coefficients, FEATURES, Features, Profile, RadiusFeatures,
};
use crate::index_stats::IndexStats;
use crate::kernels::cache::prefetch_start;
use crate::mixture::Covariance;
use crate::prepared::PreparedModel;
use crate::simd::{exp, l2_squared};

/// They are ranked only as far as a search needs them.
#[derive(Clone)]
pub struct RankedClusters {
    point: Vec<f32>,
    /// By cluster: the squared distance's bits, which order as it does.
    squared: Vec<u32>,
    /// For all those under `sorted_below`, in order: those bits above the cluster's number.
    order: Vec<u64>,
    sorted_below: u32,
    greatest: u32,
    /// By rank.
    features: ClusterFeatures<Vec<f32>>,
    displacement: Displacement,
}

/// So many are sorted from the start.
pub const FIRST_SORTED: usize = 48;
/// Few searches rank more, so there is room for them at once.
pub const OFTEN_RANKED: usize = 4 * FIRST_SORTED;

impl RankedClusters {
    /// `displacement` is empty but for a row that stands for a new query. It must leave a cluster.
    pub fn new(point: Vec<f32>, prepared: &PreparedModel, displacement: Displacement) -> Self {
        /// As a squared distance, it ranks a removed cluster last and keeps its features finite.
        const FAR: f32 = 1e18;
        let mut squared = prepared.squared_distances_to_centroids(&point);
        displacement.moved.iter().for_each(|&(cluster, factor)| squared[cluster] *= factor);
        displacement.removed.iter().for_each(|&cluster| squared[cluster] = FAR);
        let squared: Vec<u32> = squared.into_iter().map(|squared| squared.abs().to_bits()).collect();
        let (sorted_below, greatest) = range_of(&squared);
        let (order, features) = Default::default();
        let mut ranked = Self { point, squared, order, sorted_below, greatest, features, displacement };
        ranked.sort(FIRST_SORTED);
        ranked
    }

    /// Sorts at least the nearest `count`. Bisection finds a bound for those in a few passes that vectorise, which is several
    /// times quicker than selecting among all.
    fn sort(&mut self, count: usize) {
        let (done, count) = (self.order.len(), count.min(self.clusters()));
        if count <= done {
            return;
        }
        let enough = count + count / 4;
        let (mut low, mut high) = (self.sorted_below, self.greatest + 1);
        let mut under_high = self.clusters();
        while under_high > enough && high - low > 1 {
            let middle = low.midpoint(high);
            match count_below(&self.squared, middle) {
                under if under < count => low = middle,
                under => (high, under_high) = (middle, under),
            }
        }
        self.order.reserve(2 * under_high - done);
        gather_between(&self.squared, self.sorted_below, high, &mut self.order);
        self.order[done..].sort_unstable();
        self.sorted_below = high;
    }

    pub fn displacement(&self) -> &Displacement {
        &self.displacement
    }

    pub fn point(&self) -> &[f32] {
        &self.point
    }

    pub fn clusters(&self) -> usize {
        self.squared.len()
    }

    fn ranked(&self) -> usize {
        self.features.plane.len()
    }

    /// For one that has been ranked, or is among the [first](FIRST_SORTED).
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
        count_below(&self.squared, squared_radius.abs().to_bits() + 1)
    }

    /// At most [`FIRST_SORTED`].
    pub fn nearest(&self, count: usize) -> impl Iterator<Item = usize> {
        (0..count.min(self.clusters())).map(|rank| self.cluster(rank))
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
        self.sort(count);
        append_features(self, count, prepared, stats);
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
            column.reserve(count.max(OFTEN_RANKED.saturating_sub(start)));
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
fn range_of(values: &[u32]) -> (u32, u32) {
    let (mut least, mut greatest) = (u32::MAX, 0);
    for &value in values {
        (least, greatest) = (least.min(value), greatest.max(value));
    }
    (least, greatest)
}

#[multiversion(targets = "simd")]
fn count_below(values: &[u32], bound: u32) -> usize {
    values.iter().map(|value| u32::from(*value < bound)).sum::<u32>() as usize
}

/// Appends each value from `least` up to `bound`, above its index.
#[multiversion(targets = "simd")]
fn gather_between(values: &[u32], least: u32, bound: u32, out: &mut Vec<u64>) {
    let is_between = |value: u32| value.wrapping_sub(least) < bound - least;
    let entry = |index: usize| u64::from(values[index]) << 32 | index as u64;
    let (blocks, rest) = values.as_chunks::<WORD>();
    for (first, block) in (0..).step_by(WORD).zip(blocks) {
        for_each_bit(bits_of(block, is_between), |place| out.push(entry(first + place)));
    }
    out.extend((values.len() - rest.len()..values.len()).filter(|&index| is_between(values[index])).map(entry));
}

/// Computes the features of the clusters up to rank `end`. Their geometry is gathered first, so that the rest vectorises.
#[multiversion(targets = "simd")]
fn append_features(ranked: &mut RankedClusters, end: usize, prepared: &PreparedModel, stats: &IndexStats) {
    let (mixture, nearest, gaps) = (&prepared.model.mixture, ranked.cluster(0), prepared.gaps_from(ranked.cluster(0)));
    for rank in (ranked.ranked()..end).filter(|_| gaps.is_none()) {
        prefetch_start(mixture.centroid(ranked.cluster(rank)));
    }
    let mut geometry = Vec::with_capacity(end - ranked.ranked());
    for rank in ranked.ranked()..end {
        let (cluster, squared_distance) = (ranked.cluster(rank), ranked.squared_distance(rank));
        geometry.push(ClusterGeometry {
            squared_distance,
            squared_distance_from_nearest: match gaps {
                Some(gaps) => gaps[cluster],
                None => l2_squared(mixture.centroid(nearest), mixture.centroid(cluster)),
            },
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
