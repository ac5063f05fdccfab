//! The backend itself: interrupts, threads, memory budget and progress reports.

use dbin_core::workers::Workers;
use pgrx::pg_sys;

fn interrupted() -> bool {
    // SAFETY: a signal handler sets this flag, so it is read as volatile.
    unsafe { (&raw const pg_sys::InterruptPending).read_volatile() != 0 }
}

/// Acts on a pending cancel or termination. It does nothing while a buffer is locked.
#[inline]
pub fn check_interrupts() {
    if interrupted() {
        // SAFETY: callable at any point outside a critical section.
        unsafe { pg_sys::ProcessInterrupts() };
    }
}

/// The backend's thread and up to `max_parallel_maintenance_workers` more, for computation alone.
pub fn workers() -> Workers {
    // SAFETY: a setting, read on the backend's thread.
    let allowed = unsafe { pg_sys::max_parallel_maintenance_workers } as usize + 1;
    let threads = allowed.min(std::thread::available_parallelism().map_or(1, usize::from));
    Workers { threads, interrupted, checkpoint: check_interrupts }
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

pub fn in_recovery() -> bool {
    // SAFETY: reads shared state only.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Refuses `action` in a read-only transaction, and so on a standby.
pub fn require_writable(action: &std::ffi::CStr) {
    // SAFETY: only reads the name.
    unsafe { pg_sys::PreventCommandIfReadOnly(action.as_ptr()) };
}

/// Runs `work` with `search_path` holding nothing that a user could have put there.
pub fn with_safe_search_path<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: the level is popped below, or by the abort that follows an error.
    let level = unsafe {
        let level = pg_sys::NewGUCNestLevel();
        let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        let (name, value) = (c"search_path".as_ptr(), c"pg_catalog, pg_temp".as_ptr());
        pg_sys::set_config_option(name, value, context, source, pg_sys::GucAction::GUC_ACTION_SAVE, true, 0, false);
        level
    };
    let result = work();
    // SAFETY: pops the level pushed above.
    unsafe { pg_sys::AtEOXact_GUC(true, level) };
    result
}

/// Makes a misspelt setting under `prefix` an error.
pub fn reserve_settings(prefix: &std::ffi::CStr) {
    // SAFETY: the prefix is copied.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) };
}
