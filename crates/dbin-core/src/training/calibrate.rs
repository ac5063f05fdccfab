//! Fits λ on the training set, and replays the validation set. The thresholds must hold both for queries like the rows and
//! for queries of new items. The former may come equally often for each item, or for each row.

use std::ops::Range;

use super::examples::Examples;
use super::ground_truth::{GroundTruth, Origin, TrueNeighbour, depth_of};
use super::outcomes::Outcomes;
use super::regression::Observations;
use super::replay::Replay;
use super::sample::{Case, Sample};
use super::wide::wide_levels;
use crate::calibration::levels::REPLAYED_K;
use crate::calibration::strata::Member;
use crate::format::calibration::{Calibration, Coverage, Level, Strata};
use crate::format::features::{Coefficients, Profile};
use crate::index_stats::IndexStats;
use crate::prepared::PreparedModel;
use crate::summary::{MIN_QUERIES, training_queries};
use crate::workers::Workers;

/// Where few rows could be parted from all of their twins, those lie far out among the rest, and have too little say in
/// the thresholds to speak for queries that far out. So this many are passed over.
const OUTLIERS: f64 = 5.0;
/// Queries that a thread replays between two looks for an interrupt.
const QUERIES_PER_TASK: usize = 64;

/// A k, and the coefficients for it.
type Regression = (usize, Coefficients);

pub fn calibrate(
    prepared: &PreparedModel,
    stats: &IndexStats,
    mut truth: GroundTruth,
    workers: &Workers,
) -> Calibration {
    if truth.neighbours.len() < MIN_QUERIES {
        return Calibration::default();
    }
    truth.finish(workers);
    let training = training_queries(truth.neighbours.len());
    let sample = Sample::new(prepared, stats, &truth, training, workers);
    let ks: Vec<usize> = REPLAYED_K.into_iter().filter(|&k| truth.neighbours[0].found.len() > k).collect();
    let regressions = train(&sample, 0..training, &ks, workers);
    let [as_new, as_row, by_row] = validate(&sample, training..sample.size(), &regressions, workers);

    let max_outlier_score = as_new.outlier_score_reached_by(OUTLIERS).max(as_row.outlier_score_reached_by(0.0));
    let searches = as_new.outcomes.first().map_or(0.0, Outcomes::queries) as f32;
    let levels = levels([&as_new, &as_row, &by_row], &regressions);
    // Real queries are no stand-ins, so the promise is for just their mixture.
    let strata = Strata::of(if truth.origin == Origin::Rows { as_new.members } else { Vec::new() });
    let profiles = [&as_new.profiles[..], &as_row.profiles];
    Calibration {
        levels,
        max_outlier_score,
        coverage: Some(Coverage::new(profiles, sample.twinned_share(), searches, sample.grouping, strata)),
        wide: wide_levels(&sample, &truth, workers),
    }
}

/// What `calibration` delivers for other queries, at those of the `ks` that it has replayed: its level, and theirs. Also
/// returns the independent searches that they are worth.
pub(crate) fn replay_under<'c>(
    calibration: &'c Calibration,
    ks: &[usize],
    prepared: &PreparedModel,
    stats: &IndexStats,
    truth: &mut GroundTruth,
    workers: &Workers,
) -> (Vec<(&'c Level, Level)>, f64) {
    truth.finish(workers);
    let own: Vec<&Level> = calibration.levels.iter().filter(|level| ks.contains(&(level.k as usize))).collect();
    let regressions: Vec<Regression> = own.iter().map(|level| (level.k as usize, level.coefficients)).collect();
    let sample = Sample::new(prepared, stats, truth, 0, workers);
    let records = validate(&sample, 0..sample.size(), &regressions, workers);
    let searches = records[0].outcomes.first().map_or(0.0, Outcomes::queries);
    (own.into_iter().zip(levels(records.each_ref(), &regressions)).collect(), searches)
}

/// Each holds for all the records of [`validate`].
fn levels([as_new, others @ ..]: [&Record; 3], regressions: &[Regression]) -> Vec<Level> {
    let level = |(level, &(k, coefficients)): (usize, &Regression)| {
        as_new.outcomes[level].level_with(&others.map(|other| &other.outcomes[level]), k, coefficients)
    };
    regressions.iter().enumerate().map(level).collect()
}

fn train(sample: &Sample, queries: Range<usize>, ks: &[usize], workers: &Workers) -> Vec<Regression> {
    // The rows that share a category count as twins, but a real query nearly always has such rows.
    let has_categories = sample.prepared.model.transform.metric().mixed().is_some();
    let weighed = |case| if has_categories { Case { weight: 1.0, ..case } } else { case };
    let examples = workers.map(queries, |query| {
        let examples = |case| Examples::new(sample.prepared, sample.stats, case, query);
        [sample.as_new(query), sample.as_row_if_different(query).map(weighed)].map(|case| case.map(examples))
    });
    workers.map(ks, |&k| {
        let mut observations = Observations::default();
        examples.iter().flatten().flatten().for_each(|examples| examples.add_to(&mut observations, k));
        (k, observations.fit())
    })
}

/// Replays the queries as new items, and as rows. The third record has the same searches as the second, but a group of twins
/// counts there for all of its rows: the large groups may be the hard ones.
fn validate(sample: &Sample, queries: Range<usize>, regressions: &[Regression], workers: &Workers) -> [Record; 3] {
    let queries: Vec<usize> = queries.collect();
    let parts = workers.map(queries.chunks(QUERIES_PER_TASK), |queries| {
        let [mut as_new, mut as_row, mut by_row] = [(); 3].map(|()| Record::new(regressions.len()));
        for &query in queries {
            // Only a row in a large group has a longer list than its due, so the k that this serves would get no fair sample.
            let (mut records, mut by_row) = (vec![&mut as_new], Some((&mut by_row, depth_of(query))));
            match sample.as_row_if_different(query) {
                Some(case) => replay(sample, regressions, case, &mut [&mut as_row], by_row.take()),
                None => records.push(&mut as_row),
            }
            if let Some(case) = sample.as_new(query) {
                replay(sample, regressions, case, &mut records, by_row);
            }
        }
        [as_new, as_row, by_row]
    });
    let merge = |[a, b, c]: [Record; 3], [d, e, f]: [Record; 3]| [a.merge(d), b.merge(e), c.merge(f)];
    parts.into_iter().reduce(merge).expect("there are queries")
}

/// Replays one query's search for each k whose neighbours are known, and enters it in the `records`. It enters `by_row` with
/// the weight 1, for each k under the bound that comes with that.
fn replay(
    sample: &Sample,
    regressions: &[Regression],
    case: Case,
    records: &mut [&mut Record],
    mut by_row: Option<(&mut Record, usize)>,
) {
    let (Case { ranked, neighbours, weight, miss_factor }, prepared) = (case, sample.prepared);
    let spacing = neighbours.iter().map(TrueNeighbour::separation).fold(f32::INFINITY, f32::min);
    for record in &mut *records {
        record.members.push(Member { spacing, to_nearest: ranked.to_nearest(), weight });
        record.profiles.push(ranked.profile(prepared));
        record.outlier_scores.push((ranked.outlier_score(prepared), weight));
    }
    let mut replay = Replay::new(prepared, sample.stats, ranked, &neighbours);
    for (level, &(k, coefficients)) in regressions.iter().enumerate().filter(|(_, (k, _))| *k < neighbours.len()) {
        let (ball_size, steps) = (replay.final_ball_size(k), replay.run(k, coefficients));
        let unweighted = by_row.as_mut().filter(|(_, bound)| k < *bound).map(|(record, _)| (&mut **record, 1.0));
        for (record, weight) in records.iter_mut().map(|record| (&mut **record, weight)).chain(unweighted) {
            record.outcomes[level].record(steps.iter().copied(), weight, miss_factor);
            record.outcomes[level].ball_sizes.push(ball_size);
        }
    }
}

/// What the replayed searches of one kind showed.
struct Record {
    /// For each k.
    outcomes: Vec<Outcomes>,
    profiles: Vec<Profile>,
    /// With the searches' weights.
    outlier_scores: Vec<(f32, f64)>,
    members: Vec<Member>,
}

impl Record {
    fn new(levels: usize) -> Self {
        let (profiles, outlier_scores, members) = Default::default();
        Self { outcomes: vec![Outcomes::new(); levels], profiles, outlier_scores, members }
    }

    fn merge(mut self, other: Self) -> Self {
        self.outcomes = self.outcomes.into_iter().zip(other.outcomes).map(|(own, other)| own.merge(other)).collect();
        self.profiles.extend(other.profiles);
        self.outlier_scores.extend(other.outlier_scores);
        self.members.extend(other.members);
        self
    }

    /// The greatest outlier score that searches of more than this weight had or passed.
    fn outlier_score_reached_by(&self, weight: f64) -> f32 {
        let (mut scores, mut beyond) = (self.outlier_scores.clone(), 0.0);
        scores.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let reached = scores.into_iter().find(|(_, own_weight)| {
            beyond += own_weight;
            beyond > weight
        });
        reached.map_or(0.0, |(score, _)| score)
    }
}
