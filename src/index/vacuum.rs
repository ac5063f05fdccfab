//! Removes dead rows. A row never moves to another page, so a search that runs meanwhile misses none.

use dbin_core::format::code::Tid;
use dbin_core::format::page::{NO_BLOCK, Page};

use super::insert::Unreported;
use super::open::{Index, under_lock};
use crate::pg::process::vacuum_delay;

#[derive(Default)]
pub struct Counts {
    pub kept: u64,
    pub removed: u64,
}

/// The caller's lock on the table keeps maintenance out.
pub fn bulk_delete(index: &Index, mut is_dead: impl FnMut(Tid) -> bool) -> Counts {
    let mut counts = Counts::default();
    for list in index.meta.lists() {
        let (pages, code_size) = (index.pages(list), index.code_size(list));
        let (mut block, mut first_with_room, mut last, mut steps) = (index.head(list), None, NO_BLOCK, 0);
        let (mut reported, mut removed, mut unreported) = (0, 0, Vec::new());
        while block != NO_BLOCK {
            vacuum_delay();
            pages.count_step(&mut steps, block);
            // `is_dead` may write to temporary files, so it is asked with no page locked. Only VACUUM takes rows off
            // a page, so the rows keep their slots.
            let tids: Vec<Tid> = under_lock(pages.share(block)).image().code_block(code_size).tids().collect();
            let dead: Vec<bool> = tids.into_iter().map(&mut is_dead).collect();
            let mut page = pages.exclusive(block);
            if dead.contains(&true) {
                let before = *page.image();
                let codes = before.code_block(code_size);
                unreported.push(Unreported::of(&codes.norms[before.opaque().reported.into()..]));
                let live: Vec<usize> = (0..codes.rows()).filter(|&slot| dead.get(slot) != Some(&true)).collect();
                removed += codes.rows() - live.len();
                index.file.edit(&mut page, |image| {
                    for (to, &from) in live.iter().enumerate() {
                        image.put_row(to, codes.entry(from), &codes.codes[from * code_size..][..code_size]);
                    }
                    image
                        .edit_opaque(|opaque| (opaque.count, opaque.reported) = (live.len() as u16, live.len() as u16));
                });
            }
            let opaque = page.image().opaque();
            counts.kept += u64::from(opaque.count);
            reported += u32::from(opaque.reported);
            first_with_room = first_with_room.or((usize::from(opaque.count) < pages.capacity).then_some(block));
            (last, block) = (block, opaque.next);
        }
        counts.removed += removed as u64;
        if removed > 0 {
            index.edit_directory_entry(list, |entry| {
                unreported.iter().for_each(|rows| rows.add_to(&mut entry.stats));
                (entry.stats.present, entry.insert_block) = (reported, first_with_room.unwrap_or(last));
            });
        }
    }
    counts
}
