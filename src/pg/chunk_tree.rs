//! Guesses where a value's chunks are, by reading the TOAST table's B-tree in place.
//!
//! PostgreSQL's own descent is general, and was a sixth of a search on wide rows. This one knows the key, (oid,
//! integer), and gives up at anything unusual, such as a concurrent split. The caller checks each chunk that it finds.

use dbin_core::codes::RowId;
use pgrx::pg_sys::{ItemPointerData, PageHeaderData};

use super::buffer::{File, HEADER_SIZE, Image, PAGE_SIZE};
use super::heap::row_id;

// The layout is that of access/nbtree.h, which pgrx does not bind.
const MAGIC_AND_VERSION: [u32; 2] = [0x05_3162, 4];
const SPECIAL_SIZE: usize = 16;
/// The flags of a page that is deleted, half dead or the meta page.
const NOT_A_NODE: u16 = 1 << 2 | 1 << 3 | 1 << 4;
/// The flag of an entry that holds a list of addresses, or leads to a child.
const ALTERNATIVE_ADDRESS: u16 = 0x2000;

/// A value's OID and a chunk's number.
pub type Key = [u32; 2];

fn read<T: bytemuck::Pod>(page: &Image, offset: usize) -> Option<T> {
    page.0.get(offset..offset + size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

struct Node<'a> {
    page: &'a Image,
    /// Its entries, without the upper bound that comes first on all but the last page of a level.
    places: std::ops::Range<usize>,
}

impl<'a> Node<'a> {
    fn new(page: &'a Image, level: u32) -> Option<Self> {
        let [_, next, own_level]: [u32; 3] = read(page, PAGE_SIZE - SPECIAL_SIZE)?;
        let flags: u16 = read(page, PAGE_SIZE - 4)?;
        let end: u16 = read(page, std::mem::offset_of!(PageHeaderData, pd_lower))?;
        let places = usize::from(next != 0)..usize::from(end).checked_sub(HEADER_SIZE)? / 4;
        (own_level == level && flags & NOT_A_NODE == 0).then_some(Self { page, places })
    }

    /// An entry's address, its flags and its key. Where a key was cut short after the OID, the padding reads as 0.
    fn entry(&self, place: usize) -> Option<(RowId, u16, Key)> {
        let start = read::<u32>(self.page, HEADER_SIZE + 4 * place)? as usize & 0x7fff;
        let [bi_hi, bi_lo, ip_posid, flags] = read::<[u16; 4]>(self.page, start)?;
        let address = ItemPointerData { ip_blkid: pgrx::pg_sys::BlockIdData { bi_hi, bi_lo }, ip_posid };
        Some((row_id(address), flags, read(self.page, start + 8)?))
    }

    /// The last place whose key is at most `key`, or else the first, whose key an inner page does not store.
    fn place_of(&self, key: Key) -> Option<usize> {
        let (mut low, mut high) = (self.places.clone().next()?, self.places.end);
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if self.entry(middle)?.2 <= key { &mut low } else { &mut high }) = middle;
        }
        Some(low)
    }
}

#[derive(Clone, Copy)]
pub struct Root {
    block: u32,
    level: u32,
}

impl Root {
    pub fn of(index: File) -> Option<Self> {
        let [magic, version, _, _, block, level] = read::<[u32; 6]>(index.pin(0).share().image(), HEADER_SIZE)?;
        ([magic, version] == MAGIC_AND_VERSION && block != 0).then_some(Self { block, level })
    }

    /// The addresses of the chunks from `key` on that one leaf lists. There is at least one.
    pub fn chunks(self, index: File, key: Key) -> Option<Vec<RowId>> {
        let mut block = self.block;
        for level in (1..=self.level).rev() {
            let page = index.pin(block).share();
            let node = Node::new(page.image(), level)?;
            block = (node.entry(node.place_of(key)?)?.0 >> 16) as u32;
        }
        let page = index.pin(block);
        page.warm();
        let page = page.share();
        let leaf = Node::new(page.image(), 0)?;
        let wanted = |(place, number)| {
            let (address, flags, own) = leaf.entry(place)?;
            (own == [key[0], number] && flags & ALTERNATIVE_ADDRESS == 0).then_some(address)
        };
        let found: Vec<RowId> = (leaf.place_of(key)?..leaf.places.end).zip(key[1]..).map_while(wanted).collect();
        (!found.is_empty()).then_some(found)
    }
}
