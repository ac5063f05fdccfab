//! The pages of an index. Values are in the machine's byte order.
//!
//! Each page has PostgreSQL's header, a body, and a [`PageOpaque`] at its end. Block 0 is the meta page. Every other page
//! belongs to a [`Chain`] of linked pages. The chains that the meta page leads to form one *generation*, and the pages of
//! earlier generations are free.

use bytemuck::{Pod, Zeroable};
use xxhash_rust::xxh3::xxh3_64;

use super::code::{CodeBlock, IndexEntry};
use super::layout::assert_layout;

pub const MAGIC: [u8; 4] = *b"dbin";
pub const META_BLOCK: u32 = 0;
/// The `next` of a chain's last page, and the head of a chain that is not there.
pub const NO_BLOCK: u32 = u32::MAX;
/// The size of PostgreSQL's `PageHeaderData`.
pub const HEADER_SIZE: usize = 24;

/// The body of the meta page.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Meta {
    pub magic: [u8; 4],
    pub version: u32,
    /// Random, and so new after a REINDEX too. By it a backend knows whether what it has cached is current.
    pub generation_id: u64,
    /// The rows when the model was fitted.
    pub fitted: u64,
    /// Rows added between then and the start of this generation.
    pub added_before: u64,
    /// Counts the generations in this file, and is on each of their pages.
    pub generation: u32,
    /// The highest generation that has been started.
    pub last_generation: u32,
    /// 0 until the first vector arrives.
    pub dimensions: u32,
    /// 0 if there is no model.
    pub clusters: u32,
    /// The first blocks of these three chains.
    pub model: u32,
    pub calibration: u32,
    pub directory: u32,
    pub flags: u32,
}
assert_layout!(
    Meta, 64, magic: 0, version: 4, generation_id: 8, fitted: 16, added_before: 24, generation: 32, last_generation: 36,
    dimensions: 40, clusters: 44, model: 48, calibration: 52, directory: 56, flags: 60,
);

impl Meta {
    /// The lists agreed with the table's `cluster_id` when they were written.
    pub const LABELLED: u32 = 1;
    /// The model was recovered from `cluster_id`, not fitted.
    pub const FROM_LABELS: u32 = 1 << 1;
    /// The calibration used the user's own queries.
    pub const OWN_QUERIES: u32 = 1 << 2;

    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn has_model(&self) -> bool {
        self.clusters > 0
    }

    /// In the order of the directory.
    pub fn lists(&self) -> impl Iterator<Item = List> + use<> {
        List::with_vectors(self.clusters as usize).chain([List::Null])
    }

    pub fn list_count(&self) -> usize {
        self.number_of(List::Null) + 1
    }

    pub fn number_of(&self, list: List) -> usize {
        list.number(self.clusters as usize)
    }
}

/// An inverted list. Each row of the table is in one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum List {
    Cluster(usize),
    /// Rows that have a vector but no point, which every search reads from the table. Without a model, that is all.
    Uncoded,
    /// Rows whose vector is NULL, or has no distance under the metric.
    Null,
}

impl List {
    /// The lists whose rows can be neighbours.
    pub fn with_vectors(clusters: usize) -> impl Iterator<Item = Self> {
        (0..clusters).map(Self::Cluster).chain([Self::Uncoded])
    }

    /// Its index in the directory of an index with so many clusters.
    pub fn number(self, clusters: usize) -> usize {
        match self {
            Self::Cluster(cluster) => cluster,
            Self::Uncoded => clusters,
            Self::Null => clusters + 1,
        }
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
    Directory,
    /// The rows of the list with this number. The body is four arrays, each with room for a full page's rows: their
    /// headers, norms, scales and codes.
    List { number: usize, code_size: usize },
}

impl Chain {
    /// What its pages have in [`PageOpaque::chain`]. Lists count up from 0, and the others down from the top.
    pub const fn id(self) -> u32 {
        match self {
            Self::Meta => u32::MAX,
            Self::Model => u32::MAX - 1,
            Self::Calibration => u32::MAX - 2,
            Self::Directory => u32::MAX - 3,
            Self::List { number, .. } => number as u32,
        }
    }

    /// The bytes in each of the items that [`PageOpaque::count`] counts.
    pub const fn item_size(self) -> usize {
        match self {
            Self::Meta => size_of::<Meta>(),
            Self::Model | Self::Calibration => 1,
            Self::Directory => size_of::<DirectoryEntry>(),
            Self::List { code_size, .. } => size_of::<IndexEntry>() + code_size,
        }
    }
}

/// The special space at the end of every page.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct PageOpaque {
    pub chain: u32,
    pub generation: u32,
    pub next: u32,
    /// The items in the body.
    pub count: u16,
    /// How many of a list page's rows the directory has been told of.
    pub reported: u16,
    /// Counts the changes to a directory page.
    pub changes: u32,
    /// A hash of the fields above, and on the meta page of its body too.
    checksum: u32,
}
assert_layout!(PageOpaque, 24, chain: 0, generation: 4, next: 8, count: 12, reported: 14, changes: 16, checksum: 20);

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct DirectoryEntry {
    pub stats: ClusterStats,
    /// The list's first block.
    pub head: u32,
    /// No page before this one is known to have room.
    pub insert_block: u32,
}
assert_layout!(DirectoryEntry, 32, stats: 0, head: 24, insert_block: 28);

/// One list's running statistics. The two lists that are no clusters use only the counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct ClusterStats {
    /// Rows when the index was last calibrated.
    pub calibrated: u32,
    /// Their mean squared distance from the centroid.
    pub spread: f32,
    /// Rows now, dead ones included until they are vacuumed.
    pub present: u32,
    /// Rows added since the calibration.
    pub added: u32,
    /// The sum of their squared distances from the centroid.
    pub added_squares: f32,
    /// No row is farther from the centroid. Unlike the counts, this never lags.
    pub radius: f32,
}
assert_layout!(ClusterStats, 24, calibrated: 0, spread: 4, present: 8, added: 12, added_squares: 16, radius: 20);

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

    fn directory_entries(&self) -> &[DirectoryEntry] {
        bytemuck::cast_slice(&self.body()[..usize::from(self.opaque().count) * size_of::<DirectoryEntry>()])
    }

    fn directory_entry_mut(&mut self, slot: usize) -> &mut DirectoryEntry {
        let size = size_of::<DirectoryEntry>();
        bytemuck::from_bytes_mut(&mut self.body_mut()[slot * size..][..size])
    }

    fn code_block(&self, code_size: usize) -> CodeBlock<'_> {
        let (starts, count, body) =
            (ArrayStarts::new(Self::BODY_SIZE, code_size), self.opaque().count.into(), self.body());
        CodeBlock {
            headers: items(body, count),
            norms: items(&body[starts.norms..], count),
            scales: items(&body[starts.scales..], count),
            codes: &body[starts.codes..],
        }
    }

    /// The caller updates the count.
    fn put_row(&mut self, slot: usize, entry: IndexEntry, code: &[u8]) {
        let (starts, body) = (ArrayStarts::new(Self::BODY_SIZE, code.len()), self.body_mut());
        let mut put = |array: std::ops::Range<usize>, item: &[u8]| {
            body[array][slot * item.len()..][..item.len()].copy_from_slice(item);
        };
        put(0..starts.norms, bytemuck::bytes_of(&entry.header));
        put(starts.norms..starts.scales, &entry.norm.to_ne_bytes());
        put(starts.scales..starts.codes, &entry.scale.to_ne_bytes());
        put(starts.codes..Self::BODY_SIZE, code);
    }
}

/// Where a list page's arrays begin in its body. The headers come first.
struct ArrayStarts {
    norms: usize,
    scales: usize,
    codes: usize,
}

impl ArrayStarts {
    #[inline]
    fn new(body_size: usize, code_size: usize) -> Self {
        let rows = body_size / (size_of::<IndexEntry>() + code_size);
        Self {
            norms: rows * std::mem::offset_of!(IndexEntry, norm),
            scales: rows * std::mem::offset_of!(IndexEntry, scale),
            codes: rows * size_of::<IndexEntry>(),
        }
    }
}

#[inline]
fn items<T: Pod>(bytes: &[u8], count: usize) -> &[T] {
    bytemuck::cast_slice(&bytes[..count * size_of::<T>()])
}

fn checksum_of<P: Page + ?Sized>(page: &P) -> u32 {
    /// The size of [`Meta`] in version 1. A later version must not take this from its own record.
    const META_SIZE: usize = 64;
    const _: () = assert!(size_of::<Meta>() == META_SIZE, "the checksum must cover as much as the page's version has");
    let body = if page.opaque().chain == Chain::Meta.id() { xxh3_64(&page.body()[..META_SIZE]) } else { 0 };
    let fields = &page.bytes()[P::OPAQUE_START..][..std::mem::offset_of!(PageOpaque, checksum)];
    (xxh3_64(fields) ^ body) as u32
}
