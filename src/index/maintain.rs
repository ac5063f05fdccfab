//! Replaces an index's generation while it is being read and written.
//!
//! The caller holds SHARE UPDATE EXCLUSIVE on the table, which keeps out VACUUM, so the old lists only grow. Their
//! rows are coded into a new generation, those that arrived meanwhile are copied over, and one write of the meta
//! page makes the switch. Until then an error or a crash leaves only free pages behind.

use std::rc::Rc;

use dbin_core::format::code::Tid;
use dbin_core::format::page::Meta;
use dbin_core::metric::Metric;
use dbin_core::prepared::PreparedModel;
use rustc_hash::FxHashMap;

use super::definition::{first_filter, fit_options};
use super::filters::{FilterSample, Filters};
use super::health::Remedy;
use super::open::{Index, under_lock};
use super::pages::{edit_meta, record_free_pages};
use super::sampling::{Purpose, Queries, Sampled};
use super::source::{IndexedRows, KeyReader, Source, SourceRow, Visit};
use super::writer::{Coded, sort_memory};
use super::{insert, switch_lock};
use crate::pg::build_scan::BuildScan;
use crate::pg::expression::Getter;
use crate::pg::host::Backend;
use crate::pg::memory::TempContext;
use crate::pg::relation::Relation;
use crate::pg::removal::Survivors;
use crate::pg::snapshot::Snapshot;
use crate::pg::sorter::Sorter;
use crate::pg::toast::Detoaster;

/// Writers wait for the last round of copying, so rounds go on until one has had fewer than so many rows, which take
/// milliseconds, or there have been so many.
const SHORT_ROUND: usize = 100;
const MAX_ROUNDS: usize = 8;

/// The rows of the old generation. Each scan yields those that no scan before it has.
struct OldRows<'a> {
    index: &'a Index<'a>,
    survivors: Survivors<'a>,
    /// The rows taken from each page so far.
    taken: FxHashMap<u32, usize>,
    keeps_clusters: bool,
}

impl Source for OldRows<'_> {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        // Sorting by TID turns the visits to the table into one pass.
        let (mut sorter, mut fresh) = (Sorter::new(sort_memory()), Vec::<Tid>::new());
        for (number, list) in (0_u32..).zip(self.index.meta.lists()) {
            under_lock(self.index.scan_list(list, |block, codes| {
                let before = self.taken.insert(block, codes.rows()).unwrap_or(0);
                fresh.extend(codes.tids().skip(before));
            }));
            fresh.drain(..).for_each(|tid| sorter.push(tid, &[&number.to_ne_bytes()]));
        }
        let relation = self.index.file.relation;
        let (mut key, mut reader) = (Getter::key_of(relation), KeyReader::new(relation, dimensions));
        let (mut temp, mut detoaster) = (TempContext::new(), Detoaster::new(reader.vector_type));
        while let Some((tid, list)) = sorter.pop() {
            let cluster = self.keeps_clusters.then(|| bytemuck::pod_read_unaligned::<u32>(list) as usize);
            temp.run(|memory| {
                let Some(version) = self.survivors.fetch(tid, memory) else { return };
                let key = key.get(version).map(|key| detoaster.flatten(key));
                let included = relation.index_columns()[1..].iter().map(|&number| version.get(number));
                let values: Vec<_> = [key].into_iter().chain(included).collect();
                visit(SourceRow {
                    tid,
                    vector: reader.read(key, metric, Some(version.tid())),
                    cluster,
                    values: &values,
                });
            });
        }
    }
}

pub struct NextModel {
    /// With the rows held out to calibrate it. `None` if the table has no vectors.
    pub model: Option<(Rc<PreparedModel>, Queries)>,
    is_the_same: bool,
    filters: Filters,
    rows: u64,
}

/// The model that `remedy` leads to.
pub fn next_model(table: &Relation, index: &Index, snapshot: Snapshot, remedy: Remedy) -> NextModel {
    let relation = index.file.relation;
    let mut options = fit_options(relation);
    options.metric = index.generation.metric().clone();
    // One that is kept is stored again, variances and all. A refit needs only its centroids.
    let kept = if remedy == Remedy::Repack { under_lock(index.whole_model()) } else { None };
    let purpose = if kept.is_some() { Purpose::Calibration } else { Purpose::Fit };
    let filter_sample = Some(FilterSample::new(relation, first_filter(table, relation)));
    let mut source = IndexedRows { filter_sample, ..IndexedRows::new(BuildScan::under(snapshot, table, relation)) };
    let mut sampled = Sampled::scan(&mut source, &options, index.fitted_dimensions(), purpose);
    let rows = sampled.summary.rows();
    let model = match kept {
        Some(prepared) => Some((prepared.clone(), sampled.held_out(prepared.model.mixture.clusters()))),
        None => sampled
            .fit(&options, index.generation.prepared.as_ref().map(|earlier| &earlier.model))
            .map(|(model, queries)| (Rc::new(PreparedModel::new(model, &Backend)), queries)),
    };
    NextModel { model, is_the_same: kept.is_some(), filters: source.take_filters(), rows }
}

/// Applies `remedy`, calibrating on `own_queries` if they are given, and returns the new meta page.
pub fn renew(
    table: &Relation,
    relation: &Relation,
    snapshot: Snapshot,
    remedy: Remedy,
    own_queries: Option<Queries>,
) -> Meta {
    let old = Index::open(relation);
    let file = old.file;
    let NextModel { model, is_the_same, filters, rows } = next_model(table, &old, snapshot, remedy);
    let (prepared, held_out) = model.unzip();
    let own_flag = if own_queries.is_some() { Meta::OWN_QUERIES } else { 0 };

    let survivors = Survivors::new(table, [&relation.key_columns(), &relation.index_columns()[1..]].concat(), snapshot);
    let mut source = OldRows { index: &old, survivors, taken: FxHashMap::default(), keeps_clusters: is_the_same };
    let metric = old.generation.metric();
    let added = under_lock(old.stats()).added;
    let coded = Coded::of(&mut source, metric, prepared.as_deref().zip(own_queries.or(held_out)), &filters, rows);

    // With no insert under way, every page of zeros below this length is abandoned.
    let (started, blocks) =
        switch_lock::exclusive(relation, || (edit_meta(file, |meta| meta.last_generation += 1), file.blocks()));
    record_free_pages(file, &started, blocks);
    let mut meta = Meta { flags: own_flag, ..coded.write(file, started.last_generation) };
    if is_the_same {
        (meta.fitted, meta.added_before) = (old.meta.fitted, old.meta.added_before + added);
        meta.flags |= old.meta.flags & !Meta::OWN_QUERIES;
    }

    let new = under_lock(Index::load(file, meta));
    let catch_up = |source: &mut OldRows| {
        let mut copied = 0;
        source.scan(metric, new.fitted_dimensions(), &mut |row| {
            insert::add(&new, row);
            copied += 1;
        });
        copied
    };
    (0..MAX_ROUNDS).find(|_| catch_up(&mut source) < SHORT_ROUND);
    let blocks = switch_lock::exclusive(relation, || {
        catch_up(&mut source);
        source.survivors.removal().tell_standbys(relation);
        meta = edit_meta(file, |now| {
            *now = Meta { dimensions: if meta.has_model() { meta.dimensions } else { now.dimensions }, ..meta }
        });
        file.blocks()
    });
    record_free_pages(file, &meta, blocks);
    meta
}
