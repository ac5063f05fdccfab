//! The calibration's inputs. Its stored coefficients and bounds hold only for these, computed in just this way.
//!
//! λⱼ(r), the expected number of cluster j's rows within r of the query, is exp(coefficients · [`Features`]). The features
//! come in two parts, so that once a cluster's [own](ClusterFeatures) are known, any [radius](RadiusFeatures) costs O(1).

use bytemuck::{Pod, Zeroable};

use super::layout::assert_layout;
use crate::mixture::Mixture;
use crate::simd::{exp, ln, sum1, sum3};

pub const FEATURES: usize = 18;
/// Version 1 of the calibration has only the first so many.
pub(super) const FEATURES_OF_VERSION_1: usize = 14;
/// One for each field of [`Features`], in order.
pub type Coefficients = [f32; FEATURES];

/// Keeps logarithms and quotients finite.
const TINY: f32 = 1e-30;
/// Logarithms of ratios are held within ± this, so that no one outlier decides a fit.
const MAX_LN_RATIO: f32 = 8.0;
/// Above this width, a pass over a cluster's variances costs a search more than the rows that it saves.
pub(super) const MAX_WIDTH_FOR_VARIANCES: usize = 32;

/// The regression's inputs, for one cluster and one radius r. Squared distances are divided by r², so that the fit holds at
/// any density.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Features {
    pub intercept: f32,
    /// How unlikely the cluster's Gaussian makes a row in the ball: about ln(1 + √(−ln P)). This is the paper's term.
    pub gaussian: f32,
    /// The distance to the plane halfway between this centroid and the nearest, over r. The cluster's rows lie beyond it.
    pub plane: f32,
    /// The part of a ball beyond a plane falls as a Gaussian does.
    pub plane_squared: f32,
    /// ln of the squared distance to this centroid.
    pub centroid: f32,
    /// ln of the squared distance to the nearest centroid: how small the ball is beside a cluster.
    pub nearest: f32,
    /// ln(1 + the centroids that are nearer). Each of those competes for the ball.
    pub rank: f32,
    /// ln of the cluster's total variance. A wide cluster reaches farther.
    pub variance: f32,
    /// ln of its rows, less [`TYPICAL_LN_ROWS`].
    pub rows: f32,
    /// How fast λ falls with the plane and with the rank depends on the others.
    pub plane_by_nearest: f32,
    pub plane_by_rank: f32,
    pub plane_by_variance: f32,
    pub rank_by_nearest: f32,
    pub rank_squared: f32,
    /// The last four let one regression serve both the small ball of a row among its twins and that of a new query.
    pub nearest_squared: f32,
    pub nearest_by_plane_squared: f32,
    pub nearest_by_gaussian: f32,
    pub nearest_by_centroid: f32,
}
assert_layout!(
    Features, 72, intercept: 0, gaussian: 4, plane: 8, plane_squared: 12, centroid: 16, nearest: 20, rank: 24,
    variance: 28, rows: 32, plane_by_nearest: 36, plane_by_rank: 40, plane_by_variance: 44, rank_by_nearest: 48,
    rank_squared: 52, nearest_squared: 56, nearest_by_plane_squared: 60, nearest_by_gaussian: 64, nearest_by_centroid: 68,
);

/// That of about 150 rows. Centring keeps this input apart from the intercept.
const TYPICAL_LN_ROWS: f32 = 5.0;

impl Features {
    #[inline(always)]
    pub fn new(cluster: &ClusterFeatures<f32>, radius: &RadiusFeatures) -> Self {
        /// With these, (√(z² + `KNEE`) − z) · `SLOPE` is a smooth stand-in for √(−ln Φ(z)).
        const SLOPE: f32 = 0.354;
        const KNEE: f32 = 5.5;
        /// Past 1 the ball does not reach the plane. Some more is kept, as regions are not always drawn by planes.
        const MAX_PLANE: f32 = 1.5;
        let z = cluster.z_slope * radius.to_two_thirds - cluster.z_offset;
        let gaussian = ln(1.0 + SLOPE * ((z * z + KNEE).sqrt() - z));
        let plane = (cluster.plane * radius.inverse).min(MAX_PLANE);
        let centroid = ln_ratio(cluster.ln_squared_distance, radius.ln_squared);
        let variance = ln_ratio(cluster.ln_variance, radius.ln_squared);
        let (nearest, rank) = (radius.nearest, cluster.ln_rank);
        Self {
            intercept: 1.0,
            gaussian,
            plane,
            plane_squared: plane * plane,
            centroid,
            nearest,
            rank,
            variance,
            rows: cluster.ln_rows - TYPICAL_LN_ROWS,
            plane_by_nearest: plane * nearest,
            plane_by_rank: plane * rank,
            plane_by_variance: plane * variance,
            rank_by_nearest: rank * nearest,
            rank_squared: rank * rank,
            nearest_squared: nearest * nearest,
            nearest_by_plane_squared: nearest * plane * plane,
            nearest_by_gaussian: nearest * gaussian,
            nearest_by_centroid: nearest * centroid,
        }
    }

    #[inline(always)]
    pub fn to_array(self) -> [f32; FEATURES] {
        bytemuck::cast(self)
    }
}

#[inline(always)]
fn ln_ratio(ln_above: f32, ln_below: f32) -> f32 {
    (ln_above - ln_below).clamp(-MAX_LN_RATIO, MAX_LN_RATIO)
}

/// The part of the features that depends on the radius r, and that all clusters share.
#[derive(Clone, Copy)]
pub struct RadiusFeatures {
    /// 1 / r, r^⅔ and ln r².
    inverse: f32,
    to_two_thirds: f32,
    ln_squared: f32,
    /// [`Features::nearest`].
    nearest: f32,
}

impl RadiusFeatures {
    /// `to_nearest` is the squared distance to the nearest centroid.
    pub fn new(squared_radius: f32, to_nearest: f32) -> Self {
        let squared = squared_radius.max(TINY);
        let ln_squared = squared.ln();
        let nearest = ln_ratio(to_nearest.max(TINY).ln(), ln_squared);
        Self { inverse: squared.sqrt().recip(), to_two_thirds: squared.cbrt(), ln_squared, nearest }
    }
}

/// The part that depends on the cluster. `T` is `f32` for one cluster, or a column for many.
#[derive(Clone, Copy, Default)]
pub struct ClusterFeatures<T> {
    /// The distance to the plane halfway between its centroid and the nearest.
    pub plane: T,
    pub ln_squared_distance: T,
    pub ln_rank: T,
    pub ln_variance: T,
    pub ln_rows: T,
    /// The squared distance to one of its rows is taken to be a gamma variable with the Gaussian's first two
    /// moments. By Wilson and Hilferty, P(within r) = Φ(z), for z = `z_slope` · r^⅔ − `z_offset`.
    pub z_slope: T,
    pub z_offset: T,
}

impl ClusterFeatures<f32> {
    /// `to_nearest` is the squared distance to the nearest centroid.
    #[inline(always)]
    pub fn new(cluster: &ClusterGeometry, to_nearest: f32) -> Self {
        /// The gamma's shape is at least that of one dimension, and is kept finite for a cluster of equal rows.
        const SHAPE_RANGE: [f32; 2] = [0.5, 1e10];
        let mean = cluster.squared_distance + cluster.total_variance;
        let shape = (mean * mean / (cluster.variance_of_squared_distance + TINY)).clamp(SHAPE_RANGE[0], SHAPE_RANGE[1]);
        let sharpness = 3.0 * shape.sqrt();
        Self {
            plane: (cluster.squared_distance - to_nearest)
                / (2.0 * cluster.squared_distance_from_nearest.sqrt() + TINY),
            ln_squared_distance: ln(cluster.squared_distance + TINY),
            ln_rank: ln(cluster.rank + 1.0),
            ln_variance: ln(cluster.total_variance),
            ln_rows: ln(cluster.rows + 1.0),
            z_slope: sharpness * exp(-ln(mean) / 3.0),
            z_offset: sharpness * (1.0 - 1.0 / (9.0 * shape)),
        }
    }
}

/// One cluster, as a query sees it.
#[derive(Clone, Copy)]
pub struct ClusterGeometry {
    /// To its centroid: from the query, and from the centroid that is nearest the query.
    pub squared_distance: f32,
    pub squared_distance_from_nearest: f32,
    pub rank: f32,
    pub total_variance: f32,
    /// When the index was calibrated.
    pub rows: f32,
    /// See [`variance_of_squared_distance`].
    pub variance_of_squared_distance: f32,
}

/// Of the squared distance from `point` to a row of the cluster's Gaussian. For a wide point, the offset from the centroid
/// is taken to be spread over the coordinates as the variance is.
#[inline(always)]
pub fn variance_of_squared_distance(mixture: &Mixture, cluster: usize, point: &[f32], squared_distance: f32) -> f32 {
    let [total, squares] = mixture.variance_sums[cluster];
    let along_offset = if point.len() <= MAX_WIDTH_FOR_VARIANCES {
        let (centroid, variance) = (mixture.centroid(cluster), mixture.variance(cluster));
        sum3(point, centroid, variance, |q, centroid, variance| variance * (q - centroid) * (q - centroid))
    } else {
        squared_distance * (squares / total)
    };
    2.0 * squares + 4.0 * along_offset
}

/// The squared distance to the nearest centroid, against that of a row. Adding the typical cluster's total variance keeps
/// a tight cluster from making outliers of all the queries round it.
pub fn outlier_score(to_nearest: f32, variance_of_nearest: f32, typical_variance: f32) -> f32 {
    to_nearest / (variance_of_nearest + typical_variance)
}

/// Two numbers by which kinds of query are told apart: the logarithms of its outlier score, and of its squared distance from
/// the table's centre.
pub type Profile = [f32; 2];

pub fn profile(outlier_score: f32, point: &[f32], typical_variance: f32) -> Profile {
    /// Keeps the logarithms finite.
    const RANGE: [f32; 2] = [1e-4, 1e20];
    [outlier_score, sum1(point, |x| x * x) / typical_variance].map(|ratio| ratio.clamp(RANGE[0], RANGE[1]).ln())
}

/// ln(r² / squared distance to the nearest centroid). While there is no ball, it is the largest that it can be.
pub fn ball_size(squared_radius: Option<f32>, to_nearest: f32) -> f32 {
    squared_radius.map_or(MAX_LN_RATIO, |squared| ln_ratio(squared.max(TINY).ln(), to_nearest.max(TINY).ln()))
}
