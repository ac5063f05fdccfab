//! Sufficient statistics: the weight, mean and scatter of the points that a cluster has been given.

use multiversion::multiversion;
use ndarray::{Array1, Array2};

use crate::mixture::{Axes, Covariance, MIN_VARIANCE, Mixture};
use crate::rows::rows_from;
use crate::transform::to_f32;

#[derive(Clone)]
pub struct Moments {
    pub weight: f64,
    pub mean: Vec<f64>,
    /// Σ w (x − mean)², by coordinate.
    scatter: Vec<f32>,
    /// Σ w (x − mean)(x − mean)ᵀ, row-major; empty unless the covariance is full.
    cross: Vec<f64>,
}

impl Moments {
    pub fn new(width: usize, covariance: Covariance) -> Self {
        let cross = if covariance == Covariance::Full { width * width } else { 0 };
        Self { weight: 0.0, mean: vec![0.0; width], scatter: vec![0.0; width], cross: vec![0.0; cross] }
    }

    /// West's weighted form of Welford's update.
    pub fn add(&mut self, point: &[f32], weight: f64) {
        let share = weight / (self.weight + weight);
        let gain = self.weight * share;
        self.weight += weight;
        if !self.cross.is_empty() {
            let steps: Vec<f64> = point.iter().zip(&self.mean).map(|(&x, mean)| f64::from(x) - mean).collect();
            for (row, step) in self.cross.chunks_exact_mut(steps.len()).zip(&steps) {
                row.iter_mut().zip(&steps).for_each(|(entry, other)| *entry += gain * step * other);
            }
        }
        shift(point, &mut self.mean, &mut self.scatter, share, gain);
    }

    /// Lets the points seen so far count for `share` of what they did.
    pub fn fade(&mut self, share: f64) {
        self.weight *= share;
        self.scatter.iter_mut().for_each(|scatter| *scatter *= share as f32);
        self.cross.iter_mut().for_each(|entry| *entry *= share);
    }

    /// Σ w ‖x − mean‖².
    pub fn inertia(&self) -> f64 {
        self.scatter.iter().map(|&scatter| f64::from(scatter)).sum()
    }
}

#[multiversion(targets = "simd")]
fn shift(point: &[f32], mean: &mut [f64], scatter: &mut [f32], share: f64, gain: f64) {
    for ((&x, mean), scatter) in point.iter().zip(mean).zip(scatter) {
        let step = f64::from(x) - *mean;
        *mean += step * share;
        *scatter += (gain * step * step) as f32;
    }
}

/// The maximisation step of EM.
///
/// Each cluster also gets a small share of a row with the pooled variance, and a floor tied to each column's own
/// spread. Constant columns and clusters of equal rows would otherwise have an infinite density.
pub fn mixture_of(clusters: &[Moments], covariance: Covariance) -> Mixture {
    const PRIOR_ROWS: f64 = 0.5;
    /// The floor: these shares of the column's variance within the clusters, and between them.
    const WITHIN_FLOOR: f64 = 1e-3;
    const BETWEEN_FLOOR: f64 = 1e-9;
    let width = clusters[0].mean.len();
    let total = clusters.iter().map(|cluster| cluster.weight).sum::<f64>().max(f64::MIN_POSITIVE);
    let average = |term: &dyn Fn(&Moments, usize) -> f64| {
        let mut sums = vec![0.0; width];
        for cluster in clusters {
            sums.iter_mut().enumerate().for_each(|(i, sum)| *sum += term(cluster, i) / total);
        }
        sums
    };
    let pooled = average(&|cluster, i| f64::from(cluster.scatter[i]));
    let centre = average(&|cluster, i| cluster.weight * cluster.mean[i]);
    let between = average(&|cluster, i| cluster.weight * (cluster.mean[i] - centre[i]).powi(2));
    let floor: Vec<f64> =
        (0..width).map(|i| (WITHIN_FLOOR * pooled[i] + BETWEEN_FLOOR * between[i]).max(MIN_VARIANCE.into())).collect();

    let [mut centroids, mut variances] = [(); 2].map(|()| Vec::with_capacity(clusters.len() * width));
    let mut axes = Vec::new();
    for cluster in clusters {
        let rows = cluster.weight + PRIOR_ROWS;
        let variance = |i: usize| (f64::from(cluster.scatter[i]) + PRIOR_ROWS * pooled[i]) / rows + floor[i];
        centroids.extend(to_f32(&cluster.mean));
        variances.extend((0..width).map(|i| variance(i) as f32));
        if covariance == Covariance::Full {
            let entry = |(i, j)| if i == j { variance(i) } else { cluster.cross[i * width + j] / rows };
            axes.push(Axes::of(&Array2::from_shape_fn((width, width), entry)).unwrap_or_else(|| Axes {
                directions: Array2::eye(width),
                variances: Array1::from_shape_fn(width, |i| variance(i) as f32),
            }));
        }
    }
    let weights: Vec<f64> = clusters.iter().map(|cluster| cluster.weight.max(PRIOR_ROWS)).collect();
    let sum: f64 = weights.iter().sum();
    let weights = weights.iter().map(|weight| weight / sum).collect();
    Mixture::new(covariance, weights, rows_from(centroids, width), rows_from(variances, width), axes)
}
