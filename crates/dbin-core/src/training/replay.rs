//! Replays a search whose answer is known. It takes clusters from the same [`Frontier`] as a real one, and reads no row.

use super::ground_truth::{DEEP, TrueNeighbour};
use super::outcomes::ReplayedStep;
use crate::format::calibration::LOWEST_THRESHOLD;
use crate::format::features::Coefficients;
use crate::index_stats::IndexStats;
use crate::prepared::PreparedModel;
use crate::ranking::RankedClusters;
use crate::search::{Frontier, Predictor};

pub struct Replay<'a> {
    prepared: &'a PreparedModel,
    stats: &'a IndexStats,
    frontier: Frontier,
    found: Found<'a>,
    steps: Vec<ReplayedStep>,
}

impl<'a> Replay<'a> {
    pub fn new(
        prepared: &'a PreparedModel,
        stats: &'a IndexStats,
        ranked: RankedClusters,
        neighbours: &'a [TrueNeighbour],
    ) -> Self {
        let found = Found::new(neighbours, stats.clusters.len());
        Self { prepared, stats, frontier: Frontier::new(ranked), found, steps: Vec::new() }
    }

    pub fn final_ball_size(&self, k: usize) -> f32 {
        self.frontier.ranked().ball_size(Some(self.found.neighbours[k - 1].squared_distance))
    }

    /// The search for `k` rows, as far as the lowest threshold would let it go.
    pub fn run(&mut self, k: usize, coefficients: Coefficients) -> &[ReplayedStep] {
        /// Squared distances within this ratio differ only by rounding.
        const TIE: f32 = 2e-6;
        let Self { prepared, stats, frontier, found, steps } = self;
        frontier.start(prepared, stats, Predictor::Regression(coefficients));
        found.bits.fill(0);
        steps.clear();
        let edge = found.neighbours[k - 1].squared_distance;
        let nearer = found.neighbours.partition_point(|neighbour| neighbour.squared_distance < edge * (1.0 - TIE));
        let tied = found.neighbours.partition_point(|neighbour| neighbour.squared_distance <= edge * (1.0 + TIE));
        let (mut rows, mut recall_loss, mut squared_radius) = (0, 1.0, found.squared_radius(k));
        let mut next = Some(frontier.take_own(prepared));
        while let Some(cluster) = next {
            rows += stats.clusters[cluster].present as usize;
            if recall_loss > 0.0 && found.scan(cluster) {
                let surely = found.count_before(nearer);
                recall_loss = (k - surely - (found.count_before(tied) - surely).min(k - nearer)) as f64 / k as f64;
                squared_radius = found.squared_radius(k);
            }
            frontier.update_rates(prepared, stats, (rows >= k).then_some(squared_radius), None);
            let is_certain = squared_radius == 0.0 && recall_loss == 0.0 || frontier.is_exhausted();
            let expected = if is_certain { 0.0 } else { frontier.expected() };
            steps.push(ReplayedStep { expected, recall_loss, share_scanned: rows as f64 / stats.present as f64 });
            if expected <= LOWEST_THRESHOLD {
                break;
            }
            next = frontier.take_likeliest(prepared, stats).map(|(cluster, _)| cluster);
        }
        steps
    }
}

const WORD: usize = u64::BITS as usize;

/// The part of a query's true neighbours that lies in the clusters scanned so far.
struct Found<'a> {
    neighbours: &'a [TrueNeighbour],
    /// Each cluster's nearest neighbour, and for each neighbour the next one in its cluster.
    first: Vec<Option<u16>>,
    next: Vec<Option<u16>>,
    /// One for each neighbour.
    bits: [u64; DEEP / WORD],
}

impl<'a> Found<'a> {
    fn new(neighbours: &'a [TrueNeighbour], clusters: usize) -> Self {
        let (mut first, mut next) = (vec![None; clusters], vec![None; neighbours.len()]);
        for (rank, neighbour) in neighbours.iter().enumerate().rev() {
            next[rank] = first[usize::from(neighbour.cluster)].replace(rank as u16);
        }
        Self { neighbours, first, next, bits: [0; _] }
    }

    /// True if the cluster holds a neighbour.
    fn scan(&mut self, cluster: usize) -> bool {
        for rank in std::iter::successors(self.first[cluster], |&rank| self.next[usize::from(rank)]).map(usize::from) {
            self.bits[rank / WORD] |= 1 << (rank % WORD);
        }
        self.first[cluster].is_some()
    }

    fn count_before(&self, end: usize) -> usize {
        let partial = self.bits.get(end / WORD).map_or(0, |word| (word & ((1 << (end % WORD)) - 1)).count_ones());
        (self.bits[..end / WORD].iter().map(|word| word.count_ones()).sum::<u32>() + partial) as usize
    }

    /// The squared distance to the k-th nearest row found. Past the known neighbours it is taken too small, which
    /// stops the replay sooner than a real search and so errs toward caution.
    fn squared_radius(&self, k: usize) -> f32 {
        let mut left = k as u32;
        for (index, &word) in self.bits.iter().enumerate() {
            if word.count_ones() >= left {
                let bit = (1..left).fold(word, |word, _| word & (word - 1)).trailing_zeros();
                return self.neighbours[index * WORD + bit as usize].squared_distance;
            }
            left -= word.count_ones();
        }
        self.neighbours[self.neighbours.len() - 1].squared_distance
    }
}
