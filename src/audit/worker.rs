//! The background worker, which serves all the indexes of one database in turn.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use dbin_core::search::Superseded;
use pgrx::pg_sys::{Datum, Oid};

use super::ledger::{self, Entry, Trouble};
use super::memory::Memory;
use super::queue::Envelope;
use super::sample::{Facts, Sample};
use super::{check, kept, learning};
use crate::index::definition::access_method;
use crate::index::open::Index;
use crate::index::scan::Vectors;
use crate::pg::background::files::remove_orphans;
use crate::pg::background::worker::{Hooks, pause, processor_time, transaction};
use crate::pg::guard::guard;
use crate::pg::owner::as_owner;
use crate::pg::process::{Timestamp, database};
use crate::pg::relation::{Kind, Lock, Relation, table_of};
use crate::pg::snapshot::Snapshot;
use crate::pg::usable::Obstacle;

/// How long a worker stays without work, in case more comes.
const LINGER: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(50);
/// How long one index's checks go on, and hold a snapshot, before the next has its turn.
const TURN: Duration = Duration::from_millis(200);
/// How long a worker waits for a locked table, and how long it lets another database wait for a worker.
const SHIFT: Duration = Duration::from_secs(30);
/// The most bytes of samples that wait for their checks. The oldest are dropped.
const BACKLOG_BYTES: usize = 64 << 20;

/// One index's samples, oldest first.
#[derive(Default)]
struct Backlog {
    arrived: VecDeque<Sample>,
    /// Their queries have been kept.
    unchecked: VecDeque<Sample>,
}

thread_local! {
    static BACKLOGS: RefCell<BTreeMap<u32, Backlog>> = RefCell::default();
    /// The index being worked on.
    static CURRENT: Cell<Option<u32>> = const { Cell::new(None) };
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn dbin_audit_main(argument: Datum) {
    let work = |memory: &'static Memory| memory.job().work(argument, Hooks { poll: collect, ended }, || serve(memory));
    // SAFETY: PostgreSQL calls it.
    unsafe { guard(|| Memory::get().map(work)) };
}

fn serve(memory: &'static Memory) {
    transaction("removing the files of dropped indexes", remove_orphans);
    let (job, started, mut worked_at, mut meter) = (memory.job(), Instant::now(), Instant::now(), Meter::default());
    let database = database();
    let first_waiting = || memory.queue.with(|queue| queue.first(database));
    loop {
        collect();
        let mut worked = false;
        for index in BACKLOGS.with_borrow(|backlogs| backlogs.keys().copied().collect::<Vec<_>>()) {
            CURRENT.set(Some(index));
            worked |= transaction("auditing searches", || take_turn(Entry { memory, index: index.into() }, &mut meter));
            CURRENT.set(None);
        }
        worked_at = if worked { Instant::now() } else { worked_at };
        let is_done = BACKLOGS.with_borrow(BTreeMap::is_empty);
        let is_overdue = |sample: Envelope| Timestamp::now() > sample.sent_at + SHIFT;
        let must_hand_over = started.elapsed() > SHIFT && first_waiting().is_some_and(is_overdue);
        let is_idle = worked_at.elapsed() > if is_done { LINGER } else { SHIFT };
        if must_hand_over || is_idle && job.may_leave() {
            return;
        }
        if is_done || !worked {
            pause(PAUSE);
        }
    }
}

/// Moves this database's samples out of the queue.
fn collect() {
    let (Some(memory), database) = (Memory::get(), database()) else { return };
    let taken = memory.queue.with(|queue| queue.take(database));
    if taken.is_empty() {
        return;
    }
    BACKLOGS.with_borrow_mut(|backlogs| {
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
    });
}

/// Hands the post to another database that waits for one.
fn ended(database: u32, failed: bool) {
    let Some(memory) = Memory::get() else { return };
    if failed {
        blame(memory, database);
    }
    if let Some(sample) = memory.queue.with(|queue| queue.first(database)) {
        memory.job().call(sample.database);
    }
}

/// Blames the index at hand. A worker that failed before it came to one, as by a dropped database, blames all that wait.
fn blame(memory: &Memory, database: u32) {
    let waiting = || memory.queue.with(|queue| queue.take(database)).into_iter().map(|sample| sample.0).collect();
    let mut indexes: Vec<u32> = CURRENT.get().map_or_else(waiting, |index| vec![index]);
    indexes.sort_unstable();
    indexes.dedup();
    indexes.into_iter().for_each(|index| ledger::note_failure(memory, [database, index]));
}

fn with_backlog<R>(entry: Entry, work: impl FnOnce(&mut Backlog) -> R) -> R {
    BACKLOGS.with_borrow_mut(|backlogs| work(backlogs.entry(entry.index.to_u32()).or_default()))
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

enum Opened {
    Ready {
        table: Relation,
        index: Relation,
    },
    /// Someone holds or wants a lock on it.
    Busy,
    /// It has been dropped, or its making has not been committed.
    Gone,
}

fn open(oid: Oid) -> Opened {
    let Some(table) = table_of(oid) else { return Opened::Gone };
    if !Lock::Read.take_at_once(table) || !Lock::Read.take_at_once(oid) {
        return Opened::Busy;
    }
    let is_ours = |index: &Relation| {
        index.kind() == Kind::Index && index.access_method() == access_method() && index.table() == table
    };
    match (Relation::try_open(table, Lock::Read), Relation::try_open(oid, Lock::Read).filter(is_ours)) {
        (Some(table), Some(index)) if Obstacle::to(&table, &index).is_none() => Opened::Ready { table, index },
        _ => Opened::Gone,
    }
}

/// Returns false if the index has to wait.
fn take_turn(entry: Entry, meter: &mut Meter) -> bool {
    let failed_lately = entry.with(|ledger| ledger.trouble() == Some(Trouble::WorkerFailed) && !ledger.may_sample());
    let finished = match if failed_lately { Opened::Gone } else { open(entry.index) } {
        Opened::Busy => return false,
        Opened::Gone => true,
        Opened::Ready { table, index } => Snapshot::for_changing(&table, |snapshot| {
            Obstacle::under(snapshot, &index).is_some()
                || as_owner(table.owner(), || Index::with(&index, |index| audit(entry, &table, index, snapshot, meter)))
        }),
    };
    if finished {
        BACKLOGS.with_borrow_mut(|backlogs| backlogs.remove(&entry.index.to_u32()));
    }
    true
}

/// Returns whether all is done.
fn audit(
    entry: Entry,
    table: &Relation,
    index: &Index,
    snapshot: Snapshot,
    meter: &mut Meter,
) -> Result<bool, Superseded> {
    receive(entry, index);
    let (start, mut checks) = (Instant::now(), 0);
    let mut vectors = Vectors::new(table, index.file.relation, snapshot);
    // The newest come first: they ran under the present correction, and on the table much as it is now.
    while start.elapsed() < TURN
        && let Some(sample) = with_backlog(entry, |backlog| backlog.unchecked.pop_back())
    {
        let facts = sample.facts;
        let is_wanted = !facts.has(Facts::EAGER)
            || entry.with(|ledger| ledger.account.wants_checks() && ledger.period == facts.period);
        if is_wanted && facts.generation == index.meta.stamp {
            let verdict = check::verdict(index, &mut vectors, sample)?;
            entry.with(|ledger| ledger.enter_verdict(verdict, facts.period));
            checks += 1;
        }
    }
    drop(vectors);
    if checks > 0 {
        let seconds = meter.read();
        entry.with(|ledger| ledger.account.spent(seconds, checks));
    }
    let stepped = meter.pass_over(|| learning::take_step(entry, table, index, snapshot))?;
    if entry.with(|ledger| ledger.kept > 0 && ledger.account.lets_go_of_queries()) {
        kept::discard(entry);
    }
    entry.save();
    entry.with(ledger::Ledger::note_success);
    Ok(!stepped && with_backlog(entry, |backlog| backlog.arrived.is_empty() && backlog.unchecked.is_empty()))
}

/// Keeps the queries of the samples that have arrived, and counts them.
fn receive(entry: Entry, index: &Index) {
    let mut arrived = with_backlog(entry, |backlog| std::mem::take(&mut backlog.arrived));
    arrived.retain(|sample| Some(sample.query.len()) == index.dimensions() || sample.facts.has(Facts::EXACT));
    let wanted = entry.with(|ledger| ledger.account.wants_queries());
    let is_kept = |sample: &Sample| {
        wanted && sample.facts.has(Facts::INSTRUCTIVE) && Some(sample.query.len()) == index.dimensions()
    };
    kept::add(
        entry,
        &arrived.iter().filter(|sample| is_kept(sample)).map(|sample| &sample.query[..]).collect::<Vec<_>>(),
    );
    entry.with(|ledger| {
        for sample @ Sample { facts, .. } in &arrived {
            ledger.account.received(facts.has(Facts::UNFAMILIAR), facts.rows_scanned, is_kept(sample));
        }
    });
    with_backlog(entry, |backlog| backlog.unchecked.extend(arrived));
}
