//! `dbin_check`, which measures answers, and `dbin_verify`, which checks pages.

use std::collections::BinaryHeap;

use dbin_core::codes::RowId;
use dbin_core::limits::checked_count;
use dbin_core::search::Request;
use dbin_core::target::Target;
use xxhash_rust::xxh3::xxh3_64;

use super::arguments;
use super::subject::Subject;
use crate::index::open::Index;
use crate::index::scan::Vectors;
use crate::index::verify;
use crate::pg::access::as_owner;
use crate::pg::call::{Call, required};
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, OrRaise, fail};

const MAX_QUERIES: usize = 100_000;

/// Visible rows at random, as (part, address).
fn candidates(subject: &Subject, wanted: usize) -> Vec<(usize, RowId)> {
    let mut least = BinaryHeap::new();
    for (place, part) in subject.parts.iter().enumerate() {
        let mut vectors = part.vectors();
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

/// Searches for a row's neighbours among the other rows.
fn search_without(
    subject: &Subject,
    vectors: &mut [Vectors],
    query: &[f64],
    own: (usize, RowId),
    request: Request,
) -> Merged {
    let mut merged = Merged { distances: Vec::new(), doubt: 0.0, scanned: 0 };
    for (place, (part, vectors)) in subject.parts.iter().zip(vectors).enumerate() {
        let answer = part.search(
            vectors,
            query,
            Request { left_out: (place == own.0).then_some(own.1), ..subject.split(request) },
        );
        merged.distances.extend(answer.rows.iter().map(|found| found.distance));
        merged.doubt += 1.0 - answer.confidence;
        merged.scanned += answer.rows_scanned;
    }
    merged.distances.sort_by(f64::total_cmp);
    merged.distances.truncate(request.k);
    merged
}

pub fn check(call: &Call) -> Option<Value> {
    let (subject, request) = (Subject::fully_readable(call), arguments::request(call, 2));
    let wanted = checked_count("queries", required(call.integer(1), "queries").into(), MAX_QUERIES).or_raise();
    if let Some(shard) = subject.shards.first() {
        let message = format!("partition \"{}\" is a foreign table", shard.name());
        fail(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, "Run dbin_check on each shard's server.");
    }
    let rows_of = |part: &super::subject::Part| {
        Index::with(&part.index, |index| index.population().map(|all| all.present + all.strays))
    };
    let rows = subject.parts.iter().map(rows_of).sum::<u64>().max(1) as f64;
    let mut vectors: Vec<Vectors> = subject.parts.iter().map(|part| part.vectors()).collect();

    let (mut sums, mut queries) = ([0.0; 4], 0_usize);
    for own in candidates(&subject, wanted) {
        let generation = Index::open(&subject.parts[own.0].index).generation;
        let Some(query) =
            vectors[own.0].with(own.1, generation.metric(), |values| values.map(<[f64]>::to_vec)).flatten()
        else {
            continue;
        };
        let found = search_without(&subject, &mut vectors, &query, own, request);
        let truth =
            search_without(&subject, &mut vectors, &query, own, Request::new(request.k, Target::EXACT)).distances;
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
    let [accuracy, recall, share, confidence] = sums.map(|sum| (queries > 0).then(|| sum / queries as f64));
    let asked = |is_recall: bool| (request.target.is_recall() == is_recall).then(|| request.target.value());
    call.rows().push(&fields![queries, request.k, asked(false), asked(true), accuracy, recall, share, confidence]);
    None
}

pub fn verify(call: &Call) -> Option<Value> {
    let (subject, results) = (Subject::fully_readable(call), call.rows());
    for part in &subject.parts {
        let verified = as_owner(part.table.owner(), || verify::verify(&part.table, &part.index));
        results.push(&fields![part.index.oid(), verified.pages, verified.rows, verified.entries]);
    }
    None
}
