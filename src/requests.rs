//! Which indexes wait for the maintenance worker, and what has kept it from them. It is about 1 MB of shared memory.

use std::cell::RefCell;
use std::ffi::CStr;
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;

use crate::pg::background::segment::{Contents, Guarded, Lock, Segment};
use crate::pg::background::worker::{Job, WorkerSlots};
use crate::pg::commit::at_commit;
use crate::pg::process::{Timestamp, database};

/// With more indexes waiting than this, the others are left until they next call.
const REQUESTS: usize = 4_096;
/// A worker stays for a request that is due within this time. One that is due later needs another call.
pub const HORIZON: Duration = Duration::from_secs(5);
/// The wait after a failure, which doubles with each further one up to the second.
const BACK_OFF: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(3_600)];

#[derive(Clone, Copy, PartialEq)]
pub enum Trouble {
    NoWorker = 1,
    Locked,
    Failed,
}

/// One index's.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Request {
    /// The calls that the worker has not answered yet.
    pub calls: u32,
    trouble: u32,
    /// In a row.
    failures: u32,
    /// The jobs that have followed one another with no change to the rows between them.
    pub repeats: u32,
    /// 1 while the worker is at a job.
    pub is_running: u64,
    pub not_before: Timestamp,
    /// A sum that changes with the index's rows, when the worker last saw it, and when it last saw it change.
    pub changes: u64,
    pub seen_at: Timestamp,
    pub changed_at: Timestamp,
    /// Small repairs wait until then.
    pub rested_at: Timestamp,
    /// The start of the last failure's, in UTF-8.
    message: [[u8; 32]; 6],
}

impl Request {
    pub fn trouble(&self) -> Option<Trouble> {
        [Trouble::NoWorker, Trouble::Locked, Trouble::Failed].into_iter().find(|own| *own as u32 == self.trouble)
    }

    pub fn message(&self) -> String {
        let text = self.message.as_flattened().split(|byte| *byte == 0).next().unwrap_or_default();
        text.utf8_chunks().map(|chunk| chunk.valid()).collect()
    }

    pub fn note(&mut self, trouble: Option<Trouble>) {
        self.trouble = trouble.map_or(0, |own| own as u32);
    }

    pub fn note_success(&mut self) {
        (self.trouble, self.failures, self.repeats) = (0, 0, 0);
    }

    /// Returns the wait.
    pub fn note_failure(&mut self, message: &str) -> Duration {
        let wait = BACK_OFF[0].saturating_mul(1 << self.failures.min(16)).min(BACK_OFF[1]);
        (self.failures, self.not_before, self.message) =
            (self.failures + 1, Timestamp::now() + wait, Zeroable::zeroed());
        self.message.as_flattened_mut().iter_mut().zip(message.bytes()).for_each(|(own, byte)| *own = byte);
        self.note(Some(Trouble::Failed));
        wait
    }

    fn is_near(&self) -> bool {
        self.calls > 0 && self.not_before < Timestamp::now() + HORIZON
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Table {
    /// The database and the index of each request, or zeros.
    keys: [[u32; 2]; REQUESTS],
    requests: [Request; REQUESTS],
}

impl Table {
    pub fn find(&mut self, database: u32, index: Oid) -> Option<&mut Request> {
        self.keys.iter().position(|key| *key == [database, index.to_u32()]).map(|slot| &mut self.requests[slot])
    }

    /// It takes the place of the request that has been of no concern for longest.
    fn find_or_add(&mut self, database: u32, index: Oid) -> Option<&mut Request> {
        if self.find(database, index).is_none() {
            let (now, requests) = (Timestamp::now(), &mut self.requests);
            let spare = (0..REQUESTS)
                .filter(|&slot| requests[slot].calls == 0 || requests[slot].not_before + BACK_OFF[1] < now);
            let slot = spare.min_by_key(|&slot| requests[slot].not_before)?;
            (self.keys[slot], requests[slot]) =
                ([database, index.to_u32()], Request { not_before: now, ..Zeroable::zeroed() });
        }
        self.find(database, index)
    }

    /// Of the requests within the horizon in the databases that pass, the one that is due first: its database, its index and when.
    pub fn first(&self, passes: impl Fn(u32) -> bool) -> Option<(u32, Oid, Timestamp)> {
        let own = self.keys.iter().zip(&self.requests).filter(|(key, request)| passes(key[0]) && request.is_near());
        own.map(|(key, request)| (key[0], key[1].into(), request.not_before)).min_by_key(|own| own.2)
    }

    pub fn waiting_databases(&self) -> FxHashSet<u32> {
        self.keys.iter().zip(&self.requests).filter(|(_, request)| request.calls > 0).map(|(key, _)| key[0]).collect()
    }

    pub fn forget_calls(&mut self, database: u32) {
        self.of_database(database).for_each(|request| request.calls = 0);
    }

    pub fn of_database(&mut self, database: u32) -> impl Iterator<Item = &mut Request> {
        self.keys.iter().zip(&mut self.requests).filter(move |(key, _)| key[0] == database).map(|(_, request)| request)
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Requests {
    workers: Guarded<WorkerSlots>,
    pub table: Guarded<Table>,
}

impl Contents for Requests {
    const NAME: &'static CStr = c"dbin maintenance";
    const VERSION: u32 = 1;

    fn locks(&self) -> impl Iterator<Item = &Lock> {
        [&self.workers.lock, &self.table.lock].into_iter()
    }
}

thread_local! {
    static SEGMENT: Segment<Requests> = const { Segment::new() };
    /// The indexes for which to call when this transaction commits.
    static AT_COMMIT: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
}

impl Requests {
    pub fn get() -> Option<&'static Self> {
        SEGMENT.with(Segment::get)
    }

    pub fn job(&'static self) -> Job {
        Job { name: Self::NAME, entry: c"dbin_maintenance_main", slots: &self.workers }
    }

    /// For an index of this database.
    pub fn with<R>(&self, index: Oid, work: impl FnOnce(&mut Request) -> R) -> Option<R> {
        let database = database();
        self.table.with(|table| table.find(database, index).map(work))
    }

    /// Makes sure that a worker will come to a database, or notes in its requests that none was free.
    pub fn call_worker(&'static self, database: u32) {
        let is_coming = self.job().call(database);
        self.table.with(|table| {
            for request in table.of_database(database).filter(|request| request.is_near()) {
                if matches!(request.trouble(), None | Some(Trouble::NoWorker)) {
                    request.note((!is_coming).then_some(Trouble::NoWorker));
                }
            }
        });
    }

    fn call(&'static self, index: Oid) {
        let database = database();
        let is_near = |request: &mut Request| {
            request.calls = request.calls.saturating_add(1);
            request.is_near()
        };
        if self.table.with(|table| table.find_or_add(database, index).is_some_and(is_near)) {
            self.call_worker(database);
        }
    }
}

/// Asks the worker to look at an index of this database.
pub fn call(index: Oid) {
    Requests::get().inspect(|requests| requests.call(index));
}

pub fn call_again_at_commit(index: Oid) {
    let Some(_) = Requests::get() else { return };
    AT_COMMIT.with_borrow_mut(|indexes| indexes.extend((!indexes.contains(&index)).then_some(index)));
    at_commit(|| AT_COMMIT.take().into_iter().for_each(call));
}
