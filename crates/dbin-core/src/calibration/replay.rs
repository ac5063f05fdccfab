//! Learns from the sample: fits λ on a quarter of the queries, and replays the searches of the rest.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::curves::{Moment, Outcomes};
use super::outlook::{Coefficients, Outlook, Reach, Sight};
use super::regression::Observations;
use super::truth::{DEEP, Neighbour, Truth};
use super::{Calibration, GRID};
use crate::mixture::row_of;
use crate::population::Population;
use crate::search::{Engine, Frontier};
use crate::survey::MIN_QUERIES;
use crate::workers::Workers;

pub fn calibrate(engine: &Engine, population: &Population, mut truth: Truth, workers: &Workers) -> Calibration {
    let count = truth.neighbours.len();
    if count < MIN_QUERIES {
        return Calibration::default();
    }
    truth.finish(workers);
    let grid: Vec<usize> = GRID.into_iter().filter(|&k| truth.neighbours[0].found.len() > k).collect();
    let outlook = |query: usize| Outlook::new(row_of(truth.queries.view(), query).to_vec(), engine);

    let pupils = count / 4;
    let lessons = workers
        .map(0..pupils, |query| Lesson::new(engine, population, outlook(query), &truth.neighbours[query].found, query));
    let coefficients = workers.map(&grid, |&k| {
        let mut observations = Observations::default();
        lessons
            .iter()
            .zip(&truth.neighbours)
            .for_each(|(lesson, neighbours)| lesson.teach(k, &neighbours.found, &mut observations));
        observations.fit()
    });
    drop(lessons);

    let witnesses: Vec<usize> = (pupils..count).collect();
    let parts = workers.map(witnesses.chunks(32), |queries| {
        let (mut outcomes, mut novelty) = (vec![Outcomes::new(); grid.len()], 0.0_f32);
        for &query in queries {
            let neighbours = &truth.neighbours[query];
            let mut frontier = Frontier::new(outlook(query));
            let mut answer = Answer::new(&neighbours.found, population.tallies.len());
            novelty = novelty.max(frontier.outlook().novelty(&engine.spreads));
            for ((&k, coefficients), outcomes) in grid.iter().zip(&coefficients).zip(&mut outcomes) {
                if k < neighbours.depth {
                    outcomes.record(replay(engine, population, &mut frontier, coefficients, &mut answer, k));
                }
            }
        }
        (outcomes, novelty)
    });
    let merge = |a: (Vec<Outcomes>, f32), b: (Vec<Outcomes>, f32)| {
        (a.0.into_iter().zip(b.0).map(|(a, b)| a.merge(b)).collect(), a.1.max(b.1))
    };
    let (outcomes, max_novelty) = parts.into_iter().reduce(merge).expect("there are queries");
    let levels =
        outcomes.into_iter().zip(grid).zip(coefficients).map(|((outcomes, k), fitted)| outcomes.into_level(k, fitted));
    Calibration { levels: levels.collect(), max_novelty, queries: count as u32 }
}

/// One query's clusters, as examples. Far clusters without neighbours are thinned, and weighted to make up for it.
struct Lesson {
    nearest_gap: f32,
    /// Each cluster's sight, its weight, and its part of `places`.
    examples: Box<[(Sight, f32, Range<u16>)]>,
    /// Where the clusters' rows stand among the neighbours.
    places: Vec<u16>,
}

impl Lesson {
    fn new(
        engine: &Engine,
        population: &Population,
        mut outlook: Outlook,
        neighbours: &[Neighbour],
        seed: usize,
    ) -> Self {
        const ALWAYS_KEPT: f32 = 8.0;
        outlook.rank(usize::MAX, &engine.model.mixture, &engine.spreads, &population.tallies);
        let own = engine.own_cluster(&outlook);
        let mut places = vec![Vec::new(); outlook.clusters()];
        (0..).zip(neighbours).for_each(|(place, neighbour)| places[neighbour.cluster as usize].push(place));
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed as u64);
        let (mut examples, mut kept) = (Vec::new(), Vec::with_capacity(neighbours.len()));
        for rank in (0..outlook.clusters()).filter(|&rank| outlook.cluster(rank) != own) {
            let places = &places[outlook.cluster(rank)];
            let weight = if places.is_empty() { (rank as f32 / ALWAYS_KEPT).max(1.0) } else { 1.0 };
            if random.random::<f32>() * weight < 1.0 {
                examples.push((outlook.sight(rank), weight, kept.len() as u16..(kept.len() + places.len()) as u16));
                kept.extend(places);
            }
        }
        Self { nearest_gap: outlook.gap(0), examples: examples.into(), places: kept }
    }

    /// A search asks about a cluster before scanning it, so each is shown at the radius that the other clusters give.
    fn teach(&self, k: usize, neighbours: &[Neighbour], observations: &mut Observations) {
        let reach_at = |place: usize| Reach::new(neighbours[place.min(neighbours.len() - 1)].gap, self.nearest_gap);
        if neighbours[k - 1].gap == 0.0 {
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

/// The part of a query's true neighbours that lies in the clusters scanned so far.
struct Answer<'a> {
    neighbours: &'a [Neighbour],
    /// Each cluster's nearest neighbour, and for each neighbour the next one in its cluster.
    first: Vec<Option<u16>>,
    next: Vec<Option<u16>>,
    found: [u64; DEEP / 64],
}

impl<'a> Answer<'a> {
    fn new(neighbours: &'a [Neighbour], clusters: usize) -> Self {
        let (mut first, mut next) = (vec![None; clusters], vec![None; neighbours.len()]);
        for (place, neighbour) in neighbours.iter().enumerate().rev() {
            next[place] = first[usize::from(neighbour.cluster)].replace(place as u16);
        }
        Self { neighbours, first, next, found: [0; DEEP / 64] }
    }

    /// True if the cluster holds a neighbour.
    fn scan(&mut self, cluster: usize) -> bool {
        for place in std::iter::successors(self.first[cluster], |&place| self.next[usize::from(place)]) {
            self.found[usize::from(place / 64)] |= 1 << (place % 64);
        }
        self.first[cluster].is_some()
    }

    fn found_before(&self, end: usize) -> usize {
        let partial = self.found.get(end / 64).map_or(0, |word| (word & ((1 << (end % 64)) - 1)).count_ones());
        (self.found[..end / 64].iter().map(|word| word.count_ones()).sum::<u32>() + partial) as usize
    }

    /// The squared distance to the k-th nearest row found. Past the known neighbours it is taken too small, which
    /// stops the replay sooner than a real search and so errs toward caution.
    fn squared_radius(&self, k: usize) -> f32 {
        let mut left = k as u32;
        for (index, &word) in self.found.iter().enumerate() {
            if word.count_ones() >= left {
                let place = (1..left).fold(word, |word, _| word & (word - 1)).trailing_zeros();
                return self.neighbours[index * 64 + place as usize].gap;
            }
            left -= word.count_ones();
        }
        self.neighbours[self.neighbours.len() - 1].gap
    }
}

fn replay<'a>(
    engine: &'a Engine,
    population: &'a Population,
    frontier: &'a mut Frontier,
    coefficients: &Coefficients,
    answer: &'a mut Answer,
    k: usize,
) -> impl Iterator<Item = Moment> {
    const TIE: f32 = 2e-6;
    frontier.restart(engine, population, Some(*coefficients));
    answer.found.fill(0);
    let edge = answer.neighbours[k - 1].gap;
    let nearer = answer.neighbours.partition_point(|neighbour| neighbour.gap < edge * (1.0 - TIE));
    let tied = answer.neighbours.partition_point(|neighbour| neighbour.gap <= edge * (1.0 + TIE));
    let (mut rows, mut lost, mut squared_radius) = (0, 1.0, answer.squared_radius(k));
    std::iter::from_fn(move || {
        let (cluster, _) = frontier.take(engine, population)?;
        rows += population.tallies[cluster].present as usize;
        if lost > 0.0 && answer.scan(cluster) {
            let surely = answer.found_before(nearer);
            lost = (k - surely - (answer.found_before(tied) - surely).min(k - nearer)) as f64 / k as f64;
            squared_radius = answer.squared_radius(k);
        }
        let expected = frontier.expected(engine, population, if rows > k { squared_radius } else { f32::INFINITY });
        let settled = squared_radius == 0.0 && lost == 0.0 || frontier.is_exhausted();
        Some(Moment {
            expected: if settled { 0.0 } else { expected },
            lost,
            share: rows as f64 / population.present as f64,
        })
    })
}
