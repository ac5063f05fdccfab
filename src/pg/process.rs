//! The backend itself: interrupts, settings, clocks and progress reports.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use pgrx::pg_sys;

/// Short beside any wait that a user would notice.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Spares other backends a look at `POLL`.
static POLLING: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
struct Poll {
    call: &'static dyn Fn(),
    due: Instant,
}

thread_local! {
    static POLL: Cell<Option<Poll>> = const { Cell::new(None) };
}

/// From now on, a check for interrupts also calls `poll` from time to time, wherever an interrupt could be acted on.
pub fn poll_regularly(poll: &'static dyn Fn()) {
    POLL.set(Some(Poll { call: poll, due: Instant::now() }));
    POLLING.store(true, Ordering::Relaxed);
}

fn is_interrupt_pending() -> bool {
    // SAFETY: a signal handler sets this flag, so it is read as volatile.
    unsafe { (&raw const pg_sys::InterruptPending).read_volatile() != 0 }
}

pub(super) fn is_interrupted() -> bool {
    is_interrupt_pending()
        || POLLING.load(Ordering::Relaxed) && POLL.get().is_some_and(|poll| poll.due <= Instant::now())
}

/// Acts on a pending cancel or termination. It does nothing while a buffer is locked.
#[inline]
pub fn check_interrupts() {
    if is_interrupted() {
        act_on_interrupts();
    }
}

#[cold]
fn act_on_interrupts() {
    // SAFETY: callable at any point outside a critical section. The counts are this process's own.
    let may_poll = unsafe {
        if is_interrupt_pending() {
            pg_sys::ProcessInterrupts();
        }
        pg_sys::InterruptHoldoffCount == 0 && pg_sys::CritSectionCount == 0
    };
    if let Some(Poll { call, .. }) = POLL.get().filter(|_| may_poll) {
        POLL.set(Some(Poll { call, due: Instant::now() + POLL_INTERVAL }));
        call();
    }
}

/// A `timestamptz`. The default is the start of the year 2000.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct Timestamp(i64);

impl Timestamp {
    /// It does not call PostgreSQL.
    pub fn now() -> Self {
        const DAYS: u32 = pg_sys::POSTGRES_EPOCH_JDATE - pg_sys::UNIX_EPOCH_JDATE;
        let origin = SystemTime::UNIX_EPOCH + Duration::from_secs((DAYS * pg_sys::SECS_PER_DAY).into());
        Self::default() + origin.elapsed().unwrap_or_default()
    }

    pub fn from_microseconds(microseconds: i64) -> Self {
        Self(microseconds)
    }

    pub fn microseconds(self) -> i64 {
        self.0
    }

    /// 0 if that is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros((self.0 - earlier.0).max(0) as u64)
    }
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration.as_micros() as i64)
    }
}

/// The OID of the database that this process is connected to.
pub fn database() -> u32 {
    // SAFETY: it is set once, before any query runs.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}

pub(super) fn is_background_worker() -> bool {
    // SAFETY: it is set before any extension runs.
    unsafe { !pg_sys::MyBgworkerEntry.is_null() }
}

/// The server's processes that wait for nothing at this moment, this one among them.
pub(super) fn running_processes() -> usize {
    // SAFETY: the entries lie in shared memory that is never freed. They are read without a lock, so the count is rough.
    unsafe {
        let all = pg_sys::ProcGlobal;
        let is_running = |process: &*mut pg_sys::PGPROC| {
            (&raw const (**process).procLatch.owner_pid).read_volatile() != 0
                && (&raw const (**process).wait_event_info).read_volatile() == 0
        };
        (0..(*all).allProcCount as usize).map(|number| (*all).allProcs.add(number)).filter(is_running).count()
    }
}

/// It changes with each command of this transaction that has written.
pub fn command_id() -> u32 {
    // SAFETY: it only reads this backend's counter.
    unsafe { pg_sys::GetCurrentCommandId(false) }
}

pub(super) fn parallel_maintenance_workers() -> usize {
    // SAFETY: a setting, read on the backend's thread.
    unsafe { pg_sys::max_parallel_maintenance_workers as usize }
}

pub(super) fn parallel_query_workers() -> usize {
    // SAFETY: settings, read on the backend's thread.
    unsafe { pg_sys::max_parallel_workers_per_gather.min(pg_sys::max_parallel_workers) as usize }
}

/// In bytes.
pub fn work_memory() -> usize {
    // SAFETY: a setting, read on the backend's thread.
    unsafe { pg_sys::work_mem as usize * 1024 }
}

/// `maintenance_work_mem`, in bytes.
pub fn maintenance_memory() -> usize {
    // SAFETY: a setting, read on the backend's thread.
    unsafe { pg_sys::maintenance_work_mem as usize * 1024 }
}

/// Lets VACUUM sleep as its cost settings ask, and acts on interrupts.
pub fn vacuum_delay() {
    // SAFETY: called with no buffer locked.
    unsafe {
        #[cfg(feature = "pg18")]
        pg_sys::vacuum_delay_point(false);
        #[cfg(not(feature = "pg18"))]
        pg_sys::vacuum_delay_point();
    }
}

pub fn report_progress(parameter: u32, value: u64) {
    // SAFETY: writes one of this backend's own progress counters.
    unsafe { pg_sys::pgstat_progress_update_param(parameter as i32, value as i64) };
}

pub fn random_word() -> u64 {
    let mut word = 0_u64;
    // SAFETY: the pointer is to eight writable bytes.
    let filled = unsafe { pg_sys::pg_strong_random((&raw mut word).cast(), size_of::<u64>()) };
    assert!(filled, "the server has no source of random numbers");
    word
}

/// Uniform from 0 to 1, and apart from the sequence that `setseed` fixes.
pub fn random_share() -> f64 {
    // SAFETY: the generator is this process's own, and was seeded when it started.
    unsafe { pg_sys::pg_prng_double(&raw mut pg_sys::pg_global_prng_state) }
}

pub fn in_recovery() -> bool {
    // SAFETY: reads shared state only.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Makes a misspelt setting under `prefix` an error.
pub fn reserve_settings(prefix: &std::ffi::CStr) {
    // SAFETY: the prefix is copied.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}

/// The processor time that this process has used.
pub fn processor_time() -> Duration {
    time_by(libc::CLOCK_PROCESS_CPUTIME_ID)
}

/// The same for this thread.
pub(super) fn thread_time() -> Duration {
    time_by(libc::CLOCK_THREAD_CPUTIME_ID)
}

fn time_by(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: writes to `time`.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
