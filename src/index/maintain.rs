//! Writes an index again, whole, while it is being read and written.
//!
//! The caller keeps out VACUUM and other maintenance. The rows are coded into a new generation, those that arrived meanwhile
//! are copied over, and one write of the meta page makes the switch. Until then an error or a crash leaves only free pages behind.

use std::rc::Rc;

use dbin_core::encoder::Encoder;
use dbin_core::format::page::{Maintenance, Meta};
use dbin_core::prepared::PreparedModel;

use super::coding::{Coder, SortedRows};
use super::definition::{first_filter, fit_options};
use super::filters::{FilterSample, Filters};
use super::health::Remedy;
use super::key::Key;
use super::listed::ListedRows;
use super::lists::{Arrival, append_sorted};
use super::open::{Index, under_lock};
use super::pages::{edit_meta, record_free_pages};
use super::sampling::{Purpose, Queries, Sampled};
use super::source::{IndexedRows, Source};
use super::switch_lock;
use super::writer::Coded;
use crate::pg::buffer::File;
use crate::pg::build_scan::BuildScan;
use crate::pg::host::{Backend, workers};
use crate::pg::process::Timestamp;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;

/// Who wants it done.
#[derive(Clone, Copy, PartialEq)]
pub enum Caller {
    /// The model is fitted to the rows that the snapshot sees.
    User,
    /// It is fitted to those of a load that is under way too.
    Worker,
}

pub struct NextModel {
    /// With the rows held out to calibrate it. `None` if the table has no vectors.
    pub model: Option<(Rc<PreparedModel>, Queries)>,
    is_the_same: bool,
    is_swamped: bool,
    filters: Filters,
    rows: u64,
}

/// The model that `remedy` leads to.
pub fn next_model(table: &Relation, index: &Index, snapshot: Snapshot, remedy: Remedy, caller: Caller) -> NextModel {
    let relation = index.file.relation;
    let mut options = fit_options(relation);
    if index.meta.is_fitted() {
        options.metric = index.generation.metric().clone();
    }
    // One that is kept is stored again, variances and all. A refit needs only its centroids.
    let kept = if remedy == Remedy::Repack { under_lock(index.whole_model()) } else { None };
    let purpose = if kept.is_some() { Purpose::Calibration } else { Purpose::Fit };
    let filter_sample = Some(FilterSample::new(relation, first_filter(table, relation)));
    let scan = |source: &mut dyn Source| Sampled::scan(source, &options, index.fixed_dimensions(), purpose);
    let (mut sampled, filter_sample) = if caller == Caller::User {
        let mut source = IndexedRows { filter_sample, ..IndexedRows::new(BuildScan::under(snapshot, table, relation)) };
        (scan(&mut source), source.filter_sample)
    } else {
        let mut source = ListedRows::new(table, relation, snapshot);
        source.filter_sample = filter_sample;
        (scan(&mut source), source.filter_sample)
    };
    let (rows, dimensions) = (sampled.summary.rows(), sampled.summary.dimensions());
    let is_swamped = (!index.meta.is_fitted() || index.meta.has(Meta::SWAMPED))
        && Key::of(relation).is_plain_columns()
        && sampled.summary.columns.swamping(&options.metric).is_some();
    let earlier = index.fitted_model().map(|own| &own.model).filter(|own| own.transform.dimensions() == dimensions);
    let model = match kept {
        Some(prepared) => Some((prepared.clone(), sampled.held_out(prepared.model.mixture.clusters()))),
        None => sampled
            .fit(&options, earlier)
            .map(|(model, queries)| (Rc::new(PreparedModel::new(model, &Backend)), queries)),
    };
    NextModel {
        model,
        is_the_same: kept.is_some(),
        is_swamped,
        filters: filter_sample.map(FilterSample::finish).unwrap_or_default(),
        rows,
    }
}

/// Applies `remedy`, calibrating on `own_queries` if they are given, and returns the new meta page.
pub fn renew(
    table: &Relation,
    relation: &Relation,
    snapshot: Snapshot,
    remedy: Remedy,
    own_queries: Option<Queries>,
    caller: Caller,
) -> Meta {
    let old = Index::open(relation);
    let file = old.file;
    // Rows that come during the fit count as added, so that the index knows that it has not been fitted to them.
    let horizon = (caller == Caller::Worker).then(|| File::main(table).blocks());
    let NextModel { model, is_the_same, is_swamped, filters, rows } = next_model(table, &old, snapshot, remedy, caller);
    let (prepared, held_out) = model.unzip();
    let own_flag = if own_queries.is_some() { Meta::OWN_QUERIES } else { 0 };

    let (mut source, added) = (ListedRows::new(table, relation, snapshot), under_lock(old.stats()).added);
    source.horizon = horizon;
    let metric = prepared.as_ref().map_or(old.generation.metric(), |prepared| prepared.model.transform.metric());
    let model = prepared.as_deref().zip(own_queries.or(held_out));
    let coded = Coded::of(&mut source, metric, model, &filters, rows, is_the_same);

    let mut meta = Meta { flags: own_flag, ..coded.write(file, start_generation(file).last_generation) };
    if is_the_same {
        (meta.fitted, meta.added_before) = (old.meta.fitted, old.meta.added_before + added);
        meta.flags |= old.meta.flags & (Meta::LABELLED | Meta::FROM_LABELS | Meta::NEW_VALUES);
    }
    if is_swamped {
        meta.flags |= Meta::SWAMPED;
    }
    if caller == Caller::Worker && old.fixed_dimensions().is_none() {
        meta.flags |= Meta::UNASKED;
    }
    let work = if is_the_same { Remedy::Repack } else { Remedy::Refit }.work();

    let (new, workers) = (under_lock(Index::load(file, meta, None)), workers());
    let mut encoder = prepared.as_deref().map(|prepared| Encoder::without_calibration(prepared, &workers));
    let catch_up = |source: &mut ListedRows| {
        let (mut rows, encoder) = (SortedRows::new(), encoder.as_mut().zip(new.dimensions()));
        Coder { metric, encoder, filters: &filters, kept_clusters: 0 }.run(source, |list, _, row| rows.push(list, row));
        while let Some(list) = rows.next_list() {
            append_sorted(&new, list, &mut rows, Arrival::Added);
        }
        rows.count
    };
    let blocks = switch_lock::after_catching_up(relation, &mut source, catch_up, |source| {
        source.survivors.removal().tell_standbys(relation);
        meta.maintenance = Maintenance { at: Timestamp::now().microseconds(), work, clusters: meta.clusters };
        meta = edit_meta(file, |now| {
            *now = Meta { dimensions: if meta.has_model() { meta.dimensions } else { now.dimensions }, ..meta }
        });
        file.blocks()
    });
    record_free_pages(file, &meta, blocks);
    meta
}

/// Takes the next number, and returns the meta page that has it as the last. What earlier attempts have left becomes free.
fn start_generation(file: File) -> Meta {
    let (started, blocks) =
        switch_lock::exclusive(file.relation, || (edit_meta(file, |meta| meta.last_generation += 1), file.blocks()));
    record_free_pages(file, &started, blocks);
    started
}

/// Notes that such `work` has just been done, and returns the note.
pub fn note_maintenance(index: &Index, work: u32, clusters: u32) -> Maintenance {
    let own = Maintenance { at: Timestamp::now().microseconds(), work, clusters };
    edit_meta(index.file, |meta| meta.maintenance = own).maintenance
}
