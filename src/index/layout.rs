//! The whole disk format.
//!
//! Block 0 is the meta page. Every other page belongs to a *chain*, linked by the trailer at its end: the model, the
//! calibration, the directory, or one *list* of rows. There is a list for each cluster, then one of strays, then one
//! of rows without a vector. The chains that the meta page leads to form one *generation*; pages of earlier
//! generations are free.

use bytemuck::{Pod, Zeroable};
use dbin_core::codes::{Entry, Shelf, Tag};
use dbin_core::population::Tally;
use xxhash_rust::xxh3::xxh3_64;

use crate::pg::buffer::{HEADER_SIZE, Image, PAGE_SIZE};

pub const MAGIC: [u8; 4] = *b"dbin";
pub const VERSION: u32 = 1;
pub const META_BLOCK: u32 = 0;
/// The `next` of a chain's last page.
pub const END: u32 = u32::MAX;

const TRAILER_START: usize = PAGE_SIZE - size_of::<Trailer>();
/// The bytes between a page's header and its trailer.
pub const BODY_SIZE: usize = TRAILER_START - HEADER_SIZE;
pub const LISTINGS_PER_PAGE: usize = BODY_SIZE / size_of::<Listing>();

const _: () = assert!(size_of::<Meta>() == 64 && size_of::<Trailer>() == 24 && size_of::<Listing>() == 32);
const _: () = assert!(size_of::<Entry>() == 16 && HEADER_SIZE.is_multiple_of(8));
const _: () = assert!(capacity(dbin_core::limits::MAX_DIMENSIONS / 2 + 1) >= 1, "the widest code must fit in a page");

#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Meta {
    pub magic: [u8; 4],
    pub version: u32,
    /// Random for each generation, so that a backend knows whether its cached model is current.
    pub stamp: u64,
    /// The rows when the model was fitted.
    pub fitted: u64,
    /// Rows added between then and the start of this generation.
    pub added_before: u64,
    pub generation: u32,
    /// The highest generation that has been started.
    pub last_generation: u32,
    /// 0 until the first vector arrives.
    pub dimensions: u32,
    /// 0 if there is no model.
    pub clusters: u32,
    /// The first blocks of the three chains.
    pub model: u32,
    pub calibration: u32,
    pub directory: u32,
    pub flags: u32,
}

impl Meta {
    /// The lists agreed with the table's `cluster_id` when they were written.
    pub const LABELLED: u32 = 1;
    /// The model was recovered from `cluster_id`, not fitted.
    pub const RECOUNTED: u32 = 2;
    /// The calibration used the user's own queries.
    pub const OWN_QUERIES: u32 = 4;

    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn strays(&self) -> usize {
        self.clusters as usize
    }

    pub fn unplaced(&self) -> usize {
        self.clusters as usize + 1
    }

    pub fn lists(&self) -> usize {
        self.clusters as usize + 2
    }
}

/// What a chain holds: a list's number, or one of the constants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Chain(pub u32);

impl Chain {
    pub const META: Self = Self(u32::MAX);
    pub const MODEL: Self = Self(u32::MAX - 1);
    pub const CALIBRATION: Self = Self(u32::MAX - 2);
    pub const DIRECTORY: Self = Self(u32::MAX - 3);

    pub fn list(number: usize) -> Self {
        Self(number as u32)
    }
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Trailer {
    pub chain: Chain,
    pub generation: u32,
    pub next: u32,
    /// Rows, listings or bytes in the body.
    pub count: u16,
    /// How many of a list page's rows the directory has been told of.
    pub reported: u16,
    /// Counts the changes to a directory page.
    pub changes: u32,
    /// A hash of the fields above, and of the meta page's contents.
    check: u32,
}

/// One list's entry in the directory.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Listing {
    pub tally: Tally,
    pub head: u32,
    /// No page before this one is known to have room.
    pub open: u32,
}

/// The rows that a list page holds, for codes of `stride` bytes.
pub const fn capacity(stride: usize) -> usize {
    BODY_SIZE / (size_of::<Entry>() + stride)
}

/// Reads and writes the parts of a page. A list page's body is four arrays of `capacity` items each: tags, norms,
/// scales and codes.
pub trait Page {
    fn new(chain: Chain, generation: u32) -> Box<Self>;
    fn body(&self) -> &[u8];
    fn body_mut(&mut self) -> &mut [u8];
    fn trailer(&self) -> Trailer;
    /// Changes the trailer and renews its hash.
    fn seal(&mut self, change: impl FnOnce(&mut Trailer));
    fn is_sealed(&self) -> bool;

    fn meta(&self) -> Meta {
        bytemuck::pod_read_unaligned(&self.body()[..size_of::<Meta>()])
    }

    fn set_meta(&mut self, meta: &Meta) {
        self.body_mut()[..size_of::<Meta>()].copy_from_slice(bytemuck::bytes_of(meta));
        self.seal(|_| {});
    }

    fn listings(&self) -> &[Listing] {
        bytemuck::cast_slice(&self.body()[..usize::from(self.trailer().count) * size_of::<Listing>()])
    }

    fn listing_mut(&mut self, place: usize) -> &mut Listing {
        bytemuck::from_bytes_mut(&mut self.body_mut()[place * size_of::<Listing>()..][..size_of::<Listing>()])
    }

    fn shelf(&self, stride: usize) -> Shelf<'_> {
        let (room, count, body) = (capacity(stride), usize::from(self.trailer().count), self.body());
        Shelf {
            tags: bytemuck::cast_slice::<u8, Tag>(&body[..8 * count]),
            norms: bytemuck::cast_slice(&body[8 * room..][..4 * count]),
            scales: bytemuck::cast_slice(&body[12 * room..][..4 * count]),
            codes: &body[16 * room..],
        }
    }

    /// Writes the row at `place`. The caller updates the count.
    fn put_row(&mut self, place: usize, entry: Entry, code: &[u8]) {
        let (room, body) = (capacity(code.len()), self.body_mut());
        assert!(place < room);
        body[8 * place..][..8].copy_from_slice(bytemuck::bytes_of(&entry.tag));
        body[8 * room + 4 * place..][..4].copy_from_slice(&entry.norm.to_ne_bytes());
        body[12 * room + 4 * place..][..4].copy_from_slice(&entry.scale.to_ne_bytes());
        body[16 * room + code.len() * place..][..code.len()].copy_from_slice(code);
    }
}

impl Page for Image {
    fn new(chain: Chain, generation: u32) -> Box<Self> {
        let mut image = Self::blank(size_of::<Trailer>());
        image.seal(|trailer| *trailer = Trailer { chain, generation, next: END, ..Trailer::zeroed() });
        image
    }

    fn body(&self) -> &[u8] {
        &self.0[HEADER_SIZE..TRAILER_START]
    }

    fn body_mut(&mut self) -> &mut [u8] {
        &mut self.0[HEADER_SIZE..TRAILER_START]
    }

    fn trailer(&self) -> Trailer {
        bytemuck::pod_read_unaligned(&self.0[TRAILER_START..])
    }

    fn seal(&mut self, change: impl FnOnce(&mut Trailer)) {
        change(bytemuck::from_bytes_mut(&mut self.0[TRAILER_START..]));
        let check = check_of(self);
        self.0[PAGE_SIZE - 4..].copy_from_slice(&check.to_ne_bytes());
    }

    fn is_sealed(&self) -> bool {
        self.trailer().check == check_of(self)
    }
}

fn check_of(image: &Image) -> u32 {
    let contents = if image.trailer().chain == Chain::META { xxh3_64(&image.body()[..size_of::<Meta>()]) } else { 0 };
    (xxh3_64(&image.0[TRAILER_START..PAGE_SIZE - 4]) ^ contents) as u32
}
