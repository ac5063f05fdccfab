//! The calibration's queries, each in two parts: as the row that it is, and as a query for an item that is new.

use std::borrow::Cow;
use std::sync::OnceLock;

use super::ground_truth::{DEEP_QUERIES, GroundTruth, Neighbours, TrueNeighbour};
use crate::calibration::coverage::MOSTLY_TWINNED;
use crate::calibration::twins::{self, Displacement, LARGE_GROUP, NEAR_DEPTH};
use crate::format::calibration::Grouping;
use crate::index_stats::IndexStats;
use crate::prepared::PreparedModel;
use crate::ranking::RankedClusters;
use crate::rows::row_of;
use crate::statistics::median;
use crate::summary::MIN_QUERIES;
use crate::workers::Workers;

/// A search whose answer is known.
pub struct Case<'a> {
    pub ranked: RankedClusters,
    /// Nearest first.
    pub neighbours: Cow<'a, [TrueNeighbour]>,
    /// Twins fare alike, so those in the sample share the weight of one.
    pub weight: f64,
    /// The misses that one of its own stands for.
    pub miss_factor: f64,
}

/// What is known of a row's twins.
#[derive(Clone, Copy, PartialEq)]
enum Twins {
    None,
    /// The separation of the farthest.
    Within(f32),
    /// They are all of its known neighbours, so it cannot stand for a new query.
    Beyond,
}

pub struct Sample<'a> {
    pub prepared: &'a PreparedModel,
    pub stats: &'a IndexStats,
    truth: &'a GroundTruth,
    /// For each query whose list of neighbours is long enough to show them. Those come first.
    twins: Vec<Twins>,
    weights: Vec<f64>,
    /// For each query, the cluster in which its search starts.
    starts: Vec<OnceLock<u32>>,
    pub grouping: Grouping,
}

impl<'a> Sample<'a> {
    /// The first so many queries are the `training` set.
    pub fn new(
        prepared: &'a PreparedModel,
        stats: &'a IndexStats,
        truth: &'a GroundTruth,
        training: usize,
        workers: &Workers,
    ) -> Self {
        let grouped = |grouping: Grouping| {
            let starts = vec![OnceLock::new(); truth.neighbours.len()];
            let mut sample = Self { prepared, stats, truth, twins: Vec::new(), weights: Vec::new(), starts, grouping };
            sample.find_twins(truth.neighbours.len(), workers);
            let mut counts: Vec<usize> = (0..sample.twins.len()).map(|row| sample.unequal_twins(row).count()).collect();
            if short_lists_hide_groups(&counts) {
                counts.truncate(DEEP_QUERIES);
                sample.twins.truncate(DEEP_QUERIES);
            }
            sample.weigh(&counts, ((counts.len() - training) as f64 / stats.present.max(1) as f64).min(1.0));
            sample.grouping = grouping.imputing(counts);
            if sample.grouping.imputes() {
                sample.find_twins(sample.twins.len(), workers);
            }
            sample
        };
        let suffices = |sample: &Self| {
            let usable = sample.twins.iter().zip(&sample.weights).filter(|(twins, _)| **twins != Twins::Beyond);
            let replayed = (sample.twins.len() - training) as f64;
            usable.map(|(_, weight)| weight).sum::<f64>() * replayed >= (MIN_QUERIES * sample.twins.len()) as f64
        };
        let sample = grouped(Grouping::default());
        if suffices(&sample) || sample.twinned_share() <= MOSTLY_TWINNED && sample.twins.len() == truth.neighbours.len()
        {
            return sample;
        }
        Some(grouped(Grouping::few_kinds())).filter(suffices).unwrap_or(sample)
    }

    fn find_twins(&mut self, queries: usize, workers: &Workers) {
        /// Queries that a thread looks at between two looks for an interrupt.
        const CHUNK: usize = 64;
        let twins_of = |(query, neighbours): (usize, &Neighbours)| {
            if !self.grouping.has_few_kinds() && self.is_engulfed(query) {
                return Twins::Beyond;
            }
            neighbours.farthest_twin(self.grouping, query).map_or(Twins::None, Twins::Within)
        };
        let chunks = workers.map(self.truth.neighbours[..queries].chunks(CHUNK).enumerate(), |(chunk, neighbours)| {
            (CHUNK * chunk..).zip(neighbours).map(twins_of).collect::<Vec<_>>()
        });
        self.twins = chunks.concat();
    }

    /// Whether a row lies in a group that is larger than its list of neighbours. The centroids show where that ends.
    fn is_engulfed(&self, query: usize) -> bool {
        let Neighbours { found, own, .. } = &self.truth.neighbours[query];
        let (Some(own), Some(last)) = (own, found.last()) else { return false };
        let to_centroids = || {
            let squared = self.prepared.squared_distances_to_centroids(row_of(self.truth.queries.view(), query));
            squared.into_iter().map(|squared| squared - own).collect()
        };
        twins::fill_the_list(found[found.len() / 2].squared_distance - own, last.squared_distance - own, to_centroids)
    }

    /// `counts` are of each row's unequal twins, of which the `replayed_share` are replayed too.
    fn weigh(&mut self, counts: &[usize], replayed_share: f64) {
        let edge = |query: usize| if let Twins::Within(edge) = self.twins[query] { edge.into() } else { 0.0 };
        let twinned = || (0..counts.len()).filter(|&query| counts[query] > 0);
        let usual_edge = median(twinned().map(edge).collect()) as f32;
        let usual_count = median(twinned().map(|query| counts[query] as f64).collect());
        let is_grouped = 2 * twinned().count() > counts.len();
        // In a table of groups, a row that shows none but has neighbours as near as twins is on a group's fringe.
        let on_fringe = |query: usize| {
            let near = self.truth.neighbours[query].found.iter().filter(|other| other.separation() <= usual_edge);
            is_grouped && self.twins[query] == Twins::None && near.count() >= LARGE_GROUP
        };
        let count = |query: usize| if on_fringe(query) { usual_count } else { counts[query] as f64 };
        self.weights = (0..counts.len()).map(|query| (1.0 + replayed_share * count(query)).recip()).collect();
    }

    /// The number of queries that can be used.
    pub fn size(&self) -> usize {
        self.twins.len()
    }

    fn has_twins(&self, query: usize) -> bool {
        self.twins[query] != Twins::None
    }

    pub fn twinned_share(&self) -> f32 {
        (0..self.twins.len()).filter(|&query| self.has_twins(query)).count() as f32 / self.twins.len() as f32
    }

    /// With only the row itself left out.
    fn without_itself(&self, query: usize) -> Case<'a> {
        self.case(query, Displacement::default(), Cow::Borrowed(&self.truth.neighbours[query].found))
    }

    /// As a query for a further version of the row. The row is left out if it lies where the search starts, which it often does
    /// not under the inner product: it may then be the best of all, in a cluster that has no other good one.
    pub fn as_row(&self, query: usize) -> Case<'a> {
        let mut case = self.without_itself(query);
        if let Some((rank, itself)) = self.itself_as_neighbour(query) {
            case.neighbours.to_mut().pop();
            case.neighbours.to_mut().insert(rank, itself);
        }
        case
    }

    /// With its rank, if it is to be one.
    fn itself_as_neighbour(&self, query: usize) -> Option<(usize, TrueNeighbour)> {
        let (Neighbours { found, itself, .. }, PreparedModel { model, bayes, .. }) =
            (&self.truth.neighbours[query], self.prepared);
        let itself = (*itself)?;
        let rank = found.partition_point(|other| other.squared_distance < itself.squared_distance);
        let start = || bayes.assign_one(&model.mixture, row_of(self.truth.queries.view(), query));
        (rank < found.len() && u32::from(itself.cluster) != *self.starts[query].get_or_init(start))
            .then_some((rank, itself))
    }

    /// The query [as a row](Self::as_row), unless that is the same search as for [a new item](Self::as_new).
    pub fn as_row_if_different(&self, query: usize) -> Option<Case<'a>> {
        (self.has_twins(query) || self.itself_as_neighbour(query).is_some()).then(|| self.as_row(query))
    }

    /// With the row's twins left out too, of the table and of the fit. `None` if it is not known what would be left.
    pub fn as_new(&self, query: usize) -> Option<Case<'a>> {
        /// Twins that took part in the fit have also drawn their neighbours into their cluster, which no displacement undoes. Where
        /// a cluster holds a few dozen items, real queries miss about 15% more often than these.
        const OVERFIT: f64 = 1.2;
        let edge = match self.twins[query] {
            Twins::None => return Some(self.without_itself(query)),
            Twins::Within(edge) => edge,
            Twins::Beyond => return None,
        };
        // The row and its exact copies were held out of the fit.
        let fitted = self.unequal_twins(query).map(|twin| usize::from(twin.cluster));
        let displacement = Displacement::new(fitted, |cluster| self.stats.clusters[cluster].present);
        let is_left = |other: &&TrueNeighbour| other.separation() > edge && !displacement.removes(other.cluster.into());
        let others: Vec<TrueNeighbour> = self.truth.neighbours[query].found.iter().filter(is_left).copied().collect();
        let miss_factor = if self.unequal_twins(query).next().is_some() { OVERFIT } else { 1.0 };
        (others.len() > 1).then(|| Case { miss_factor, ..self.case(query, displacement, Cow::Owned(others)) })
    }

    fn unequal_twins(&self, query: usize) -> impl Iterator<Item = &TrueNeighbour> {
        let (Neighbours { found, own, .. }, twins) = (&self.truth.neighbours[query], self.twins[query]);
        let is_twin = move |other: &TrueNeighbour| matches!(twins, Twins::Within(edge) if other.separation() <= edge);
        found.iter().filter(move |other| is_twin(other) && Some(other.squared_distance) != *own)
    }

    fn case(&self, query: usize, displacement: Displacement, neighbours: Cow<'a, [TrueNeighbour]>) -> Case<'a> {
        let point = row_of(self.truth.queries.view(), query).to_vec();
        Case {
            ranked: RankedClusters::new(point, self.prepared, displacement),
            neighbours,
            weight: self.weights[query],
            miss_factor: 1.0,
        }
    }
}

/// Inside a long clip, a short list of neighbours looks like any other. So the queries with such lists cannot be parted
/// from their twins, if large groups are commoner among those with long ones. `counts` are of each query's twins.
fn short_lists_hide_groups(counts: &[usize]) -> bool {
    /// Six standard errors or more, in a full sample.
    const DIFFERENCE: f32 = 0.1;
    let in_large_groups =
        |counts: &[usize]| counts.iter().filter(|count| **count >= NEAR_DEPTH / 2).count() as f32 / counts.len() as f32;
    let Some((long, short)) = counts.split_at_checked(DEEP_QUERIES) else { return false };
    !short.is_empty() && in_large_groups(long) > in_large_groups(short) + DIFFERENCE
}
