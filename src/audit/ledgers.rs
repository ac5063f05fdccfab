//! Finds an index's ledger: in shared memory, or in the file from which it comes back after a restart.

use std::cell::RefCell;

use dbin_core::format::bytes::{Reader, Writer};
use dbin_core::host::Standalone;
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::ledger::{Key, Ledger, Trouble};
use super::memory::{Directory, LEDGERS, SharedMemory};
use crate::pg::background::files::IndexFile;
use crate::pg::background::segment::Contents;
use crate::pg::process::database;

thread_local! {
    /// Where this backend last found each ledger.
    static SLOTS: RefCell<FxHashMap<Key, usize>> = RefCell::default();
}

/// The way to one index's ledger.
#[derive(Clone, Copy)]
pub struct LedgerRef {
    pub(super) memory: &'static SharedMemory,
    pub(super) index: Oid,
}

impl LedgerRef {
    /// `None` if there is no shared memory.
    pub fn of(index: Oid) -> Option<Self> {
        SharedMemory::get().map(|memory| Self { memory, index })
    }

    /// `work` runs under the ledger's lock: it must be brief, and must not call PostgreSQL.
    pub fn with<R>(self, work: impl FnOnce(&mut Ledger) -> R) -> R {
        let (key, mut work) = ([database(), self.index.to_u32()], Some(work));
        let mut known = SLOTS.with_borrow(|slots| slots.get(&key).copied());
        loop {
            let slot = known.take().unwrap_or_else(|| self.find(key));
            let apply = |ledger: &mut Ledger| work.take_if(|_| ledger.key == key).map(|work| work(ledger));
            if let Some(result) = self.memory.ledgers[slot].with(apply) {
                return result;
            }
        }
    }

    fn find(self, key: Key) -> usize {
        let listed = |directory: &mut Directory| directory.keys.iter().position(|other| *other == key);
        let slot = self.memory.directory.with(listed).unwrap_or_else(|| {
            let ledger = self.load(key).unwrap_or(Ledger::new(key));
            self.memory.directory.with(|directory| {
                listed(directory).unwrap_or_else(|| {
                    let slot = directory.next;
                    (directory.keys[slot], directory.next) = (key, (slot + 1) % LEDGERS);
                    self.memory.ledgers[slot].with(|old| *old = ledger);
                    slot
                })
            })
        });
        SLOTS.with_borrow_mut(|slots| {
            if slots.len() >= LEDGERS {
                slots.clear();
            }
            slots.insert(key, slot)
        });
        slot
    }

    fn file(self) -> IndexFile {
        IndexFile::new(self.index, "ledger")
    }

    fn load(self, key: Key) -> Option<Ledger> {
        let bytes = self.file().read()?;
        let mut bytes = &bytes[..];
        let mut input = Reader::new(&mut bytes, &Standalone);
        let (version, mut ledger) = (input.value::<u32>().ok()?, input.value::<Ledger>().ok()?);
        ledger.note_success();
        (input.finish().is_ok() && version == SharedMemory::VERSION && ledger.key == key).then_some(ledger)
    }

    pub(super) fn save(self) {
        let mut out = Writer::default();
        out.value(SharedMemory::VERSION);
        out.value(self.with(|ledger| *ledger));
        self.file().replace(&out.finish());
    }
}

/// Notes a worker's failure in the ledger of an index, if that is in memory. The worker may have no database.
pub(super) fn note_failure(memory: &SharedMemory, key: Key) {
    let slot = memory.directory.with(|directory| directory.keys.iter().position(|other| *other == key));
    let note = |ledger: &mut Ledger| (ledger.key == key).then(|| ledger.note_trouble(Trouble::WorkerFailed));
    slot.and_then(|slot| memory.ledgers[slot].with(note));
}
