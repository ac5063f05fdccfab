//! Reads the rows that have come to a list since it was packed. Nearly every list of a table that is written has a few.

use dbin_core::format::code::CodeBlock;
use dbin_core::format::page::{ArrayStarts, List, NO_BLOCK, Page, RowLayout};
use dbin_core::search::Superseded;

use super::directory::ListLayout;
use super::open::Index;
use super::scattered::rows_bytes;
use crate::pg::buffer::PageImage;

/// The rows of a tail's first `page` after the `sketched` ones, and true; or all its rows, if they may have moved.
pub fn unsketched(page: &PageImage, layout: RowLayout, sketched: usize) -> (CodeBlock<'_>, bool) {
    let rows = page.code_block(layout);
    let is_unmoved = page.opaque().changes == 0 && sketched <= rows.rows();
    (rows.part(if is_unmoved { sketched } else { 0 }..rows.rows(), layout.code_size), is_unmoved)
}

impl Index<'_> {
    /// Starts moving the new rows on a tail's first and last pages into the processor's cache. If the list's rows are likely to
    /// `have_moved`, that takes the whole of the first.
    #[inline]
    pub(super) fn prefetch_tail(&self, list: List, layout: ListLayout, have_moved: bool) {
        let ListLayout { rows, unpacked, stripes, insert_block, .. } = layout;
        let Some(tail) = stripes.tail() else { return };
        let (capacity, layout) = (self.pages(list).capacity, self.pages(list).layout());
        let bytes = |slots| rows_bytes(ArrayStarts::new(PageImage::BODY_SIZE, layout), layout, slots);
        let first = rows.saturating_sub(unpacked).saturating_sub(1) as usize % capacity + 1;
        let end = first + unpacked as usize;
        self.file.prefetch(tail, bytes(if have_moved { 0..capacity } else { first..end.min(capacity) }));
        if insert_block != tail {
            self.file.prefetch(insert_block, bytes(0..if have_moved { capacity / 2 } else { end % capacity }));
        }
    }

    /// See [`Store::scan_tail`](dbin_core::search::Store::scan_tail). The list must have stripes.
    pub(super) fn scan_tail(
        &self,
        list: List,
        ListLayout { stripes, insert_block, .. }: ListLayout,
        sketched: usize,
        visit: &mut dyn FnMut(CodeBlock),
    ) -> Result<bool, Superseded> {
        let Some(tail) = stripes.tail() else { return Ok(true) };
        self.directory().check_block(list, tail);
        let pages = self.pages(list);
        let mut page = pages.share(tail)?;
        let (rows, has_skipped) = unsketched(page.image(), pages.layout(), sketched);
        visit(rows);
        let mut next = page.image().opaque().next;
        // It is seldom full, and a walk would fetch all of it.
        if next == insert_block && next != NO_BLOCK {
            drop(page);
            page = pages.share(next)?;
            visit(page.image().code_block(pages.layout()));
            next = page.image().opaque().next;
        }
        drop(page);
        pages.walk(next, |page| visit(page.image().code_block(pages.layout()))).map(|()| has_skipped)
    }
}
