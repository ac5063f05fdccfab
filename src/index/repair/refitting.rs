//! Fits new clusters to the rows of some old ones, and puts them in their place step by step.

use dbin_core::fit::FitOptions;
use dbin_core::format::code::Tid;
use dbin_core::format::directory::ClusterStats;
use dbin_core::format::page::{Chain, List, Meta, Page};
use dbin_core::mixture::Covariance;
use dbin_core::prepared::PreparedModel;
use dbin_core::upkeep::{Border, Plan, Step, usual_size};

use super::calibrating::check_ahead;
use super::moving::{Fitted, Origin, Reassigned, move_rows};
use super::reading::RowsByRange;
use super::revision::Revision;
use crate::index::listed::ListedRows;
use crate::index::open::{Index, under_lock};
use crate::index::sampling::{Purpose, Sampled};
use crate::pg::buffer::{File, PageImage};
use crate::pg::host::{Backend, workers};
use crate::pg::process::maintenance_memory;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;

/// A step replaces the clusters of one row in so many, and takes about so many bytes of memory for each.
const STEP_ONE_IN: u64 = 6;
const BYTES_PER_ROW: usize = 128;

/// It outlives a transaction, and holds for as long as nobody else maintains the index.
pub struct Refit {
    plan: Plan,
    fitted: Fitted,
    /// The table's blocks then.
    horizon: u32,
    /// Of the table's rows, in the clusters that are replaced.
    share: f64,
    /// As [`Meta::refit_strictness`]. It is 0 where each new cluster will be checked instead.
    strictness: f32,
}

impl Refit {
    /// `None` if no cluster would be left, or there could be too many on the way.
    pub fn plan(table: &Relation, index: &Index, clusters: &[usize], is_extensive: bool) -> Option<Self> {
        let (model, stats) = (&index.fitted_model()?.model, under_lock(index.stats()));
        let (transform, kept) = (&model.transform, stats.clusters.len() - clusters.len());
        let rows: Vec<u32> = stats.clusters.iter().map(|own| own.present).collect();
        let listed: u64 = clusters.iter().map(|&cluster| u64::from(rows[cluster])).sum();
        let options = |own: u64| {
            let wanted = (own as f64 / usual_size(model, stats.present - listed + own)).round() as usize;
            let (clusters, metric) = (Some(wanted.max(1)), transform.metric().clone());
            FitOptions { clusters, metric, covariance: Covariance::Shared, seed: model.seed }
        };
        (options(listed).clusters? + rows.len() <= Covariance::Shared.max_clusters(transform.expanded_dimensions()))
            .then_some(())?;
        let horizon = File::main(table).blocks();
        let mut source = RowsByRange { table, index, clusters };
        let sampled = Sampled::scan(&mut source, &options(listed), Some(transform.dimensions()), Purpose::Fit);
        let (live, options) = (sampled.summary.rows(), options(sampled.summary.rows()));
        let (fitted, held_out) = sampled.fit_part(&options, transform).unzip();
        (fitted.is_some() || kept > 0).then_some(())?;
        let step_rows = (stats.present / STEP_ONE_IN).min((maintenance_memory() / BYTES_PER_ROW) as u64);
        let plan = Plan::new(&model.mixture, &rows, clusters, fitted, step_rows, &workers());
        let usual_size = usual_size(model, stats.present - listed + live);
        let fitted = Fitted { typical: stats.typical_cluster(), usual_size, is_extensive };
        let planned = || {
            PreparedModel::new(
                plan.outcome(&under_lock(index.whole_model()).expect("it is fitted").model, &rows),
                &Backend,
            )
        };
        let held_out = held_out.filter(|_| kept == 0);
        let strictness = if is_extensive { check_ahead(table, index, &planned(), held_out) } else { 0.0 };
        let share = listed.max(live) as f64 / stats.present.max(live).max(1) as f64;
        Some(Self { plan, fitted, horizon, share, strictness })
    }

    /// Those that it makes.
    pub fn clusters(&self) -> usize {
        self.plan.clusters()
    }

    pub fn is_done(&self) -> bool {
        self.plan.is_done()
    }

    pub fn take_step(&mut self, table: &Relation, old: &Index, snapshot: Snapshot) {
        let (earlier, stats) = (under_lock(old.whole_model()).expect("it was planned"), under_lock(old.stats()));
        let rows: Vec<u32> = stats.clusters.iter().map(|own| own.present).collect();
        let Some(Step { model, origins }) = self.plan.take_step(&earlier.model, &rows) else { return };
        let prepared = PreparedModel::new(model, &Backend);
        let mut is_replaced = vec![true; rows.len()];
        origins.iter().flatten().for_each(|&from| is_replaced[from] = false);
        let replaced: Vec<usize> = (0..rows.len()).filter(|&cluster| is_replaced[cluster]).collect();
        let mut source = ListedRows::new(table, old.file.relation, snapshot).in_clusters(&replaced);
        (source.others, source.horizon) = (border_rows(old, &prepared, &origins), Some(self.horizon));
        if self.plan.is_done() {
            let may_have_strays = |&cluster: &usize| self.fitted.is_extensive || stats.clusters[cluster].added > 0;
            let kept = origins.iter().flatten().copied().filter(may_have_strays);
            source.others.extend(kept.map(|cluster| strays(old, cluster, stats.clusters[cluster])));
        }

        let mut revision = Revision::start(old);
        revision.meta.model = revision.store(Chain::Model, &prepared.model.to_bytes());
        let meta = &mut revision.meta;
        (meta.clusters, meta.flags) = (origins.len() as u32, meta.flags & !(Meta::LABELLED | Meta::FROM_LABELS));
        meta.refit_strictness = meta.refit_strictness.max(self.strictness);
        if self.plan.is_done() {
            let toward = |from: u64, to: u64| (from as f64 + self.share * (to as f64 - from as f64)) as u64;
            (meta.fitted, meta.added_before) = (toward(meta.fitted, stats.present), toward(meta.added_before, 0));
        }
        let origin = |(cluster, from): (usize, Option<usize>)| match from {
            None => Origin::New,
            Some(from) if from == cluster => Origin::Shared,
            Some(from) => Origin::Copied(from),
        };
        let origins: Vec<Origin> = origins.into_iter().enumerate().map(origin).collect();
        move_rows(revision, &origins, Some(Reassigned { prepared: &prepared, rows: source, fitted: self.fitted }));
    }
}

/// By old list: the rows that the new centroids of `prepared` seem to take from the clusters that stay.
fn border_rows(old: &Index, prepared: &PreparedModel, origins: &[Option<usize>]) -> Vec<(List, Vec<Tid>)> {
    /// So many pages are held in memory.
    const AT_ONCE: usize = 64;
    let stats = under_lock(old.stats());
    let stats: Vec<_> = origins.iter().map(|from| from.map(|from| stats.clusters[from])).collect();
    let (mut border, mut crossing) = (Border::new(prepared, &stats, &workers()), Vec::new());
    while let Some(cluster) = border.next_cluster() {
        let list = List::Cluster(origins[cluster].expect("it stays"));
        let pages = old.pages(list);
        for blocks in under_lock(pages.blocks(old.directory().head(list))).chunks(AT_ONCE) {
            let images: Vec<PageImage> = blocks.iter().map(|&block| *under_lock(pages.share(block)).image()).collect();
            let rows: Vec<_> = images.iter().map(|image| image.code_block(pages.layout())).collect();
            crossing.push((list, border.crossing(cluster, &rows)));
        }
    }
    crossing
}

/// The rows that lie far out in a cluster. It may have had them only for want of a better, which need not be its neighbour.
fn strays(old: &Index, cluster: usize, stats: ClusterStats) -> (List, Vec<Tid>) {
    /// Times the mean squared distance.
    const FAR: f32 = 2.0;
    let (list, least, mut tids) = (List::Cluster(cluster), (FAR * stats.spread).sqrt(), Vec::new());
    if stats.radius > least {
        under_lock(old.scan_list(list, |_, rows| {
            tids.extend(rows.tids().zip(rows.norms).filter(|(_, norm)| **norm > least).map(|(tid, _)| tid))
        }));
    }
    (list, tids)
}
