//! Builds an index from its table: for CREATE INDEX, REINDEX, a restore or any rewrite of the table.

use std::rc::Rc;

use dbin_core::format::page::{Chain, Meta};
use dbin_core::prepared::PreparedModel;
use pgrx::pg_sys::{self, Oid};

use super::columns::warn_of_columns;
use super::definition::{carries_label, first_filter, fit_options};
use super::filters::{FilterSample, check_columns};
use super::key::Key;
use super::pages::{blank_page, edit_meta};
use super::sampling::{Purpose, Sampled};
use super::source::IndexedRows;
use super::writer::{Coded, Phase};
use crate::pg::buffer::File;
use crate::pg::build_scan::{BuildScan, index_types};
use crate::pg::error::{Code, fail};
use crate::pg::handover;
use crate::pg::host::Backend;
use crate::pg::relation::{Lock, Relation};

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
    check_columns(table, &index.index_columns()[first_filter(table, index)..]);
    if labelled && index_types(index).nth(index.key_width()) != Some(pg_sys::INT4OID) {
        let message = format!("index \"{}\" needs its cluster_id to be an integer", index.name());
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, "Keep the column's type, or remove it with dbin_drop.");
    }
    let options = fit_options(index);
    let given = given.filter(|_| labelled).and_then(|models| models.of(table.oid()));
    let filter_sample = Some(FilterSample::new(index, first_filter(table, index)));
    let mut source = IndexedRows { labelled, filter_sample, ..IndexedRows::new(scan) };

    Phase::Sampling.enter(0);
    let dimensions = given.as_ref().map(|prepared| prepared.model.transform.dimensions());
    let purpose = if given.is_some() { Purpose::Calibration } else { Purpose::Fit };
    let mut sampled = Sampled::scan(&mut source, &options, dimensions, purpose);
    let (rows, filters) = (sampled.summary.rows(), source.take_filters());
    if Key::of(index).is_plain_columns() {
        warn_of_columns(&sampled.summary.columns, &options.metric, &index.key_names(table));
    }
    Phase::Fitting.enter(0);
    let prepare = |(model, queries)| (Rc::new(PreparedModel::new(model, &Backend)), queries);
    let (model, flags) = if let Some(prepared) = given {
        let queries = sampled.held_out(prepared.model.mixture.clusters());
        drop(sampled);
        (Some((prepared, queries)), Meta::LABELLED)
    } else if let Some(clusters) = sampled.labelled_clusters(&options) {
        let recovered = sampled.model_from_labels(&mut source, &options, clusters);
        source.labelled = recovered.is_some();
        let afresh = || Sampled::scan(&mut source, &options, dimensions, purpose).fit(&options, None);
        let model = recovered.or_else(afresh).map(prepare);
        (model, if source.labelled { Meta::LABELLED | Meta::FROM_LABELS } else { 0 })
    } else {
        source.labelled = false;
        (sampled.fit(&options, None).map(prepare), if rows == 0 { Meta::LABELLED } else { 0 })
    };
    let (prepared, queries) = model.unzip();
    let coded = Coded::of(&mut source, &options.metric, prepared.as_deref().zip(queries), &filters, rows, true);
    let count = coded.rows.count;
    store(File::main(index), coded, flags);
    (source.live, count)
}

/// Writes what an unlogged index becomes after a crash.
pub fn build_empty(file: File) {
    let (index, table) = (file.relation, Relation::open(file.relation.table(), Lock::Read));
    let filters = FilterSample::new(index, first_filter(&table, index)).finish();
    store(file, Coded::empty(&filters), Meta::LABELLED);
    file.log_all();
}

fn store(file: File, coded: Coded, flags: u32) {
    const FIRST_GENERATION: u32 = 1;
    assert_eq!(file.blocks(), 0, "a new index has no pages");
    file.change(None, Some((&mut file.extend(), &blank_page(Chain::Meta, 0))), |_| {});
    let written = coded.write(file, FIRST_GENERATION);
    edit_meta(file, |meta| *meta = Meta { flags, ..written });
}
