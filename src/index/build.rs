//! Builds an index from its table: for CREATE INDEX, REINDEX, a restore or any rewrite of the table.

use std::rc::Rc;

use dbin_core::format::page::{Chain, Meta};
use dbin_core::prepared::PreparedModel;
use pgrx::pg_sys::{self, Oid};

use super::definition::{carries_label, fit_options};
use super::pages::{blank_page, edit_meta};
use super::sampling::{Purpose, Sampled};
use super::source::{IndexedRows, KeyReader};
use super::writer::{Coded, Phase};
use crate::pg::buffer::File;
use crate::pg::build_scan::{BuildScan, index_types};
use crate::pg::error::{Code, fail};
use crate::pg::handover;
use crate::pg::host::Backend;

/// The models that have just filled `cluster_id`, each with its table.
#[derive(Clone)]
pub struct LabellingModels(pub Vec<(Oid, Rc<PreparedModel>)>);

impl LabellingModels {
    /// Runs a command that makes PostgreSQL build indexes. Those that carry a `cluster_id` get these models, and fit none.
    pub fn build_with<R>(&self, command: impl FnOnce() -> R) -> R {
        handover::give(self, command)
    }

    fn of(self, table: Oid) -> Option<Rc<PreparedModel>> {
        self.0.into_iter().find_map(|(own, prepared)| (own == table).then_some(prepared))
    }
}

/// Returns the numbers of rows in the table and in the index.
pub fn build(scan: BuildScan, given: Option<LabellingModels>) -> (f64, u64) {
    let (table, index) = (scan.table, scan.index);
    let labelled = carries_label(table, index);
    if index.index_columns().len() > 1 + usize::from(labelled) {
        fail(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("index \"{}\" includes a column other than the cluster_id of dbin_build", index.name()),
            "Leave out INCLUDE: a search reads its rows from the table.",
        );
    }
    if index_types(index)[1].is_some_and(|label| label != pg_sys::INT4OID) {
        let message = format!("index \"{}\" needs its cluster_id to be an integer", index.name());
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, "Keep the column's type, or remove it with dbin_drop.");
    }
    // Refuses a key of the wrong type even if the table is empty.
    KeyReader::new(index, None);
    let options = fit_options(index);
    let given = given.filter(|_| labelled).and_then(|models| models.of(table.oid()));
    let mut source = IndexedRows { labelled, ..IndexedRows::new(scan) };

    Phase::Sampling.enter(0);
    let dimensions = given.as_ref().map(|prepared| prepared.model.transform.dimensions());
    let purpose = if given.is_some() { Purpose::Calibration } else { Purpose::Fit };
    let mut sampled = Sampled::scan(&mut source, &options, dimensions, purpose);
    let rows = sampled.summary.rows();
    Phase::Fitting.enter(0);
    let prepare = |(model, queries)| (Rc::new(PreparedModel::new(model, &Backend)), queries);
    let (model, flags) = if let Some(prepared) = given {
        let queries = sampled.held_out(prepared.model.mixture.clusters());
        drop(sampled);
        (Some((prepared, queries)), Meta::LABELLED)
    } else if let Some(clusters) = sampled.labelled_clusters(&options) {
        (Some(prepare(sampled.model_from_labels(&mut source, &options, clusters))), Meta::LABELLED | Meta::FROM_LABELS)
    } else {
        source.labelled = false;
        (sampled.fit(&options, None).map(prepare), if rows == 0 { Meta::LABELLED } else { 0 })
    };
    let (prepared, queries) = model.unzip();
    let coded = Coded::of(&mut source, &options.metric, prepared.as_deref().zip(queries), rows);
    let count = coded.count;
    store(File::main(index), coded, flags);
    (source.live, count)
}

/// Writes what an unlogged index becomes after a crash.
pub fn build_empty(file: File) {
    store(file, Coded::empty(), Meta::LABELLED);
    file.log_all();
}

fn store(file: File, coded: Coded, flags: u32) {
    const FIRST_GENERATION: u32 = 1;
    assert_eq!(file.blocks(), 0, "a new index has no pages");
    file.change(None, Some((&mut file.extend(), &blank_page(Chain::Meta, 0))), |_| {});
    let written = coded.write(file, FIRST_GENERATION);
    edit_meta(file, |meta| *meta = Meta { flags, ..written });
}
