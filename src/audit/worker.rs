//! The background worker, which serves all the indexes of one database in turn.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use dbin_core::search::Superseded;
use pgrx::pg_sys::Datum;
use rustc_hash::FxHashMap;

use super::ledger::{Ledger, Trouble};
use super::ledgers::{self, LedgerRef};
use super::memory::SharedMemory;
use super::queue::Envelope;
use super::sample::{Sample, SampleHeader};
use super::{check, kept, learning};
use crate::index::open::Index;
use crate::index::opening::{Opened, open_at_once};
use crate::index::vectors::Vectors;
use crate::pg::background::files::remove_orphans;
use crate::pg::background::worker::{Ending, Hooks, pause, transaction};
use crate::pg::owner::as_owner;
use crate::pg::process::{Timestamp, database, processor_time};
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::usable::Unusable;

/// How long a worker stays without work, in case more comes, and how often it looks meanwhile.
const LINGER: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(50);
/// How long one index's checks go on, and hold a snapshot, before the next has its turn.
const TURN: Duration = Duration::from_millis(200);
/// How long a worker waits for a locked table, and how long it lets another database wait for a worker.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// The most bytes of samples that wait for their checks. The oldest are dropped.
const BACKLOG_BYTES: usize = 64 << 20;

/// One index's samples, oldest first.
#[derive(Default)]
struct Backlog {
    arrived: VecDeque<Sample>,
    /// Their queries have been kept.
    unchecked: VecDeque<Sample>,
}

struct Worker {
    memory: &'static SharedMemory,
    backlogs: RefCell<FxHashMap<u32, Backlog>>,
    /// The index being worked on.
    current: Cell<Option<u32>>,
}

pub fn main(argument: Datum) {
    let Some(memory) = SharedMemory::get() else { return };
    // Its hooks are called until the process has ended.
    let worker = Box::leak(Box::new(Worker { memory, backlogs: RefCell::default(), current: Cell::new(None) }));
    memory.job().work(argument, worker, || worker.serve());
}

impl Hooks for Worker {
    /// Moves this database's samples out of the queue.
    fn poll(&self) {
        let database = database();
        let taken = self.memory.queue.with(|queue| queue.take(database));
        if taken.is_empty() {
            return;
        }
        let mut backlogs = self.backlogs.borrow_mut();
        for (index, bytes) in taken {
            backlogs.entry(index).or_default().arrived.extend(Sample::from_bytes(&bytes));
        }
        let room = BACKLOG_BYTES / backlogs.len();
        for Backlog { arrived, unchecked } in backlogs.values_mut() {
            let mut size: usize = arrived.iter().chain(&*unchecked).map(Sample::size).sum();
            while size > room {
                size -= unchecked.pop_front().or_else(|| arrived.pop_front()).map_or(size, |dropped| dropped.size());
            }
        }
    }

    /// Hands the slot to another database that waits for one.
    fn ended(&self, database: u32, ending: Ending) {
        if ending == Ending::Failed {
            self.note_failure(database);
        }
        if let Some(sample) = self.memory.queue.with(|queue| queue.first(database)) {
            self.memory.job().call(sample.database);
        }
    }
}

impl Worker {
    fn serve(&self) {
        transaction("removing the files of dropped indexes", remove_orphans);
        let (memory, database) = (self.memory, database());
        let (started, mut worked_at, mut meter) = (Instant::now(), Instant::now(), Meter::default());
        let first_waiting = || memory.queue.with(|queue| queue.first(database));
        loop {
            self.poll();
            let (indexes, mut worked) = (self.backlogs.borrow().keys().copied().collect::<Vec<_>>(), false);
            for index in indexes {
                self.current.set(Some(index));
                worked |= transaction("auditing searches", || {
                    self.take_turn(LedgerRef { memory, index: index.into() }, &mut meter)
                });
                self.current.set(None);
            }
            worked_at = if worked { Instant::now() } else { worked_at };
            let is_done = self.backlogs.borrow().is_empty();
            let is_overdue = |sample: Envelope| Timestamp::now() > sample.sent_at + MAX_WAIT;
            let must_hand_over = started.elapsed() > MAX_WAIT && first_waiting().is_some_and(is_overdue);
            let is_idle = worked_at.elapsed() > if is_done { LINGER } else { MAX_WAIT };
            if must_hand_over || is_idle && memory.job().may_leave() {
                return;
            }
            if is_done || !worked {
                pause(PAUSE);
            }
        }
    }

    /// For the index at hand. A worker that failed before it came to one, as by a dropped database, notes it for all that wait.
    fn note_failure(&self, database: u32) {
        let waiting =
            || self.memory.queue.with(|queue| queue.take(database)).into_iter().map(|(index, _)| index).collect();
        let mut indexes: Vec<u32> = self.current.get().map_or_else(waiting, |index| vec![index]);
        indexes.sort_unstable();
        indexes.dedup();
        indexes.into_iter().for_each(|index| ledgers::note_failure(self.memory, [database, index]));
    }

    fn with_backlog<R>(&self, ledger_ref: LedgerRef, work: impl FnOnce(&mut Backlog) -> R) -> R {
        work(self.backlogs.borrow_mut().entry(ledger_ref.index.to_u32()).or_default())
    }

    /// Returns false if the index has to wait.
    fn take_turn(&self, ledger_ref: LedgerRef, meter: &mut Meter) -> bool {
        let failed_lately =
            ledger_ref.with(|ledger| ledger.trouble() == Some(Trouble::WorkerFailed) && !ledger.may_sample());
        let finished = match if failed_lately { Opened::Gone } else { open_at_once(ledger_ref.index, Lock::Read) } {
            Opened::Busy => return false,
            Opened::Gone => true,
            Opened::Ready { table, index } => Snapshot::for_changing(&table, |snapshot| {
                Unusable::under(snapshot, &index).is_some()
                    || as_owner(table.owner(), || {
                        Index::with(&index, |index| self.audit(ledger_ref, &table, index, snapshot, meter))
                    })
            }),
        };
        if finished {
            self.backlogs.borrow_mut().remove(&ledger_ref.index.to_u32());
        }
        true
    }

    /// Returns whether all is done.
    fn audit(
        &self,
        ledger_ref: LedgerRef,
        table: &Relation,
        index: &Index,
        snapshot: Snapshot,
        meter: &mut Meter,
    ) -> Result<bool, Superseded> {
        self.receive(ledger_ref, index);
        let (start, mut checks) = (Instant::now(), 0);
        let mut vectors = Vectors::new(table, index.file.relation, snapshot);
        // The newest come first: they ran under the present correction, and on the table much as it is now.
        while start.elapsed() < TURN
            && let Some(sample) = self.with_backlog(ledger_ref, |backlog| backlog.unchecked.pop_back())
        {
            let header = sample.header;
            let is_wanted = !header.has(SampleHeader::EAGER)
                || ledger_ref.with(|ledger| ledger.controller.wants_checks() && ledger.period == header.period);
            if is_wanted && header.model_id == index.meta.model_id() {
                let verdict = check::verdict(index, &mut vectors, sample)?;
                ledger_ref.with(|ledger| ledger.enter_verdict(verdict, header.period));
                checks += 1;
            }
        }
        drop(vectors);
        if checks > 0 {
            let seconds = meter.read();
            ledger_ref.with(|ledger| ledger.controller.spent(seconds, checks));
        }
        let stepped = meter.pass_over(|| learning::take_step(ledger_ref, table, index, snapshot))?;
        if ledger_ref.with(|ledger| ledger.kept > 0 && ledger.controller.lets_go_of_queries()) {
            kept::discard(ledger_ref);
        }
        ledger_ref.save();
        ledger_ref.with(Ledger::note_success);
        Ok(!stepped
            && self.with_backlog(ledger_ref, |backlog| backlog.arrived.is_empty() && backlog.unchecked.is_empty()))
    }

    /// Keeps the queries of the samples that have arrived, and counts them.
    fn receive(&self, ledger_ref: LedgerRef, index: &Index) {
        let mut arrived = self.with_backlog(ledger_ref, |backlog| std::mem::take(&mut backlog.arrived));
        arrived
            .retain(|sample| Some(sample.query.len()) == index.dimensions() || sample.header.has(SampleHeader::EXACT));
        let wanted = ledger_ref.with(|ledger| ledger.controller.wants_queries());
        let is_kept = |sample: &Sample| {
            wanted && sample.header.has(SampleHeader::INSTRUCTIVE) && Some(sample.query.len()) == index.dimensions()
        };
        kept::add(
            ledger_ref,
            &arrived.iter().filter(|sample| is_kept(sample)).map(|sample| &sample.query[..]).collect::<Vec<_>>(),
        );
        ledger_ref.with(|ledger| {
            for sample @ Sample { header, .. } in &arrived {
                ledger.controller.received(header.has(SampleHeader::UNFAMILIAR), header.rows_scanned, is_kept(sample));
            }
        });
        self.with_backlog(ledger_ref, |backlog| backlog.unchecked.extend(arrived));
    }
}

/// Shares out the processor time that the worker has taken, from its start on, among the checks.
#[derive(Default)]
struct Meter {
    accounted: Duration,
}

impl Meter {
    fn read(&mut self) -> f64 {
        let now = processor_time();
        (now - std::mem::replace(&mut self.accounted, now)).as_secs_f64()
    }

    fn pass_over<R>(&mut self, work: impl FnOnce() -> R) -> R {
        let (before, result) = (processor_time(), work());
        self.accounted += processor_time() - before;
        result
    }
}
