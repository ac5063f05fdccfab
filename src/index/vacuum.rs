//! Removes dead rows. A row never moves to another page, so a search that runs meanwhile misses none.

use dbin_core::codes::RowId;

use super::insert::Added;
use super::layout::{END, Page};
use super::open::{Index, settled};
use crate::pg::process::vacuum_delay;

#[derive(Default)]
pub struct Swept {
    pub kept: u64,
    pub removed: u64,
}

/// The caller's lock on the table keeps maintenance out.
pub fn sweep(index: &Index, mut is_dead: impl FnMut(RowId) -> bool) -> Swept {
    let mut swept = Swept::default();
    for list in 0..index.meta.lists() {
        let (pages, stride) = (index.list(list), index.stride(list));
        let (mut block, mut open, mut last, mut steps) = (index.head(list), None, END, 0);
        let (mut reported, mut removed, mut unreported) = (0, 0, Vec::new());
        while block != END {
            vacuum_delay();
            pages.count_step(&mut steps, block);
            // `is_dead` may write to temporary files, so it is asked with no page locked. Only VACUUM takes rows off
            // a page, so the rows keep their places.
            let rows: Vec<RowId> =
                settled(pages.share(block)).image().shelf(stride).tags.iter().map(|tag| tag.row()).collect();
            let dead: Vec<bool> = rows.into_iter().map(&mut is_dead).collect();
            let page = pages.exclusive(block);
            if dead.contains(&true) {
                let shelf = page.image().shelf(stride);
                unreported.push(Added::of(&shelf.norms[page.image().trailer().reported.into()..]));
                let live: Vec<usize> = (0..shelf.tags.len()).filter(|&place| dead.get(place) != Some(&true)).collect();
                removed += shelf.tags.len() - live.len();
                index.file.edit(&page, |image| {
                    for (to, &from) in live.iter().enumerate() {
                        image.put_row(to, shelf.entry(from), &shelf.codes[from * stride..][..stride]);
                    }
                    image.seal(|trailer| (trailer.count, trailer.reported) = (live.len() as u16, live.len() as u16));
                });
            }
            let trailer = page.image().trailer();
            swept.kept += u64::from(trailer.count);
            reported += u32::from(trailer.reported);
            open = open.or((usize::from(trailer.count) < pages.room).then_some(block));
            (last, block) = (block, trailer.next);
        }
        swept.removed += removed as u64;
        if removed > 0 {
            index.edit_listing(list, |listing| {
                unreported.iter().for_each(|added| added.enter(&mut listing.tally));
                (listing.tally.present, listing.open) = (reported, open.unwrap_or(last));
            });
        }
    }
    swept
}
