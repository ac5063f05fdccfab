//! Reads a few rows from each of many pages. Each page would miss the processor's cache several times over, so the next ones
//! are on their way while one is read.

use std::ops::Range;

use dbin_core::format::code::{CodeBlock, RowHeader};
use dbin_core::format::page::{ArrayStarts, HEADER_SIZE, List, Page, RowLayout};
use dbin_core::format::sketch::{RowAddress, tag_of};
use dbin_core::search::{Superseded, VisitRow};

use super::open::Index;
use crate::pg::buffer::{PAGE_SIZE, PageImage};
use crate::pg::process::check_interrupts;
use crate::pg::read_ahead;

pub fn row_bytes(starts: ArrayStarts, layout: RowLayout, slot: usize) -> [Range<usize>; 4] {
    rows_bytes(starts, layout, slot..slot + 1)
}

/// The parts of a page that hold the rows in some `slots`, but for their keys.
#[inline]
pub fn rows_bytes(starts: ArrayStarts, layout: RowLayout, slots: Range<usize>) -> [Range<usize>; 4] {
    let arrays = [
        (starts.headers, size_of::<RowHeader>()),
        (starts.norms, size_of::<f32>()),
        (starts.scales, size_of::<f32>()),
        (starts.codes, layout.code_size),
    ];
    arrays.map(|(array, size)| {
        HEADER_SIZE + array + slots.start * size..(HEADER_SIZE + array + slots.end * size).min(PAGE_SIZE)
    })
}

/// See [`Store::scan_rows`](dbin_core::search::Store::scan_rows). The rows are those of clusters, and those of a page together.
pub fn scan_rows(index: &Index, rows: &[(List, RowAddress)], visit: &mut VisitRow) -> Result<(), Superseded> {
    /// Rows are asked for so many ahead.
    const AHEAD: usize = 6;
    let pages = index.pages(List::Cluster(0));
    let layout = pages.layout();
    let starts = ArrayStarts::new(PageImage::BODY_SIZE, layout);
    if read_ahead::is_wanted() && rows.len() > 1 {
        rows.chunk_by(|a, b| a.1.block == b.1.block).for_each(|own| index.read_ahead(own[0].1.block, 1));
    }
    let (mut next, mut asked) = (0, 0);
    for own in rows.chunk_by(|a, b| a.1.block == b.1.block && a.0 == b.0) {
        check_interrupts();
        while let Some((_, row)) = rows.get(asked).filter(|_| asked < next + own.len() + AHEAD) {
            index.file.prefetch(row.block, row_bytes(starts, layout, row.slot.into()));
            asked += 1;
        }
        let (list, RowAddress { block, .. }) = own[0];
        index.directory().check_block(list, block);
        let page = pages.of_list(list).share(block)?;
        let (stored, has_changed) = (page.image().code_block(layout), page.image().opaque().changes != 0);
        for (_, row) in own {
            slots_of(&stored, *row, has_changed).for_each(|slot| visit(next, &stored, slot));
            next += 1;
        }
    }
    Ok(())
}

/// Where rows have been taken off the page, the others may have moved down.
pub fn slots_of<'a>(page: &'a CodeBlock, row: RowAddress, has_changed: bool) -> impl Iterator<Item = usize> + 'a {
    let slot = usize::from(row.slot);
    (if has_changed { 0 } else { slot }..page.rows().min(slot + 1))
        .filter(move |&slot| tag_of(page.headers[slot].tid()) == row.tag)
}
