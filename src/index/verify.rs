//! Checks an index against its table, in the manner of amcheck.

use dbin_core::codes::{Entry, RowId};
use dbin_core::search::Superseded;

use super::open::Index;
use super::pages::damaged;
use super::source::{IndexedRows, Source};
use crate::pg::build_scan::BuildScan;
use crate::pg::heap::show_row;
use crate::pg::process::maintenance_memory;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::pg::sorter::Sorter;

pub struct Verified {
    pub pages: u64,
    /// Live rows, each found once.
    pub rows: u64,
    /// Entries in the index, dead ones included.
    pub entries: u64,
}

/// Raises an error at the first fault. Only rows that the snapshot sees are checked, so writers may go on.
pub fn verify(table: &Relation, relation: &Relation, snapshot: Snapshot) -> Verified {
    Index::with(relation, |index| {
        let mut verified = Verified { pages: 0, rows: 0, entries: 0 };
        // The table is read first, and the index opened again: each row that the table shows was in it by then.
        let mut live = Sorter::new(maintenance_memory() / 2);
        let mut rows = IndexedRows { scan: BuildScan::under(snapshot, table, relation), labelled: false, live: 0.0 };
        rows.scan(index.generation.metric(), None, &mut |row, values, _| {
            live.push(row, &[bytemuck::cast_slice(values.unwrap_or_default())])
        });
        let index = &Index::open(relation);
        // Past the cache, so that the model's pages are checked as they are now.
        Index::load(index.file, index.meta)?.whole_engine()?;
        let mut entries = read_entries(index, &mut verified)?;
        index.check_age(snapshot);
        let radii: Vec<f32> = index.population()?.tallies.iter().map(|tally| tally.radius).collect();

        let mut next = entries.pop();
        while let Some((row, values)) = live.pop() {
            let mut found = 0;
            while let Some((entry, stored)) = next.filter(|entry| entry.0 <= row) {
                if entry == row {
                    check_entry(index, row, &bytemuck::pod_collect_to_vec(values), stored, &radii);
                    found += 1;
                }
                next = entries.pop();
            }
            if found != 1 {
                damaged(index.file, format!("row {} is in it {found} times", show_row(row)));
            }
            verified.rows += 1;
        }
        Ok(verified)
    })
}

/// Every entry by address, as its list's number, its [`Entry`] and its code. Walking the lists checks their pages.
fn read_entries(index: &Index, verified: &mut Verified) -> Result<Sorter, Superseded> {
    let mut sorter = Sorter::new(maintenance_memory() / 2);
    for list in 0..index.meta.lists() {
        let (open, stride) = (index.listing(list)?.open, index.stride(list));
        let (mut has_open, mut entries, mut codes) = (false, Vec::new(), Vec::new());
        index.shelves(list, |block, shelf| {
            has_open |= block == open;
            verified.pages += 1;
            entries.extend((0..shelf.tags.len()).map(|place| shelf.entry(place)));
            codes.extend_from_slice(&shelf.codes[..shelf.tags.len() * stride]);
        })?;
        if !has_open {
            damaged(index.file, format!("list {list} takes new rows at block {open}, which is not one of its pages"));
        }
        verified.entries += entries.len() as u64;
        for (place, entry) in entries.iter().enumerate() {
            sorter.push(
                entry.tag.row(),
                &[&(list as u32).to_ne_bytes(), bytemuck::bytes_of(entry), &codes[place * stride..][..stride]],
            );
        }
    }
    Ok(sorter)
}

/// `values` is empty for a row without a vector.
fn check_entry(index: &Index, row: RowId, values: &[f64], stored: &[u8], radii: &[f32]) {
    let (list, rest) = stored.split_at(size_of::<u32>());
    let (list, (entry, code)) = (bytemuck::pod_read_unaligned::<u32>(list) as usize, rest.split_at(size_of::<Entry>()));
    let entry: Entry = bytemuck::pod_read_unaligned(entry);
    let mut point = Vec::new();
    let sound = match index.generation.engine.as_ref().filter(|_| list < index.meta.strays()) {
        Some(engine) => {
            values.len() == engine.model.space.dimensions()
                && engine.model.space.place_row(values, &mut point)
                && entry.norm <= radii[list]
                && engine.codec.describes(entry, code, &point, engine.model.mixture.mean(list))
        }
        None => values.is_empty() == (list == index.meta.unplaced()),
    };
    if !sound {
        damaged(index.file, format!("the entry for row {} in list {list} does not match the row", show_row(row)));
    }
}
