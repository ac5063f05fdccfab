//! The stages of a fit, and how much each is given.

use ndarray::Array2;

use super::batches::{Batches, Sample};
use super::em::Em;
use super::options::FitOptions;
use super::seeding;
use crate::mixture::{Covariance, Mixture};
use crate::model::Model;
use crate::rows::rows_from;
use crate::summary::TableSummary;
use crate::transform::{Transform, to_f32};
use crate::workers::Workers;

/// What a batch takes for each point beside its coordinates: its weight, and its shares in the clusters.
const BYTES_PER_POINT: usize = 96;
/// As memory allows, a batch has so many points for each cluster, and at least so many. Seeding needs two for each in any case.
const POINTS_PER_CLUSTER: usize = 128;
const MIN_POINTS: usize = 16_384;
const MIN_POINTS_PER_CLUSTER: usize = 2;
/// Multiplications to spend on repeated rounds over the first batch.
const ROUND_BUDGET: usize = 1 << 37;
/// The rounds, whatever that allows. Soft assignments, which all but the shared covariance have, converge far more slowly.
const MIN_ROUNDS: usize = 3;
const MAX_HARD_ROUNDS: usize = 7;
const MAX_SOFT_ROUNDS: usize = 60;
/// A cluster remembers about so many of its last points: earlier ones were assigned by a worse model.
const REMEMBERED_POINTS: f64 = 200.0;
/// But the points before a batch keep at least this share of their weight.
const MIN_RETAINED: f64 = 0.8;

/// Fits a model to `sample`, of which it holds about `memory` bytes at a time, and which it stops reading once the
/// model no longer moves. The sample must not be empty. An `earlier` model is mended, and its clusters keep
/// their numbers where they can.
pub fn fit(
    options: &FitOptions,
    summary: &TableSummary,
    sample: &mut impl Sample,
    earlier: Option<&Model>,
    memory: usize,
    workers: &Workers,
) -> Model {
    fit_batches(options, summary, Batches::new(sample, summary, options), earlier, memory, workers)
}

/// The same for some of the rows of a model, whose `transform` is kept.
pub fn fit_part(
    options: &FitOptions,
    summary: &TableSummary,
    sample: &mut impl Sample,
    transform: &Transform,
    memory: usize,
    workers: &Workers,
) -> Mixture {
    fit_batches(options, summary, Batches::under(transform.clone(), sample), None, memory, workers).mixture
}

fn fit_batches(
    options: &FitOptions,
    summary: &TableSummary,
    mut batches: Batches<impl Sample>,
    earlier: Option<&Model>,
    memory: usize,
    workers: &Workers,
) -> Model {
    let clusters = options.clusters_for(summary);
    let width = batches.transform.width();
    let affordable =
        (memory / (size_of::<f32>() * width + BYTES_PER_POINT)).min((POINTS_PER_CLUSTER * clusters).max(MIN_POINTS));
    let batch_rows = affordable.max(MIN_POINTS_PER_CLUSTER * clusters).min(summary.rows() as usize);

    let batch = batches.take(batch_rows);
    let known = |transform: &Transform| transform.metric().mixed().map(|mixed| mixed.known.clone());
    let centroids = match earlier.filter(|earlier| known(&earlier.transform) == known(&batches.transform)) {
        Some(earlier) => seeding::mended_centroids(
            &batch,
            &carried_over(earlier, &batches.transform),
            clusters,
            options.seed,
            workers,
        ),
        None => seeding::first_centroids(&batch, (0..batch.weights.len()).collect(), clusters, options.seed, workers),
    };
    workers.host.release_freed();
    let per_round = batch.points.len() * clusters * if options.covariance == Covariance::Full { width } else { 1 };
    let most = if options.covariance == Covariance::Shared { MAX_HARD_ROUNDS } else { MAX_SOFT_ROUNDS };
    let mut em = Em::start(
        &batch,
        centroids,
        options.covariance,
        (ROUND_BUDGET / per_round.max(1)).clamp(MIN_ROUNDS, most),
        workers,
    );
    drop(batch);

    let retained = (-(batch_rows as f64) / (REMEMBERED_POINTS * clusters as f64)).exp().max(MIN_RETAINED);
    loop {
        let batch = batches.take(batch_rows);
        if batch.weights.is_empty() || em.step(&batch, retained, 0.0) {
            drop(batch);
            workers.host.release_freed();
            return Model { mixture: em.finish(), transform: batches.transform, seed: options.seed };
        }
    }
}

/// A model's centroids as points under another transform.
fn carried_over(model: &Model, transform: &Transform) -> Array2<f32> {
    /// Keeps the square of a centroid that now lies far out within the range of `f32`.
    const MAX_COORDINATE: f32 = 1e12;
    let mut centroids = Vec::new();
    for cluster in 0..model.mixture.clusters() {
        let mut point = model.transform.uncentre(model.mixture.centroid(cluster));
        transform.centre_and_scale(&mut point);
        centroids.extend(to_f32(&point).map(|x| x.clamp(-MAX_COORDINATE, MAX_COORDINATE)));
    }
    rows_from(centroids, transform.width())
}
