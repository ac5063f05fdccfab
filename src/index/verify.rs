//! Checks an index against its table, in the manner of amcheck.

use dbin_core::format::code::{IndexEntry, Tid};
use dbin_core::format::page::List;
use dbin_core::search::Superseded;

use super::open::Index;
use super::pages::damaged;
use super::source::{IndexedRows, Source};
use crate::pg::build_scan::BuildScan;
use crate::pg::process::maintenance_memory;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::pg::sorter::Sorter;
use crate::pg::tid::show_tid;

pub struct Verified {
    pub pages: u64,
    /// Live rows, each found once.
    pub rows: u64,
    /// Entries in the index, dead ones included.
    pub entries: u64,
}

/// There are two at once.
fn new_sorter() -> Sorter {
    Sorter::new(maintenance_memory() / 2)
}

/// Raises an error at the first fault. Only rows that the snapshot sees are checked, so writers may go on.
pub fn verify(table: &Relation, relation: &Relation, snapshot: Snapshot) -> Verified {
    Index::with(relation, |index| {
        let mut verified = Verified { pages: 0, rows: 0, entries: 0 };
        // The table is read first, and the index opened again: each row that the table shows was in it by then.
        let mut live = new_sorter();
        let mut rows = IndexedRows::new(BuildScan::under(snapshot, table, relation));
        rows.scan(index.generation.metric(), None, &mut |tid, values, _| {
            live.push(tid, &[bytemuck::cast_slice(values.unwrap_or_default())])
        });
        let index = &Index::open(relation);
        index.check_cached_pages()?;
        let mut entries = read_entries(index, &mut verified)?;
        index.check_age(snapshot);
        let radii: Vec<f32> = index.stats()?.clusters.iter().map(|cluster| cluster.radius).collect();

        let mut next = entries.pop();
        while let Some((tid, values)) = live.pop() {
            let mut found = 0;
            while let Some((entry, stored)) = next.filter(|entry| entry.0 <= tid) {
                if entry == tid {
                    check_entry(index, tid, &bytemuck::pod_collect_to_vec(values), stored, &radii);
                    found += 1;
                }
                next = entries.pop();
            }
            if found != 1 {
                damaged(index.file, format!("row {} is in it {found} times", show_tid(tid)));
            }
            verified.rows += 1;
        }
        Ok(verified)
    })
}

/// Every entry by TID, as its list's number, its [`IndexEntry`] and its code. Walking the lists checks their pages.
fn read_entries(index: &Index, verified: &mut Verified) -> Result<Sorter, Superseded> {
    let mut sorter = new_sorter();
    for (number, list) in (0_u32..).zip(index.meta.lists()) {
        let (insert_block, code_size) = (index.directory_entry(list)?.insert_block, index.code_size(list));
        let (mut has_insert_block, mut entries, mut codes) = (false, Vec::new(), Vec::new());
        index.scan_list(list, |block, page| {
            has_insert_block |= block == insert_block;
            verified.pages += 1;
            entries.extend((0..page.rows()).map(|slot| page.entry(slot)));
            codes.extend_from_slice(&page.codes[..page.rows() * code_size]);
        })?;
        if !has_insert_block {
            damaged(
                index.file,
                format!("list {number} takes new rows at block {insert_block}, which is not one of its pages"),
            );
        }
        verified.entries += entries.len() as u64;
        for (i, entry) in entries.iter().enumerate() {
            let code = &codes[i * code_size..][..code_size];
            sorter.push(entry.header.tid(), &[&number.to_ne_bytes(), bytemuck::bytes_of(entry), code]);
        }
    }
    Ok(sorter)
}

/// `values` is empty for a row without a vector.
fn check_entry(index: &Index, tid: Tid, values: &[f64], stored: &[u8], radii: &[f32]) {
    let (list, rest) = stored.split_at(size_of::<u32>());
    let (list, (entry, code)) =
        (bytemuck::pod_read_unaligned::<u32>(list) as usize, rest.split_at(size_of::<IndexEntry>()));
    let entry: IndexEntry = bytemuck::pod_read_unaligned(entry);
    let mut point = Vec::new();
    let sound = match index.generation.prepared.as_ref().filter(|_| list < index.meta.clusters as usize) {
        Some(prepared) => {
            values.len() == prepared.model.transform.dimensions()
                && prepared.model.transform.row_to_point(values, &mut point)
                && entry.norm <= radii[list]
                && prepared.quantizer.decodes_to(entry, code, &point, prepared.model.mixture.centroid(list))
        }
        None => values.is_empty() == (list == index.meta.number_of(List::Null)),
    };
    if !sound {
        damaged(index.file, format!("the entry for row {} in list {list} does not match the row", show_tid(tid)));
    }
}
