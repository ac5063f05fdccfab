//! Recovers a model from rows that already carry their cluster's number, keeping the numbering.

use super::batches::{Batches, Sample};
use super::moments::{Moments, mixture_of};
use super::options::FitOptions;
use crate::mixture::nearest;
use crate::model::Model;
use crate::rows::{row_of, rows_from};
use crate::simd::l2_squared;
use crate::summary::TableSummary;
use crate::transform::{Transform, to_f32};
use crate::workers::Workers;

pub struct ModelFromLabels {
    transform: Transform,
    clusters: Vec<Moments>,
    options: FitOptions,
    point: Vec<f64>,
}

impl ModelFromLabels {
    /// `sample` only gives the centre and the scale.
    pub fn new(options: &FitOptions, clusters: usize, summary: &TableSummary, sample: &mut impl Sample) -> Self {
        let transform = Batches::new(sample, summary, options).transform;
        let clusters = vec![Moments::new(transform.width(), options.covariance); clusters];
        Self { transform, clusters, options: options.clone(), point: Vec::new() }
    }

    /// A row that is `held_out` counts only in a cluster that has no other.
    pub fn add(&mut self, row: &[f64], cluster: usize, held_out: bool) {
        const HELD_OUT_WEIGHT: f64 = 1e-9;
        if self.transform.row_to_point(row, &mut self.point) {
            self.clusters[cluster]
                .add(&to_f32(&self.point).collect::<Vec<_>>(), if held_out { HELD_OUT_WEIGHT } else { 1.0 });
        }
    }

    pub fn finish(self) -> Model {
        Model {
            mixture: mixture_of(&self.clusters, self.options.covariance),
            transform: self.transform,
            seed: self.options.seed,
        }
    }
}

/// Whether some `rows`, each with its label, are about as near their labels' centroids as they are to any.
pub fn agrees_with_labels(model: &Model, rows: &[(Vec<f64>, usize)], workers: &Workers) -> bool {
    /// On the mean squared distance. A centroid that is recovered lies a little apart from the one that gave the labels.
    const SLACK: f32 = 1.08;
    let points = rows.iter().flat_map(|(row, _)| model.transform.row_to_clamped_point(row));
    let (points, mixture) = (rows_from(points.collect(), model.transform.width()), &model.mixture);
    let squared = |(i, cluster): (usize, usize)| l2_squared(row_of(points.view(), i), mixture.centroid(cluster));
    let best = nearest(mixture.centroids.view(), points.view(), workers).into_iter().map(|cluster| cluster as usize);
    rows.iter().map(|row| row.1).enumerate().map(squared).sum::<f32>()
        <= SLACK * best.enumerate().map(squared).sum::<f32>()
}
