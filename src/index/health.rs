//! What an index needs, judged from its directory and a few of its lists.

use dbin_core::calibration::Calibration;
use dbin_core::format::page::{List, Maintenance, Meta};
use dbin_core::index_stats::IndexStats;
use dbin_core::search::Superseded;
use dbin_core::target::Target;
use dbin_core::upkeep;
use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64;

use super::open::Index;
use crate::pg::buffer::File;
use crate::pg::heap::Fetcher;
use crate::pg::options::Options;
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::tid::block_of;

const SMALL_TABLE: f64 = upkeep::SMALL_TABLE as f64;
/// New uncoded rows, as a share of the table and at the least. Each costs every search a visit to the table, so a few
/// take as long as the search itself.
const MAX_UNCODED_SHARE: f64 = 1e-3;
const MAX_UNCODED_ROWS: f64 = 64.0;
/// The rows, over those at the fit, for which the number of clusters is still near the best.
const FITTING_SIZES: std::ops::Range<f64> = 0.75..1.5;
/// The share of the rows that may be of a new kind. A search that starts among them is exact.
const MAX_DRIFTED_SHARE: f64 = 0.02;
/// The size of the average row's cluster, over the mean size, at which labels no longer make a fair clustering.
const MAX_IMBALANCE: f64 = 4.0;
/// The share of the rows that may have been added since the calibration. They are not stored in shells.
const MAX_ADDED_SHARE: f64 = 0.2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Pack the rows and calibrate again, on the same model.
    Repack,
    /// Also split overgrown clusters, merge emptied ones and move the centroids.
    Refit,
}

impl Remedy {
    /// As in [`Maintenance::work`].
    pub fn work(self) -> u32 {
        Maintenance::CALIBRATED | if self == Self::Refit { Maintenance::FITTED } else { Maintenance::PACKED }
    }
}

pub struct Health {
    /// Rows with a vector, dead ones included until they are vacuumed.
    pub rows: u64,
    /// Rows added and removed since the fit, over the rows at the fit.
    pub change: f64,
    /// The share of the rows that are dead but not vacuumed yet, from a sample.
    pub dead: f64,
    /// The fewest table pages that a cluster's rows could take, over the pages that they do take.
    pub order: Option<f64>,
    /// The remedy, and the reason in words.
    pub need: Option<(Remedy, String)>,
}

impl Health {
    pub fn of(table: &Relation, index: &Index, snapshot: Snapshot) -> Result<Self, Superseded> {
        let (dead, order) = inspect(table, index, snapshot)?;
        let (meta, stats, uncoded) = (&index.meta, index.stats()?, index.directory().entry(List::Uncoded)?.stats);
        let rows = stats.rows_with_vectors();
        let new_uncoded = f64::from(uncoded.present.saturating_sub(uncoded.calibrated));
        let (fitted, live) = (meta.fitted.max(1) as f64, stats.present as f64 * (1.0 - dead));
        let added = (meta.added_before + stats.added) as f64 + new_uncoded;
        let removed = (meta.fitted as f64 + added - new_uncoded - stats.present as f64).max(0.0);
        let since_calibration = |rows: u64| rows as f64 / stats.calibrated.max(1) as f64;
        let drifted: u64 = stats.drifted.iter().map(|&cluster| u64::from(stats.clusters[cluster as usize].added)).sum();

        let percent = |share: f64| (100.0 * share).round();
        let (refit, repack) = (|why: String| Some((Remedy::Refit, why)), |why: String| Some((Remedy::Repack, why)));
        let need = if !meta.is_fitted() {
            refit(format!("it was built without rows and now has {rows}, which every search reads"))
                .filter(|_| rows > 0)
        } else if live == 0.0 && meta.fitted as f64 + added > 0.0 && uncoded.present == 0 {
            refit("all the rows of its model are gone".into())
        } else if let Some(why) = too_many_uncoded(index, live)? {
            refit(why)
        } else if live.max(fitted) >= SMALL_TABLE && !FITTING_SIZES.contains(&(live / fitted)) {
            refit(format!("it has {}% of the rows that it was fitted to", percent(live / fitted)))
        } else if since_calibration(drifted) > MAX_DRIFTED_SHARE {
            refit(format!("{} of its clusters have gained rows of a new kind", stats.drifted.len()))
        } else if added > fitted.max(SMALL_TABLE) {
            refit(format!("{added} rows have been written since it was fitted to {fitted}"))
        } else if let Some(why) = has_uneven_labels(meta, &stats).or_else(|| has_new_values(meta, &stats)) {
            refit(why)
        } else if let Some(why) = has_wrong_calibration(index) {
            repack(why)
        } else if meta.has(Meta::UNSETTLED) || meta.refit_strictness > 0.0 {
            repack("a repair has not been finished".into())
        } else if live >= SMALL_TABLE && (drifted > 0 || since_calibration(stats.added) > MAX_ADDED_SHARE) {
            repack(format!("{} rows have been added since it was calibrated", stats.added))
        } else {
            None
        };
        let need = need.or(has_outdated_pages(index)?.and_then(repack));
        Ok(Self { rows, change: (added + removed) / fitted, dead, order, need })
    }
}

// Each of these says why, if it applies.

pub(super) fn too_many_uncoded(index: &Index, live: f64) -> Result<Option<String>, Superseded> {
    let uncoded = index.directory().entry(List::Uncoded)?.stats;
    let new = uncoded.present.saturating_sub(uncoded.calibrated);
    let are_many = f64::from(new) > (MAX_UNCODED_SHARE * live).max(MAX_UNCODED_ROWS);
    Ok(are_many.then(|| format!("{new} rows lie outside the range of its model, and every search reads them")))
}

pub(super) fn has_uneven_labels(meta: &Meta, stats: &IndexStats) -> Option<String> {
    let squares = || stats.clusters.iter().map(|cluster| f64::from(cluster.present).powi(2)).sum::<f64>();
    let imbalance = || squares() * f64::from(meta.clusters) / (stats.present.max(1) as f64).powi(2);
    (meta.has(Meta::FROM_LABELS) && imbalance() > MAX_IMBALANCE)
        .then(|| "it was rebuilt from a cluster_id whose clusters are very uneven".into())
}

pub(super) fn has_new_values(meta: &Meta, stats: &IndexStats) -> Option<String> {
    /// Only a whole fit learns them, so it waits until one row in so many has been written since the last.
    const ONE_IN: u64 = 5;
    (meta.has(Meta::NEW_VALUES) && ONE_IN * (meta.added_before + stats.added) >= stats.present.max(SMALL_TABLE as u64))
        .then(|| "its categories have new values, for which searches are exact".into())
}

pub(super) fn has_wrong_calibration(index: &Index) -> Option<String> {
    let own_queries = Options::of(index.file.relation).calibrated_on.filter(|_| !index.meta.has(Meta::OWN_QUERIES));
    let outdated = index.generation.calibration.is_outdated();
    own_queries.map(|queries| format!("a rebuild undid dbin_calibrate on {queries}")).or(outdated
        .then(|| "it was calibrated by dbin 0.1.0, which can miss the tolerance where rows have near twins".into()))
}

pub(super) fn has_outdated_pages(index: &Index) -> Result<Option<String>, Superseded> {
    if index.meta.is_first_version() {
        return Ok(Some("it has the pages of dbin 0.1.0, which make filters slower".into()));
    }
    let filter = index.filters()?.all().get(index.stale_filters()?.trailing_zeros() as usize);
    let column =
        filter.and_then(|filter| Relation::open(index.file.relation.table(), Lock::Read).column(filter.number));
    Ok(column.map(|column| format!("the type or collation of column \"{}\" has changed", column.name)))
}

/// The share of the rows that a search is expected to scan, as the index is now.
pub fn expected_share(index: &Index, calibration: &Calibration, k: usize, target: Target) -> Result<f64, Superseded> {
    /// Drifted rows count twice: every search may read them, and one that starts among them scans further.
    const DRIFTED_WEIGHT: f64 = 2.0;
    let stats = index.stats()?;
    let rows = stats.rows_with_vectors().max(1) as f64;
    let drifted: u32 = stats.drifted.iter().map(|&cluster| stats.clusters[cluster as usize].present).sum();
    let uncovered = (stats.uncoded as f64 + DRIFTED_WEIGHT * f64::from(drifted)) / rows;
    let thinning = (stats.calibrated as f64 / rows).max(1.0);
    Ok((calibration.expected_share((k as f64 * thinning) as usize, target) + uncovered).min(1.0))
}

/// Looks at a sample of the clusters. Returns the share of their rows that the snapshot does not see, and their order.
fn inspect(table: &Relation, index: &Index, snapshot: Snapshot) -> Result<(f64, Option<f64>), Superseded> {
    /// The most clusters, and the most rows of theirs that are looked up. They give a share to about 2%.
    const LISTS: usize = 64;
    const LOOKUPS: usize = 512;
    /// A cluster's rows may share their first page and their last with other clusters.
    const SHARED_PAGES: f64 = 2.0;
    let stats = index.stats()?;
    let sizes: Vec<u64> = stats.clusters.iter().map(|cluster| cluster.present.into()).collect();
    let mut lists: Vec<_> = by_size(&sizes, LISTS).map(|(cluster, draws)| (List::Cluster(cluster), draws)).collect();
    lists.extend(sizes.is_empty().then_some((List::Uncoded, LISTS)));
    let all = stats.rows_with_vectors() + u64::from(index.directory().entry(List::Null)?.stats.present);
    let pages_per_row = f64::from(File::main(table).blocks()) / all.max(1) as f64;
    let mut fetcher = Fetcher::new(table, snapshot);
    let (mut seen, mut dead, mut fewest, mut taken) = (0.0, 0.0, 0.0, 0.0);
    for (list, draws) in lists {
        let mut tids = index.rows_in(list)?;
        let count = tids.len() as f64;
        // In the order of a hash, so that no pattern of deletes can line up with the sample.
        tids.sort_unstable_by_key(|tid| xxh3_64(&tid.to_ne_bytes()));
        let (sample, weight) = (&tids[..tids.len().min(draws * LOOKUPS / LISTS)], draws as f64 / count.max(1.0));
        dead += weight * count * sample.iter().filter(|&&tid| fetcher.fetch(tid).is_none()).count() as f64
            / sample.len().max(1) as f64;
        seen += weight * count;
        let blocks = tids.into_iter().map(block_of).collect::<FxHashSet<_>>().len() as f64;
        fewest += weight * (count * pages_per_row + SHARED_PAGES).min(blocks);
        taken += weight * blocks;
    }
    Ok((dead / seen.max(1.0), (taken > 0.0).then(|| fewest / taken)))
}

/// Draws so many rows at even steps through clusters of these `sizes`, and gives each cluster that was drawn from, with how often.
/// Updated rows may crowd into a few clusters, which a sample of the clusters alone would pass over.
fn by_size(sizes: &[u64], draws: usize) -> impl Iterator<Item = (usize, usize)> {
    let (total, mut before) = (sizes.iter().sum::<u64>().max(1), 0);
    let draws_among = move |rows: u64| ((rows * draws as u64 + total / 2) / total) as usize;
    sizes.iter().enumerate().filter_map(move |(cluster, size)| {
        let own = draws_among(before + size) - draws_among(before);
        before += size;
        (own > 0).then_some((cluster, own))
    })
}
