//! The calibration's queries, each in two parts: as the row that it is, and as a query for an item that is new.

use std::borrow::Cow;

use super::outlook::Outlook;
use super::truth::{Neighbour, Neighbours, Truth};
use super::twins::{Displacement, Grouping};
use crate::mixture::row_of;
use crate::population::Population;
use crate::search::Engine;
use crate::survey::MIN_QUERIES;
use crate::workers::Workers;

/// A search whose answer is known.
pub struct Case<'a> {
    pub outlook: Outlook,
    /// Nearest first.
    pub neighbours: Cow<'a, [Neighbour]>,
    /// Twins fare alike, so those in the sample share the weight of one.
    pub weight: f64,
}

pub struct Sample<'a> {
    engine: &'a Engine,
    population: &'a Population,
    truth: &'a Truth,
    /// For each query, the separation of its farthest twin.
    edges: Vec<Option<f32>>,
    /// The share of the table's rows whose searches are replayed.
    replayed_share: f64,
    pub grouping: Grouping,
}

impl<'a> Sample<'a> {
    pub fn new(
        engine: &'a Engine,
        population: &'a Population,
        truth: &'a Truth,
        replayed: usize,
        workers: &Workers,
    ) -> Self {
        let replayed_share = (replayed as f64 / population.present.max(1) as f64).min(1.0);
        let grouped = |grouping: Grouping| {
            let mut sample = Self { engine, population, truth, edges: Vec::new(), replayed_share, grouping };
            sample.find_twins(workers);
            let counts = (0..truth.neighbours.len()).map(|query| sample.unequal_twins(query).count());
            sample.grouping = grouping.imputing(counts.collect());
            if sample.grouping.imputes() {
                sample.find_twins(workers);
            }
            sample
        };
        let items = |sample: &Self| sample.mean_weight() * replayed as f64;
        let sample = grouped(Grouping::default());
        if items(&sample) < MIN_QUERIES as f64 && sample.twinned_share() > 0.5 {
            let by_kinds = grouped(Grouping::few_kinds());
            if items(&by_kinds) >= MIN_QUERIES as f64 {
                return by_kinds;
            }
        }
        sample
    }

    fn find_twins(&mut self, workers: &Workers) {
        const CHUNK: usize = 64;
        let edges = workers.map(self.truth.neighbours.chunks(CHUNK).enumerate(), |(chunk, neighbours)| {
            let numbered = (CHUNK * chunk..).zip(neighbours);
            numbered.map(|(query, neighbours)| neighbours.farthest_twin(self.grouping, query)).collect::<Vec<_>>()
        });
        self.edges = edges.concat();
    }

    fn mean_weight(&self) -> f64 {
        (0..self.edges.len()).map(|query| self.weight(query)).sum::<f64>() / self.edges.len() as f64
    }

    pub fn has_twins(&self, query: usize) -> bool {
        self.edges[query].is_some()
    }

    pub fn twinned_share(&self) -> f32 {
        self.edges.iter().flatten().count() as f32 / self.edges.len() as f32
    }

    /// With only the row itself left out.
    pub fn as_row(&self, query: usize) -> Case<'a> {
        self.case(query, Displacement::default(), Cow::Borrowed(&self.truth.neighbours[query].found))
    }

    /// With the row's twins left out too, of the table and of the fit. `None` if it is not known what would be left.
    pub fn as_new(&self, query: usize) -> Option<Case<'a>> {
        let Some(edge) = self.edges[query] else { return Some(self.as_row(query)) };
        // The row and its exact copies were held out of the fit.
        let fitted = self.unequal_twins(query).map(|twin| usize::from(twin.cluster));
        let displacement = Displacement::new(fitted, |cluster| self.population.tallies[cluster].present);
        let others = self.truth.neighbours[query].found.iter().filter(|other| other.separation() > edge);
        let others: Vec<Neighbour> =
            others.filter(|other| !displacement.removes(other.cluster.into())).copied().collect();
        (others.len() > 1).then(|| self.case(query, displacement, Cow::Owned(others)))
    }

    fn unequal_twins(&self, query: usize) -> impl Iterator<Item = &Neighbour> {
        let (Neighbours { found, own, .. }, edge) = (&self.truth.neighbours[query], self.edges[query]);
        found.iter().filter(move |other| Some(other.separation()) <= edge && Some(other.gap) != *own)
    }

    fn case(&self, query: usize, displacement: Displacement, neighbours: Cow<'a, [Neighbour]>) -> Case<'a> {
        let point = row_of(self.truth.queries.view(), query).to_vec();
        Case { outlook: Outlook::new(point, self.engine, displacement), neighbours, weight: self.weight(query) }
    }

    fn weight(&self, query: usize) -> f64 {
        (1.0 + self.replayed_share * self.unequal_twins(query).count() as f64).recip()
    }
}
