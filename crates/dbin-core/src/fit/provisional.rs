//! A model that needs only one row, so that rows get codes before there are enough to fit.

use ndarray::Array2;

use super::options::FitOptions;
use crate::mixture::{Covariance, Mixture};
use crate::model::Model;
use crate::simd::norm;
use crate::transform::Transform;

/// One cluster, centred on a `row` that the metric admits.
pub fn provisional(options: &FitOptions, row: &[f64]) -> Model {
    /// Under the inner product, rows up to so many times as long as this one get codes.
    const LONGER: f64 = 4.0;
    let length = Some(norm(row)).filter(|length| *length > 0.0).unwrap_or(1.0);
    let (uncentred, mut centre) =
        (Transform::uncentred(options.metric.clone(), row.len(), LONGER * length), Vec::new());
    uncentred.make_euclidean(row, &mut centre);
    let mut point = centre.clone();
    uncentred.centre_and_scale(&mut point);
    let (transform, shape) = (uncentred.centred_on(&[centre], norm(&point)), (1, point.len()));
    let variances = Array2::from_elem(shape, (point.len() as f32).recip());
    let mixture = Mixture::new(Covariance::Shared, vec![1.0], Array2::zeros(shape), variances, Vec::new());
    Model { mixture, transform, seed: options.seed }
}
