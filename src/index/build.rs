//! Builds an index from its table: for CREATE INDEX, REINDEX, a restore or any rewrite of the table.

use std::cell::RefCell;
use std::rc::Rc;

use dbin_core::search::Engine;
use pgrx::pg_sys::{self, Oid};

use super::definition::{carries_label, fit_options};
use super::layout::{Chain, Meta, Page};
use super::pages::edit_meta;
use super::sampling::Sampled;
use super::source::{IndexedRows, KeyReader};
use super::writer::{Coded, Phase};
use crate::pg::buffer::{File, Image};
use crate::pg::build_scan::{BuildScan, index_types};
use crate::pg::error::{Code, fail};
use crate::pg::process::check_interrupts;

thread_local! {
    static STAGED: RefCell<Vec<(Oid, Rc<Engine>)>> = RefCell::default();
}

/// While this lives, the index that carries a table's `cluster_id` is built on the model that filled that column.
pub struct Staged(Oid);

impl Staged {
    pub fn new(table: Oid, engine: Rc<Engine>) -> Self {
        STAGED.with_borrow_mut(|staged| staged.push((table, engine)));
        Self(table)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        STAGED.with_borrow_mut(|staged| staged.retain(|entry| entry.0 != self.0));
    }
}

/// Returns the numbers of rows in the table and in the index.
pub fn build(scan: BuildScan) -> (f64, u64) {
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
    let staged = STAGED.with_borrow(|staged| {
        staged.iter().find(|entry| labelled && entry.0 == table.oid()).map(|entry| entry.1.clone())
    });
    let mut source = IndexedRows { scan, labelled, live: 0.0 };

    Phase::Sampling.enter(0);
    let dimensions = staged.as_ref().map(|engine| engine.model.space.dimensions());
    let mut sampled = Sampled::scan(&mut source, &options, dimensions, staged.is_none());
    let rows = sampled.survey.rows();
    Phase::Fitting.enter(0);
    let start = |(model, queries)| (Rc::new(Engine::new(model, check_interrupts)), queries);
    let (model, flags) = if let Some(engine) = staged {
        let queries = sampled.held_out(engine.model.mixture.clusters());
        drop(sampled);
        (Some((engine, queries)), Meta::LABELLED)
    } else if let Some(clusters) = sampled.labelled_clusters(&options) {
        (Some(start(sampled.recount(&mut source, &options, clusters))), Meta::LABELLED | Meta::RECOUNTED)
    } else {
        source.labelled = false;
        (sampled.fit(&options, None).map(start), if rows == 0 { Meta::LABELLED } else { 0 })
    };
    let (engine, queries) = model.unzip();
    let coded = Coded::of(&mut source, &options.metric, engine.as_deref().zip(queries), rows);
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
    assert_eq!(file.blocks(), 0, "a new index has no pages");
    file.change(None, Some((&file.extend(), &Image::new(Chain::META, 0))), |_| {});
    let written = coded.write(file, 1);
    edit_meta(file, |meta| *meta = Meta { flags, ..written });
}
