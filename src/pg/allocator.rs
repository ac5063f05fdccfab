//! Makes an allocation that the system refuses an ordinary error, on any thread.
//!
//! Rust's default is to abort, which restarts the whole server. Its hook for this may unwind instead, and covers the
//! allocations of every crate, as no check of our own could. The hook is not stable, so `.cargo/config.toml` admits it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// The size of the request that the present unwinding is for, or 0. A helper thread's own payload does not reach the backend's.
static REFUSED: AtomicUsize = AtomicUsize::new(0);

pub fn install() {
    std::alloc::set_alloc_error_hook(|layout| {
        REFUSED.store(layout.size(), Relaxed);
        std::panic::resume_unwind(Box::new(()))
    });
}

pub(super) fn take_refusal() -> Option<usize> {
    Some(REFUSED.swap(0, Relaxed)).filter(|size| *size > 0)
}

/// Large enough for an exception's header or a panic's payload.
const SLOT_SIZE: usize = 256;

#[repr(C, align(64))]
struct Slot([u8; SLOT_SIZE]);

/// The system's allocator, and a reserve for the few bytes that unwinding itself needs.
struct Allocator {
    reserve: UnsafeCell<[Slot; u64::BITS as usize]>,
    /// A bit for each slot.
    taken: AtomicU64,
}

// SAFETY: a slot belongs to the one thread that set its bit.
unsafe impl Sync for Allocator {}

#[global_allocator]
static ALLOCATOR: Allocator =
    Allocator { reserve: UnsafeCell::new([const { Slot([0; _]) }; _]), taken: AtomicU64::new(0) };

impl Allocator {
    #[cold]
    fn draw_on_reserve(&self, layout: Layout) -> *mut u8 {
        let fits = layout.size() <= size_of::<Slot>() && layout.align() <= align_of::<Slot>();
        let take_lowest = |taken: u64| Some(taken | taken.checked_add(1)?);
        let before = (fits && std::thread::panicking()).then(|| self.taken.fetch_update(AcqRel, Acquire, take_lowest));
        let Some(Ok(before)) = before else { return std::ptr::null_mut() };
        self.reserve.get().cast::<Slot>().wrapping_add(before.trailing_ones() as usize).cast()
    }

    fn slot_of(&self, pointer: *mut u8) -> Option<usize> {
        let slot = pointer.addr().wrapping_sub(self.reserve.get().addr()) / size_of::<Slot>();
        (slot < u64::BITS as usize).then_some(slot)
    }
}

// SAFETY: each block is either the system's, or a slot that is large and aligned enough and that nobody else holds.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is the one that the system needs.
        let block = unsafe { System.alloc(layout) };
        if block.is_null() { self.draw_on_reserve(layout) } else { block }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        match self.slot_of(block) {
            Some(_) if size <= size_of::<Slot>() => block,
            Some(_) => std::ptr::null_mut(),
            // SAFETY: the block is the system's.
            None => unsafe { System.realloc(block, layout, size) },
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        match self.slot_of(block) {
            Some(slot) => drop(self.taken.fetch_and(!(1 << slot), Release)),
            // SAFETY: the block is the system's.
            None => unsafe { System.dealloc(block, layout) },
        }
    }
}
