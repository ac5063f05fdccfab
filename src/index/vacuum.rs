//! Removes rows. One never moves to another page, so a search that runs meanwhile misses none.

use dbin_core::format::code::Tid;
use dbin_core::format::directory::Stripes;
use dbin_core::format::keys::Key;
use dbin_core::format::page::{List, NO_BLOCK, Page};

use super::lists::Unreported;
use super::open::{Index, under_lock};
use super::pages::record_free_pages;
use super::vacuum_lock;
use crate::pg::process::vacuum_delay;
use crate::pg::relation::Relation;

/// New rows cannot use the room on pages that a stripe describes. A list gives up its stripes for that room once it is one
/// part in so many of those pages.
const WORTHWHILE_ROOM: usize = 8;

#[derive(Default)]
pub struct Counts {
    pub kept: u64,
    pub removed: u64,
}

pub fn bulk_delete(relation: &Relation, mut is_dead: impl FnMut(Tid) -> bool) -> Counts {
    vacuum_lock::for_vacuum(relation, || {
        let (index, mut counts) = (under_lock(Index::open_lists(relation)), Counts::default());
        index.meta.lists().for_each(|list| remove_rows(&index, list, &mut is_dead, &mut counts));
        record_free_pages(index.file, &index.meta, 0);
        counts
    })
}

/// A page that loses rows becomes one of this generation. A search of an earlier one may not know where they have gone.
pub fn remove_rows(index: &Index, list: List, mut is_gone: impl FnMut(Tid) -> bool, counts: &mut Counts) {
    let (pages, stripes) = (index.pages(list), under_lock(index.directory().entry(list)).stripes);
    let (layout, mut rooms) = (pages.layout(), Vec::new());
    let (mut block, mut steps) = (index.directory().head(list), 0);
    let (mut reported, mut removed, mut unreported) = (0, 0, Unreported::default());
    while block != NO_BLOCK {
        vacuum_delay();
        pages.count_step(&mut steps, block);
        // `is_gone` may write to temporary files, so it is asked with no page locked. Nobody else takes rows off
        // a page meanwhile, so the rows keep their slots.
        let tids: Vec<Tid> = under_lock(pages.share(block)).image().code_block(layout).tids().collect();
        let gone: Vec<bool> = tids.into_iter().map(&mut is_gone).collect();
        let mut page = pages.exclusive(block);
        if gone.contains(&true) {
            let before = *page.image();
            let codes = before.code_block(layout);
            unreported.count(&codes.norms[before.opaque().reported.into()..]);
            let left: Vec<usize> = (0..codes.rows()).filter(|&slot| gone.get(slot) != Some(&true)).collect();
            removed += (codes.rows() - left.len()) as u32;
            index.file.edit(&mut page, |image| {
                for (to, &from) in left.iter().enumerate() {
                    let keys: Vec<Key> = codes.keys_of(from).collect();
                    image.put_row(to, codes.entry(from), codes.code(from, layout.code_size), &keys);
                }
                image.edit_opaque(|opaque| {
                    (opaque.count, opaque.reported) = (left.len() as u16, left.len() as u16);
                    (opaque.generation, opaque.changes) = (index.meta.generation, opaque.changes.saturating_add(1));
                });
            });
        }
        let opaque = page.image().opaque();
        counts.kept += u64::from(opaque.count);
        reported += u32::from(opaque.reported);
        rooms.push((block, pages.capacity - usize::from(opaque.count)));
        block = opaque.next;
    }
    counts.removed += u64::from(removed);
    if removed > 0 {
        let (stripes_stay, insert_block) = place_for_new_rows(&rooms, pages.capacity, stripes);
        index.directory().edit(list, |entry| {
            if !stripes_stay {
                entry.stripes.abandon();
            }
            unreported.add_to(entry);
            (entry.stats.present, entry.insert_block) = (reported, insert_block);
            entry.upkeep.unpacked = entry.upkeep.unpacked.saturating_add(removed);
        });
    }
}

/// Whether a list keeps its stripes, and its new insert block. `rooms` has each page's block and free slots.
fn place_for_new_rows(rooms: &[(u32, usize)], capacity: usize, stripes: Stripes) -> (bool, u32) {
    let described = rooms.iter().position(|(block, _)| stripes.exist() && *block == stripes.tail_block);
    let room_before = |tail: usize| rooms[..tail].iter().map(|(_, room)| room).sum::<usize>();
    let tail = described.filter(|&tail| WORTHWHILE_ROOM * room_before(tail) <= tail * capacity);
    let open = &rooms[tail.unwrap_or(0)..];
    (tail.is_some(), open.iter().find(|(_, room)| *room > 0).unwrap_or(&open[open.len() - 1]).0)
}
