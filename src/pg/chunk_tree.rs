//! Guesses where a value's chunks are, by reading the TOAST table's B-tree in place.
//!
//! PostgreSQL's own descent is general, and was a sixth of a search on wide rows. This one knows the key, (oid,
//! integer), and gives up at anything unusual, such as a concurrent split. The caller checks each chunk that it finds.
//!
//! The layouts are those of `access/nbtree.h`, which pgrx does not bind.

use bytemuck::{Pod, Zeroable};
use dbin_core::format::code::Tid;
use pgrx::pg_sys::{BlockNumber, ItemIdData, PageHeaderData};

use super::buffer::{File, HEADER_SIZE, PAGE_SIZE, PageImage};
use super::tid::tid_at;

/// A value's OID and a chunk's number.
pub type Key = [u32; 2];

/// The start of `BTMetaPageData`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Meta {
    magic: u32,
    version: u32,
    root: BlockNumber,
    level: u32,
    fast_root: BlockNumber,
    fast_level: u32,
}

const BTREE_MAGIC: u32 = 0x05_3162;
const BTREE_VERSION: u32 = 4;
/// `P_NONE`: no sibling, or no root.
const NO_PAGE: BlockNumber = 0;

/// `BTPageOpaqueData`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Opaque {
    previous: BlockNumber,
    next: BlockNumber,
    level: u32,
    flags: u16,
    cycle: u16,
}

/// `BTP_DELETED`, `BTP_META` and `BTP_HALF_DEAD`.
const NOT_A_NODE: u16 = 1 << 2 | 1 << 3 | 1 << 4;

/// An `IndexTupleData` and its key. Where that was cut short after the OID, the padding reads as 0.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Tuple {
    /// The high and the low half: of a chunk's block, or on an inner page of the child's.
    block: [u16; 2],
    offset: u16,
    info: u16,
    key: Key,
}

/// `INDEX_ALT_TID_MASK`: the tuple holds a list of TIDs, or leads to a child.
const ALTERNATIVE_TID: u16 = 0x2000;
/// Of an `ItemIdData`: the bits of `lp_off`.
const ITEM_OFFSET: u32 = 0x7fff;

impl Tuple {
    fn block(self) -> BlockNumber {
        u32::from(self.block[0]) << u16::BITS | u32::from(self.block[1])
    }
}

fn read<T: Pod>(page: &PageImage, offset: usize) -> Option<T> {
    page.0.get(offset..offset + size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

struct Node<'a> {
    page: &'a PageImage,
    /// Its tuples, without the high key that comes first on all but the last page of a level.
    slots: std::ops::Range<usize>,
}

impl<'a> Node<'a> {
    fn new(page: &'a PageImage, level: u32) -> Option<Self> {
        let opaque: Opaque = read(page, PAGE_SIZE - size_of::<Opaque>())?;
        let end: u16 = read(page, std::mem::offset_of!(PageHeaderData, pd_lower))?;
        let slots =
            usize::from(opaque.next != NO_PAGE)..usize::from(end).checked_sub(HEADER_SIZE)? / size_of::<ItemIdData>();
        (opaque.level == level && opaque.flags & NOT_A_NODE == 0).then_some(Self { page, slots })
    }

    fn tuple(&self, slot: usize) -> Option<Tuple> {
        let item: u32 = read(self.page, HEADER_SIZE + size_of::<ItemIdData>() * slot)?;
        read(self.page, (item & ITEM_OFFSET) as usize)
    }

    /// The last slot whose key is at most `key`, or else the first, whose key an inner page does not store.
    fn slot_of(&self, key: Key) -> Option<usize> {
        let (mut low, mut high) = (self.slots.clone().next()?, self.slots.end);
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if self.tuple(middle)?.key <= key { &mut low } else { &mut high }) = middle;
        }
        Some(low)
    }
}

#[derive(Clone, Copy)]
pub struct Root {
    block: BlockNumber,
    level: u32,
}

impl Root {
    pub fn of(index: File) -> Option<Self> {
        let meta: Meta = read(index.pin(0).share().image(), HEADER_SIZE)?;
        ((meta.magic, meta.version) == (BTREE_MAGIC, BTREE_VERSION) && meta.fast_root != NO_PAGE)
            .then_some(Self { block: meta.fast_root, level: meta.fast_level })
    }

    /// The TIDs of the chunks from `key` on that one leaf lists. There is at least one.
    pub fn chunks(self, index: File, key: Key) -> Option<Vec<Tid>> {
        let mut block = self.block;
        for level in (1..=self.level).rev() {
            let page = index.pin(block).share();
            let node = Node::new(page.image(), level)?;
            block = node.tuple(node.slot_of(key)?)?.block();
        }
        let page = index.pin(block);
        page.prefetch(0..PAGE_SIZE);
        let page = page.share();
        let leaf = Node::new(page.image(), 0)?;
        let wanted = |(slot, number)| {
            let tuple = leaf.tuple(slot)?;
            (tuple.key == [key[0], number] && tuple.info & ALTERNATIVE_TID == 0)
                .then(|| tid_at(tuple.block(), tuple.offset))
        };
        let found: Vec<Tid> = (leaf.slot_of(key)?..leaf.slots.end).zip(key[1]..).map_while(wanted).collect();
        (!found.is_empty()).then_some(found)
    }
}
