//! What an index needs, judged from its directory and a few of its lists.

use dbin_core::calibration::Calibration;
use dbin_core::search::Superseded;
use dbin_core::survey::MIN_QUERIES;
use dbin_core::target::Target;
use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64;

use super::layout::Meta;
use super::open::Index;
use crate::pg::buffer::File;
use crate::pg::heap::Fetcher;
use crate::pg::options::Options;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    /// Pack the rows and calibrate again, on the same model.
    Repack,
    /// Also split overgrown clusters, merge emptied ones and move the means.
    Refit,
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
        let (meta, population, strays) = (&index.meta, index.population()?, index.listing(index.meta.strays())?.tally);
        let rows = population.present + population.strays;
        let new_strays = f64::from(strays.present.saturating_sub(strays.calibrated));
        let (fitted, live) = (meta.fitted.max(1) as f64, population.present as f64 * (1.0 - dead));
        let added = (meta.added_before + population.added) as f64 + new_strays;
        let removed = (meta.fitted as f64 + added - new_strays - population.present as f64).max(0.0);
        let since_calibration = |rows: f64| rows / population.calibrated.max(1) as f64;
        let drifted: u64 =
            population.drifted.iter().map(|&cluster| u64::from(population.tallies[cluster as usize].added)).sum();
        let crowding = population.tallies.iter().map(|tally| f64::from(tally.present).powi(2)).sum::<f64>()
            * f64::from(meta.clusters)
            / (population.present.max(1) as f64).powi(2);
        let own_queries = Options::of(index.file.relation).calibrated_on.filter(|_| !meta.has(Meta::OWN_QUERIES));

        // Below this a table cannot be calibrated, and is searched exactly whatever is done.
        let small = (3 * MIN_QUERIES) as f64;
        let percent = |share: f64| (100.0 * share).round();
        let (refit, repack) = (|why: String| Some((Remedy::Refit, why)), |why: String| Some((Remedy::Repack, why)));
        let need = if meta.clusters == 0 {
            refit(format!("it was built without rows and now has {rows}, which every search reads"))
                .filter(|_| rows > 0)
        } else if live == 0.0 && meta.fitted as f64 + added > 0.0 && strays.present == 0 {
            refit("all the rows of its model are gone".into())
        } else if new_strays > (1e-3 * live).max(64.0) {
            refit(format!("{new_strays} rows lie outside the range of its model, and every search reads them"))
        } else if live.max(fitted) >= small && !(0.75..1.5).contains(&(live / fitted)) {
            refit(format!("it has {}% of the rows that it was fitted to", percent(live / fitted)))
        } else if since_calibration(drifted as f64) > 0.02 {
            refit(format!("{} of its clusters have gained rows of a new kind", population.drifted.len()))
        } else if added > fitted.max(small) {
            refit(format!("{added} rows have been written since it was fitted to {fitted}"))
        } else if meta.has(Meta::RECOUNTED) && crowding > 4.0 {
            refit("it was rebuilt from a cluster_id whose clusters are very uneven".into())
        } else if let Some(queries) = own_queries {
            repack(format!("a rebuild undid dbin_calibrate on {queries}"))
        } else if index.generation.calibration.is_outdated() {
            repack("it was calibrated by dbin 0.1.0, which can miss the tolerance where rows have near twins".into())
        } else if live >= small && (drifted > 0 || since_calibration(population.added as f64) > 0.2) {
            repack(format!("{} rows have been added since it was calibrated", population.added))
        } else {
            None
        };
        Ok(Self { rows, change: (added + removed) / fitted, dead, order, need })
    }
}

/// The share of the rows that a search is expected to scan, as the index is now.
pub fn expected_share(index: &Index, calibration: &Calibration, k: usize, target: Target) -> Result<f64, Superseded> {
    let population = index.population()?;
    let rows = (population.present + population.strays).max(1) as f64;
    let drifted: u32 = population.drifted.iter().map(|&cluster| population.tallies[cluster as usize].present).sum();
    // Every search reads the strays and the drifted clusters, and one that starts in such a cluster reads all.
    let unvouched = (population.strays as f64 + 2.0 * f64::from(drifted)) / rows;
    let thinning = (population.calibrated as f64 / rows).max(1.0);
    Ok((calibration.expected_share((k as f64 * thinning) as usize, target) + unvouched).min(1.0))
}

/// Looks at up to 64 clusters. Returns the share of their rows that the snapshot does not see, and their order.
fn inspect(table: &Relation, index: &Index, snapshot: Snapshot) -> Result<(f64, Option<f64>), Superseded> {
    const LISTS: usize = 64;
    const LOOKUPS: usize = 512;
    let lists: Vec<usize> =
        (0..index.meta.strays().max(1)).step_by(index.meta.strays().div_ceil(LISTS).max(1)).collect();
    let population = index.population()?;
    let all = population.present + population.strays + u64::from(index.listing(index.meta.unplaced())?.tally.present);
    let pages_per_row = f64::from(File::main(table).blocks()) / all.max(1) as f64;
    let mut fetcher = Fetcher::new(table, snapshot);
    let (mut seen, mut dead, mut fewest, mut taken) = (0.0, 0.0, 0.0, 0.0);
    for &list in &lists {
        let mut rows = index.rows_in(list)?;
        let count = rows.len() as f64;
        // In the order of a hash, so that no pattern of deletes can line up with the sample.
        rows.sort_unstable_by_key(|row| xxh3_64(&row.to_ne_bytes()));
        let sample = &rows[..rows.len().min(LOOKUPS / lists.len())];
        dead += count * sample.iter().filter(|&&row| fetcher.fetch(row).is_none()).count() as f64
            / sample.len().max(1) as f64;
        seen += count;
        let blocks = rows.iter().map(|row| row >> 16).collect::<FxHashSet<_>>().len() as f64;
        fewest += (count * pages_per_row + 2.0).min(blocks);
        taken += blocks;
    }
    Ok((dead / seen.max(1.0), (taken > 0.0).then(|| fewest / taken)))
}
