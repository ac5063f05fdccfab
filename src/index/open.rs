//! An open index: its meta page, and the model that each backend caches for as long as the generation lasts.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use dbin_core::calibration::Calibration;
use dbin_core::codes::Shelf;
use dbin_core::metric::Metric;
use dbin_core::mixture::Extent;
use dbin_core::model::Model;
use dbin_core::population::Population;
use dbin_core::search::{Engine, Request, Superseded};
use dbin_core::survey::fingerprint;
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::definition;
use super::layout::{BODY_SIZE, Chain, LISTINGS_PER_PAGE, Listing, META_BLOCK, Meta, Page, capacity};
use super::pages::{Bytes, Pages, damaged, read_meta};
use crate::pg::buffer::File;
use crate::pg::options::Options;
use crate::pg::process::check_interrupts;
use crate::pg::relation::{Kind, Relation};
use crate::pg::snapshot::Snapshot;

/// What does not change within a generation. It owns no resource of PostgreSQL's.
pub struct Generation {
    stamp: u64,
    /// Its model is [lean](Extent::Lean). `None` if the index was built without vectors: all its rows are then strays.
    pub engine: Option<Rc<Engine>>,
    whole_engine: OnceCell<Rc<Engine>>,
    pub calibration: Calibration,
    /// Where there is no model to hold it, the metric and the options that it was read from.
    bare_metric: Option<(Metric, Options)>,
    directory: Vec<u32>,
    heads: Vec<u32>,
    /// The file has at least this many blocks.
    blocks: Cell<u32>,
    /// The last population read, with the change counters of the directory's pages at that time.
    census: RefCell<Option<(Vec<u32>, Rc<Population>)>>,
    /// The last row assigned and its cluster: the trigger and the index both ask about each new row.
    last_assigned: Cell<Option<(u64, usize)>>,
}

impl Generation {
    pub fn metric(&self) -> &Metric {
        let bare = || &self.bare_metric.as_ref().expect("the index was opened with its metric").0;
        self.engine.as_ref().map_or_else(bare, |engine| engine.model.space.metric())
    }

    /// The cluster that the Bayes rule gives a row that the metric admits; 0 if there is no model.
    pub fn assign(&self, row: &[f64]) -> usize {
        let Some(engine) = &self.engine else { return 0 };
        let print = fingerprint(row, 0);
        let known = self.last_assigned.get().filter(|last| last.0 == print).map(|last| last.1);
        let cluster = known.unwrap_or_else(|| {
            engine.bayes.assign_one(&engine.model.mixture, &engine.model.space.place_roughly(row)) as usize
        });
        self.last_assigned.set(Some((print, cluster)));
        cluster
    }
}

thread_local! {
    static CACHE: RefCell<FxHashMap<Oid, Rc<Generation>>> = RefCell::default();
}

#[derive(Clone)]
pub struct Index<'a> {
    pub file: File<'a>,
    pub meta: Meta,
    pub generation: Rc<Generation>,
}

impl<'a> Index<'a> {
    /// `relation` is a dbin index with storage.
    pub fn open(relation: &'a Relation) -> Self {
        Self::with(relation, |index| Ok(index.clone()))
    }

    /// For VACUUM, which must not fail for want of a metric. The caller's lock keeps maintenance out.
    pub(super) fn open_lists(relation: &'a Relation) -> Self {
        let file = File::main(relation);
        let meta = read_meta(file);
        settled(if meta.clusters > 0 { Self::cached(file, meta) } else { Self::load_with(file, meta, None) })
    }

    /// Runs `read` on the current generation, again if maintenance replaces that meanwhile.
    pub fn with<R>(relation: &'a Relation, mut read: impl FnMut(&Self) -> Result<R, Superseded>) -> R {
        let file = File::main(relation);
        loop {
            if let Ok(result) = Self::cached(file, read_meta(file)).and_then(|index| read(&index)) {
                return result;
            }
        }
    }

    fn cached(file: File<'a>, meta: Meta) -> Result<Self, Superseded> {
        let oid = file.relation.oid();
        let is_current = |known: &Rc<Generation>| {
            known.stamp == meta.stamp
                && known.bare_metric.as_ref().is_none_or(|bare| bare.1 == Options::of(file.relation))
        };
        if let Some(generation) = CACHE.with_borrow(|cache| cache.get(&oid).cloned()).filter(is_current) {
            return Ok(Self { file, meta, generation });
        }
        // Loading is rare, so this is the time to forget the indexes that have been dropped.
        let known: Vec<Oid> = CACHE.with_borrow(|cache| cache.keys().copied().collect());
        for stale in known.into_iter().filter(|&other| other == oid || Kind::of(other).is_none()) {
            CACHE.with_borrow_mut(|cache| cache.remove(&stale));
        }
        let index = Self::load(file, meta)?;
        CACHE.with_borrow_mut(|cache| cache.insert(oid, index.generation.clone()));
        Ok(index)
    }

    /// Reads the generation that `meta` describes, which need not be the current one.
    pub(super) fn load(file: File<'a>, meta: Meta) -> Result<Self, Superseded> {
        let options = (meta.clusters == 0).then(|| Options::of(file.relation));
        Self::load_with(file, meta, options.map(|options| (definition::metric(file.relation), options)))
    }

    fn load_with(file: File<'a>, meta: Meta, bare_metric: Option<(Metric, Options)>) -> Result<Self, Superseded> {
        let (mut engine, mut calibration) = (None, Calibration::default());
        if meta.clusters > 0 {
            engine = Some(read_engine(file, &meta, Extent::Lean)?);
            let pages = Pages { file, meta: &meta, chain: Chain::CALIBRATION, room: BODY_SIZE };
            calibration = Bytes::decode(pages, meta.calibration, |bytes| Calibration::from_bytes(bytes))?;
        }

        let (mut directory, mut heads) = (Vec::new(), Vec::new());
        Pages { file, meta: &meta, chain: Chain::DIRECTORY, room: LISTINGS_PER_PAGE }.walk(meta.directory, |page| {
            directory.push(page.block());
            heads.extend(page.image().listings().iter().map(|listing| listing.head));
        })?;
        if heads.len() != meta.lists() || directory.len() != heads.len().div_ceil(LISTINGS_PER_PAGE) {
            damaged(file, format!("the directory has {} lists, not {}", heads.len(), meta.lists()));
        }
        let blocks = Cell::new(file.blocks());
        if let Some(head) = heads.iter().find(|&&head| head >= blocks.get()) {
            damaged(file, format!("a list starts at block {head}, past the end"));
        }
        let (whole_engine, census, last_assigned) = Default::default();
        let generation = Generation {
            stamp: meta.stamp,
            engine,
            whole_engine,
            calibration,
            bare_metric,
            directory,
            heads,
            blocks,
            census,
            last_assigned,
        };
        Ok(Self { file, meta, generation: Rc::new(generation) })
    }

    /// The engine with its whole model, which is read on first use.
    pub fn whole_engine(&self) -> Result<Option<&Rc<Engine>>, Superseded> {
        let cell = &self.generation.whole_engine;
        if self.meta.clusters > 0 && cell.get().is_none() {
            let engine = read_engine(self.file, &self.meta, Extent::Whole)?;
            cell.get_or_init(|| engine);
        }
        Ok(cell.get())
    }

    pub fn engine_for(&self, request: Request) -> Result<Option<&Rc<Engine>>, Superseded> {
        if request.paper_rule { self.whole_engine() } else { Ok(self.generation.engine.as_ref()) }
    }

    /// `None` until the first vector arrives.
    pub fn dimensions(&self) -> Option<usize> {
        Some(self.meta.dimensions as usize).filter(|dimensions| *dimensions > 0)
    }

    /// `None` without a model, when the length [can change](super::dimensions).
    pub fn fitted_dimensions(&self) -> Option<usize> {
        self.dimensions().filter(|_| self.meta.clusters > 0)
    }

    /// To be called after reading for `snapshot`: see [`File::check_age`].
    pub fn check_age(&self, snapshot: Snapshot) {
        self.file.check_age(snapshot, self.generation.directory.iter().copied().chain([META_BLOCK]));
    }

    /// The bytes in each code of a list.
    pub(super) fn stride(&self, list: usize) -> usize {
        self.generation.engine.as_ref().filter(|_| list < self.meta.strays()).map_or(0, |engine| engine.codec.stride())
    }

    pub(super) fn head(&self, list: usize) -> u32 {
        self.generation.heads[list]
    }

    pub(super) fn list(&self, list: usize) -> Pages<'_> {
        Pages { file: self.file, meta: &self.meta, chain: Chain::list(list), room: capacity(self.stride(list)) }
    }

    /// Shows a list page by page, with each page's block. `visit` must not read other pages.
    pub fn shelves(&self, list: usize, mut visit: impl FnMut(u32, Shelf)) -> Result<(), Superseded> {
        let stride = self.stride(list);
        self.list(list).walk(self.head(list), |page| visit(page.block(), page.image().shelf(stride)))
    }

    /// The addresses in a list.
    pub fn rows_in(&self, list: usize) -> Result<Vec<u64>, Superseded> {
        let mut rows = Vec::new();
        self.shelves(list, |_, shelf| rows.extend(shelf.tags.iter().map(|tag| tag.row())))?;
        Ok(rows)
    }

    fn directory(&self) -> Pages<'_> {
        Pages { file: self.file, meta: &self.meta, chain: Chain::DIRECTORY, room: LISTINGS_PER_PAGE }
    }

    pub fn listing(&self, list: usize) -> Result<Listing, Superseded> {
        let page = self.directory().share(self.generation.directory[list / LISTINGS_PER_PAGE])?;
        let (listing, blocks) = (page.image().listings()[list % LISTINGS_PER_PAGE], &self.generation.blocks);
        if listing.open >= blocks.get() {
            blocks.set(self.file.blocks());
        }
        if listing.open >= blocks.get() {
            damaged(self.file, format!("list {list} takes new rows at block {}, past the end", listing.open));
        }
        Ok(listing)
    }

    pub(super) fn edit_listing(&self, list: usize, edit: impl FnOnce(&mut Listing)) {
        let page = self.directory().exclusive(self.generation.directory[list / LISTINGS_PER_PAGE]);
        self.file.edit(&page, |image| {
            edit(image.listing_mut(list % LISTINGS_PER_PAGE));
            image.seal(|trailer| trailer.changes = trailer.changes.wrapping_add(1));
        });
    }

    /// The clusters' tallies as they are now.
    pub fn population(&self) -> Result<Rc<Population>, Superseded> {
        let pages = || self.generation.directory.iter().map(|&block| self.directory().share(block));
        let changes = pages().map(|page| Ok(page?.image().trailer().changes)).collect::<Result<Vec<u32>, _>>()?;
        if let Some((_, population)) = self.generation.census.borrow().as_ref().filter(|census| census.0 == changes) {
            return Ok(population.clone());
        }
        let mut tallies = Vec::with_capacity(self.meta.lists());
        for page in pages() {
            tallies.extend(page?.image().listings().iter().map(|listing| listing.tally));
        }
        let strays = tallies[self.meta.strays()].present.into();
        tallies.truncate(self.meta.strays());
        let population = Rc::new(Population::new(tallies, strays));
        self.generation.census.replace(Some((changes, population.clone())));
        Ok(population)
    }
}

fn read_engine(file: File, meta: &Meta, extent: Extent) -> Result<Rc<Engine>, Superseded> {
    let pages = Pages { file, meta, chain: Chain::MODEL, room: BODY_SIZE };
    let model = Bytes::decode(pages, meta.model, |bytes| Model::from_bytes(bytes, extent))?;
    if (model.mixture.clusters(), model.space.dimensions()) != (meta.clusters as usize, meta.dimensions as usize) {
        damaged(file, "the model does not match the meta page");
    }
    Ok(Rc::new(Engine::new(model, check_interrupts)))
}

/// For callers whose locks keep maintenance out.
pub(super) fn settled<T>(result: Result<T, Superseded>) -> T {
    result.expect("the generation cannot change under this lock")
}
