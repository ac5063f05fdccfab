//! Calibrates for *wide* balls, which hold any number of rows because a filter passes few of them.
//!
//! Nothing is assumed of the filter: a search counts as wrong if any row of an unscanned cluster lies in its ball. All that is
//! needed of a query is therefore each cluster's nearest row. Balls are drawn at random, and the number of centroids in each, which
//! a search knows too, says which level it belongs to.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use super::ground_truth::GroundTruth;
use super::outcomes::{Outcomes, ReplayedStep};
use super::regression::{Family, Observations};
use super::sample::{Case, Sample};
use crate::format::calibration::{LOWEST_THRESHOLD, Level, Tail};
use crate::format::features::{Coefficients, Features, RadiusFeatures};
use crate::ranking::RankedClusters;
use crate::search::{Frontier, Predictor};
use crate::summary::MIN_QUERIES;
use crate::workers::Workers;

/// The levels are for 0, 1, 4, 16, … centroids. A query has a ball for each such range of the clusters that it reaches.
const RATIO: usize = 4;
/// One query in so many is in the training set.
const TRAINING_ONE_IN: usize = 5;
/// Queries that a thread replays between two looks for an interrupt.
const QUERIES_PER_TASK: usize = 16;

/// One query's squared distance to each cluster's nearest row.
struct Minima {
    by_cluster: Vec<f32>,
    /// Those of the clusters that have rows.
    sorted: Vec<f32>,
}

impl Minima {
    fn of(truth: &GroundTruth, query: usize) -> Self {
        let by_cluster: Vec<f32> = truth.neighbours[query].minima().collect();
        let mut sorted: Vec<f32> = by_cluster.iter().copied().filter(|least| least.is_finite()).collect();
        sorted.sort_unstable_by_key(|least| least.to_bits());
        Self { by_cluster, sorted }
    }

    /// For each level, the squared radius of one ball, if one was drawn.
    fn balls(&self, ranked: &RankedClusters, least_centroids: &[usize], random: &mut Random) -> Vec<Option<f32>> {
        let mut reaches = least_centroids[1..].to_vec();
        reaches.shuffle(random);
        let mut balls = vec![None; least_centroids.len()];
        for reach in reaches {
            let clusters = (reach as f32 * (RATIO as f32).powf(random.random())) as usize;
            if let Some(&ball) = self.sorted.get(clusters).or(self.sorted.last()).filter(|ball| **ball > 0.0) {
                let centroids = ranked.centroids_within(ball);
                balls[least_centroids.partition_point(|least| *least <= centroids) - 1] = Some(ball);
            }
        }
        balls
    }
}

/// One query, with its balls.
struct Drawn {
    ranked: RankedClusters,
    weight: f64,
    minima: Minima,
    balls: Vec<Option<f32>>,
    random: Random,
}

/// There are none if the queries are too few.
pub fn wide_levels(sample: &Sample, truth: &GroundTruth, workers: &Workers) -> Vec<Level> {
    let queries = truth.neighbours[..sample.size()].iter().take_while(|query| query.minima().len() > 0).count();
    if queries < MIN_QUERIES {
        return Vec::new();
    }
    let powers = std::iter::successors(Some(1), |least| Some(least * RATIO));
    let least_centroids: Vec<usize> =
        [0].into_iter().chain(powers.take_while(|least| 2 * least <= sample.stats.clusters.len())).collect();
    let draw = |query: usize| {
        let (Case { ranked, weight, .. }, minima) = (sample.as_row(query), Minima::of(truth, query));
        let mut random = Random::seed_from_u64(query as u64);
        Drawn { balls: minima.balls(&ranked, &least_centroids, &mut random), ranked, weight, minima, random }
    };

    let training = queries / TRAINING_ONE_IN;
    let coefficients = workers.map(0..least_centroids.len(), |level| {
        let mut observations = Observations::default();
        observations.family = Family::Logistic;
        (0..training).for_each(|query| observe(sample, draw(query), level, &mut observations));
        observations.fit()
    });

    let parts = workers.map((training..queries).step_by(QUERIES_PER_TASK), |first| {
        // For each level: with a group of twins counted once, and for all of its rows.
        let mut outcomes = vec![[Outcomes::new(), Outcomes::new()]; coefficients.len()];
        for Drawn { ranked, weight, minima, balls, .. } in (first..queries.min(first + QUERIES_PER_TASK)).map(draw) {
            let mut frontier = Frontier::new(ranked);
            for (level, ball) in balls.into_iter().enumerate().filter_map(|(level, ball)| Some((level, ball?))) {
                let steps: Vec<_> = replay(sample, &mut frontier, coefficients[level], &minima, ball).collect();
                for (outcomes, weight) in outcomes[level].iter_mut().zip([weight, 1.0]) {
                    outcomes.record(steps.iter().copied(), weight, 1.0);
                }
            }
        }
        outcomes
    });
    let merge = |own: Vec<[Outcomes; 2]>, other: Vec<[Outcomes; 2]>| {
        own.into_iter().zip(other).map(|([a, b], [c, d])| [a.merge(c), b.merge(d)]).collect()
    };
    let levels = parts.into_iter().reduce(merge).into_iter().flatten().zip(least_centroids).zip(coefficients);
    levels
        .map(|(([by_item, by_row], least), coefficients)| Level {
            ball_tail: Tail::NOTHING_IS_RARE,
            ..by_item.level_with(&[&by_row], least, coefficients)
        })
        .collect()
}

/// Enters whether each cluster has a row in the query's ball for this `level`. Some are left out, and the others weighted for it.
fn observe(sample: &Sample, drawn: Drawn, level: usize, observations: &mut Observations) {
    /// Past this rank a cluster is kept with a chance of this over its rank. One that has a row counts as no later than the last
    /// of those would be, if they came first.
    const ALWAYS_KEPT: f32 = 24.0;
    let Drawn { mut ranked, weight, minima, balls, mut random } = drawn;
    let Some(ball) = balls[level] else { return };
    ranked.rank(ranked.clusters(), sample.prepared, sample.stats);
    let (own, radius) = (ranked.own_cluster(sample.prepared), RadiusFeatures::new(ball, ranked.to_nearest()));
    let holding = minima.sorted.partition_point(|least| *least < ball);
    for rank in (0..ranked.clusters()).filter(|&rank| ranked.cluster(rank) != own) {
        let holds = minima.by_cluster[ranked.cluster(rank)] < ball;
        let thinning = (if holds { rank.min(holding) } else { rank } as f32 / ALWAYS_KEPT).max(1.0);
        if random.random::<f32>() * thinning < 1.0 {
            let features = Features::new(&ranked.features(rank), &radius).to_array();
            observations.push(features, u8::from(holds).into(), thinning * weight as f32);
        }
    }
}

/// The search of one ball, as far as the lowest threshold would let it go.
fn replay(
    sample: &Sample,
    frontier: &mut Frontier,
    coefficients: Coefficients,
    minima: &Minima,
    ball: f32,
) -> impl Iterator<Item = ReplayedStep> {
    let Sample { prepared, stats, .. } = *sample;
    frontier.start(prepared, stats, Predictor::Regression(coefficients));
    frontier.update_rates(prepared, stats, Some(ball), None);
    let (mut holding, mut rows) = (minima.sorted.partition_point(|least| *least < ball), 0);
    let mut next = Some(frontier.take_own(prepared));
    std::iter::from_fn(move || {
        let cluster = next?;
        holding -= usize::from(minima.by_cluster[cluster] < ball);
        rows += u64::from(stats.clusters[cluster].present);
        let expected = if frontier.is_exhausted() { 0.0 } else { frontier.expected() };
        next = (expected > LOWEST_THRESHOLD)
            .then(|| frontier.take_likeliest(prepared, stats))
            .flatten()
            .map(|(next, _)| next);
        let share_scanned = rows as f64 / stats.present as f64;
        Some(ReplayedStep { expected, recall_loss: u8::from(holding > 0).into(), share_scanned })
    })
}
