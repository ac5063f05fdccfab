//! The pages of one index and the rows of its table, as the core's search asks for them.

use std::cell::RefCell;

use dbin_core::format::code::{CodeBlock, Tid};
use dbin_core::format::page::List;
use dbin_core::format::sketch::RowAddress;
use dbin_core::kernels::cache::Span;
use dbin_core::mask::Mask;
use dbin_core::search::{Access, Sketched, Store, Superseded, VisitRow, VisitRun};
use rustc_hash::FxHashSet;

use super::directory::ListLayout;
use super::masked::MaskedReader;
use super::open::Index;
use super::scattered;
use crate::pg::read_ahead;

/// The tables of the parts of a search, by number.
pub trait Tables {
    /// A row's true distance from the query, or `None` if it is dead or filtered out.
    fn distance(&mut self, part: usize, tid: Tid) -> Result<Option<f64>, Superseded>;

    /// A hint that these rows are likely to be asked for next.
    fn expect(&mut self, _part: usize, _tids: &[Tid]) {}
}

impl<F: FnMut(usize, Tid) -> Result<Option<f64>, Superseded>> Tables for F {
    fn distance(&mut self, part: usize, tid: Tid) -> Result<Option<f64>, Superseded> {
        self(part, tid)
    }
}

pub struct IndexStore<'a, 't> {
    index: &'a Index<'a>,
    /// `None` if its mask passes all rows.
    masked: Option<MaskedReader>,
    /// The last two lists that were said to come next.
    ahead: [Option<(List, ListLayout)>; 2],
    next_bytes: Span,
    /// The last list was scanned by its sketches, though under a mask.
    was_dense: bool,
    /// VACUUM had moved the rows of the last tail. It treats all lists alike.
    had_moved: bool,
    wanted: Vec<u32>,
    /// The numbers of those that have been read ahead.
    requested: FxHashSet<usize>,
    tables: &'a RefCell<&'t mut dyn Tables>,
    part: usize,
}

impl<'a, 't> IndexStore<'a, 't> {
    pub fn new(
        index: &'a Index<'a>,
        mask: &Mask,
        tables: &'a RefCell<&'t mut dyn Tables>,
        part: usize,
    ) -> Result<Self, Superseded> {
        let masked = (!mask.passes_all()).then(|| MaskedReader::new(index)).transpose()?;
        Ok(Self {
            index,
            masked,
            ahead: [None; 2],
            next_bytes: Span::EMPTY,
            was_dense: false,
            had_moved: false,
            wanted: Vec::new(),
            requested: FxHashSet::default(),
            tables,
            part,
        })
    }

    fn layout(&self, list: List) -> Result<ListLayout, Superseded> {
        if let Some(masked) = &self.masked {
            return Ok(masked.layout(self.index, list));
        }
        let known = self.ahead.iter().flatten().find(|own| own.0 == list);
        known.map_or_else(|| self.index.directory().layout(list), |own| Ok(own.1))
    }
}

impl Store for IndexStore<'_, '_> {
    fn scan(&mut self, list: List, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        self.index.scan_list(list, |_, codes| visit(codes))
    }

    fn scan_tail(&mut self, list: List, sketched: usize, visit: &mut dyn FnMut(CodeBlock)) -> Result<bool, Superseded> {
        let layout = self.layout(list)?;
        if !layout.stripes.exist() {
            return self.scan(list, visit).map(|()| false);
        }
        self.index.scan_tail(list, layout, sketched, visit).inspect(|has_skipped| self.had_moved = !has_skipped)
    }

    fn scan_sketches(&mut self, list: List, mask: &Mask, visit: &mut VisitRun) -> Result<Sketched, Superseded> {
        /// Where fewer than one row in so many pass, to gather their codes is quicker than to score all the sketches.
        const SPARSE_ONE_IN: usize = 16;
        let layout = self.layout(list)?;
        self.was_dense = false;
        if !layout.has_sketches() {
            return Ok(Sketched::None);
        }
        let masked = self.masked.as_mut().filter(|_| !mask.passes_all());
        let passing = masked.map(|masked| masked.passing(self.index, list, mask)).transpose()?;
        if passing.is_some_and(|passing| SPARSE_ONE_IN * passing.count() < layout.rows as usize) {
            return Ok(Sketched::None);
        }
        let (mut first, wanted) = (0, &mut self.wanted);
        self.was_dense = true;
        self.index.prefetch_tail(list, layout, self.had_moved);
        self.index.read_sketches(list, layout, self.next_bytes, |_, run| {
            let Some(passing) = passing else { return visit(run, None) };
            wanted.clear();
            wanted.extend(passing.words_of(first..first + run.rows()));
            first += run.rows();
            visit(run, Some(wanted));
        })?;
        Ok(layout.sketched())
    }

    fn scan_rows(&mut self, rows: &[(List, RowAddress)], visit: &mut VisitRow) -> Result<(), Superseded> {
        scattered::scan_rows(self.index, rows, visit)
    }

    fn scan_passing(&mut self, list: List, mask: &Mask, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        match &mut self.masked {
            Some(masked) => masked.scan(self.index, list, mask, visit),
            None => self.scan(list, visit),
        }
    }

    fn excludes(&self, list: List, mask: &Mask) -> bool {
        self.masked.as_ref().is_some_and(|masked| masked.excludes(self.index, list, mask))
    }

    fn prefetch(&mut self, list: List, access: Access, mask: &Mask) {
        if let Some(masked) = self.masked.as_ref().filter(|_| access.is_masked) {
            masked.prefetch(self.index, list, mask);
            if !self.was_dense {
                return;
            }
        }
        let layout = access.by_sketches.then(|| self.layout(list).ok()).flatten();
        self.ahead = [self.ahead[1], layout.map(|layout| (list, layout))];
        match layout.filter(|layout| layout.has_sketches()) {
            Some(layout) => self.next_bytes = self.index.prefetch_sketches(layout),
            None => self.index.file.prefetch(self.index.directory().head(list), []),
        }
    }

    fn read_ahead_depth(&self) -> usize {
        const LISTS: usize = 8;
        if read_ahead::is_wanted() { LISTS } else { 0 }
    }

    /// A list's pages follow one another in the file, unless it has been written into the gaps that others left.
    fn read_ahead(&mut self, list: List, access: Access) {
        /// Of one list. The system reads on by itself.
        const MAX_PAGES: usize = 64;
        let is_new = self.requested.insert(list.number());
        let Some(layout) = is_new.then(|| self.layout(list).ok()).flatten() else { return };
        let (first, pages) = if access.is_masked && layout.stripes.exist() {
            (layout.stripes.block, 1)
        } else if access.by_sketches && layout.has_sketches() {
            (layout.sketches.block, layout.sketches.pages.into())
        } else {
            (self.index.directory().head(list), (layout.rows as usize).div_ceil(self.index.pages(list).capacity))
        };
        self.index.read_ahead(first, pages.min(MAX_PAGES));
    }

    fn expect(&mut self, tids: &[Tid]) {
        self.tables.borrow_mut().expect(self.part, tids);
    }

    fn distance(&mut self, tid: Tid) -> Result<Option<f64>, Superseded> {
        self.tables.borrow_mut().distance(self.part, tid)
    }
}
