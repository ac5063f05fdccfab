//! `dbin_clusters` and `dbin_stability`.

use dbin_core::stability::Stability;

use super::subject::Subject;
use crate::index::open::Index;
use crate::pg::call::Call;
use crate::pg::datum::{Value, fields};
use crate::pg::memory::Scratch;

pub fn clusters(call: &Call) -> Option<Value> {
    let (subject, results) = (Subject::fully_readable(call), call.rows());
    let part = subject.single();
    let count = |index: &Index, snapshot| {
        let (mut vectors, mut counts) = (part.vectors(snapshot), Vec::new());
        for cluster in 0..index.meta.strays() {
            let mut rows = index.rows_in(cluster)?;
            rows.sort_unstable();
            counts.push(rows.into_iter().filter(|&row| vectors.fetcher.fetch(row).is_some()).count() as u64);
        }
        Ok((index.whole_engine()?.cloned(), counts))
    };
    let (engine, counts) = subject.read(|snapshot| Index::with(&part.index, |index| count(index, snapshot)));
    let (model, scratch) = (&engine?.model, Scratch::new());
    let columns_only = |values: Vec<f64>| values[..model.space.dimensions()].to_vec();
    for (cluster, rows) in counts.into_iter().enumerate() {
        let (mean, variance) = (columns_only(model.mean(cluster)), columns_only(model.variance(cluster)));
        scratch.run(|| results.push(&fields![cluster, rows, model.mixture.weights[cluster], mean, variance]));
    }
    None
}

pub fn stability(call: &Call) -> Option<Value> {
    let (subject, results) = (Subject::fully_readable(call), call.rows());
    let engine = Index::open(&subject.single().index).generation.engine.clone()?;
    for (cluster, rival) in Stability::of(&engine).rivals.into_iter().enumerate() {
        let stable = rival.map(|rival| rival.delta >= dbin_core::stability::STABLE);
        results.push(&fields![cluster, rival.map(|rival| rival.cluster), rival.map(|rival| rival.delta), stable]);
    }
    None
}
