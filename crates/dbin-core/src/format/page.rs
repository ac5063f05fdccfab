//! The pages of an index. Values are in the machine's byte order.
//!
//! Each page has PostgreSQL's header, a body, and a [`PageOpaque`] at its end. Block 0 is the meta page. Every other page
//! belongs to a [`Chain`] of linked pages. The chains that the meta page leads to form one *generation*. A repair makes a new
//! generation that shares most of them with the last.

use std::ops::RangeInclusive;

use bytemuck::{Pod, Zeroable};
use xxhash_rust::xxh3::xxh3_64;

use super::code::{CodeBlock, IndexEntry, Quantizer};
use super::directory::{DirectoryEntry, StoredEntry};
use super::keys::Key;
use super::layout::assert_layout;
use super::sketch::SketchLayout;
use super::version;

pub const MAGIC: [u8; 4] = *b"dbin";
pub const META_BLOCK: u32 = 0;
/// The `next` of a chain's last page, and the head of a chain that is not there.
pub const NO_BLOCK: u32 = u32::MAX;
/// The size of PostgreSQL's `PageHeaderData`.
pub const HEADER_SIZE: usize = 24;

/// The body of the meta page. In version 1 it ends after `flags`, and the rest reads as zeros.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Meta {
    pub magic: [u8; 4],
    pub version: u32,
    /// Random, and so new after a REINDEX too. By it a backend knows whether what it has cached is current.
    pub generation_id: u64,
    /// The rows when the model was fitted.
    pub fitted: u64,
    /// Rows added between then and the last calibration.
    pub added_before: u64,
    /// Counts the generations in this file.
    pub generation: u32,
    /// The highest generation that has been started.
    pub last_generation: u32,
    /// 0 until the first vector arrives.
    pub dimensions: u32,
    /// 0 until there is a model.
    pub clusters: u32,
    /// The first blocks of these three chains.
    pub model: u32,
    pub calibration: u32,
    pub directory: u32,
    pub flags: u32,
    pub filter_columns: u32,
    /// The first block of their descriptions, if there are any.
    pub filters: u32,
    /// A bit for each of them whose keys cannot be used: a row came while its type or collation was not the one described.
    pub stale_filters: u32,
    /// The last generation that was written whole. The pages of earlier ones are free.
    pub first_generation: u32,
    /// Like `generation_id`, but new only with the model or the calibration.
    pub model_id: u64,
    pub maintenance: Maintenance,
    /// The bytes of a code in the clusters' lists.
    pub code_size: u32,
    /// If many clusters have been refitted since the calibration, the strictness with which that still holds; otherwise 0.
    pub refit_strictness: f32,
    /// Of each coordinate in the clusters' [sketches](super::sketch). 0 if they have none.
    pub sketch_bits: u32,
    /// Zeros, which the checksum covers.
    pub spare: [u32; 3],
}
assert_layout!(
    Meta, 128, magic: 0, version: 4, generation_id: 8, fitted: 16, added_before: 24, generation: 32, last_generation: 36,
    dimensions: 40, clusters: 44, model: 48, calibration: 52, directory: 56, flags: 60, filter_columns: 64, filters: 68,
    stale_filters: 72, first_generation: 76, model_id: 80, maintenance: 88, code_size: 104, refit_strictness: 108,
    sketch_bits: 112, spare: 116,
);

/// The last that was done to an index since its build.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Maintenance {
    /// In microseconds since the start of the year 2000.
    pub at: i64,
    /// A bit for each kind of work. 0 if there has been none.
    pub work: u32,
    /// The clusters that it made.
    pub clusters: u32,
}
assert_layout!(Maintenance, 16, at: 0, work: 8, clusters: 12);

impl Maintenance {
    pub const FITTED: u32 = 1;
    pub const REPAIRED: u32 = 1 << 1;
    pub const CALIBRATED: u32 = 1 << 2;
    pub const CHECKED: u32 = 1 << 3;
    pub const PACKED: u32 = 1 << 4;
    pub const SETTLED: u32 = 1 << 5;
}

impl Meta {
    /// The lists agreed with the table's `cluster_id` when they were written.
    pub const LABELLED: u32 = 1;
    /// The model was recovered from `cluster_id`, not fitted.
    pub const FROM_LABELS: u32 = 1 << 1;
    /// The calibration used the user's own queries.
    pub const OWN_QUERIES: u32 = 1 << 2;
    /// The model is a single cluster round the first row, and serves only to make codes.
    pub const PROVISIONAL: u32 = 1 << 3;
    /// Nobody asked for the model, so it does not keep vectors of another length out of a table that is empty again.
    pub const UNASKED: u32 = 1 << 4;
    /// A repair is under way, or was cut short. A row may be in two lists, and a page in none.
    pub const UNSETTLED: u32 = 1 << 5;
    /// A row has come with a value of a category that the model does not know.
    pub const NEW_VALUES: u32 = 1 << 6;
    /// One of its plain columns swamps the others, and its build had no rows by which to warn of that.
    pub const SWAMPED: u32 = 1 << 7;

    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn has_model(&self) -> bool {
        self.clusters > 0 && self.model != NO_BLOCK
    }

    /// Whether the next vector gives it a provisional model.
    pub fn awaits_model(&self) -> bool {
        self.clusters == 0 && !self.is_first_version()
    }

    pub fn is_fitted(&self) -> bool {
        self.has_model() && !self.has(Self::PROVISIONAL)
    }

    /// The clusters that users are shown.
    pub fn fitted_clusters(&self) -> usize {
        if self.is_fitted() { self.clusters as usize } else { 0 }
    }

    /// The generations that its pages can have.
    pub fn generations(&self) -> RangeInclusive<u32> {
        (if self.is_first_version() { self.generation } else { self.first_generation })..=self.generation
    }

    pub fn model_id(&self) -> u64 {
        if self.is_first_version() { self.generation_id } else { self.model_id }
    }

    pub fn is_first_version(&self) -> bool {
        self.version == version::FIRST_PAGES
    }

    /// For a model that makes its codes with this `quantizer`.
    pub fn set_codes(&mut self, quantizer: &Quantizer) {
        self.code_size = quantizer.code_size() as u32;
        self.sketch_bits = quantizer.sketch_layout().map_or(0, SketchLayout::bits);
    }

    pub fn sketch_layout(&self) -> Option<SketchLayout> {
        SketchLayout::new(self.sketch_bits, self.code_size as usize)
    }

    pub fn directory_chain(&self) -> Chain {
        let size = DirectoryEntry::size(self.filter_columns as usize);
        Chain::Directory { entry_size: if self.is_first_version() { DirectoryEntry::FIRST_SIZE } else { size } }
    }

    pub fn lists(&self) -> impl Iterator<Item = List> + use<> {
        List::UNCLUSTERED.into_iter().chain((0..self.clusters as usize).map(List::Cluster))
    }

    /// The entries in the directory. Without a cluster it has one more than there are lists, ready for a provisional model.
    pub fn entry_count(&self) -> usize {
        List::UNCLUSTERED.len() + self.clusters.max((!self.is_first_version()).into()) as usize
    }

    /// A list's index in the directory.
    pub fn number_of(&self, list: List) -> usize {
        match list {
            _ if !self.is_first_version() => list.number(),
            List::Cluster(cluster) => cluster,
            List::Uncoded | List::Null => self.clusters as usize + list.number(),
        }
    }
}

/// An inverted list. Each row of the table is in one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Cluster(usize),
    /// Rows that have a vector but no point, which every search reads from the table. Without a model, that is all.
    Uncoded,
    /// Rows whose vector is NULL, or [has no distance](IndexEntry::without_distance) under the metric.
    Null,
}

impl List {
    /// The lists whose rows can be neighbours.
    pub fn with_vectors(clusters: usize) -> impl Iterator<Item = Self> {
        (0..clusters).map(Self::Cluster).chain([Self::Uncoded])
    }

    /// These come first in the directory, so that no list's number depends on how many clusters there are.
    pub const UNCLUSTERED: [Self; 2] = [Self::Uncoded, Self::Null];

    /// Its index in the directory. Version 1 has [another](Meta::number_of).
    pub fn number(self) -> usize {
        match self {
            Self::Uncoded => 0,
            Self::Null => 1,
            Self::Cluster(cluster) => Self::UNCLUSTERED.len() + cluster,
        }
    }

    pub fn with_number(number: usize) -> Self {
        Self::UNCLUSTERED.get(number).copied().unwrap_or_else(|| Self::Cluster(number - Self::UNCLUSTERED.len()))
    }

    pub fn cluster(self) -> Option<usize> {
        if let Self::Cluster(cluster) = self { Some(cluster) } else { None }
    }
}

/// The kinds of page.
#[derive(Clone, Copy, Debug)]
pub enum Chain {
    /// One [`Meta`].
    Meta,
    /// The bytes of [the model](super::model).
    Model,
    /// The bytes of [the calibration](super::calibration).
    Calibration,
    /// A [`DirectoryEntry`] for each list.
    Directory { entry_size: usize },
    /// The bytes of [the filter columns' descriptions](super::keys::FilterColumn).
    Filters,
    /// The [stripes](super::stripe) of all the lists, none of which crosses a page's end.
    Stripes,
    /// Likewise the runs of their [sketches](super::sketch).
    Sketches,
    /// A page that a repair has given up.
    Free,
    /// The rows of the list with this number.
    List { number: usize, layout: RowLayout },
}

/// The body of a list page is arrays, each with room for a full page's rows: their keys in each filter column, and their
/// headers, norms, scales and codes.
#[derive(Clone, Copy, Debug, Default)]
pub struct RowLayout {
    pub filter_columns: usize,
    pub code_size: usize,
}

impl RowLayout {
    pub const fn keys_size(self) -> usize {
        self.filter_columns * size_of::<Key>()
    }

    pub const fn row_size(self) -> usize {
        self.keys_size() + size_of::<IndexEntry>() + self.code_size
    }
}

impl Chain {
    /// What its pages have in [`PageOpaque::chain`]. Lists count up from 0, and the others down from the top.
    pub const fn id(self) -> u32 {
        match self {
            Self::Meta => u32::MAX,
            Self::Model => u32::MAX - 1,
            Self::Calibration => u32::MAX - 2,
            Self::Directory { .. } => u32::MAX - 3,
            Self::Filters => u32::MAX - 4,
            Self::Stripes => u32::MAX - 5,
            Self::Free => u32::MAX - 6,
            Self::Sketches => u32::MAX - 7,
            Self::List { number, .. } => number as u32,
        }
    }

    /// The bytes in each of the items that [`PageOpaque::count`] counts.
    pub const fn item_size(self) -> usize {
        match self {
            Self::Meta => size_of::<Meta>(),
            Self::Model | Self::Calibration | Self::Filters | Self::Stripes | Self::Sketches | Self::Free => 1,
            Self::Directory { entry_size } => entry_size,
            Self::List { layout, .. } => layout.row_size(),
        }
    }
}

/// The special space at the end of every page.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PageOpaque {
    pub chain: u32,
    /// That in which it was added, or last lost rows. A reader of an earlier one must start again.
    pub generation: u32,
    pub next: u32,
    /// The items in the body.
    pub count: u16,
    /// How many of a list page's rows the directory has been told of.
    pub reported: u16,
    /// Counts the changes to a directory page, and the times that rows have been taken off a list page.
    pub changes: u32,
    /// A hash of the fields above, and on the meta page of its body too.
    checksum: u32,
}
assert_layout!(PageOpaque, 24, chain: 0, generation: 4, next: 8, count: 12, reported: 14, changes: 16, checksum: 20);

/// Reads and writes the parts of a page, whose bytes are aligned to 8 and whose size is the host's to choose.
pub trait Page {
    const SIZE: usize;
    const OPAQUE_START: usize = Self::SIZE - size_of::<PageOpaque>();
    const BODY_SIZE: usize = Self::OPAQUE_START - HEADER_SIZE;

    fn bytes(&self) -> &[u8];
    fn bytes_mut(&mut self) -> &mut [u8];

    /// The most items that a page of the chain holds.
    fn capacity(chain: Chain) -> usize {
        Self::BODY_SIZE / chain.item_size()
    }

    /// For a page that has only its header.
    fn initialise(&mut self, chain: Chain, generation: u32) {
        self.edit_opaque(|opaque| {
            *opaque = PageOpaque { chain: chain.id(), generation, next: NO_BLOCK, ..PageOpaque::zeroed() }
        });
    }

    fn body(&self) -> &[u8] {
        &self.bytes()[HEADER_SIZE..Self::OPAQUE_START]
    }

    fn body_mut(&mut self) -> &mut [u8] {
        &mut self.bytes_mut()[HEADER_SIZE..Self::OPAQUE_START]
    }

    fn opaque(&self) -> PageOpaque {
        bytemuck::pod_read_unaligned(&self.bytes()[Self::OPAQUE_START..])
    }

    /// Renews the checksum too.
    fn edit_opaque(&mut self, edit: impl FnOnce(&mut PageOpaque)) {
        edit(bytemuck::from_bytes_mut(&mut self.bytes_mut()[Self::OPAQUE_START..]));
        let checksum = checksum_of(self);
        bytemuck::from_bytes_mut::<PageOpaque>(&mut self.bytes_mut()[Self::OPAQUE_START..]).checksum = checksum;
    }

    fn has_valid_checksum(&self) -> bool {
        self.opaque().checksum == checksum_of(self)
    }

    fn meta(&self) -> Meta {
        bytemuck::pod_read_unaligned(&self.body()[..size_of::<Meta>()])
    }

    fn set_meta(&mut self, meta: &Meta) {
        self.body_mut()[..size_of::<Meta>()].copy_from_slice(bytemuck::bytes_of(meta));
        self.edit_opaque(|_| {});
    }

    fn directory_entries(&self, entry_size: usize) -> impl Iterator<Item = StoredEntry<'_>> {
        self.body().chunks_exact(entry_size).take(self.opaque().count.into()).map(StoredEntry)
    }

    fn directory_entry(&self, entry_size: usize, slot: usize) -> DirectoryEntry {
        DirectoryEntry::read(&self.body()[slot * entry_size..][..entry_size])
    }

    fn set_directory_entry(&mut self, entry_size: usize, slot: usize, entry: &DirectoryEntry) {
        self.body_mut()[slot * entry_size..][..entry_size].copy_from_slice(&bytemuck::bytes_of(entry)[..entry_size]);
    }

    fn code_block(&self, layout: RowLayout) -> CodeBlock<'_> {
        let (starts, count, body) =
            (ArrayStarts::new(Self::BODY_SIZE, layout), self.opaque().count.into(), self.body());
        CodeBlock {
            keys: bytemuck::cast_slice(&body[..starts.headers]),
            key_stride: starts.capacity,
            headers: items(&body[starts.headers..], count),
            norms: items(&body[starts.norms..], count),
            scales: items(&body[starts.scales..], count),
            codes: &body[starts.codes..],
        }
    }

    /// The caller updates the count.
    fn put_row(&mut self, slot: usize, entry: IndexEntry, code: &[u8], keys: &[Key]) {
        let layout = RowLayout { filter_columns: keys.len(), code_size: code.len() };
        let (starts, body) = (ArrayStarts::new(Self::BODY_SIZE, layout), self.body_mut());
        assert!(slot < starts.capacity);
        let mut put = |array: usize, item: &[u8]| body[array + slot * item.len()..][..item.len()].copy_from_slice(item);
        (0..).zip(keys).for_each(|(column, key)| put(starts.keys(column), &key.to_ne_bytes()));
        put(starts.headers, bytemuck::bytes_of(&entry.header));
        put(starts.norms, &entry.norm.to_ne_bytes());
        put(starts.scales, &entry.scale.to_ne_bytes());
        put(starts.codes, code);
    }
}

/// Where a list page's arrays begin in its body. The keys come first.
#[derive(Clone, Copy)]
pub struct ArrayStarts {
    capacity: usize,
    pub headers: usize,
    pub norms: usize,
    pub scales: usize,
    pub codes: usize,
}

impl ArrayStarts {
    #[inline]
    pub fn new(body_size: usize, layout: RowLayout) -> Self {
        let capacity = body_size / layout.row_size();
        let headers = capacity * layout.keys_size();
        Self {
            capacity,
            headers,
            norms: headers + capacity * std::mem::offset_of!(IndexEntry, norm),
            scales: headers + capacity * std::mem::offset_of!(IndexEntry, scale),
            codes: headers + capacity * size_of::<IndexEntry>(),
        }
    }

    pub fn keys(self, column: usize) -> usize {
        column * self.capacity * size_of::<Key>()
    }
}

#[inline]
fn items<T: Pod>(bytes: &[u8], count: usize) -> &[T] {
    bytemuck::cast_slice(&bytes[..count * size_of::<T>()])
}

fn checksum_of<P: Page + ?Sized>(page: &P) -> u32 {
    let meta_size =
        || if page.meta().is_first_version() { std::mem::offset_of!(Meta, filter_columns) } else { size_of::<Meta>() };
    let body = if page.opaque().chain == Chain::Meta.id() { xxh3_64(&page.body()[..meta_size()]) } else { 0 };
    let fields = &page.bytes()[P::OPAQUE_START..][..std::mem::offset_of!(PageOpaque, checksum)];
    (xxh3_64(fields) ^ body) as u32
}
