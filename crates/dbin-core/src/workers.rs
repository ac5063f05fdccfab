//! Runs pure computation on several threads while the calling thread stays open to cancellation.
//!
//! Helper threads live for one call, receive no signals and never reach the host. The host is asked to act on
//! an interrupt only when they have all ended, because acting on one may end the process without unwinding.

use std::mem::MaybeUninit;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

#[derive(Clone, Copy)]
pub struct Workers {
    /// Threads to use, the caller's included.
    pub threads: usize,
    /// Whether the host has an interrupt waiting.
    pub interrupted: fn() -> bool,
    /// Lets the host act on it, which may unwind.
    pub checkpoint: fn(),
}

impl Workers {
    /// For callers that cannot be cancelled.
    pub fn plain(threads: usize) -> Self {
        Self { threads, interrupted: || false, checkpoint: || {} }
    }

    /// Applies `work` to every item, each of which should take a few milliseconds.
    pub fn for_each<T: Send>(&self, items: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
        let queue = Mutex::new(items.into_iter().collect::<Vec<_>>().into_iter());
        let queue = || queue.lock().expect("the queue is never locked across work");
        loop {
            (self.checkpoint)();
            let waiting = queue().len();
            if waiting == 0 {
                return;
            }
            let pause = AtomicBool::new(false);
            let take = || if pause.load(Ordering::Relaxed) { None } else { queue().next() };
            thread::scope(|scope| {
                for _ in 1..self.threads.min(waiting) {
                    start_beside(scope, || std::iter::from_fn(take).for_each(&work));
                }
                while let Some(item) = take() {
                    work(item);
                    pause.store((self.interrupted)(), Ordering::Relaxed);
                }
            });
        }
    }

    /// Like [`Self::for_each`], with the results in the items' order.
    pub fn map<T: Send, R: Send>(&self, items: impl IntoIterator<Item = T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        let items: Vec<T> = items.into_iter().collect();
        let mut results: Vec<Option<R>> = items.iter().map(|_| None).collect();
        self.for_each(items.into_iter().zip(&mut results), |(item, slot)| *slot = Some(work(item)));
        results.into_iter().flatten().collect()
    }
}

/// Starts a helper on another processor. Left alone, the scheduler may queue it behind the caller for as long as
/// the work lasts. A thread that cannot start leaves its share to the others.
fn start_beside<'scope>(scope: &'scope thread::Scope<'scope, '_>, work: impl FnOnce() + Send + 'scope) {
    if !has_room_for_a_thread() {
        return;
    }
    // SAFETY: it has no arguments.
    let taken = unsafe { libc::sched_getcpu() };
    let helper = move || {
        avoid(taken as usize);
        work();
    };
    drop(with_signals_blocked(|| thread::Builder::new().spawn_scoped(scope, helper)));
    thread::yield_now();
}

/// The C library ends the process if a thread that has started cannot get the memory for its own variables.
fn has_room_for_a_thread() -> bool {
    const ROOM: usize = 32 << 20;
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: maps fresh memory, and unmaps it untouched.
    unsafe {
        let room = libc::mmap(std::ptr::null_mut(), ROOM, access, kind, -1, 0);
        room != libc::MAP_FAILED && libc::munmap(room, ROOM) == 0
    }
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
