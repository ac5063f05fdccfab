//! An open index: its meta page, and the model that each backend caches for as long as the generation lasts.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use dbin_core::calibration::Calibration;
use dbin_core::format::code::{CodeBlock, Tid};
use dbin_core::format::keys::FilterColumn;
use dbin_core::format::model::Extent;
use dbin_core::format::page::{Chain, List, META_BLOCK, Meta, Page};
use dbin_core::index_stats::IndexStats;
use dbin_core::metric::Metric;
use dbin_core::prepared::PreparedModel;
use dbin_core::search::{Request, RuleKind, Superseded};
use dbin_core::summary::row_hash;
use pgrx::pg_sys::{BlockNumber, Oid};
use rustc_hash::FxHashMap;

use super::directory::{Directory, DirectoryCache};
use super::filters::Filters;
use super::pages::{Pages, damaged, list_chain, read_meta};
use super::{definition, models};
use crate::pg::buffer::File;
use crate::pg::options::Options;
use crate::pg::relation::{Kind, Relation};
use crate::pg::snapshot::Snapshot;

/// What does not change within a generation. It owns no resource of PostgreSQL's.
pub struct Generation {
    id: u64,
    model_id: u64,
    /// As much of the model as [a search needs](Extent::ForSearch). `None` if the index was built without vectors.
    pub prepared: Option<Rc<PreparedModel>>,
    /// All of it, where that is more and has been asked for.
    whole: OnceCell<Rc<PreparedModel>>,
    pub calibration: Rc<Calibration>,
    /// Where there is no model to hold it, the metric and the options that it was read from.
    metric_from_options: Option<(Metric, Options)>,
    directory: DirectoryCache,
    /// Read on first use. A change of a column's type gives the index a new OID, and so a new entry in the cache.
    filters: OnceCell<Filters>,
    /// The hash of the last row assigned, and its cluster: the trigger and the index both ask about each new row.
    last_assigned: Cell<Option<(u64, usize)>>,
    /// When this backend is next to ask whether the index needs maintenance: after so many inserts, and at a search from then on.
    pub(super) inserts_left: Cell<u32>,
    pub(super) search_due: Cell<Option<Instant>>,
}

impl Generation {
    pub fn metric(&self) -> &Metric {
        let from_options = || &self.metric_from_options.as_ref().expect("the index was opened with its metric").0;
        self.prepared.as_ref().map_or_else(from_options, |prepared| prepared.model.transform.metric())
    }

    /// The [length](super::dimensions) of a query need not be the model's once all the rows are gone.
    pub fn model_of_length(&self, length: usize) -> Option<&Rc<PreparedModel>> {
        self.prepared.as_ref().filter(|prepared| prepared.model.transform.dimensions() == length)
    }

    /// The cluster that the Bayes rule gives a row that the metric admits; 0 if there is no model for it.
    pub fn assign(&self, row: &[f64]) -> usize {
        let Some(prepared) = self.model_of_length(row.len()) else { return 0 };
        let (hash, model) = (row_hash(row, 0), &prepared.model);
        let known = self.last_assigned.get().and_then(|(last, cluster)| (last == hash).then_some(cluster));
        let cluster = known.unwrap_or_else(|| {
            prepared.bayes.assign_one(&model.mixture, &model.transform.row_to_clamped_point(row)) as usize
        });
        self.last_assigned.set(Some((hash, cluster)));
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

    /// For VACUUM, which must not fail for want of a metric.
    pub(super) fn open_lists(relation: &'a Relation) -> Result<Self, Superseded> {
        let file = File::main(relation);
        let meta = read_meta(file);
        if meta.has_model() {
            Self::cached(file, meta)
        } else {
            Self::read(file, meta, ModelSource::Shared, None, None)
        }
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

    /// The same for several indexes.
    pub fn with_all<R>(
        relations: impl Iterator<Item = &'a Relation> + Clone,
        mut read: impl FnMut(&[Self]) -> Result<R, Superseded>,
    ) -> R {
        loop {
            if let Ok(result) = read(&relations.clone().map(Self::open).collect::<Vec<_>>()) {
                return result;
            }
        }
    }

    fn cached(file: File<'a>, meta: Meta) -> Result<Self, Superseded> {
        let oid = file.relation.oid();
        let is_current = |known: &Rc<Generation>| {
            known.id == meta.generation_id
                && known.metric_from_options.as_ref().is_none_or(|(_, options)| *options == Options::of(file.relation))
        };
        if let Some(generation) = CACHE.with_borrow(|cache| cache.get(&oid).cloned()).filter(is_current) {
            return Ok(Self { file, meta, generation });
        }
        // Loading is rare, so this is the time to forget the indexes that have been dropped.
        let known: Vec<Oid> = CACHE.with_borrow(|cache| cache.keys().copied().collect());
        for stale in known.into_iter().filter(|&other| other != oid && Kind::of(other).is_none()) {
            CACHE.with_borrow_mut(|cache| cache.remove(&stale));
        }
        let earlier = CACHE.with_borrow_mut(|cache| cache.remove(&oid)).filter(|own| own.model_id == meta.model_id());
        let index = Self::load_from(ModelSource::Shared, file, meta, earlier.as_deref())?;
        CACHE.with_borrow_mut(|cache| cache.insert(oid, index.generation.clone()));
        Ok(index)
    }

    /// Reads the generation that `meta` describes, which need not be the current one. An `earlier` one may lend it its model.
    pub(super) fn load(file: File<'a>, meta: Meta, earlier: Option<&Generation>) -> Result<Self, Superseded> {
        Self::load_from(ModelSource::Pages(Extent::ForSearch), file, meta, earlier)
    }

    fn load_from(
        source: ModelSource,
        file: File<'a>,
        meta: Meta,
        earlier: Option<&Generation>,
    ) -> Result<Self, Superseded> {
        let options = (!meta.has_model()).then(|| Options::of(file.relation));
        let metric_from_options = options.map(|options| (definition::metric(file.relation), options));
        Self::read(file, meta, source, metric_from_options, earlier)
    }

    /// Reads again all that is cached, and the whole model, so that their pages are checked as they are now.
    pub(super) fn check_cached_pages(&self) -> Result<(), Superseded> {
        Self::read(self.file, self.meta, ModelSource::Pages(Extent::Whole), None, None)?.filters().map(drop)
    }

    fn read(
        file: File<'a>,
        meta: Meta,
        source: ModelSource,
        metric_from_options: Option<(Metric, Options)>,
        earlier: Option<&Generation>,
    ) -> Result<Self, Superseded> {
        let (mut prepared, mut calibration) = (None, Rc::default());
        if let Some(earlier) = earlier.filter(|own| own.model_id == meta.model_id()) {
            (prepared, calibration) = (earlier.prepared.clone(), earlier.calibration.clone());
        } else if meta.has_model() {
            prepared = Some(match source {
                ModelSource::Shared => models::shared(file, &meta)?,
                ModelSource::Pages(extent) => models::read(file, &meta, extent)?,
            });
            calibration = Pages::new(file, &meta, Chain::Calibration)
                .decode(meta.calibration, |bytes| Calibration::from_bytes(bytes).map(Rc::new))?;
        }

        let (whole, filters, last_assigned, inserts_left, search_due) = Default::default();
        let generation = Generation {
            id: meta.generation_id,
            model_id: meta.model_id(),
            prepared,
            whole,
            calibration,
            metric_from_options,
            directory: DirectoryCache::read(file, &meta)?,
            filters,
            last_assigned,
            inserts_left,
            search_due,
        };
        Ok(Self { file, meta, generation: Rc::new(generation) })
    }

    /// `None` for a provisional one.
    pub fn fitted_model(&self) -> Option<&Rc<PreparedModel>> {
        self.generation.prepared.as_ref().filter(|_| self.meta.is_fitted())
    }

    /// The same with its variances. If the cached one lacks those, it is read on first use.
    pub fn whole_model(&self) -> Result<Option<&Rc<PreparedModel>>, Superseded> {
        let (prepared, whole) = (self.fitted_model(), &self.generation.whole);
        if prepared.is_none_or(|prepared| prepared.model.mixture.has_variances()) {
            return Ok(prepared);
        }
        if whole.get().is_none() {
            let read = models::read(self.file, &self.meta, Extent::Whole)?;
            whole.get_or_init(|| read);
        }
        Ok(whole.get())
    }

    pub fn model_for(&self, request: Request, query: &[f64]) -> Result<Option<&Rc<PreparedModel>>, Superseded> {
        match self.generation.model_of_length(query.len()) {
            Some(_) if request.rule == RuleKind::Paper => self.whole_model(),
            own => Ok(own),
        }
    }

    pub fn is_weighted(&self) -> bool {
        self.generation.metric().is_weighted()
    }

    /// `None` until the first vector arrives.
    pub fn dimensions(&self) -> Option<usize> {
        Some(self.meta.dimensions as usize).filter(|dimensions| *dimensions > 0)
    }

    /// `None` while the length [can change](super::dimensions).
    pub fn fixed_dimensions(&self) -> Option<usize> {
        self.dimensions().filter(|_| self.meta.has_model() && !self.meta.has(Meta::UNASKED))
    }

    /// To be called after reading for `snapshot`: see [`File::check_age`].
    pub fn check_age(&self, snapshot: Snapshot) {
        self.file.check_age(snapshot, self.generation.directory.blocks.iter().copied().chain([META_BLOCK]));
    }

    pub(super) fn pages(&self, list: List) -> Pages<'_> {
        Pages::new(self.file, &self.meta, list_chain(&self.meta, self.generation.prepared.as_deref(), list))
    }

    /// Shows a list page by page, with each page's block. `visit` must not read other pages.
    pub fn scan_list(&self, list: List, mut visit: impl FnMut(BlockNumber, CodeBlock)) -> Result<(), Superseded> {
        let pages = self.pages(list);
        pages.walk(self.directory().head(list), |page| visit(page.block(), page.image().code_block(pages.layout())))
    }

    /// Asks for so many `pages` from a `first` block on, as far as the file is known to have them.
    pub(super) fn read_ahead(&self, first: BlockNumber, pages: usize) {
        (first..self.directory().known_blocks()).take(pages).for_each(|block| self.file.read_ahead(block));
    }

    pub fn rows_in(&self, list: List) -> Result<Vec<Tid>, Superseded> {
        let mut tids = Vec::new();
        self.scan_list(list, |_, codes| tids.extend(codes.tids()))?;
        Ok(tids)
    }

    pub fn directory(&self) -> Directory<'_> {
        Directory { file: self.file, meta: &self.meta, cache: &self.generation.directory }
    }

    /// As they are now.
    pub fn stats(&self) -> Result<Arc<IndexStats>, Superseded> {
        self.directory().stats()
    }

    /// Those with a vector, and those without.
    pub fn row_counts(&self) -> Result<[u64; 2], Superseded> {
        Ok([self.stats()?.rows_with_vectors(), self.directory().entry(List::Null)?.stats.present.into()])
    }

    pub fn filters(&self) -> Result<&Filters, Superseded> {
        if let Some(filters) = self.generation.filters.get() {
            return Ok(filters);
        }
        let (count, pages) = (self.meta.filter_columns as usize, Pages::new(self.file, &self.meta, Chain::Filters));
        let read = || pages.decode(self.meta.filters, |bytes| FilterColumn::from_bytes(bytes, count));
        let filters = Filters::from_stored(self.file.relation, if count > 0 { read()? } else { Vec::new() })
            .unwrap_or_else(|| damaged(self.file, "its filter columns do not match its definition"));
        Ok(self.generation.filters.get_or_init(|| filters))
    }

    /// A bit for each filter column whose keys cannot be used until maintenance.
    pub fn stale_filters(&self) -> Result<u32, Superseded> {
        Ok(self.meta.stale_filters | self.filters()?.changed())
    }
}

/// Where a generation's model comes from.
#[derive(Clone, Copy)]
enum ModelSource {
    Shared,
    Pages(Extent),
}

/// For callers whose locks keep maintenance out.
pub(super) fn under_lock<T>(result: Result<T, Superseded>) -> T {
    result.expect("the generation cannot change under this lock")
}
