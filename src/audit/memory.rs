//! The audit's shared memory, about 10 MB for the whole server.

use std::ffi::CStr;

use bytemuck::Zeroable;

use super::ledger::{Directory, LEDGERS, Ledger};
use super::queue::Queue;
use crate::pg::background::segment::{Contents, Guarded, Lock, Segment};
use crate::pg::background::worker::{Job, Roster};

/// Only the directory's lock is ever held together with another, a ledger's, and it is taken first.
#[derive(Zeroable)]
#[repr(C)]
pub struct Memory {
    roster: Guarded<Roster>,
    pub directory: Guarded<Directory>,
    pub ledgers: [Guarded<Ledger>; LEDGERS],
    pub queue: Guarded<Queue>,
}

impl Contents for Memory {
    const NAME: &'static CStr = c"dbin audit";
    const VERSION: u32 = 1;

    fn locks(&self) -> impl Iterator<Item = &Lock> {
        [&self.roster.lock, &self.directory.lock, &self.queue.lock]
            .into_iter()
            .chain(self.ledgers.iter().map(|one| &one.lock))
    }
}

thread_local! {
    static SEGMENT: Segment<Memory> = const { Segment::new() };
}

impl Memory {
    pub fn get() -> Option<&'static Self> {
        SEGMENT.with(Segment::get)
    }

    pub fn job(&'static self) -> Job {
        Job { name: Self::NAME, entry: c"dbin_audit_main", roster: &self.roster }
    }
}
