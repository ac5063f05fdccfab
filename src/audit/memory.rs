//! The audit's shared memory, about 10 MB for the whole server.

use std::ffi::CStr;

use bytemuck::{Pod, Zeroable};

use super::ledger::{Key, Ledger};
use super::queue::Queue;
use crate::pg::background::segment::{Contents, Guarded, Lock, Segment};
use crate::pg::background::worker::{Job, WorkerSlots};

/// Ledgers in memory. With more indexes in use than this, they take turns, and lose the counts that were not saved.
pub const LEDGERS: usize = 2_048;

/// Which ledger is in each slot.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Directory {
    pub keys: [Key; LEDGERS],
    /// The slot to use next.
    pub next: usize,
}

/// Only the directory's lock is ever held together with another, a ledger's, and it is taken first.
#[derive(Zeroable)]
#[repr(C)]
pub struct SharedMemory {
    workers: Guarded<WorkerSlots>,
    pub directory: Guarded<Directory>,
    pub ledgers: [Guarded<Ledger>; LEDGERS],
    pub queue: Guarded<Queue>,
}

impl Contents for SharedMemory {
    const NAME: &'static CStr = c"dbin audit";
    const VERSION: u32 = 1;

    fn locks(&self) -> impl Iterator<Item = &Lock> {
        [&self.workers.lock, &self.directory.lock, &self.queue.lock]
            .into_iter()
            .chain(self.ledgers.iter().map(|one| &one.lock))
    }
}

thread_local! {
    static SEGMENT: Segment<SharedMemory> = const { Segment::new() };
}

impl SharedMemory {
    pub fn get() -> Option<&'static Self> {
        SEGMENT.with(Segment::get)
    }

    pub fn job(&'static self) -> Job {
        Job { name: Self::NAME, entry: c"dbin_audit_main", slots: &self.workers }
    }
}
