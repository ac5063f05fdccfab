//! Fits a mixture to a stream of rows, within a memory budget.

mod em;
mod moments;
mod seeding;

use ndarray::{Array2, Axis};

use self::em::Em;
use self::moments::{Moments, mixture_of};
use crate::error::{Error, Result};
use crate::host::release_freed;
use crate::metric::Metric;
use crate::mixture::{Covariance, rows_from};
use crate::model::Model;
use crate::space::{Space, narrow};
use crate::survey::{Survey, default_clusters};
use crate::workers::Workers;

#[derive(Clone, Debug)]
pub struct FitOptions {
    /// `None` chooses the number from the table.
    pub clusters: Option<usize>,
    pub metric: Metric,
    pub standardize: bool,
    pub covariance: Covariance,
    pub seed: u64,
}

impl FitOptions {
    /// Checks what can be checked before any row is read.
    pub fn check(&self) -> Result<()> {
        if self.standardize && self.metric != Metric::L2 {
            let other = if self.metric.name() == "l2" { "weights or a matrix" } else { self.metric.name() };
            return Err(Error::invalid(
                format!("standardize cannot be combined with {other}"),
                "It sets the weights of metric 'l2' itself; leave one of the two out.",
            ));
        }
        Ok(())
    }

    /// Checks the rest, as soon as one row has been read.
    pub fn check_dimensions(&self, dimensions: usize) -> Result<()> {
        self.metric.check_dimensions(dimensions)?;
        self.covariance.check_size(self.clusters.unwrap_or(1), dimensions)
    }

    pub fn clusters_for(&self, survey: &Survey) -> usize {
        self.clusters.unwrap_or_else(|| default_clusters(survey.rows(), survey.dimensions(), self.covariance))
    }
}

/// Distinct rows in random order.
pub trait Sample {
    /// Writes the next row and returns how often the table holds it.
    fn next(&mut self, row: &mut Vec<f64>) -> Option<u64>;
}

/// Points and how many rows each stands for.
struct Batch {
    points: Array2<f32>,
    weights: Vec<f64>,
}

impl Batch {
    fn select(&self, members: &[usize]) -> Self {
        let points = self.points.select(Axis(0), members).as_standard_layout().into_owned();
        Self { points, weights: members.iter().map(|&i| self.weights[i]).collect() }
    }
}

/// About the most values that are held to centre the space.
const CENTRING_VALUES: usize = 1 << 19;

/// Turns a sample into batches of points.
struct Feed<'a, S> {
    sample: &'a mut S,
    space: Space,
    /// Lifted rows that were read to centre the space.
    ahead: std::vec::IntoIter<(Vec<f64>, u64)>,
}

impl<'a, S: Sample> Feed<'a, S> {
    fn new(sample: &'a mut S, survey: &Survey, options: &FitOptions) -> Self {
        // Blends of rows are told from rows by their nearness to the centre, which a rough centre would blur.
        let centring_rows = (CENTRING_VALUES / survey.dimensions().max(1)).clamp(101, 1_001);
        let metric =
            if options.standardize { Metric::Weighted(survey.standardizing_weights()) } else { options.metric.clone() };
        let space = Space::uncentred(metric, survey.dimensions(), survey.max_norm());
        let (mut row, mut lifted, mut counts) = (Vec::new(), Vec::new(), Vec::new());
        while lifted.len() < centring_rows
            && let Some(count) = sample.next(&mut row)
        {
            lifted.push(Vec::new());
            space.lift(&row, lifted.last_mut().expect("just pushed"));
            counts.push(count);
        }
        let space = space.centred_on(&lifted, 0.0);
        Self { sample, space, ahead: lifted.into_iter().zip(counts).collect::<Vec<_>>().into_iter() }
    }

    fn batch(&mut self, rows: usize) -> Batch {
        let (mut points, mut weights) = (Vec::with_capacity(rows * self.space.width()), Vec::new());
        let (mut row, mut point) = (Vec::new(), Vec::new());
        while weights.len() < rows {
            let (count, placed) = if let Some((lifted, count)) = self.ahead.next() {
                point = lifted;
                (count, self.space.settle(&mut point))
            } else if let Some(count) = self.sample.next(&mut row) {
                (count, self.space.place_row(&row, &mut point))
            } else {
                break;
            };
            if placed {
                points.extend(narrow(&point));
                weights.push(count as f64);
            }
        }
        Batch { points: rows_from(points, self.space.width()), weights }
    }
}

/// Fits a model to `sample`, of which it holds about `memory` bytes at a time, and which it stops reading once the
/// model no longer moves. The sample must not be empty. An `earlier` model is mended, and its clusters keep
/// their numbers where they can.
pub fn fit(
    options: &FitOptions,
    survey: &Survey,
    sample: &mut impl Sample,
    earlier: Option<&Model>,
    memory: usize,
    workers: &Workers,
) -> Model {
    /// Multiplications to spend on repeated rounds over the first batch.
    const ROUND_BUDGET: usize = 1 << 37;
    let clusters = options.clusters_for(survey);
    let mut feed = Feed::new(sample, survey, options);
    let width = feed.space.width();
    let affordable = (memory / (4 * width + 96)).min((128 * clusters).max(16_384));
    let batch_rows = affordable.max(2 * clusters).min(survey.rows() as usize);

    let batch = feed.batch(batch_rows);
    let means = match earlier {
        Some(earlier) => {
            seeding::mended_means(&batch, &carried_over(earlier, &feed.space), clusters, options.seed, workers)
        }
        None => seeding::first_means(&batch, (0..batch.weights.len()).collect(), clusters, options.seed, workers),
    };
    release_freed();
    let per_round = batch.points.len() * clusters * if options.covariance == Covariance::Full { width } else { 1 };
    let most = if options.covariance == Covariance::Shared { 7 } else { 60 };
    let mut em =
        Em::start(&batch, means, options.covariance, (ROUND_BUDGET / per_round.max(1)).clamp(3, most), workers);
    drop(batch);

    // A cluster remembers about its last 200 points: earlier ones were assigned by a worse model.
    let memory = (-(batch_rows as f64) / (200.0 * clusters as f64)).exp().max(0.8);
    loop {
        let batch = feed.batch(batch_rows);
        if batch.weights.is_empty() || em.step(&batch, memory, 0.0) {
            drop(batch);
            release_freed();
            return Model { mixture: em.finish(), space: feed.space, seed: options.seed };
        }
    }
}

/// A model's means as points of another space.
fn carried_over(model: &Model, space: &Space) -> Array2<f32> {
    let mut means = Vec::new();
    for cluster in 0..model.mixture.clusters() {
        let mut point = model.space.unsettle(model.mixture.mean(cluster));
        space.settle(&mut point);
        means.extend(narrow(&point).map(|x| x.clamp(-1e12, 1e12)));
    }
    rows_from(means, space.width())
}

/// Recovers a model from rows that already carry their cluster's number, keeping the numbering.
pub struct Recount {
    space: Space,
    clusters: Vec<Moments>,
    options: FitOptions,
    point: Vec<f64>,
}

impl Recount {
    /// `sample` only centres the space.
    pub fn new(options: &FitOptions, clusters: usize, survey: &Survey, sample: &mut impl Sample) -> Self {
        let space = Feed::new(sample, survey, options).space;
        let clusters = vec![Moments::new(space.width(), options.covariance); clusters];
        Self { space, clusters, options: options.clone(), point: Vec::new() }
    }

    /// A row that is `held_out` counts only in a cluster that has no other.
    pub fn add(&mut self, row: &[f64], cluster: usize, held_out: bool) {
        if self.space.place_row(row, &mut self.point) {
            self.clusters[cluster].add(&narrow(&self.point).collect::<Vec<_>>(), if held_out { 1e-9 } else { 1.0 });
        }
    }

    pub fn finish(self) -> Model {
        Model {
            mixture: mixture_of(&self.clusters, self.options.covariance),
            space: self.space,
            seed: self.options.seed,
        }
    }
}
