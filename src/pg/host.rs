//! The backend as the core's host: its interrupts, its memory and its helper threads.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::LazyLock;
use std::thread::{self, Scope};
use std::time::Instant;

use dbin_core::host::Host;
use dbin_core::workers::{Backoff, Workers};

use super::process;

static PROCESSORS: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

pub struct Backend;

/// The backend's thread and up to `max_parallel_maintenance_workers` more, for computation alone.
pub fn workers() -> Workers {
    Workers { threads: PROCESSORS.min(process::parallel_maintenance_workers() + 1), host: &Backend }
}

/// The same for a query's many short jobs, with up to `max_parallel_workers_per_gather` more.
pub struct QueryWorkers {
    threads: usize,
    backoff: Cell<Backoff>,
}

impl QueryWorkers {
    pub fn new() -> Self {
        Self { threads: PROCESSORS.min(process::parallel_query_workers() + 1), backoff: Cell::default() }
    }

    pub fn run<R>(&self, job: impl FnOnce(&Workers) -> R) -> R {
        let (mut backoff, start, used) = (self.backoff.get(), Instant::now(), process::thread_time());
        let threads = if backoff.allows_helpers(start) { self.threads } else { 1 };
        let result = job(&Workers { threads, host: &Backend });
        if threads > 1 {
            backoff.note(start..Instant::now(), process::thread_time().saturating_sub(used));
            self.backoff.set(backoff);
        }
        result
    }
}

impl Host for Backend {
    fn is_interrupted(&self) -> bool {
        process::is_interrupted()
    }

    fn check_interrupts(&self) {
        process::check_interrupts();
    }

    /// Maps the pages in one call: a fault for each was a quarter of a new connection's first search.
    fn prefault(&self, addresses: Range<usize>) {
        const PAGE: usize = 4_096;
        /// Fewer pages are likely to be mapped already.
        const MIN_PAGES: usize = 8;
        if addresses.len() >= MIN_PAGES * PAGE {
            let start = addresses.start / PAGE * PAGE;
            // SAFETY: the advice changes no byte, wherever it points. It may be refused.
            unsafe {
                libc::madvise(std::ptr::without_provenance_mut(start), addresses.end - start, libc::MADV_POPULATE_WRITE)
            };
        }
    }

    /// The allocator keeps freed memory for the thread that freed it, so the stages of a build would otherwise add up.
    fn release_freed(&self) {
        // SAFETY: it touches no memory that is in use.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0);
        }
    }

    /// A query that shares a processor with a helper, however low its priority, loses milliseconds at a time.
    fn spare_processors(&self) -> usize {
        if process::is_background_worker() {
            PROCESSORS.saturating_sub(process::running_processes())
        } else {
            usize::MAX
        }
    }

    /// The helper gets no signals, and runs on another processor. Left alone, the scheduler may queue it behind the caller
    /// for as long as the work lasts.
    fn spawn<'scope>(&self, scope: &'scope Scope<'scope, '_>, work: Box<dyn FnOnce() + Send + 'scope>) {
        if !has_room_for_a_thread() {
            return;
        }
        // SAFETY: it has no arguments.
        let taken = unsafe { libc::sched_getcpu() };
        let is_background = process::is_background_worker();
        let helper = move || {
            avoid(taken as usize);
            if is_background {
                defer_to_queries();
            }
            work();
        };
        drop(with_signals_blocked(|| thread::Builder::new().spawn_scoped(scope, helper)));
        thread::yield_now();
    }
}

/// The C library ends the process if a thread that has started cannot get the memory for its own variables.
fn has_room_for_a_thread() -> bool {
    /// Several times a stack and a first arena.
    const ROOM: usize = 32 << 20;
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: maps fresh memory, and unmaps it untouched.
    unsafe {
        let room = libc::mmap(std::ptr::null_mut(), ROOM, access, kind, -1, 0);
        room != libc::MAP_FAILED && libc::munmap(room, ROOM) == 0
    }
}

/// Lowers this thread's priority, though not so far that the one which waits for it, with its locks, is kept for long.
fn defer_to_queries() {
    const NICENESS: i32 = 10;
    // SAFETY: on Linux it applies to the calling thread alone. It may be refused.
    unsafe { libc::nice(NICENESS) };
}

/// Keeps this thread off a processor. The kernel refuses if the thread may use no other.
fn avoid(processor: usize) {
    // SAFETY: zeros are an empty set, the size is the set's, and the processor is checked to lie within it.
    unsafe {
        let (mut allowed, size) = (std::mem::zeroed(), size_of::<libc::cpu_set_t>());
        if processor < 8 * size && libc::sched_getaffinity(0, size, &mut allowed) == 0 {
            libc::CPU_CLR(processor, &mut allowed);
            libc::sched_setaffinity(0, size, &allowed);
        }
    }
}

/// A thread inherits the signal mask of the one that starts it.
fn with_signals_blocked<R>(spawn: impl FnOnce() -> R) -> R {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: sigfillset initialises `all`, and pthread_sigmask initialises `before`.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
    }
    let result = spawn();
    // SAFETY: `before` was initialised above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut()) };
    result
}
