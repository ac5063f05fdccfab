//! The buffers in which this backend last saw pages. Looking a page up in the shared table instead misses the
//! processor's caches several times, which was a seventh of a search.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use pgrx::pg_sys::{BlockNumber, Buffer, Oid};

/// Each is a page's name above its buffer. Only the backend's thread uses these.
static SEEN: [AtomicU64; 1 << 16] = [const { AtomicU64::new(0) }; 1 << 16];
/// Guesses since a page was last found to have left its buffer.
static CALM: AtomicU32 = AtomicU32::new(0);

/// Names a page, not always uniquely.
#[derive(Clone, Copy)]
pub struct Hint(u32);

impl Hint {
    pub fn new(relation: Oid, block: BlockNumber) -> Self {
        Self(relation.to_u32().wrapping_mul(2_654_435_761).wrapping_add(block))
    }

    fn slot(self) -> &'static AtomicU64 {
        &SEEN[self.0 as usize % SEEN.len()]
    }

    fn seen(self) -> Option<Buffer> {
        let seen = self.slot().load(Relaxed);
        (seen >> 32 == u64::from(self.0) && seen != 0).then_some(seen as Buffer)
    }

    /// A buffer that may hold the page, or may not exist.
    pub fn guess(self) -> Option<Buffer> {
        // A pin by a guess does not count against the page's eviction. So some pins take the usual way, and more of
        // them while pages are being evicted.
        let calm = CALM.load(Relaxed).wrapping_add(1);
        CALM.store(calm, Relaxed);
        if calm % if calm < 4_096 { 7 } else { 61 } == 1 {
            return None;
        }
        // Blocks that were read in order tend to lie in buffers in order.
        self.seen().or_else(|| Some(Self(self.0.wrapping_sub(1)).seen()? + 1))
    }

    pub fn note(self, buffer: Buffer) {
        if self.seen().is_some_and(|seen| seen != buffer) {
            CALM.store(1, Relaxed);
        }
        self.slot().store(u64::from(self.0) << 32 | u64::from(buffer as u32), Relaxed);
    }
}
