//! Adds one row to its list.

use dbin_core::format::code::{IndexEntry, Tid};
use dbin_core::format::page::{List, Meta};

use super::coding::CodedRow;
use super::lists::{Arrival, append};
use super::open::{Index, under_lock};
use super::pages::edit_meta;
use super::source::{KeyReader, SourceRow};
use super::{dimensions, needs, switch_lock};
use crate::pg::datum::Value;
use crate::pg::error::OrRaise;
use crate::pg::relation::Relation;
use crate::pg::vector::VectorError;

enum Attempt<'a> {
    Added(Index<'a>),
    /// The index has had no vector like this one: none at all, or only of another length.
    Unlike(Vec<f64>),
}

/// `values` are those of the index's columns.
pub fn insert(relation: &Relation, tid: Tid, values: &[Option<Value>]) {
    let mut reader = KeyReader::new(relation, None);
    loop {
        let vector = match switch_lock::shared(relation, || attempt(relation, &mut reader, tid, values)) {
            Attempt::Added(index) => return needs::after_insert(&index),
            Attempt::Unlike(vector) => vector,
        };
        let (found, expected) = (vector.len(), dimensions::adopt(relation, &vector));
        if found != expected {
            reader.raise(VectorError::Length { found, expected }, None);
        }
    }
}

fn attempt<'a>(relation: &'a Relation, reader: &mut KeyReader, tid: Tid, values: &[Option<Value>]) -> Attempt<'a> {
    let index = Index::open(relation);
    let metric = index.generation.metric();
    reader.dimensions = index.fixed_dimensions();
    let vector = reader.read(values, metric, None);
    if let Some(vector) = vector.filter(|own| Some(own.len()) != index.dimensions() || index.meta.awaits_model()) {
        metric.check_dimensions(vector.len()).or_raise();
        return Attempt::Unlike(vector.to_vec());
    }
    let changed = under_lock(index.filters()).changed();
    if changed & !index.meta.stale_filters != 0 {
        edit_meta(index.file, |meta| meta.stale_filters |= changed);
    }
    if vector.is_some_and(|own| index.meta.is_fitted() && !index.meta.has(Meta::NEW_VALUES) && !metric.knows(own)) {
        edit_meta(index.file, |meta| meta.flags |= Meta::NEW_VALUES);
    }
    add(&index, SourceRow { tid, vector, cluster: None, values });
    Attempt::Added(index)
}

/// Chooses the row's list, and codes it.
fn add(index: &Index, row: SourceRow) {
    let (keys, mut point, mut code) = (under_lock(index.filters()).keys(row.values), Vec::new(), Vec::new());
    let (list, entry) = match (row.vector, &index.generation.prepared) {
        (None, _) => (List::Null, row.entry_without_distance()),
        (Some(vector), Some(prepared)) if prepared.model.transform.row_to_point(vector, &mut point) => {
            let cluster = index.generation.assign(vector);
            code.resize(prepared.quantizer.code_size(), 0);
            let centroid = prepared.model.mixture.centroid(cluster);
            (List::Cluster(cluster), prepared.quantizer.encode(row.tid, &point, centroid, &mut code, &mut Vec::new()))
        }
        (Some(_), _) => (List::Uncoded, IndexEntry::without_code(row.tid)),
    };
    append(index, list, &[CodedRow { entry, code: &code, keys: &keys }], Arrival::Added);
}
