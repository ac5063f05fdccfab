//! Pages in shared buffers: pinned, locked, and changed only through the write-ahead log.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Range;

use dbin_core::kernels::cache::{Span, prefetch};
use pgrx::pg_sys::{self, BlockNumber, ForkNumber};

use super::guard::unless_unwinding;
use super::hints::Hint;
use super::relation::Relation;
use super::shortcuts::BUFFER_HINTS;
use super::snapshot::Snapshot;
use super::{ffi, read_ahead, statistics};

pub const PAGE_SIZE: usize = pg_sys::BLCKSZ as usize;
pub const HEADER_SIZE: usize = size_of::<pg_sys::PageHeaderData>();

/// A page's bytes, aligned as they are in a buffer.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(8))]
pub struct PageImage(pub [u8; PAGE_SIZE]);

impl PageImage {
    /// An empty page with `special` bytes at its end, and no hole that the log would leave out.
    pub fn blank(special: usize) -> Box<Self> {
        let mut image: Box<Self> = bytemuck::zeroed_box();
        // SAFETY: the image has a page's size and alignment.
        unsafe {
            let header = image.0.as_mut_ptr().cast::<pg_sys::PageHeaderData>();
            pg_sys::PageInit(header.cast(), PAGE_SIZE, special);
            (*header).pd_lower = (*header).pd_upper;
        }
        image
    }
}

/// One fork of a relation.
#[derive(Clone, Copy)]
pub struct File<'a> {
    pub relation: &'a Relation,
    fork: ForkNumber::Type,
}

impl<'a> File<'a> {
    pub fn main(relation: &'a Relation) -> Self {
        Self { relation, fork: ForkNumber::MAIN_FORKNUM }
    }

    /// What an unlogged relation is reset to after a crash.
    pub fn init(relation: &'a Relation) -> Self {
        Self { relation, fork: ForkNumber::INIT_FORKNUM }
    }

    pub fn blocks(self) -> BlockNumber {
        // SAFETY: the relation is open and has storage.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.relation.raw(), self.fork) }
    }

    fn read(self, block: BlockNumber) -> Pinned<'a> {
        // SAFETY: the relation is open; a block past the end raises an error.
        read_ahead::timed(|| unsafe {
            let mode = pg_sys::ReadBufferMode::RBM_NORMAL;
            let buffer = pg_sys::ReadBufferExtended(self.relation.raw(), self.fork, block, mode, std::ptr::null_mut());
            Pinned::new(buffer, block)
        })
    }

    #[inline]
    pub fn pin(self, block: BlockNumber) -> Pinned<'a> {
        assert_ne!(block, pg_sys::InvalidBlockNumber, "reading that block would extend the file");
        if !BUFFER_HINTS.get() {
            return self.read(block);
        }
        let hint = Hint::new(self.relation.oid(), block);
        let pinned =
            hint.guess().and_then(|buffer| self.read_recent(block, buffer)).unwrap_or_else(|| self.read(block));
        hint.note(pinned.buffer);
        pinned
    }

    /// Starts moving into the processor's cache what it takes to pin a page and check it, and some `parts` of it. It does nothing
    /// unless there is a hint of the page's buffer.
    #[inline]
    pub fn prefetch(self, block: BlockNumber, parts: impl IntoIterator<Item = Range<usize>>) {
        if let Some(page) = self.prefetch_descriptor(block) {
            prefetch(page.cast(), 0..1);
            prefetch(page.cast(), PAGE_SIZE - 1..PAGE_SIZE);
            for bytes in parts {
                prefetch(page.cast(), bytes);
            }
        }
    }

    /// Where some `bytes` of a page are likely to be.
    #[inline]
    pub fn likely_span(self, block: BlockNumber, bytes: Range<usize>) -> Span {
        self.prefetch_descriptor(block).map_or(Span::EMPTY, |page| span_of(page, bytes))
    }

    /// Returns the shared buffer that may hold the page.
    #[inline]
    pub(super) fn prefetch_descriptor(self, block: BlockNumber) -> Option<*const PageImage> {
        let buffer = Hint::new(self.relation.oid(), block).likely().filter(|_| BUFFER_HINTS.get())?;
        // SAFETY: a pointer that is set when the server starts. What it points to is not read.
        let descriptors = unsafe { pg_sys::BufferDescriptors };
        shared_page(buffer).inspect(|_| prefetch(descriptors.wrapping_add(buffer as usize - 1).cast(), 0..1))
    }

    /// Pins `buffer` if it is a shared one that still holds the block.
    #[inline]
    fn read_recent(self, block: BlockNumber, buffer: pg_sys::Buffer) -> Option<Pinned<'a>> {
        // SAFETY: the relation is open, and the buffer exists. PostgreSQL checks what the buffer holds.
        unsafe {
            #[cfg(feature = "pg15")]
            let file = (*self.relation.raw()).rd_node;
            #[cfg(not(feature = "pg15"))]
            let file = (*self.relation.raw()).rd_locator;
            let usable = shared_page(buffer).is_some() && (*self.relation.raw()).rd_backend == -1;
            (usable && pg_sys::ReadRecentBuffer(file, self.fork, block, buffer)).then(|| {
                statistics::note_hit(self.relation);
                Pinned::new(buffer, block)
            })
        }
    }

    /// Asks the system to start reading a page that is not in a buffer. The block must exist.
    pub fn read_ahead(self, block: BlockNumber) {
        // SAFETY: the relation is open.
        read_ahead::note_request(unsafe { pg_sys::PrefetchBuffer(self.relation.raw(), self.fork, block) }.initiated_io);
    }

    /// Adds a page of zeros.
    pub fn extend(self) -> Exclusive<'a> {
        let (raw, mode) = (self.relation.raw(), pg_sys::ExclusiveLock as i32);
        // SAFETY: the extension lock keeps two backends from adding the same block.
        unsafe {
            pg_sys::LockRelationForExtension(raw, mode);
            let mut pinned = self.read(pg_sys::InvalidBlockNumber);
            pinned.block = pg_sys::BufferGetBlockNumber(pinned.buffer);
            let locked = pinned.exclusive();
            pg_sys::UnlockRelationForExtension(raw, mode);
            locked
        }
    }

    /// Takes a page from the free space map, which is only a hint: the page may be in use.
    pub fn take_free(self) -> Option<BlockNumber> {
        // SAFETY: the relation is open.
        let block =
            (self.fork == ForkNumber::MAIN_FORKNUM).then(|| unsafe { ffi::GetFreeIndexPage(self.relation.raw()) });
        block.filter(|&block| block != pg_sys::InvalidBlockNumber && block < self.blocks())
    }

    pub fn record_free(self, blocks: impl Iterator<Item = BlockNumber>) {
        // SAFETY: the relation is open.
        unsafe {
            blocks.for_each(|block| ffi::RecordFreeIndexPage(self.relation.raw(), block));
            ffi::IndexFreeSpaceMapVacuum(self.relation.raw());
        }
    }

    /// Under `old_snapshot_threshold`, which ended with PostgreSQL 16, rows may be removed although a snapshot sees them.
    /// This refuses a snapshot that is so old, if one of the `blocks`, which any removal changes, has changed since.
    pub fn check_age(self, snapshot: Snapshot, blocks: impl Iterator<Item = BlockNumber>) {
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        let _ = (snapshot, blocks);
        // SAFETY: a setting, a pinned buffer and a live snapshot.
        #[cfg(not(any(feature = "pg17", feature = "pg18")))]
        unsafe {
            let (mut blocks, taken_at) = (blocks, snapshot.data().lsn);
            let has_changed = |block| pg_sys::BufferGetLSNAtomic(self.pin(block).share().buffer()) > taken_at;
            if pg_sys::old_snapshot_threshold >= 0 && taken_at != 0 && blocks.any(has_changed) {
                pg_sys::TestForOldSnapshot_impl(snapshot.raw(), self.relation.raw());
            }
        }
    }

    /// Logs every page, even of an unlogged relation.
    pub fn log_all(self) {
        // SAFETY: the range is the whole fork.
        unsafe { pg_sys::log_newpage_range(self.relation.raw(), self.fork, 0, self.blocks(), true) };
    }

    /// Changes pages in one step that a crash cannot split. `edit` gets copies; if it fails, nothing has changed.
    /// The page `fresh` is overwritten whole.
    pub fn change<R>(
        self,
        page: Option<&mut Exclusive>,
        fresh: Option<(&mut Exclusive, &PageImage)>,
        edit: impl FnOnce(Option<&mut PageImage>) -> R,
    ) -> R {
        // SAFETY: both buffers are locked exclusively, and the copies live until the record is finished.
        unsafe {
            let record = pg_sys::GenericXLogStart(self.relation.raw());
            let copy = |page: &Exclusive, flags: u32| {
                &mut *pg_sys::GenericXLogRegisterBuffer(record, page.0.0.buffer, flags as i32).cast::<PageImage>()
            };
            let result = edit(page.map(|page| copy(page, 0)));
            if let Some((page, image)) = fresh {
                *copy(page, pg_sys::GENERIC_XLOG_FULL_IMAGE) = *image;
            }
            pg_sys::GenericXLogFinish(record);
            result
        }
    }

    pub fn edit<R>(self, page: &mut Exclusive, edit: impl FnOnce(&mut PageImage) -> R) -> R {
        self.change(Some(page), None, |image| edit(image.expect("a page was given")))
    }
}

fn span_of(page: *const PageImage, bytes: Range<usize>) -> Span {
    Span { address: page.addr() + bytes.start, length: bytes.end.min(PAGE_SIZE).saturating_sub(bytes.start) }
}

/// `None` unless it is a shared buffer.
#[inline]
fn shared_page(buffer: pg_sys::Buffer) -> Option<*const PageImage> {
    // SAFETY: two values that are set when the server starts.
    let (count, pages) = unsafe { (pg_sys::NBuffers, pg_sys::BufferBlocks) };
    (1..=count).contains(&buffer).then(|| pages.cast::<PageImage>().wrapping_add(buffer as usize - 1).cast_const())
}

/// A page that stays in its buffer. `'r` is that of its relation.
pub struct Pinned<'r> {
    buffer: pg_sys::Buffer,
    image: *const PageImage,
    block: BlockNumber,
    relation: PhantomData<&'r Relation>,
}

impl<'r> Pinned<'r> {
    /// # Safety
    /// The caller hands over a pin on `buffer`.
    unsafe fn new(buffer: pg_sys::Buffer, block: BlockNumber) -> Self {
        // SAFETY: as the caller promises.
        let image = shared_page(buffer).unwrap_or_else(|| unsafe { pg_sys::BufferGetPage(buffer) }.cast());
        Self { buffer, image, block, relation: PhantomData }
    }

    pub fn share(self) -> Locked<'r> {
        // SAFETY: the buffer is pinned.
        unsafe { pg_sys::LockBuffer(self.buffer, pg_sys::BUFFER_LOCK_SHARE as i32) };
        Locked(ManuallyDrop::new(self))
    }

    pub fn exclusive(self) -> Exclusive<'r> {
        // SAFETY: the buffer is pinned.
        unsafe { pg_sys::LockBuffer(self.buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as i32) };
        Exclusive(Locked(ManuallyDrop::new(self)))
    }

    /// For a page taken out of order, which the caller or a waiter may hold already.
    pub fn try_exclusive(self) -> Option<Exclusive<'r>> {
        // SAFETY: the buffer is pinned.
        unsafe { pg_sys::ConditionalLockBuffer(self.buffer) }.then(|| Exclusive(Locked(ManuallyDrop::new(self))))
    }

    pub fn span(&self, bytes: Range<usize>) -> Span {
        span_of(self.image, bytes)
    }

    pub(super) fn address(&self) -> *const PageImage {
        self.image
    }

    /// Hands the pin over to PostgreSQL.
    pub(super) fn into_raw(self) -> pg_sys::Buffer {
        ManuallyDrop::new(self).buffer
    }

    /// Starts moving some `bytes` of the page into the processor's cache.
    #[inline]
    pub fn prefetch(&self, bytes: Range<usize>) {
        prefetch(self.image.cast(), bytes.start..bytes.end.min(PAGE_SIZE));
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        // SAFETY: gives back this value's pin.
        unless_unwinding(|| unsafe { pg_sys::ReleaseBuffer(self.buffer) });
    }
}

pub struct Locked<'r>(ManuallyDrop<Pinned<'r>>);

impl Locked<'_> {
    pub fn image(&self) -> &PageImage {
        // SAFETY: the pin keeps the page in place, and the lock keeps others from writing it.
        unsafe { &*self.0.image }
    }

    pub fn block(&self) -> BlockNumber {
        self.0.block
    }

    pub(super) fn buffer(&self) -> pg_sys::Buffer {
        self.0.buffer
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        // SAFETY: gives back this value's lock and its pin.
        unless_unwinding(|| unsafe { pg_sys::UnlockReleaseBuffer(self.0.buffer) });
    }
}

pub struct Exclusive<'r>(Locked<'r>);

impl<'r> std::ops::Deref for Exclusive<'r> {
    type Target = Locked<'r>;

    fn deref(&self) -> &Locked<'r> {
        &self.0
    }
}
