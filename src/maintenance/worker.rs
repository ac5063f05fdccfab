//! Serves the requests of one database in turn, and decides when each has its turn.

use std::cell::Cell;
use std::panic::UnwindSafe;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use dbin_core::search::Superseded;
use dbin_core::upkeep::Pace;
use pgrx::pg_sys::{Datum, Oid};

use super::job::{Job, name_in_log};
use crate::functions::indexed_table::Partition;
use crate::index::needs::{Unattended, next_task};
use crate::index::open::Index;
use crate::index::opening::{Opened, open_at_once};
use crate::index::vacuum_lock;
use crate::pg::background::worker::{Ending, Hooks, pause, transaction};
use crate::pg::error::log;
use crate::pg::guard::attempt;
use crate::pg::owner::as_owner;
use crate::pg::process::{Timestamp, database};
use crate::pg::relation::Lock;
use crate::pg::syscache::database_exists;
use crate::requests::{HORIZON, Request, Requests, Trouble};

/// Between two looks at an index, and between two looks for requests.
const INTERVAL: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_millis(20);
/// A table stands still once it has not changed for so long. It is being loaded if it changes by so many rows a second.
const STILL_AFTER: Duration = Duration::from_millis(250);
const LOADING_RATE: f64 = 3_000.0;
/// After a job, small repairs wait for so many times as long as it took, within the horizon of a worker.
const REST: u32 = 2;
const MAX_REST: Duration = Duration::from_secs(4);
/// More jobs than this with no write between them mean that maintenance is going round in a circle.
const MAX_REPEATS: u32 = 8;
/// After so long a worker leaves the rest to a new one. That reads the settings again, and may be another database's.
const SHIFT: Duration = Duration::from_secs(10);
/// A table that has been locked for so long is left until it next calls.
const MAX_WAIT: Duration = Duration::from_secs(60);

struct Worker {
    requests: &'static Requests,
    /// The index being worked on.
    current: Cell<Option<Oid>>,
}

/// How a turn has ended.
enum Outcome {
    /// The index needs nothing that a worker can do.
    Done,
    /// It needs another look.
    Later,
    Locked,
    Failed(String),
}

pub fn main(argument: Datum) {
    let Some(requests) = Requests::get() else { return };
    // Its hooks are called until the process has ended.
    let worker = Box::leak(Box::new(Worker { requests, current: Cell::new(None) }));
    requests.job().work(argument, worker, || worker.serve());
}

impl Hooks for Worker {
    fn poll(&self) {}

    /// Calls the next worker, for whichever database has waited longest.
    fn ended(&self, database: u32, ending: Ending) {
        let next = self.requests.table.with(|table| {
            match self.current.get().map(|index| table.find(database, index)) {
                Some(Some(request)) => {
                    request.is_running = 0;
                    match ending {
                        Ending::Failed => _ = request.note_failure("the worker was stopped"),
                        Ending::GaveUpLocks => request.not_before = Timestamp::now() + INTERVAL,
                        Ending::Returned | Ending::GaveUpDatabase => {}
                    }
                }
                // A worker that cannot start, as in a database that has been dropped, must not be called for ever.
                _ if ending == Ending::Failed => {
                    table.of_database(database).filter(|own| own.calls > 0).for_each(|request| {
                        request.note_failure("the worker was stopped, or could not start");
                        request.calls = 0;
                    })
                }
                _ => {}
            }
            // It may be about to go. If it stays, its next use calls again.
            if ending == Ending::GaveUpDatabase {
                table.forget_calls(database);
            }
            let other = table.first(|other| other != database);
            [other, table.first(|own| own == database)]
        });
        next.into_iter().flatten().for_each(|(database, ..)| self.requests.call_worker(database));
    }
}

impl Worker {
    fn serve(&self) {
        let (started, database) = (Instant::now(), database());
        self.forget_dropped_databases();
        while started.elapsed() < SHIFT {
            match self.requests.table.with(|table| table.first(|own| own == database)) {
                Some((_, index, due)) if due <= Timestamp::now() => self.take_turn(index),
                None if self.requests.job().may_leave() => return,
                _ => pause(PAUSE),
            }
        }
    }

    /// A worker that was called to one of them would fail, and say so in the log.
    fn forget_dropped_databases(&self) {
        let waiting = self.requests.table.with(|table| table.waiting_databases());
        let dropped: Vec<u32> =
            transaction("starting", || waiting.into_iter().filter(|&own| !database_exists(own.into())).collect());
        self.requests.table.with(|table| dropped.into_iter().for_each(|own| table.forget_calls(own)));
    }

    fn take_turn(&self, index: Oid) {
        self.current.set(Some(index));
        let calls = self.requests.with(index, |request| request.calls).unwrap_or(0);
        let outcome = self.look_after(index).err().unwrap_or(Outcome::Later);
        self.current.set(None);
        let now = Timestamp::now();
        let wait = self.requests.with(index, |request| {
            (request.not_before, request.is_running) = (now + INTERVAL, 0);
            match &outcome {
                Outcome::Done => {
                    request.calls = request.calls.saturating_sub(calls);
                    request.note_success();
                }
                Outcome::Later => request.note(request.trouble().filter(|own| *own == Trouble::Failed)),
                Outcome::Locked => {
                    if request.trouble() != Some(Trouble::Locked) {
                        request.seen_at = now;
                    } else if now > request.seen_at + MAX_WAIT {
                        request.calls = 0;
                    }
                    request.note(Some(Trouble::Locked));
                }
                Outcome::Failed(message) => return Some(request.note_failure(message)),
            }
            None
        });
        if let (Outcome::Failed(message), Some(Some(wait))) = (outcome, wait) {
            let name = in_transaction(index, Lock::Read, |own| name_in_log(&own.index));
            let name = name.unwrap_or_else(|_| format!("with OID {}", index.to_u32()));
            log(format!("dbin index {name} is left for {} s, as its maintenance failed: {message}", wait.as_secs()));
        }
    }

    fn look_after(&self, index: Oid) -> Result<(), Outcome> {
        // Whether the index needs work at a pace, and its changes.
        let look = |pace: Pace| {
            in_transaction(index, Lock::Read, move |Partition { index, .. }| {
                let seen = Index::with(&index, |index| Ok((next_task(index, pace, 0)?.is_some(), changes(index)?)));
                // Another index can use the time that VACUUM takes.
                Some(seen).filter(|_| !seen.0 || vacuum_lock::is_free(&index)).ok_or(Outcome::Locked)
            })?
        };
        let (is_due, changes) = look(Pace::Still)?;
        let seen = self.requests.with(index, |request| (pace(request, changes), request.repeats));
        let (pace, repeats) = seen.filter(|_| is_due).ok_or(Outcome::Done)?;
        let pace = pace.ok_or(Outcome::Later)?;
        (pace == Pace::Still || look(pace)?.0).then_some(()).ok_or(Outcome::Later)?;
        if repeats >= MAX_REPEATS {
            self.requests.with(index, |request| request.repeats -= 1);
            return Err(Outcome::Failed(format!("{repeats} jobs in a row have left it in need of another")));
        }

        self.requests.with(index, |request| request.is_running = 1);
        let started = Instant::now();
        run(index, Job::new(pace))?;
        let changes = in_transaction(index, Lock::Read, |own| Index::with(&own.index, self::changes))?;
        let now = Timestamp::now();
        self.requests.with(index, |request| {
            (request.changes, request.seen_at) = (changes, now);
            // What was written during the job is not known, unless the table stood still before it.
            request.repeats += u32::from(pace == Pace::Still);
            request.rested_at = now + (REST * started.elapsed()).min(MAX_REST);
            request.note(None);
        });
        Ok(())
    }
}

/// Between two steps the table may be locked for a while. The job waits for that, and keeps its plan.
fn run(index: Oid, job: Job) -> Result<(), Outcome> {
    let (job, mut stepped_at) = (&Mutex::new(job), None);
    loop {
        let step = |partition| job.lock().expect("an error ends the job").take_step(partition);
        match in_transaction(index, Lock::Maintain, step) {
            Ok(true) => stepped_at = Some(Instant::now()),
            Err(Outcome::Locked) if stepped_at.is_some_and(|at| at.elapsed() < SHIFT) => pause(INTERVAL),
            ended => return ended.map(drop),
        }
    }
}

/// It grows with each row that is added. Rows that VACUUM removes change it too.
fn changes(index: &Index) -> Result<u64, Superseded> {
    index.stats().map(|stats| (2 * stats.added + stats.uncoded).wrapping_sub(stats.present))
}

/// `None` at a first look, with nothing to compare.
fn pace(request: &mut Request, changes: u64) -> Option<Pace> {
    let now = Timestamp::now();
    let (elapsed, rows) = (now.since(request.seen_at), changes.wrapping_sub(request.changes) as i64);
    let is_first = elapsed > HORIZON;
    (request.seen_at, request.changes) = (now, changes);
    if is_first || rows != 0 {
        request.changed_at = now;
    }
    if rows != 0 {
        request.repeats = 0;
    }
    if is_first {
        None
    } else if rows.unsigned_abs() as f64 > LOADING_RATE * elapsed.as_secs_f64() {
        Some(Pace::Loading)
    } else if now > request.changed_at + STILL_AFTER && now > request.rested_at {
        Some(Pace::Still)
    } else {
        Some(Pace::Changing)
    }
}

/// Runs `work` as the owner of the index, which has this `lock`.
fn in_transaction<R: Send>(
    index: Oid,
    lock: Lock,
    work: impl FnOnce(Partition) -> R + UnwindSafe,
) -> Result<R, Outcome> {
    let run = move || match open_at_once(index, lock) {
        Opened::Busy => Err(Outcome::Locked),
        Opened::Ready { table, index } if Unattended::of(&index).is_none() => {
            Ok(as_owner(table.owner(), || work(Partition { table, index })))
        }
        Opened::Ready { .. } | Opened::Gone => Err(Outcome::Done),
    };
    transaction("maintaining an index", || attempt(|_| true, run))
        .unwrap_or_else(|message| Err(Outcome::Failed(message)))
}
