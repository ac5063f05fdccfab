//! Reads and changes a generation's directory.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use dbin_core::format::directory::{DirectoryEntry, Place, StoredEntry, Stripes};
use dbin_core::format::page::{List, Meta, Page};
use dbin_core::index_stats::IndexStats;
use dbin_core::search::{Sketched, Superseded};
use pgrx::pg_sys::BlockNumber;

use super::pages::{Pages, damaged};
use crate::pg::buffer::File;

/// What a backend remembers of a directory.
pub struct DirectoryCache {
    /// Its pages, and the first page of each list.
    pub blocks: Vec<BlockNumber>,
    heads: Vec<BlockNumber>,
    /// The file has at least this many blocks.
    file_blocks: Cell<BlockNumber>,
    last_read: RefCell<Option<Rc<Reading>>>,
}

/// What was last read of it, each part when it was first asked for.
struct Reading {
    /// The change counters of its pages, from before those were read.
    changes: Vec<u32>,
    stats: OnceCell<Arc<IndexStats>>,
    entries: OnceCell<Rc<Entries>>,
}

/// What a search needs of a list's entry.
#[derive(Clone, Copy)]
pub struct ListLayout {
    pub rows: u32,
    /// Those that have come or gone since it was packed.
    pub unpacked: u32,
    pub insert_block: u32,
    pub stripes: Stripes,
    pub sketches: Place,
}

impl ListLayout {
    #[inline]
    pub fn of(entry: StoredEntry) -> Self {
        let (rows, unpacked) = (entry.stats().present, entry.upkeep().unpacked);
        Self {
            rows,
            unpacked,
            insert_block: entry.insert_block(),
            stripes: entry.stripes(),
            sketches: entry.sketches(),
        }
    }

    /// For one that has sketches.
    pub fn sketched(self) -> Sketched {
        self.stripes.tail().map_or(Sketched::All, Sketched::UpToTail)
    }

    pub fn has_sketches(self) -> bool {
        self.stripes.exist() && self.sketches.block != 0
    }
}

/// A copy of all the entries.
pub struct Entries {
    bytes: Vec<u8>,
    entry_size: usize,
}

impl Entries {
    pub fn whole(&self, number: usize) -> DirectoryEntry {
        DirectoryEntry::read(self.get(number).0)
    }

    pub fn get(&self, number: usize) -> StoredEntry<'_> {
        StoredEntry(&self.bytes[number * self.entry_size..][..self.entry_size])
    }
}

/// Stores the `entries` of a generation that nobody reads yet. Returns the head.
pub fn write(file: File, meta: &Meta, entries: &[DirectoryEntry]) -> BlockNumber {
    let pages = Pages::new(file, meta, meta.directory_chain());
    let stored = entries.iter().flat_map(|entry| &bytemuck::bytes_of(entry)[..pages.item_size()]);
    pages.write(&stored.copied().collect::<Vec<_>>())
}

impl DirectoryCache {
    pub fn read(file: File, meta: &Meta) -> Result<Self, Superseded> {
        let (pages, mut blocks, mut heads) = (Pages::new(file, meta, meta.directory_chain()), Vec::new(), Vec::new());
        pages.walk(meta.directory, |page| {
            blocks.push(page.block());
            heads.extend(page.image().directory_entries(pages.item_size()).map(StoredEntry::head));
        })?;
        if heads.len() != meta.entry_count() || blocks.len() != heads.len().div_ceil(pages.capacity) {
            damaged(file, format!("the directory has {} lists, not {}", heads.len(), meta.entry_count()));
        }
        let file_blocks = file.blocks();
        if let Some(head) = heads.iter().find(|&&head| head >= file_blocks) {
            damaged(file, format!("a list starts at block {head}, past the end"));
        }
        Ok(Self { blocks, heads, file_blocks: file_blocks.into(), last_read: RefCell::default() })
    }
}

#[derive(Clone, Copy)]
pub struct Directory<'a> {
    pub(super) file: File<'a>,
    pub(super) meta: &'a Meta,
    pub(super) cache: &'a DirectoryCache,
}

impl<'a> Directory<'a> {
    fn pages(self) -> Pages<'a> {
        Pages::new(self.file, self.meta, self.meta.directory_chain())
    }

    pub(super) fn head(self, list: List) -> BlockNumber {
        self.cache.heads[self.meta.number_of(list)]
    }

    pub(super) fn known_blocks(self) -> BlockNumber {
        self.cache.file_blocks.get()
    }

    /// For a `block` that was read from a page that has no checksum of it.
    #[inline]
    pub(super) fn check_block(self, list: List, block: BlockNumber) {
        let known = &self.cache.file_blocks;
        if block >= known.get() {
            known.set(self.file.blocks());
        }
        if block >= known.get() {
            damaged(self.file, format!("list {} refers to block {block}, past the end", self.meta.number_of(list)));
        }
    }

    /// The block and the slot of a list's entry.
    fn find(self, list: List) -> (BlockNumber, usize) {
        let (number, capacity) = (self.meta.number_of(list), self.pages().capacity);
        (self.cache.blocks[number / capacity], number % capacity)
    }

    pub fn entry(self, list: List) -> Result<DirectoryEntry, Superseded> {
        let ((block, slot), pages) = (self.find(list), self.pages());
        let entry = pages.share(block)?.image().directory_entry(pages.item_size(), slot);
        self.check_block(list, entry.insert_block);
        Ok(entry)
    }

    pub(super) fn layout(self, list: List) -> Result<ListLayout, Superseded> {
        let ((block, slot), pages) = (self.find(list), self.pages());
        let page = pages.share(block)?;
        let entry = StoredEntry(&page.image().body()[slot * pages.item_size()..][..pages.item_size()]);
        Ok(ListLayout::of(entry))
    }

    pub(super) fn edit(self, list: List, edit: impl FnOnce(&mut DirectoryEntry)) {
        let ((block, slot), pages) = (self.find(list), self.pages());
        self.file.edit(&mut pages.exclusive(block), |image| {
            let mut entry = image.directory_entry(pages.item_size(), slot);
            edit(&mut entry);
            image.set_directory_entry(pages.item_size(), slot, &entry);
            image.edit_opaque(|opaque| opaque.changes = opaque.changes.wrapping_add(1));
        });
    }

    /// Shows `edit` the entry of each list, in order. It must not read other pages.
    pub(super) fn edit_all(self, mut edit: impl FnMut(List, &mut DirectoryEntry)) {
        let pages = self.pages();
        for (first, &block) in (0..).step_by(pages.capacity).zip(&self.cache.blocks) {
            self.file.edit(&mut pages.exclusive(block), |image| {
                for slot in 0..image.opaque().count.into() {
                    let mut entry = image.directory_entry(pages.item_size(), slot);
                    edit(List::with_number(first + slot), &mut entry);
                    image.set_directory_entry(pages.item_size(), slot, &entry);
                }
                image.edit_opaque(|opaque| opaque.changes = opaque.changes.wrapping_add(1));
            });
        }
    }

    fn current(self) -> Result<Rc<Reading>, Superseded> {
        let changes = self.cache.blocks.iter().map(|&block| Ok(self.pages().share(block)?.image().opaque().changes));
        let (changes, mut last) = (changes.collect::<Result<Vec<u32>, _>>()?, self.cache.last_read.borrow_mut());
        last.take_if(|last| last.changes != changes);
        Ok(last
            .get_or_insert_with(|| Reading { changes, stats: OnceCell::new(), entries: OnceCell::new() }.into())
            .clone())
    }

    fn for_each(self, mut visit: impl FnMut(StoredEntry)) -> Result<(), Superseded> {
        let pages = self.pages();
        for &block in &self.cache.blocks {
            pages.share(block)?.image().directory_entries(pages.item_size()).for_each(&mut visit);
        }
        Ok(())
    }

    /// As they are now.
    pub fn stats(self) -> Result<Arc<IndexStats>, Superseded> {
        let current = self.current()?;
        if let Some(stats) = current.stats.get() {
            return Ok(stats.clone());
        }
        let mut lists = Vec::with_capacity(self.meta.entry_count());
        self.for_each(|entry| lists.push((entry.stats(), entry.upkeep())))?;
        let uncoded = lists[self.meta.number_of(List::Uncoded)].0.present.into();
        let clusters = &lists[self.meta.number_of(List::Cluster(0))..][..self.meta.clusters as usize];
        let (clusters, upkeep) = clusters.iter().copied().unzip();
        let stats = IndexStats::new(clusters, uncoded).after_repairs(upkeep, self.meta.refit_strictness);
        Ok(current.stats.get_or_init(|| Arc::new(stats)).clone())
    }

    /// As they are now. They allow for every row that was in the index before this call.
    pub fn entries(self) -> Result<Rc<Entries>, Superseded> {
        let (current, entry_size) = (self.current()?, self.pages().item_size());
        if let Some(entries) = current.entries.get() {
            return Ok(entries.clone());
        }
        let mut bytes = Vec::with_capacity(self.meta.entry_count() * entry_size);
        self.for_each(|entry| bytes.extend_from_slice(entry.0))?;
        Ok(current.entries.get_or_init(|| Rc::new(Entries { bytes, entry_size })).clone())
    }
}
