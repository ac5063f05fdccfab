//! Recovers a model from rows that already carry their cluster's number, keeping the numbering.

use super::batches::{Batches, Sample};
use super::moments::{Moments, mixture_of};
use super::options::FitOptions;
use crate::model::Model;
use crate::summary::TableSummary;
use crate::transform::{Transform, to_f32};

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
