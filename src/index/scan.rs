//! Runs the core's search over the pages of one index, or of several as one.

use std::cell::RefCell;

use dbin_core::format::code::{CodeBlock, Tid};
use dbin_core::format::page::{List, NO_BLOCK, Page};
use dbin_core::mask::Mask;
use dbin_core::search::{
    self, Answer, Correction, IndexView, LeftOut, Request, Search, Store, Superseded, full_scan, search_union,
};

use super::masked::MaskedReader;
use super::needs;
use super::open::Index;

/// Gives the true distance from the query of a row of the part with this number, or `None` if it is dead or filtered out.
pub type TrueDistance<'a> = dyn FnMut(usize, Tid) -> Result<Option<f64>, Superseded> + 'a;

/// An index, and what a search of it heeds.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub index: &'a Index<'a>,
    pub mask: &'a Mask,
    pub correction: Correction<'a>,
    pub left_out: Option<&'a LeftOut>,
    /// False if they were made for another distance than the one that is asked for.
    pub uses_codes: bool,
}

impl<'a> Part<'a> {
    pub fn new(index: &'a Index<'a>) -> Self {
        Self { index, mask: Mask::NONE, correction: Correction::NONE, left_out: None, uses_codes: true }
    }
}

pub struct IndexStore<'a, D> {
    index: &'a Index<'a>,
    /// `None` if its mask passes all rows.
    masked: Option<MaskedReader>,
    distance: D,
}

impl<'a, D: FnMut(Tid) -> Result<Option<f64>, Superseded>> IndexStore<'a, D> {
    pub fn new(index: &'a Index<'a>, mask: &Mask, distance: D) -> Result<Self, Superseded> {
        Ok(Self { index, masked: (!mask.passes_all()).then(|| MaskedReader::new(index)).transpose()?, distance })
    }
}

impl<D: FnMut(Tid) -> Result<Option<f64>, Superseded>> Store for IndexStore<'_, D> {
    fn scan(&mut self, list: List, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        self.index.scan_list(list, |_, codes| visit(codes))
    }

    fn scan_tail(&mut self, list: List, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        let (directory, pages) = (self.index.directory(), self.index.pages(list));
        let stripes = directory.entry(list)?.stripes;
        if !stripes.exist() {
            return self.scan(list, visit);
        }
        let tail = stripes.tail().inspect(|&tail| directory.check_block(list, tail));
        pages.walk(tail.unwrap_or(NO_BLOCK), |page| visit(page.image().code_block(pages.layout())))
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

    fn prefetch(&self, list: List, is_whole: bool) {
        match self.masked.as_ref().filter(|_| !is_whole) {
            Some(masked) => masked.prefetch(self.index, list),
            None => self.index.file.prefetch(self.index.directory().head(list), 0..0),
        }
    }

    fn distance(&mut self, tid: Tid) -> Result<Option<f64>, Superseded> {
        (self.distance)(tid)
    }
}

/// The answers hold the `k` nearest rows of all the parts, and maybe more. `query` has the indexes' dimensions, and their
/// metric admits it.
pub fn search(
    parts: &[Part],
    query: &[f64],
    request: Request,
    distance: &mut TrueDistance,
) -> Result<Vec<Answer>, Superseded> {
    let mut models = Vec::with_capacity(parts.len());
    for Part { index, uses_codes, .. } in parts {
        needs::before_search(index)?;
        let prepared = index.model_for(request, query)?.filter(|_| *uses_codes);
        models.push(prepared.map(|prepared| Ok((prepared, index.stats()?))).transpose()?);
    }
    let count = models.iter().flatten().count().max(1);
    let request =
        Request { parts: count, max_rows: request.max_rows.map(|rows| rows.div_ceil(count as u64)), ..request };

    let (distance, nothing) = (&RefCell::new(distance), LeftOut::default());
    let (mut searches, mut full_scans) = (Vec::new(), Vec::new());
    for (number, (&Part { index, mask, correction, left_out, .. }, model)) in parts.iter().zip(&models).enumerate() {
        let (calibration, left_out) = (&index.generation.calibration, left_out.unwrap_or(&nothing));
        let mut store = IndexStore::new(index, mask, move |tid| distance.borrow_mut()(number, tid))?;
        let view = model.as_ref().map(|(prepared, stats)| IndexView { prepared, calibration, stats, correction, mask });
        match view.and_then(|view| Some((view, Search::new(view, query, request, left_out)?))) {
            Some((view, search)) => searches.push(search::Part { search, view, store }),
            None => {
                let alone = Request { parts: 1, ..request };
                full_scans.push((number, full_scan(&mut store, index.meta.clusters as usize, mask, alone, left_out)?));
            }
        }
    }
    let mut answers = match searches.pop_if(|_| count == 1) {
        Some(search::Part { search, view, mut store }) => vec![search.run(view, &mut store)?],
        None => {
            let known: Vec<f64> =
                full_scans.iter().flat_map(|(_, answer)| &answer.rows).map(|row| row.distance).collect();
            search_union(&mut searches, request.k, &known)?
        }
    };
    full_scans.into_iter().for_each(|(number, answer)| answers.insert(number, answer));
    Ok(answers)
}
