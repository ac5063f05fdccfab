//! `dbin_check`, which measures the answers to rows of the table, each standing for a query that is new.

use std::collections::BinaryHeap;

use dbin_core::calibration::DEEP;
use dbin_core::calibration::twins::{Displacement, Grouping};
use dbin_core::codes::RowId;
use dbin_core::limits::checked_count;
use dbin_core::search::{Answer, LeftOut, Request};
use dbin_core::target::Target;
use xxhash_rust::xxh3::xxh3_64;

use super::arguments;
use super::subject::{Part, Subject, admits};
use crate::audit::serving::Standing;
use crate::index::open::Index;
use crate::index::scan::{self, Vectors};
use crate::pg::call::{Call, required};
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, OrRaise, fail, notice};
use crate::pg::snapshot::Snapshot;

const MAX_QUERIES: usize = 100_000;

/// Visible rows at random, as (part, address).
fn candidates(subject: &Subject, snapshot: Snapshot, wanted: usize) -> Vec<(usize, RowId)> {
    let mut least = BinaryHeap::new();
    for (place, part) in subject.parts.iter().enumerate() {
        let mut vectors = part.vectors(snapshot);
        let own = Index::with(&part.index, |index| {
            let mut own = BinaryHeap::<(u64, usize, RowId)>::new();
            for list in 0..index.meta.unplaced() {
                for row in index.rows_in(list)? {
                    let ticket = (xxh3_64(bytemuck::bytes_of(&[place as u64, row])), place, row);
                    if (own.len() < wanted || own.peek() > Some(&ticket)) && vectors.fetcher.fetch(row).is_some() {
                        own.push(ticket);
                    }
                    if own.len() > wanted {
                        own.pop();
                    }
                }
            }
            Ok(own)
        });
        least.extend(own);
    }
    least.into_sorted_vec().into_iter().take(wanted).map(|(_, place, row)| (place, row)).collect()
}

struct Merged {
    distances: Vec<f64>,
    doubt: f64,
    scanned: u64,
}

/// The search for one row's neighbours among the others.
struct Trial<'a, 'v> {
    subject: &'a Subject,
    vectors: &'a mut [Vectors<'v>],
    query: Vec<f64>,
    /// For each part, with the stamp of the generation whose clusters it speaks of.
    left_out: Vec<(LeftOut, u64)>,
}

impl Trial<'_, '_> {
    fn search_part(&mut self, place: usize, request: Request) -> Answer {
        let Self { subject, vectors, query, left_out } = self;
        Index::with(&subject.parts[place].index, |index| {
            if !admits(index, query) {
                return Ok(Answer { confidence: 1.0, ..Answer::default() });
            }
            let (left_out, stamp) = &mut left_out[place];
            if *stamp != index.meta.stamp {
                left_out.displacement = Displacement::default();
            }
            let judge = &mut |row| vectors[place].distance(row, index.generation.metric(), query);
            scan::search(index, query, request, Standing::of(index).correction(), left_out, judge)
        })
    }

    fn search(&mut self, request: Request) -> Merged {
        let mut merged = Merged { distances: Vec::new(), doubt: 0.0, scanned: 0 };
        for place in 0..self.subject.parts.len() {
            let answer = self.search_part(place, self.subject.split(request));
            merged.distances.extend(answer.rows.iter().map(|found| found.distance));
            merged.doubt += 1.0 - answer.confidence;
            merged.scanned += answer.rows_scanned;
        }
        merged.distances.sort_by(f64::total_cmp);
        merged.distances.truncate(request.k);
        merged
    }

    /// Leaves out the row's twins too, as the calibration does. `number` counts the trials. Returns whether it has any.
    fn leave_out_twins(&mut self, number: usize) -> bool {
        let mut neighbours = Vec::new();
        for place in 0..self.subject.parts.len() {
            let nearest = self.search_part(place, Request::new(DEEP, Target::EXACT)).rows;
            neighbours.extend(nearest.into_iter().map(|found| (found, place)));
        }
        neighbours.sort_unstable();
        neighbours.truncate(DEEP);
        let indexes: Vec<Index> = self.subject.parts.iter().map(|part| Index::open(&part.index)).collect();
        let (query, mut separated) = (&self.query, Vec::new());
        for (found, place) in neighbours {
            let metric = indexes[place].generation.metric();
            let separation =
                self.vectors[place].with(found.row, metric, |row| Some(metric.separation(row?, query) as f32));
            separated.extend(separation.flatten().map(|separation| (separation, place, found.row)));
        }
        let coverage = indexes.iter().find_map(|index| index.generation.calibration.coverage());
        let grouping = coverage.map_or(Grouping::default(), |coverage| coverage.grouping);
        let edge = grouping.farthest_twin(separated.iter().map(|neighbour| neighbour.0).collect(), number);
        separated.retain(|neighbour| Some(neighbour.0) <= edge);

        for (place, (index, (left_out, stamp))) in indexes.iter().zip(&mut self.left_out).enumerate() {
            let mut clusters = Vec::new();
            for &(_, _, twin) in separated.iter().filter(|twin| twin.1 == place) {
                let cluster =
                    |row: Option<&[f64]>| row.filter(|row| row != query).map(|row| index.generation.assign(row));
                clusters.extend(self.vectors[place].with(twin, index.generation.metric(), cluster).flatten());
                left_out.rows.push(twin);
            }
            left_out.rows.sort_unstable();
            let population = Index::with(index.file.relation, Index::population);
            let rows = |cluster: usize| population.tallies.get(cluster).map_or(0, |tally| tally.present);
            left_out.displacement = Displacement::new(clusters.into_iter(), rows);
            *stamp = index.meta.stamp;
        }
        edge.is_some()
    }
}

pub fn check(call: &Call) -> Option<Value> {
    let subject = Subject::fully_readable(call);
    subject.require_one_metric();
    subject.read(|snapshot| measure(call, &subject, snapshot))
}

fn measure(call: &Call, subject: &Subject, snapshot: Snapshot) -> Option<Value> {
    let request = arguments::request(call, 2);
    let wanted = checked_count("queries", required(call.integer(1), "queries").into(), MAX_QUERIES).or_raise();
    if let Some(shard) = subject.shards.first() {
        let message = format!("partition \"{}\" is a foreign table", shard.name());
        fail(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, "Run dbin_check on each shard's server.");
    }
    let rows_of =
        |part: &Part| Index::with(&part.index, |index| index.population().map(|all| all.present + all.strays));
    let rows = subject.parts.iter().map(rows_of).sum::<u64>().max(1) as f64;
    let mut vectors: Vec<Vectors> = subject.parts.iter().map(|part| part.vectors(snapshot)).collect();

    let (mut sums, mut queries, mut twinned) = ([0.0; 4], 0_usize, 0);
    for own in candidates(subject, snapshot, wanted) {
        let generation = Index::open(&subject.parts[own.0].index).generation;
        let Some(query) =
            vectors[own.0].with(own.1, generation.metric(), |values| values.map(<[f64]>::to_vec)).flatten()
        else {
            continue;
        };
        let mut left_out = vec![(LeftOut::default(), 0); subject.parts.len()];
        left_out[own.0].0.rows.push(own.1);
        let mut trial = Trial { subject, vectors: &mut vectors, query, left_out };
        twinned += usize::from(trial.leave_out_twins(queries));
        let (found, truth) = (trial.search(request), trial.search(Request::new(request.k, Target::EXACT)).distances);
        // A row tied with the k-th is right, but cannot stand in for a nearer one that is missing.
        let mut unmatched = found.distances.iter().peekable();
        let right = truth.iter().filter(|distance| unmatched.next_if_eq(distance).is_some()).count();
        let recall = if truth.is_empty() { 1.0 } else { right as f64 / truth.len() as f64 };
        let terms = [
            f64::from(u8::from(found.distances == truth)),
            recall,
            (found.scanned as f64 / rows).min(1.0),
            (1.0 - found.doubt).max(0.0),
        ];
        sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        queries += 1;
    }
    notice(format!(
        "dbin_check knows only the table's own rows; {twinned} of the {queries} were left out with their near twins. \
         The view dbin_accuracy has the figures for real queries."
    ));
    let [accuracy, recall, share, confidence] = sums.map(|sum| (queries > 0).then(|| sum / queries as f64));
    let asked = |is_recall: bool| (request.target.is_recall() == is_recall).then(|| request.target.value());
    call.rows().push(&fields![queries, request.k, asked(false), asked(true), accuracy, recall, share, confidence]);
    None
}
