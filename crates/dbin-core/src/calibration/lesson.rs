//! Turns a query whose answer is known into observations for the regression.

use std::borrow::Cow;
use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::outlook::{Reach, Sight};
use super::regression::Observations;
use super::sample::Case;
use super::truth::Neighbour;
use crate::population::Population;
use crate::search::Engine;

/// One query's clusters, as examples. Far clusters without neighbours are thinned, and weighted to make up for it.
pub struct Lesson<'a> {
    neighbours: Cow<'a, [Neighbour]>,
    nearest_gap: f32,
    /// Each cluster's sight, its weight, and its part of `places`.
    examples: Box<[(Sight, f32, Range<u16>)]>,
    /// Where the clusters' rows stand among the neighbours.
    places: Vec<u16>,
}

impl<'a> Lesson<'a> {
    pub fn new(engine: &Engine, population: &Population, case: Case<'a>, seed: usize) -> Self {
        let Case { mut outlook, neighbours, weight: own_weight } = case;
        const ALWAYS_KEPT: f32 = 8.0;
        outlook.rank(usize::MAX, &engine.model.mixture, &engine.spreads, &population.tallies);
        let own = engine.own_cluster(&outlook);
        let mut places = vec![Vec::new(); outlook.clusters()];
        (0..).zip(&*neighbours).for_each(|(place, neighbour)| places[neighbour.cluster as usize].push(place));
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed as u64);
        let (mut examples, mut kept) = (Vec::new(), Vec::with_capacity(neighbours.len()));
        let is_open = |cluster: usize| cluster != own && !outlook.displacement().removes(cluster);
        for rank in (0..outlook.clusters()).filter(|&rank| is_open(outlook.cluster(rank))) {
            let places = &places[outlook.cluster(rank)];
            let weight = if places.is_empty() { (rank as f32 / ALWAYS_KEPT).max(1.0) } else { 1.0 };
            if random.random::<f32>() * weight < 1.0 {
                examples.push((
                    outlook.sight(rank),
                    weight * own_weight as f32,
                    kept.len() as u16..(kept.len() + places.len()) as u16,
                ));
                kept.extend(places);
            }
        }
        Self { neighbours, nearest_gap: outlook.gap(0), examples: examples.into(), places: kept }
    }

    /// A search asks about a cluster before scanning it, so each is shown at the radius that the other clusters give.
    pub fn teach(&self, k: usize, observations: &mut Observations) {
        let neighbours = &*self.neighbours;
        let reach_at = |place: usize| Reach::new(neighbours[place.min(neighbours.len() - 1)].gap, self.nearest_gap);
        if neighbours.len() <= k || neighbours[k - 1].gap == 0.0 {
            return;
        }
        let plain = reach_at(k - 1);
        for (sight, weight, part) in &self.examples {
            let places = &self.places[part.start.into()..part.end.into()];
            let inside =
                places.iter().enumerate().take_while(|&(before, &place)| usize::from(place) < k + before).count();
            let reach = if inside == 0 { plain } else { reach_at(k - 1 + inside) };
            observations.push(sight.features(&reach), inside.min(k) as f32, *weight);
        }
    }
}
