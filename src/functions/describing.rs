//! `dbin_clusters` and `dbin_stability`.

use dbin_core::format::page::List;
use dbin_core::stability::{STABLE, Stability};
use pgrx::pg_sys::Oid;

use super::indexed_table::IndexedTable;
use crate::index::open::Index;
use crate::pg::call::Call;
use crate::pg::datum::fields;
use crate::pg::memory::TempContext;
use crate::pg::snapshot::Snapshot;

pub fn dbin_clusters(call: &Call, relation: Option<Oid>) {
    let (indexed, results) = (IndexedTable::fully_readable(relation), call.rows());
    let partition = indexed.single();
    let count = |index: &Index, snapshot: Snapshot| {
        let (mut vectors, mut counts) = (partition.vectors(snapshot), Vec::new());
        for cluster in 0..index.meta.fitted_clusters() {
            let mut tids = index.rows_in(List::Cluster(cluster))?;
            tids.sort_unstable();
            tids.dedup();
            counts.push(tids.into_iter().filter(|&tid| vectors.fetcher.fetch(tid).is_some()).count() as u64);
        }
        Ok((index.whole_model()?.cloned(), counts))
    };
    let (Some(prepared), counts) =
        indexed.read(|snapshot| Index::with(&partition.index, |index| count(index, snapshot)))
    else {
        return;
    };
    let (model, mut temp) = (&prepared.model, TempContext::new());
    let columns_only = |values: Vec<f64>| -> Vec<f64> {
        let of_column = |column| if model.transform.metric().is_category(column) { f64::NAN } else { values[column] };
        (0..model.transform.dimensions()).map(of_column).collect()
    };
    for (cluster, rows) in counts.into_iter().enumerate() {
        let (mean, variance) =
            (columns_only(model.mean_in_columns(cluster)), columns_only(model.variance_in_columns(cluster)));
        temp.run(|_| results.push(&fields![cluster, rows, model.mixture.weights[cluster], mean, variance]));
    }
}

pub fn dbin_stability(call: &Call, relation: Option<Oid>) {
    let (indexed, results) = (IndexedTable::fully_readable(relation), call.rows());
    let Some(prepared) = Index::open(&indexed.single().index).fitted_model().cloned() else { return };
    for (cluster, rival) in Stability::of(&prepared).rivals.into_iter().enumerate() {
        let stable = rival.map(|rival| rival.delta >= STABLE);
        results.push(&fields![cluster, rival.map(|rival| rival.cluster), rival.map(|rival| rival.delta), stable]);
    }
}
