//! Reads the rows of a list that pass a mask.
//!
//! The list's stripes say which slots of which pages those are. A page that has lost rows since, and the tail, are tested by
//! their own keys. Rows are added only to the tail, and never move to another page, so none is missed.

use std::ops::Range;
use std::rc::Rc;

use dbin_core::format::code::CodeBlock;
use dbin_core::format::page::{ArrayStarts, HEADER_SIZE, List, Page, RowLayout};
use dbin_core::format::stripe::Extent;
use dbin_core::mask::{Gathered, Mask, RowSet, Selection};
use dbin_core::search::Superseded;
use pgrx::pg_sys::BlockNumber;

use super::directory::{Entries, ListLayout};
use super::open::Index;
use super::scattered::row_bytes;
use crate::pg::buffer::{PAGE_SIZE, PageImage};
use crate::pg::process::check_interrupts;
use crate::pg::read_ahead;

/// Rows are gathered until their codes have so many bytes, which the processor's first cache holds.
const GATHERED_BYTES: usize = 16 << 10;
/// Where more than one row in so many passes, the page is fetched whole.
const DENSE_ONE_IN: usize = 4;

/// A page, as its stripe has it.
#[derive(Clone, Copy)]
struct Striped {
    block: BlockNumber,
    /// The stripe could not tell for sure.
    needs_retest: bool,
}

/// A page that has rows which pass, and its part of [`MaskedReader::slots`].
type Visit = (Striped, Range<usize>);

pub struct MaskedReader {
    entries: Rc<Entries>,
    selection: Selection,
    gathered: Gathered,
    /// The list whose stripes were read last, its pages, and the rows that may pass.
    selected: Option<List>,
    pages: Vec<Striped>,
    passing: RowSet,
    visits: Vec<Visit>,
    slots: Vec<u16>,
}

impl MaskedReader {
    /// It must be made after the snapshot for which it reads.
    pub fn new(index: &Index) -> Result<Self, Superseded> {
        let (selection, gathered, selected, pages, passing, visits, slots) = Default::default();
        Ok(Self { entries: index.directory().entries()?, selection, gathered, selected, pages, passing, visits, slots })
    }

    pub fn excludes(&self, index: &Index, list: List, mask: &Mask) -> bool {
        mask.excludes(self.entries.get(index.meta.number_of(list)))
    }

    pub fn layout(&self, index: &Index, list: List) -> ListLayout {
        ListLayout::of(self.entries.get(index.meta.number_of(list)))
    }

    /// Starts moving into the processor's cache the parts of a list's first stripes that the `mask` tests.
    pub fn prefetch(&self, index: &Index, list: List, mask: &Mask) {
        const PAGES: u32 = 3;
        let ListLayout { rows, stripes, .. } = self.layout(index, list);
        if !stripes.exist() || self.excludes(index, list, mask) {
            return;
        }
        let (rows, columns) = ((rows as usize, index.pages(list).capacity), index.meta.filter_columns as usize);
        let extents = Extent::all(rows, columns, stripes.offset.into(), PageImage::BODY_SIZE);
        for (extent, page) in extents.zip(0..PAGES) {
            let keys = mask.keys.iter().map(|(column, _)| extent.short_keys(*column));
            let parts = [extent.head()].into_iter().chain(keys).chain(mask.tids.as_ref().map(|_| extent.tids()));
            let in_page = |part: Range<usize>| HEADER_SIZE + part.start..HEADER_SIZE + part.end;
            index.file.prefetch(stripes.block.wrapping_add(page), parts.map(in_page));
        }
    }

    /// The rows that may pass, of those in a list as it was first written. It must have stripes.
    pub fn passing(&mut self, index: &Index, list: List, mask: &Mask) -> Result<&RowSet, Superseded> {
        let Self { entries, selection, selected, pages, passing, .. } = self;
        if selected.replace(list) != Some(list) {
            pages.clear();
            passing.reset(0);
            index.read_stripes(list, entries.get(index.meta.number_of(list)).stripes(), |_, stripe| {
                let (rows, needs_retest) = selection.of_stripe(mask, &stripe);
                passing.append(rows);
                pages.extend(stripe.blocks.iter().map(|&block| Striped { block, needs_retest }));
            })?;
        }
        Ok(passing)
    }

    /// `visit` must not read other pages.
    pub fn scan(
        &mut self,
        index: &Index,
        list: List,
        mask: &Mask,
        visit: &mut dyn FnMut(CodeBlock),
    ) -> Result<(), Superseded> {
        if self.excludes(index, list, mask) {
            return Ok(());
        }
        let (pages, stripes) = (index.pages(list), self.entries.get(index.meta.number_of(list)).stripes());
        let mut to_walk = Some(index.directory().head(list));
        if stripes.exist() {
            self.passing(index, list, mask)?;
            self.plan_visits(pages.capacity);
            to_walk = stripes.tail().inspect(|&tail| index.directory().check_block(list, tail));
            self.visits.pop_if(|(last, _)| Some(last.block) == to_walk);
            self.make_visits(index, list, mask, visit)?;
        }
        if let Some(head) = to_walk {
            pages.walk(head, |page| {
                let rows = page.image().code_block(pages.layout());
                show(&mut self.gathered, rows, self.selection.of_page(mask, &rows), pages.layout(), visit);
            })?;
        }
        self.gathered.drain(visit);
        Ok(())
    }

    fn plan_visits(&mut self, page_rows: usize) {
        let Self { pages, passing, visits, slots, .. } = self;
        visits.clear();
        slots.clear();
        let mut last = None;
        passing.for_each(|row| {
            let (page, slot) = (row as u32 / page_rows as u32, row as u32 % page_rows as u32);
            match visits.last_mut().filter(|_| last == Some(page)) {
                Some((_, own)) => own.end += 1,
                None => visits.push((pages[page as usize], slots.len()..slots.len() + 1)),
            }
            slots.push(slot as u16);
            last = Some(page);
        });
    }

    fn make_visits(
        &mut self,
        index: &Index,
        list: List,
        mask: &Mask,
        visit: &mut dyn FnMut(CodeBlock),
    ) -> Result<(), Superseded> {
        /// Pages are asked for so many ahead, so that their rows arrive in the cache together.
        const AHEAD: usize = 8;
        let (Self { selection, gathered, visits, slots, .. }, pages) = (self, index.pages(list));
        let (layout, starts) = (pages.layout(), ArrayStarts::new(PageImage::BODY_SIZE, pages.layout()));
        let is_dense = |own: &Range<usize>| own.len() * DENSE_ONE_IN > pages.capacity;
        let prefetch = |(page, own): &Visit| {
            if is_dense(own) {
                index.file.prefetch(page.block, Some(HEADER_SIZE + starts.headers..PAGE_SIZE));
            } else {
                let rows = slots[own.clone()].iter().flat_map(|&slot| row_bytes(starts, layout, slot.into()));
                index.file.prefetch(page.block, rows);
            }
        };
        if read_ahead::is_wanted() {
            visits.iter().for_each(|(page, _)| index.read_ahead(page.block, 1));
        }
        let mut ahead = visits.iter();
        ahead.by_ref().take(AHEAD).for_each(prefetch);
        for (Striped { block, needs_retest }, own) in visits.iter().cloned() {
            check_interrupts();
            ahead.next().into_iter().for_each(prefetch);
            index.directory().check_block(list, block);
            let (page, is_dense, slots) = (pages.share(block)?, is_dense(&own), &slots[own]);
            let rows = page.image().code_block(layout);
            let has_moved = page.image().opaque().changes != 0
                || slots.last().is_some_and(|&last| usize::from(last) >= rows.rows());
            if has_moved || needs_retest && is_dense {
                show(gathered, rows, selection.of_page(mask, &rows), layout, visit);
            } else if slots.len() == rows.rows() && !needs_retest {
                visit(rows);
            } else {
                let passing =
                    slots.iter().map(|&slot| slot.into()).filter(|&slot| !needs_retest || mask.passes(&rows, slot));
                passing.for_each(|slot| gathered.push(&rows, slot, layout.code_size));
                drain_if_full(gathered, layout, visit);
            }
        }
        Ok(())
    }
}

/// Shows the `passing` rows: at once if they are the whole page, and otherwise with others.
fn show(
    gathered: &mut Gathered,
    rows: CodeBlock,
    passing: &RowSet,
    layout: RowLayout,
    visit: &mut dyn FnMut(CodeBlock),
) {
    if passing.count() == rows.rows() {
        return visit(rows);
    }
    passing.for_each(|slot| gathered.push(&rows, slot, layout.code_size));
    drain_if_full(gathered, layout, visit);
}

fn drain_if_full(gathered: &mut Gathered, layout: RowLayout, visit: &mut dyn FnMut(CodeBlock)) {
    if gathered.rows() * layout.row_size() >= GATHERED_BYTES {
        gathered.drain(visit);
    }
}
