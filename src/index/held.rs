//! Copies of the lists that many queries want, in the backend's own memory. Each is read from its pages once, and any thread can
//! scan it.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use dbin_core::format::code::{CodeBlock, Tid};
use dbin_core::format::page::{List, Page, RowLayout};
use dbin_core::format::sketch::{RowAddress, Run, SketchLayout};
use dbin_core::kernels::cache::Span;
use dbin_core::mask::Mask;
use dbin_core::search::{IndexView, Request, Sketched, Store, Superseded, VisitRow, VisitRun};
use pgrx::pg_sys::BlockNumber;

use super::directory::ListLayout;
use super::open::Index;
use super::scattered::slots_of;
use super::tails::unsketched;
use crate::pg::buffer::{PAGE_SIZE, PageImage};

struct HeldList {
    layout: ListLayout,
    rows: RowLayout,
    /// In the chain's order.
    blocks: Vec<BlockNumber>,
    pages: Vec<Box<PageImage>>,
    /// The bytes of each, in words for their alignment.
    runs: Vec<Vec<u32>>,
    /// The last batch that had it scanned.
    used_in: AtomicU32,
}

impl HeldList {
    fn read(index: &Index, list: List, batch: u32) -> Result<Self, Superseded> {
        let (layout, chain) = (index.directory().layout(list)?, index.pages(list));
        let (mut blocks, mut pages, mut runs) = (Vec::new(), Vec::new(), Vec::new());
        chain.walk(index.directory().head(list), |page| {
            blocks.push(page.block());
            pages.push(Box::new(*page.image()));
        })?;
        if layout.has_sketches() {
            index.read_sketches(list, layout, Span::EMPTY, |_, run| {
                runs.push(bytemuck::pod_collect_to_vec(run.bytes))
            })?;
        }
        Ok(Self { layout, rows: chain.layout(), blocks, pages, runs, used_in: batch.into() })
    }

    fn size(&self) -> usize {
        self.pages.len() * PAGE_SIZE + self.runs.iter().map(|run| size_of_val(&run[..])).sum::<usize>()
    }

    fn show_from(&self, first: usize, visit: &mut dyn FnMut(CodeBlock)) {
        self.pages[first..].iter().for_each(|page| visit(page.code_block(self.rows)));
    }
}

/// What the searches see. Within a batch lists are added, and none is dropped.
#[derive(Default)]
pub struct Copies {
    sketch_layout: Option<SketchLayout>,
    page_rows: usize,
    /// By [number](List::number).
    lists: Vec<OnceLock<Box<HeldList>>>,
    /// By the same: its number in the index's own pages.
    numbers: Vec<usize>,
    batch: u32,
}

impl Copies {
    pub fn holds(&self, list: List) -> bool {
        let held = self.lists[list.number()].get();
        // A write would take the line from the other processors' caches.
        held.filter(|own| own.used_in.load(Relaxed) != self.batch)
            .inspect(|own| own.used_in.store(self.batch, Relaxed));
        held.is_some()
    }

    fn get(&self, list: List) -> &HeldList {
        self.lists[list.number()].get().unwrap_or_else(|| panic!("a search asked for {list:?}, which is not held"))
    }
}

/// Decides which lists are copied. Only the backend's thread has it.
#[derive(Default)]
pub struct Copier {
    /// By [number](List::number): how often each has been wanted.
    wanted: Vec<u32>,
    /// The bytes that the copies may take, those that they do, and those that this batch has asked for.
    budget: usize,
    size: usize,
    asked: usize,
}

impl Copier {
    /// Counts a search that wants the list, and copies that once it has been wanted often enough to repay it.
    pub fn want(&mut self, copies: &Copies, index: &Index, list: List) -> Result<(), Superseded> {
        const WORTH_A_COPY: u32 = 2;
        if copies.holds(list) {
            return Ok(());
        }
        let wanted = &mut self.wanted[list.number()];
        *wanted = (*wanted + 1) % WORTH_A_COPY;
        if *wanted == 0 { self.copy(copies, index, list) } else { Ok(()) }
    }

    /// If there is room.
    fn copy(&mut self, copies: &Copies, index: &Index, list: List) -> Result<(), Superseded> {
        let layout = index.directory().layout(list)?;
        let pages = (layout.rows as usize).div_ceil(index.pages(list).capacity) + usize::from(layout.sketches.pages);
        self.asked += pages * PAGE_SIZE;
        if self.size + pages * PAGE_SIZE <= self.budget {
            let held = Box::new(HeldList::read(index, list, copies.batch)?);
            self.size += copies.lists[list.number()].get_or_init(|| held).size();
        }
        Ok(())
    }

    /// Drops the lists that have gone longest without use.
    fn make_room(&mut self, copies: &mut Copies) {
        /// The room is so many times what the last batch asked for, but at most one part in so many of the budget.
        const ROOM: (usize, usize) = (2, 5);
        let most = self.budget - (ROOM.0 * std::mem::take(&mut self.asked)).min(self.budget / ROOM.1);
        if self.size <= most {
            return;
        }
        let mut held: Vec<_> = copies.lists.iter_mut().filter(|own| own.get().is_some()).collect();
        held.sort_by_key(|own| own.get().map(|own| own.used_in.load(Relaxed)));
        for list in held {
            if self.size > most {
                self.size -= list.take().map_or(0, |own| own.size());
            }
        }
    }
}

/// Those of one generation. They serve the snapshots that were taken before they were read.
pub struct HeldLists {
    generation_id: Option<u64>,
    copies: Copies,
    copier: Copier,
}

impl HeldLists {
    pub fn new(budget: usize) -> Self {
        Self { generation_id: None, copies: Copies::default(), copier: Copier { budget, ..Copier::default() } }
    }

    /// Whether the lists of several searches fit at once. Otherwise each would be dropped before it had repaid its copy.
    pub(super) fn has_room_for(&self, index: &Index, view: IndexView, request: Request) -> bool {
        const SEARCHES: f64 = 6.0;
        let share = (SEARCHES * view.calibration.expected_share(request.k, request.target)).min(1.0);
        let sketch_size = index.meta.sketch_layout().map_or(0, SketchLayout::columns);
        share * view.stats.present as f64 * (index.pages(List::Cluster(0)).item_size() + sketch_size) as f64
            <= self.copier.budget as f64
    }

    /// `None` if searches cannot start, for which they need the uncoded rows.
    pub(super) fn start_batch(&mut self, index: &Index) -> Result<Option<(&Copies, &mut Copier)>, Superseded> {
        let Self { generation_id, copies, copier } = self;
        if generation_id.replace(index.meta.generation_id) != Some(index.meta.generation_id) {
            *copies = Copies {
                sketch_layout: index.meta.sketch_layout(),
                page_rows: index.pages(List::Cluster(0)).capacity,
                lists: index.meta.lists().map(|_| OnceLock::new()).collect(),
                numbers: index.meta.lists().map(|list| index.meta.number_of(list)).collect(),
                batch: 0,
            };
            *copier = Copier { wanted: vec![0; copies.lists.len()], budget: copier.budget, ..Copier::default() };
        }
        copies.batch += 1;
        copier.make_room(copies);
        if !copies.holds(List::Uncoded) {
            copier.copy(copies, index, List::Uncoded)?;
        }
        Ok(copies.holds(List::Uncoded).then_some((copies, copier)))
    }
}

/// For searches that only [run ahead](dbin_core::search::Search::run_ahead).
impl Store for &Copies {
    fn scan(&mut self, list: List, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        self.get(list).show_from(0, visit);
        Ok(())
    }

    fn scan_tail(&mut self, list: List, sketched: usize, visit: &mut dyn FnMut(CodeBlock)) -> Result<bool, Superseded> {
        let held = self.get(list);
        let tail = held.layout.stripes.tail();
        let Some(first) = held.blocks.iter().position(|&block| Some(block) == tail) else {
            let has_none = tail.is_none() && held.layout.stripes.exist();
            held.show_from(if has_none { held.pages.len() } else { 0 }, visit);
            return Ok(has_none);
        };
        let (rows, has_skipped) = unsketched(&held.pages[first], held.rows, sketched);
        visit(rows);
        held.show_from(first + 1, visit);
        Ok(has_skipped)
    }

    fn scan_sketches(&mut self, list: List, _: &Mask, visit: &mut VisitRun) -> Result<Sketched, Superseded> {
        let held = self.get(list);
        let Some(layout) = self.sketch_layout.filter(|_| !held.runs.is_empty()) else { return Ok(Sketched::None) };
        for (place, words) in held.runs.iter().enumerate() {
            let run = Run::read(bytemuck::cast_slice(words), self.numbers[list.number()], layout, self.page_rows);
            let mut run = run.expect("it was read from these bytes before");
            run.ahead = held.runs.get(place + 1).map_or(Span::EMPTY, |next| Span::of(next));
            visit(&run, None);
        }
        Ok(held.layout.sketched())
    }

    fn scan_rows(&mut self, rows: &[(List, RowAddress)], visit: &mut VisitRow) -> Result<(), Superseded> {
        for (place, &(list, row)) in rows.iter().enumerate() {
            let held = self.get(list);
            let page = &held.pages[held.blocks.iter().position(|&block| block == row.block).ok_or(Superseded)?];
            let stored = page.code_block(held.rows);
            slots_of(&stored, row, page.opaque().changes != 0).for_each(|slot| visit(place, &stored, slot));
        }
        Ok(())
    }

    fn scan_passing(&mut self, list: List, _: &Mask, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        self.scan(list, visit)
    }

    fn excludes(&self, _: List, _: &Mask) -> bool {
        false
    }

    fn distance(&mut self, _: Tid) -> Result<Option<f64>, Superseded> {
        unreachable!("a search that runs ahead asks for no distance")
    }
}
