//! Chains of pages: reading them with checks, adding to them, and finding free pages.

use dbin_core::error::Error;
use dbin_core::search::Superseded;

use super::layout::{BODY_SIZE, Chain, END, MAGIC, META_BLOCK, Meta, Page, VERSION};
use crate::pg::buffer::{Exclusive, File, Image, Locked};
use crate::pg::error::{Code, fail, raise};
use crate::pg::process::check_interrupts;

pub fn damaged(file: File, fault: impl AsRef<str>) -> ! {
    raise(Error::damaged(format!("index \"{}\" is damaged: {}", file.relation.name(), fault.as_ref())))
}

pub fn read_meta(file: File) -> Meta {
    let page = file.pin(META_BLOCK).share();
    let (meta, sealed) = (page.image().meta(), page.image().is_sealed());
    drop(page);
    if meta.magic == MAGIC && meta.version != VERSION {
        fail(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!(
                "index \"{}\" has format version {}, and this release reads {VERSION}",
                file.relation.name(),
                meta.version
            ),
            "Install the release of dbin that built it, or rebuild it with REINDEX.",
        );
    }
    if meta.magic != MAGIC || !sealed {
        damaged(file, "block 0 is not a dbin meta page");
    }
    meta
}

pub fn edit_meta(file: File, edit: impl FnOnce(&mut Meta)) -> Meta {
    file.edit(&file.pin(META_BLOCK).exclusive(), |image| {
        let mut meta = image.meta();
        edit(&mut meta);
        image.set_meta(&meta);
        meta
    })
}

/// One chain of one generation.
#[derive(Clone, Copy)]
pub struct Pages<'a> {
    pub file: File<'a>,
    pub meta: &'a Meta,
    pub chain: Chain,
    /// The most that a page's count can be.
    pub room: usize,
}

impl Pages<'_> {
    fn holds(self, image: &Image) -> bool {
        let trailer = image.trailer();
        image.is_sealed()
            && trailer.chain == self.chain
            && trailer.generation == self.meta.generation
            && usize::from(trailer.count) <= self.room
            && trailer.reported <= trailer.count
    }

    /// A reader takes no lock against maintenance, which may have reused the page. If not, it is damaged.
    fn mismatch(self, block: u32) -> Superseded {
        if read_meta(self.file).stamp == self.meta.stamp {
            damaged(self.file, format!("block {block} is not the page that should be there"));
        }
        Superseded
    }

    pub fn share(self, block: u32) -> Result<Locked, Superseded> {
        Some(self.file.pin(block).share()).filter(|page| self.holds(page.image())).ok_or_else(|| self.mismatch(block))
    }

    /// For writers, under whom the generation cannot change.
    pub fn exclusive(self, block: u32) -> Exclusive {
        let page = self.file.pin(block).exclusive();
        if !self.holds(page.image()) {
            damaged(self.file, format!("block {block} is not the page that should be there"));
        }
        page
    }

    /// Visits each page under a share lock, so `visit` must not read other pages.
    pub fn walk(self, head: u32, mut visit: impl FnMut(&Locked)) -> Result<(), Superseded> {
        let (mut ahead, mut steps) = ((head != END).then(|| self.file.pin(head)), 0_u32);
        while let Some(pinned) = ahead.take() {
            check_interrupts();
            let page = pinned.share();
            let block = page.block();
            if !self.holds(page.image()) {
                drop(page);
                return Err(self.mismatch(block));
            }
            // Pinning takes no content lock, and the page that follows arrives in the cache while this one is read.
            let next = page.image().trailer().next;
            ahead = (next != END).then(|| self.file.pin(next)).inspect(|next| next.warm());
            visit(&page);
            self.count_step(&mut steps, block);
        }
        Ok(())
    }

    /// Whoever follows a chain calls this for each page, so that a loop ends in an error.
    pub fn count_step(self, steps: &mut u32, block: u32) {
        *steps += 1;
        // Asking for the file's length is a system call.
        if steps.is_multiple_of(1 << 10) && *steps > self.file.blocks() {
            damaged(self.file, format!("the chain through block {block} is a loop"));
        }
    }

    pub fn blank(self) -> Box<Image> {
        Image::new(self.chain, self.meta.generation)
    }

    /// Stores `image` in a free page and links it from `last`, in one step. Returns its block.
    pub fn append(self, last: Option<&Exclusive>, image: &Image) -> u32 {
        // The meta page is read again because, during maintenance, `self.meta` is not the generation in use.
        let free = std::iter::from_fn(|| self.file.take_free())
            .filter(|&block| block != META_BLOCK && last.is_none_or(|last| last.block() != block))
            .filter_map(|block| self.file.pin(block).try_exclusive())
            .find(|page| is_free(page.image(), &read_meta(self.file)));
        let page = free.unwrap_or_else(|| self.file.extend());
        self.file.change(last, Some((&page, image)), |last| {
            if let Some(last) = last {
                last.seal(|trailer| trailer.next = page.block());
            }
        });
        page.block()
    }
}

/// The bytes of a chain, as a stream. It ends early if maintenance has reused a page.
pub struct Bytes<'a> {
    pages: Pages<'a>,
    block: u32,
    offset: usize,
    superseded: bool,
}

impl<'a> Bytes<'a> {
    pub fn decode<T>(
        pages: Pages<'a>,
        head: u32,
        decode: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Superseded> {
        let mut bytes = Self { pages, block: head, offset: 0, superseded: false };
        let decoded = decode(&mut bytes);
        if bytes.superseded {
            Err(Superseded)
        } else {
            Ok(decoded.unwrap_or_else(|error| damaged(pages.file, error.message)))
        }
    }
}

impl std::io::Read for Bytes<'_> {
    fn read(&mut self, out: &mut [u8]) -> std::io::Result<usize> {
        check_interrupts();
        let page = (self.block != END).then(|| self.pages.share(self.block)).transpose();
        self.superseded |= page.is_err();
        let Ok(Some(page)) = page else { return Ok(0) };
        let trailer = page.image().trailer();
        let mut rest = page.image().body().get(self.offset..trailer.count.into()).unwrap_or_default();
        let length = rest.read(out)?;
        (self.block, self.offset) =
            if rest.is_empty() { (trailer.next, 0) } else { (self.block, self.offset + length) };
        Ok(length)
    }
}

/// Writes a chain that nobody reads yet, page by page.
pub struct Appender<'a> {
    pub pages: Pages<'a>,
    pub head: u32,
    pub last: u32,
}

impl<'a> Appender<'a> {
    pub fn new(pages: Pages<'a>) -> Self {
        Self { pages, head: END, last: END }
    }

    pub fn push(&mut self, image: &mut Image, count: usize) {
        check_interrupts();
        image.seal(|trailer| (trailer.count, trailer.reported) = (count as u16, count as u16));
        let last = (self.last != END).then(|| self.pages.exclusive(self.last));
        self.last = self.pages.append(last.as_ref(), image);
        self.head = if self.head == END { self.last } else { self.head };
    }

    /// Writes items of `size` bytes, as many to a page as fit. Returns the head.
    pub fn write_all(mut self, bytes: &[u8], size: usize) -> u32 {
        for part in bytes.chunks(BODY_SIZE / size * size) {
            let mut image = self.pages.blank();
            image.body_mut()[..part.len()].copy_from_slice(part);
            self.push(&mut image, part.len() / size);
        }
        self.head
    }
}

/// A page of zeros was added to the file just before a crash.
fn is_free(image: &Image, &Meta { generation: live, last_generation: last, .. }: &Meta) -> bool {
    let trailer = image.trailer();
    if !image.is_sealed() {
        return image.0.iter().all(|byte| *byte == 0);
    }
    trailer.chain != Chain::META && trailer.generation != live && trailer.generation < last
}

/// Enters the free pages among the first `blocks` in the free space map.
pub fn record_free_pages(file: File, meta: &Meta, blocks: u32) {
    let free = |&block: &u32| {
        check_interrupts();
        is_free(file.pin(block).share().image(), meta)
    };
    file.record_free((META_BLOCK + 1..blocks).filter(free));
}
