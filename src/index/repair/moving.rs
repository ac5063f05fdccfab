//! One step of a repair: writes some lists anew, and moves rows into, out of and between the others.
//!
//! A row is stored in its new list before the switch, and taken off its old one after it. So the searches of either generation
//! find it, some of them twice.

use dbin_core::encoder::Encoder;
use dbin_core::format::code::Tid;
use dbin_core::format::directory::{ClusterStats, DirectoryEntry, Standing};
use dbin_core::format::keys::Key;
use dbin_core::format::page::List;
use dbin_core::index_stats::IndexStats;
use dbin_core::prepared::PreparedModel;
use rustc_hash::FxHashMap;

use super::revision::Revision;
use crate::index::coding::{CodedRow, Coder, SortedRows};
use crate::index::listed::{Follower, ListedRows};
use crate::index::lists::{Arrival, ListWriter, append_sorted};
use crate::index::open::{Index, under_lock};
use crate::index::switch_lock;
use crate::pg::buffer::PAGE_SIZE;
use crate::pg::host::workers;

/// What a cluster of the next generation is made from.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// The pages of the cluster with its number.
    Shared,
    /// The codes of the cluster with this number, packed.
    Copied(usize),
    New,
}

/// The rows that are given to the nearest centroid of a new model.
pub struct Reassigned<'a> {
    pub prepared: &'a PreparedModel,
    /// All those of the clusters that go, and some of the others'.
    pub rows: ListedRows<'a>,
    pub fitted: Fitted,
}

/// How the index stood when the new clusters were fitted.
#[derive(Clone, Copy)]
pub struct Fitted {
    pub typical: ClusterStats,
    pub usual_size: f64,
    /// If not, a new cluster needs a check even if its rows are of a kind that the calibration has seen.
    pub is_extensive: bool,
}

/// The rows that a cluster of the next generation has taken from others. Those that have come since the fit count as added.
#[derive(Clone, Copy, Default)]
struct Tally {
    moved: ClusterStats,
    /// Those of the moved rows that the calibration may not speak for.
    unseen: u32,
}

struct Mover<'a> {
    revision: Revision<'a>,
    origins: &'a [Origin],
    reassigned: Option<Reassigned<'a>>,
    /// Of the old generation, at the start.
    stats: &'a IndexStats,
    follower: Follower,
    tallies: Vec<Tally>,
    /// By next cluster: its rows that have gone to others.
    leaving: FxHashMap<usize, Vec<Tid>>,
}

/// Packs the first of these `clusters`, as many as may be stored twice, and takes them off the list.
pub fn pack(index: &Index, clusters: &mut Vec<usize>) {
    /// Of the rows, unless they take less than so many bytes.
    const ONE_IN: u64 = 32;
    const LEAST_BYTES: usize = 8 * PAGE_SIZE;
    let stats = under_lock(index.stats());
    let mut room = (stats.present / ONE_IN).max((LEAST_BYTES / index.pages(List::Cluster(0)).item_size()) as u64);
    let mut origins = vec![Origin::Shared; stats.clusters.len()];
    while room > 0
        && let Some(cluster) = clusters.pop()
    {
        origins[cluster] = Origin::Copied(cluster);
        room = room.saturating_sub(stats.clusters[cluster].present.into());
    }
    move_rows(Revision::start(index), &origins, None);
}

/// The `revision` has its model, and as many clusters as there are `origins`.
pub fn move_rows<'a>(revision: Revision<'a>, origins: &'a [Origin], reassigned: Option<Reassigned<'a>>) {
    let (old, meta) = (revision.old, revision.meta);
    let (stats, tallies) = (under_lock(old.stats()), vec![Tally::default(); origins.len()]);
    let (follower, leaving) = Default::default();
    let mut mover = Mover { revision, origins, reassigned, stats: &stats, follower, tallies, leaving };

    let (mut rows, mut writer) = (mover.gather(Arrival::Moved), ListWriter::new(old.file, &meta));
    for list in meta.lists() {
        if mover.is_shared(list) {
            append_sorted(old, list, &mut rows, Arrival::Moved);
        } else {
            writer.write(list, &mut rows);
        }
    }
    drop(rows);
    let (mut entries, shared) = (writer.finish(), under_lock(old.directory().entries()));
    meta.lists()
        .filter(|&list| mover.is_shared(list))
        .for_each(|list| entries[list.number()] = shared.whole(list.number()));
    let new = mover.revision.open(&entries);

    let catch_up = |mover: &mut Mover| {
        let mut rows = mover.gather(Arrival::Added);
        while let Some(list) = rows.next_list() {
            append_sorted(if mover.is_shared(list) { old } else { &new }, list, &mut rows, Arrival::Added);
        }
        rows.count
    };
    switch_lock::after_catching_up(old.file.relation, &mut mover, catch_up, |mover| mover.switch(&new));

    let dropped: Vec<List> = old.meta.lists().filter(|&list| !mover.is_shared(list)).collect();
    mover.leaving.values_mut().for_each(|tids| tids.sort_unstable());
    mover.revision.remove(mover.leaving.into_iter().map(|(cluster, tids)| (List::Cluster(cluster), tids)));
    mover.revision.finish(&dropped);
}

impl Mover<'_> {
    fn is_shared(&self, list: List) -> bool {
        list.cluster().is_none_or(|cluster| self.origins.get(cluster) == Some(&Origin::Shared))
    }

    /// The old cluster whose centroid a next one has.
    fn earlier(&self, cluster: usize) -> Option<usize> {
        match self.origins[cluster] {
            Origin::Shared => Some(cluster),
            Origin::Copied(from) => Some(from),
            Origin::New => None,
        }
    }

    /// The rows that are to be stored and have not been gathered before.
    fn gather(&mut self, arrival: Arrival) -> SortedRows {
        let (old, mut rows) = (self.revision.old, SortedRows::new());
        let mut numbers = vec![None; self.stats.clusters.len()];
        for cluster in 0..self.origins.len() {
            self.earlier(cluster).into_iter().for_each(|from| numbers[from] = Some(cluster));
            if let Origin::Copied(from) = self.origins[cluster] {
                self.copy(from, cluster, &mut rows);
            }
        }
        let Some(Reassigned { prepared, rows: source, .. }) = &mut self.reassigned else { return rows };
        let (transform, workers) = (&prepared.model.transform, workers());
        let mut encoder = Encoder::without_calibration(prepared, &workers);
        let (encoder, filters) = (Some((&mut encoder, transform.dimensions())), under_lock(old.filters()));
        Coder { metric: transform.metric(), encoder, filters, kept_clusters: 0 }.run(source, |list, from, row| {
            let from = from.expect("the rows are those of clusters");
            if let Some(stays) = numbers[from] {
                if list.cluster().is_none_or(|cluster| cluster == stays) {
                    return;
                }
                self.leaving.entry(stays).or_default().push(row.entry.header.tid());
            }
            if let Some(tally) =
                list.cluster().filter(|_| arrival == Arrival::Moved).map(|cluster| &mut self.tallies[cluster])
            {
                tally.moved.count(row.entry.norm);
                tally.unseen +=
                    u32::from(self.stats.has_drifted(from) || self.stats.standing(from) != Standing::Calibrated);
            }
            rows.push(list, row);
        });
        rows
    }

    fn copy(&mut self, from: usize, to: usize, rows: &mut SortedRows) {
        let (old, from) = (self.revision.old, List::Cluster(from));
        let (code_size, mut found) = (old.pages(from).layout().code_size, Vec::new());
        self.follower.scan(old, from, |block, first| {
            let row = |slot| {
                (block.entry(slot), block.code(slot, code_size).to_vec(), block.keys_of(slot).collect::<Vec<Key>>())
            };
            found.extend((first..block.rows()).map(row));
        });
        found
            .iter()
            .for_each(|(entry, code, keys)| rows.push(List::Cluster(to), CodedRow { entry: *entry, code, keys }));
    }

    /// Brings the new directory up to date, and switches to it.
    fn switch(&mut self, new: &Index) {
        /// So few rows change a cluster's λ little, as in the test for drift.
        const HARMLESS_ONE_IN: u32 = 10;
        let (old, fitted) = (self.revision.old, self.reassigned.as_ref().map(|own| own.fitted));
        let entries = under_lock(old.directory().entries());
        new.directory().edit_all(|list, entry| {
            let Some(cluster) = list.cluster() else { return *entry = entries.whole(list.number()) };
            let Tally { moved, unseen } = self.tallies[cluster];
            let mut needs_check = false;
            if let Some(from) = self.earlier(cluster) {
                let before = entries.whole(List::Cluster(from).number());
                *entry = if self.is_shared(list) { before } else { packed(*entry, before, moved.present) };
                resize(entry, moved.present, self.leaving.get(&cluster).map_or(0, Vec::len) as u32);
            } else if let Some(fitted) = fitted {
                start_counts(entry, moved, fitted);
                needs_check = !fitted.is_extensive;
            }
            if needs_check || HARMLESS_ONE_IN * unseen > entry.stats.present {
                entry.upkeep.set_standing(Standing::Unchecked);
            } else if unseen > 0 && entry.stats.added == 0 {
                // A search among their kind must know that there are some.
                (entry.stats.added, entry.stats.added_squares) = (1, entry.stats.spread);
            }
            if !self.is_shared(list) {
                entry.upkeep.has_packed_additions = (entry.stats.added > 0).into();
            }
        });
        self.reassigned.iter().for_each(|own| own.rows.survivors.removal().tell_standbys(old.file.relation));
        self.revision.switch();
    }
}

/// A new cluster is taken to have grown since the calibration as the others have, so that neither seems to have drifted.
fn start_counts(entry: &mut DirectoryEntry, moved: ClusterStats, fitted: Fitted) {
    let (since, typical) = (entry.stats, fitted.typical.resized(moved.present));
    entry.stats = moved;
    entry.note_fit(fitted.usual_size);
    entry.stats = ClusterStats {
        calibrated: typical.calibrated,
        added: typical.added + since.added,
        added_squares: typical.added as f32 * moved.spread + since.added_squares,
        ..since
    };
}

/// The entry of a list that has been `written` with the rows of an earlier one, but without the `moved` rows that it also has.
fn packed(written: DirectoryEntry, before: DirectoryEntry, moved: u32) -> DirectoryEntry {
    let present = written.stats.present - moved;
    let unreported = present.saturating_sub(before.stats.present);
    let stats = ClusterStats {
        present,
        added: before.stats.added + unreported,
        added_squares: before.stats.added_squares + unreported as f32 * before.stats.spread,
        radius: written.stats.radius,
        ..before.stats
    };
    let mut upkeep = before.upkeep;
    upkeep.unpacked = written.upkeep.unpacked;
    DirectoryEntry { stats, upkeep, ..written }
}

/// Rows that cross a border are no sign that the table has changed.
fn resize(entry: &mut DirectoryEntry, arrived: u32, left: u32) {
    let (before, rows) = (entry.stats.present, (entry.stats.present + arrived).saturating_sub(left));
    if rows != before {
        let ClusterStats { added, added_squares, .. } = entry.stats;
        entry.stats = entry.stats.resized(rows);
        if rows > before {
            (entry.stats.added, entry.stats.added_squares) = (added, added_squares);
        }
        entry.upkeep.fitted_size *= rows as f32 / before.max(1) as f32;
    }
    entry.upkeep.unpacked = entry.upkeep.unpacked.saturating_add(arrived);
}
