//! Replaces an index's generation while it is being read and written.
//!
//! The caller holds SHARE UPDATE EXCLUSIVE on the table, which keeps out VACUUM, so the old lists only grow. Their
//! rows are coded into a new generation, those that arrived meanwhile are copied over, and one write of the meta
//! page makes the switch. Until then an error or a crash leaves only free pages behind.

use std::rc::Rc;

use dbin_core::codes::RowId;
use dbin_core::metric::Metric;
use dbin_core::search::Engine;
use rustc_hash::FxHashMap;

use super::definition::fit_options;
use super::health::Remedy;
use super::insert;
use super::layout::Meta;
use super::open::{Index, settled};
use super::pages::{edit_meta, record_free_pages};
use super::sampling::{Queries, Sampled};
use super::source::{IndexedRows, KeyReader, Source, Visit};
use super::writer::Coded;
use crate::pg::build_scan::BuildScan;
use crate::pg::expression::Getter;
use crate::pg::memory::Scratch;
use crate::pg::process::{check_interrupts, maintenance_memory};
use crate::pg::relation::Relation;
use crate::pg::removal::Survivors;
use crate::pg::snapshot::Snapshot;
use crate::pg::sorter::Sorter;
use crate::pg::toast::Detoaster;

/// The rows of the old generation. Each scan yields those that no scan before it has.
struct OldRows<'a> {
    index: &'a Index<'a>,
    survivors: Survivors,
    /// The rows taken from each page so far.
    taken: FxHashMap<u32, usize>,
    keeps_clusters: bool,
}

impl Source for OldRows<'_> {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        // Sorting by address turns the visits to the table into one pass.
        let (mut sorter, mut fresh) = (Sorter::new(maintenance_memory() / 8), Vec::<RowId>::new());
        for list in 0..self.index.meta.lists() {
            settled(self.index.shelves(list, |block, shelf| {
                let before = self.taken.insert(block, shelf.tags.len()).unwrap_or(0);
                fresh.extend(shelf.tags[before..].iter().map(|tag| tag.row()));
            }));
            fresh.drain(..).for_each(|row| sorter.push(row, &[&(list as u32).to_ne_bytes()]));
        }
        let relation = self.index.file.relation;
        let (key, mut reader) = (Getter::key_of(relation), KeyReader::new(relation, dimensions));
        let (scratch, mut detoaster) = (Scratch::new(), Detoaster::new());
        while let Some((row, list)) = sorter.pop() {
            let cluster = self.keeps_clusters.then(|| bytemuck::pod_read_unaligned::<u32>(list) as usize);
            scratch.run(|| {
                let Some(version) = self.survivors.fetch(row) else { return };
                let key = key.get(version).map(|key| detoaster.vector(key));
                visit(row, reader.read(key, metric, Some(version.id())), cluster);
            });
        }
    }
}

/// The model that `remedy` leads to, with the rows held out to calibrate it, and the number of rows.
pub fn next_model(
    table: &Relation,
    index: &Index,
    snapshot: Snapshot,
    remedy: Remedy,
) -> (Option<(Rc<Engine>, Queries)>, u64) {
    let relation = index.file.relation;
    let mut options = fit_options(relation);
    options.metric = index.generation.metric().clone();
    let earlier = settled(index.whole_engine()).cloned();
    let kept = earlier.clone().filter(|_| remedy == Remedy::Repack);
    let mut rows = IndexedRows { scan: BuildScan::under(snapshot, table, relation), labelled: false, live: 0.0 };
    let mut sampled = Sampled::scan(&mut rows, &options, index.fitted_dimensions(), kept.is_none());
    let count = sampled.survey.rows();
    let model = match kept {
        Some(engine) => Some((engine.clone(), sampled.held_out(engine.model.mixture.clusters()))),
        None => sampled
            .fit(&options, earlier.as_ref().map(|engine| &engine.model))
            .map(|(model, queries)| (Rc::new(Engine::new(model, check_interrupts)), queries)),
    };
    (model, count)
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
    let (model, rows) = next_model(table, &old, snapshot, remedy);
    let (engine, held_out) = model.unzip();
    let same_model = engine.as_ref().zip(settled(old.whole_engine())).is_some_and(|(new, old)| Rc::ptr_eq(new, old));
    let own_flag = if own_queries.is_some() { Meta::OWN_QUERIES } else { 0 };

    let survivors = Survivors::new(table, relation.key_columns(), snapshot);
    let mut source = OldRows { index: &old, survivors, taken: FxHashMap::default(), keeps_clusters: same_model };
    let metric = old.generation.metric();
    let added = settled(old.population()).added;
    let coded = Coded::of(&mut source, metric, engine.as_deref().zip(own_queries.or(held_out)), rows);

    // With no insert under way, every page of zeros below this length is abandoned.
    let (started, blocks) =
        relation.with_gate(true, || (edit_meta(file, |meta| meta.last_generation += 1), file.blocks()));
    record_free_pages(file, &started, blocks);
    let mut meta = Meta { flags: own_flag, ..coded.write(file, started.last_generation) };
    if same_model {
        (meta.fitted, meta.added_before) = (old.meta.fitted, old.meta.added_before + added);
        meta.flags |= old.meta.flags & !Meta::OWN_QUERIES;
    }

    let new = settled(Index::load(file, meta));
    let catch_up = |source: &mut OldRows| {
        let mut copied = 0;
        source.scan(metric, new.fitted_dimensions(), &mut |row, values, _| {
            insert::add(&new, row, values);
            copied += 1;
        });
        copied
    };
    // Writers wait only for the last round, so it should have little to do.
    (0..8).find(|_| catch_up(&mut source) < 100);
    let blocks = relation.with_gate(true, || {
        catch_up(&mut source);
        source.survivors.tell_standbys(relation);
        meta = edit_meta(file, |now| {
            *now = Meta { dimensions: if meta.clusters > 0 { meta.dimensions } else { now.dimensions }, ..meta }
        });
        file.blocks()
    });
    record_free_pages(file, &meta, blocks);
    meta
}
