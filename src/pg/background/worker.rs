//! Background workers that start when a backend calls for one, and leave when they have nothing to do.
//!
//! A job has at most one worker in a database. A worker never makes anyone wait: see [`yielding`].

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use pgrx::pg_sys::{self, Datum, Oid};

use super::segment::Guarded;
use super::yielding::{self, Wanted};
use crate::pg::encoding::to_server;
use crate::pg::ffi;
use crate::pg::guard::guard;
use crate::pg::process::{Timestamp, check_interrupts, database, poll_regularly};

/// The most workers of one job, which leaves the server's other slots to parallel queries and replication.
const MAX_WORKERS: usize = 2;
/// A worker that has not started after this long never will: the server could not fork it.
const START_WITHIN: Duration = Duration::from_secs(10);

/// What a role or a database may have set for its sessions, and a worker cannot have.
const SETTINGS: &[(&CStr, &CStr)] = &[
    (c"default_transaction_isolation", c"read committed"),
    (c"search_path", c"pg_catalog, pg_temp"),
    // Under the default `deadlock_timeout`, so that in a deadlock it is the worker that fails.
    (c"lock_timeout", c"500ms"),
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    (c"transaction_timeout", c"0"),
];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Slot {
    called_at: Timestamp,
    /// 0 if the slot is free.
    database: u32,
    /// 0 until the worker has started.
    pid: i32,
    /// Calls since the worker last asked to leave.
    calls: u64,
}

/// A job's workers, in shared memory.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct WorkerSlots([Slot; MAX_WORKERS]);

impl WorkerSlots {
    fn slot(&mut self, database: u32) -> Option<&mut Slot> {
        self.0.iter_mut().find(|slot| slot.database == database)
    }
}

#[derive(Clone, Copy)]
pub struct Job {
    /// The worker's `backend_type`.
    pub name: &'static CStr,
    /// The exported function that calls [`Self::work`].
    pub entry: &'static CStr,
    pub slots: &'static Guarded<WorkerSlots>,
}

/// What a job does in its worker, beside the work itself.
pub trait Hooks {
    /// Called about twenty times a second, wherever the work could be cancelled.
    fn poll(&self);

    /// Called as the worker ends, with its database. Its slot is free by then. It must not raise an error.
    fn ended(&self, database: u32, ending: Ending);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Returned,
    GaveUpLocks,
    /// It is being dropped, renamed, moved or copied.
    GaveUpDatabase,
    /// By an error or a signal.
    Failed,
}

/// The argument of [`on_exit`].
struct Running {
    job: Job,
    hooks: &'static dyn Hooks,
    database: u32,
    ending: Cell<Ending>,
}

impl Job {
    /// Makes sure that a worker in `database` will look for work, unless the job has all its workers elsewhere. One of
    /// those should then make the call as it leaves. False if the server has no worker free.
    pub fn call(self, database: u32) -> bool {
        let now = Timestamp::now();
        let must_start = self.slots.with(|slots| {
            let is_lost = |slot: &&mut Slot| slot.pid == 0 && now > slot.called_at + START_WITHIN;
            slots.0.iter_mut().filter(is_lost).for_each(|slot| *slot = Slot::zeroed());
            if let Some(slot) = slots.slot(database) {
                slot.calls += 1;
                return false;
            }
            slots.slot(0).map(|slot| *slot = Slot { called_at: now, database, pid: 0, calls: 0 }).is_some()
        });
        let refused = must_start && !self.start(database);
        if refused {
            self.vacate(database, 0);
        }
        !refused
    }

    fn start(self, database: u32) -> bool {
        let fill = |field: &mut [c_char], text: &CStr| {
            field.iter_mut().zip(text.to_bytes()).for_each(|(slot, &byte)| *slot = byte as c_char);
        };
        let mut worker = pg_sys::BackgroundWorker {
            bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as i32,
            bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_ConsistentState,
            bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
            bgw_main_arg: Datum::from(database),
            ..Default::default()
        };
        fill(&mut worker.bgw_name, self.name);
        fill(&mut worker.bgw_type, self.name);
        fill(&mut worker.bgw_library_name, c"$libdir/dbin");
        fill(&mut worker.bgw_function_name, self.entry);
        // SAFETY: the description is copied, and no handle is asked for.
        unsafe { pg_sys::RegisterDynamicBackgroundWorker(&mut worker, std::ptr::null_mut()) }
    }

    fn vacate(self, database: u32, pid: i32) {
        self.slots.with(|slots| slots.slot(database).filter(|slot| slot.pid == pid).map(|slot| *slot = Slot::zeroed()));
    }

    /// In the new worker, whose entry was given `argument`: connects as a superuser and runs `work`.
    pub fn work(self, argument: Datum, hooks: &'static dyn Hooks, work: impl FnOnce()) {
        let (database, pid) = (argument.value() as u32, std::process::id() as i32);
        let running: &'static Running =
            Box::leak(Box::new(Running { job: self, hooks, database, ending: Ending::Failed.into() }));
        // SAFETY: a worker's start, as `worker_spi` has it. The default handler of SIGTERM would not wait for a safe point.
        unsafe {
            pg_sys::before_shmem_exit(Some(on_exit), std::ptr::from_ref(running).into());
            ffi::die_at_next_interrupt_check_on_sigterm();
            pg_sys::BackgroundWorkerUnblockSignals();
        }
        let claim =
            |slots: &mut WorkerSlots| slots.slot(database).filter(|slot| slot.pid == 0).map(|slot| slot.pid = pid);
        if self.slots.with(claim).is_none() {
            return running.ending.set(Ending::Returned);
        }
        // SAFETY: called once, and the settings are C strings.
        unsafe {
            pg_sys::BackgroundWorkerInitializeConnectionByOid(Oid::from(database), Oid::INVALID, 0);
            for (name, value) in SETTINGS {
                let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
                pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), context, source);
            }
        }
        poll_regularly(Box::leak(Box::new(move || poll(running))));
        work();
        running.ending.set(Ending::Returned);
    }

    /// In the worker: gives up its slot, unless it has been called since it last asked.
    pub fn may_leave(self) -> bool {
        let database = database();
        self.slots.with(|slots| {
            let slot = slots.slot(database).expect("a worker has its post");
            let idle = std::mem::take(&mut slot.calls) == 0;
            slot.database = if idle { 0 } else { database };
            idle
        })
    }
}

fn poll(Running { hooks, ending, .. }: &Running) {
    if let Some(wanted) = yielding::wanted() {
        ending.set(if wanted == Wanted::Database { Ending::GaveUpDatabase } else { Ending::GaveUpLocks });
        // SAFETY: ends the process as a termination would, from a point at which that is allowed.
        unsafe { pg_sys::proc_exit(0) };
    }
    hooks.poll();
}

unsafe extern "C-unwind" fn on_exit(_code: i32, running: Datum) {
    // SAFETY: PostgreSQL calls it, with the argument that was never freed.
    unsafe {
        guard(|| {
            let Running { job, hooks, database, ending } = &*running.cast_mut_ptr::<Running>();
            job.vacate(*database, std::process::id() as i32);
            hooks.ended(*database, ending.get());
        });
    }
}

/// Runs `work` in a transaction with a snapshot, shown as `activity` in `pg_stat_activity`.
pub fn transaction<R>(activity: &str, work: impl FnOnce() -> R) -> R {
    // SAFETY: a worker that is connected and has no transaction open. An error ends it, and that aborts.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, to_server(activity).as_ptr());
        let result = work();
        pg_sys::CommitTransactionCommand();
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null());
        result
    }
}

/// Sleeps, unless a signal comes, and then acts on interrupts.
pub fn pause(duration: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    // SAFETY: waits on this process's own latch.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, duration.as_millis() as _, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    check_interrupts();
}
