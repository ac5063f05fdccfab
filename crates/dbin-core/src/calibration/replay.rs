//! Learns from the sample: fits λ on a quarter of the queries, and replays the searches of the rest. The
//! thresholds must hold both for queries like the rows and for queries of new items.

use super::coverage::Coverage;
use super::curves::{Moment, Outcomes};
use super::lesson::Lesson;
use super::outlook::{Coefficients, Position};
use super::regression::Observations;
use super::sample::{Case, Sample};
use super::strata::{Member, Strata};
use super::truth::{DEEP, Neighbour, Origin, Truth};
use super::{Calibration, GRID};
use crate::population::Population;
use crate::search::{Engine, Frontier};
use crate::survey::MIN_QUERIES;
use crate::workers::Workers;

/// Where few rows could be parted from all of their twins, those lie far out among the rest, and have too little say in
/// the thresholds to speak for queries that far out. So this many are passed over.
const OUTLIERS: f64 = 5.0;

pub fn calibrate(engine: &Engine, population: &Population, mut truth: Truth, workers: &Workers) -> Calibration {
    let count = truth.neighbours.len();
    if count < MIN_QUERIES {
        return Calibration::default();
    }
    truth.finish(workers);
    let grid: Vec<usize> = GRID.into_iter().filter(|&k| truth.neighbours[0].found.len() > k).collect();
    let pupils = count / 4;
    let sample = Sample::new(engine, population, &truth, pupils, workers);

    let lessons = workers.map(0..pupils, |query| {
        let lesson = |case| Lesson::new(engine, population, case, query);
        let as_row = sample.has_twins(query).then(|| lesson(sample.as_row(query)));
        [sample.as_new(query).map(lesson), as_row]
    });
    let coefficients = workers.map(&grid, |&k| {
        let mut observations = Observations::default();
        lessons.iter().flatten().flatten().for_each(|lesson| lesson.teach(k, &mut observations));
        observations.fit()
    });
    drop(lessons);

    let witnesses: Vec<usize> = (pupils..sample.size()).collect();
    let rules: Vec<_> = grid.into_iter().zip(coefficients).collect();
    let parts = workers.map(witnesses.chunks(64), |queries| {
        let [mut as_new, mut as_row] = [(); 2].map(|()| Record::new(rules.len()));
        for &query in queries {
            let replay = |case, records: &mut [&mut Record]| replay_all(engine, population, &rules, case, records);
            if !sample.has_twins(query) {
                replay(sample.as_row(query), &mut [&mut as_new, &mut as_row]);
                continue;
            }
            replay(sample.as_row(query), &mut [&mut as_row]);
            if let Some(case) = sample.as_new(query) {
                replay(case, &mut [&mut as_new]);
            }
        }
        [as_new, as_row]
    });
    let merge = |[a, b]: [Record; 2], [c, d]: [Record; 2]| [a.merge(c), b.merge(d)];
    let [as_new, as_row] = parts.into_iter().reduce(merge).expect("there are queries");

    let independent = as_new.outcomes.first().map_or(0.0, Outcomes::queries) as f32;
    // Real queries are no stand-ins, so the promise is for just their mixture.
    let strata = Strata::of(if truth.origin == Origin::Rows { as_new.members.clone() } else { Vec::new() });
    let levels = as_new.outcomes.iter().zip(&as_row.outcomes).zip(rules);
    Calibration {
        levels: levels.map(|((new, row), (k, coefficients))| new.level_with(row, k, coefficients)).collect(),
        max_novelty: as_new.novelty_reached_by(OUTLIERS).max(as_row.novelty_reached_by(0.0)),
        coverage: Some(Coverage::new([&as_new.positions, &as_row.positions], &sample, independent, strata)),
    }
}

/// What the replayed searches of one kind showed.
struct Record {
    /// For each k.
    outcomes: Vec<Outcomes>,
    positions: Vec<Position>,
    /// With the searches' weights.
    novelties: Vec<(f32, f64)>,
    members: Vec<Member>,
}

impl Record {
    fn new(levels: usize) -> Self {
        let (positions, novelties, members) = Default::default();
        Self { outcomes: vec![Outcomes::new(); levels], positions, novelties, members }
    }

    fn merge(mut self, other: Self) -> Self {
        self.outcomes = self.outcomes.into_iter().zip(other.outcomes).map(|(own, other)| own.merge(other)).collect();
        self.positions.extend(other.positions);
        self.novelties.extend(other.novelties);
        self.members.extend(other.members);
        self
    }

    /// The greatest novelty that searches of more than this weight had or passed.
    fn novelty_reached_by(&self, weight: f64) -> f32 {
        let (mut novelties, mut beyond) = (self.novelties.clone(), 0.0);
        novelties.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let reached = novelties.into_iter().find(|search| {
            beyond += search.1;
            beyond > weight
        });
        reached.map_or(0.0, |search| search.0)
    }
}

/// Replays one query's search for each k whose neighbours are known, and enters it in the `records`.
fn replay_all(
    engine: &Engine,
    population: &Population,
    rules: &[(usize, Coefficients)],
    Case { outlook, neighbours, weight }: Case,
    records: &mut [&mut Record],
) {
    let spacing = neighbours.iter().map(Neighbour::separation).fold(f32::INFINITY, f32::min);
    for record in &mut *records {
        record.members.push(Member { spacing, gap: outlook.gap(0), weight });
        record.positions.push(outlook.position(&engine.spreads));
        record.novelties.push((outlook.novelty(&engine.spreads), weight));
    }
    let (mut frontier, mut answer) = (Frontier::new(outlook), Answer::new(&neighbours, population.tallies.len()));
    let mut moments = Vec::new();
    for (level, (k, coefficients)) in rules.iter().enumerate().filter(|(_, rule)| rule.0 < neighbours.len()) {
        moments.clear();
        for moment in replay(engine, population, &mut frontier, coefficients, &mut answer, *k) {
            moments.push(moment);
            if moment.stops_every_search() {
                break;
            }
        }
        for record in &mut *records {
            record.outcomes[level].record(moments.iter().copied(), weight);
            record.outcomes[level].ball_sizes.push(frontier.outlook().ball_size(neighbours[k - 1].gap));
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
        let expected = frontier.expected(engine, population, if rows >= k { squared_radius } else { f32::INFINITY });
        let settled = squared_radius == 0.0 && lost == 0.0 || frontier.is_exhausted();
        Some(Moment {
            expected: if settled { 0.0 } else { expected },
            lost,
            share: rows as f64 / population.present as f64,
        })
    })
}
