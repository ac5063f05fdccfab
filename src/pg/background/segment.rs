//! Shared memory that the first backend to need it makes, and that lasts until the server stops.
//!
//! It is a dynamic segment. Its handle takes four bytes of the room that PostgreSQL leaves spare in its own memory.

use std::cell::{Cell, UnsafeCell};
use std::ffi::{CStr, CString};
use std::time::{Duration, Instant};

use bytemuck::{Pod, Zeroable};
use pgrx::pg_sys::{self, LWLockMode::LW_EXCLUSIVE};

use crate::pg::error::log;
use crate::pg::guard::attempt_unchecked;
use crate::pg::memory::Memory;

/// `AddinShmemInitLock`'s index among PostgreSQL's own locks.
const INITIALISATION_LOCK: usize = 21;
/// A failure is logged each time.
const RETRY_AFTER: Duration = Duration::from_secs(60);

/// The class of SQLSTATE that cancels and shutdowns have.
const CANCELS: &str = "57";

#[repr(transparent)]
pub struct Lock(UnsafeCell<pg_sys::LWLock>);

/// Plain data behind a lightweight lock. Only a segment holds one.
#[repr(C, align(64))]
pub struct Guarded<T> {
    pub lock: Lock,
    value: UnsafeCell<T>,
}

// SAFETY: a lock is integers, and so is any `Pod`.
unsafe impl<T: Pod> Zeroable for Guarded<T> {}

impl<T: Pod> Guarded<T> {
    /// `work` must be brief, and must not call PostgreSQL.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        struct Held<'a>(&'a Lock);
        impl Drop for Held<'_> {
            fn drop(&mut self) {
                // SAFETY: it is held, even in a panic: only PostgreSQL's own errors would have released it.
                unsafe { pg_sys::LWLockRelease(self.0.0.get()) };
            }
        }
        // SAFETY: a lock with a tranche has been initialised, and gives one process at a time the value.
        unsafe {
            assert_ne!((*self.lock.0.get()).tranche, 0, "the lock is not among its segment's");
            pg_sys::LWLockAcquire(self.lock.0.get(), LW_EXCLUSIVE);
            let _held = Held(&self.lock);
            work(&mut *self.value.get())
        }
    }
}

/// The contents of a segment, which start as zeros.
pub trait Contents: Zeroable + 'static {
    /// Waits for its locks show under this name.
    const NAME: &'static CStr;
    /// To be raised when the layout changes, since backends of two releases may share a server.
    const VERSION: u32;

    /// Every lock in it.
    fn locks(&self) -> impl Iterator<Item = &Lock>;
}

/// One backend's way to a segment.
pub struct Segment<T: 'static> {
    contents: Cell<Option<&'static T>>,
    failed_at: Cell<Option<Instant>>,
}

#[repr(C)]
struct Header<T> {
    tranche: i32,
    contents: T,
}

impl<T: Contents> Segment<T> {
    pub const fn new() -> Self {
        Self { contents: Cell::new(None), failed_at: Cell::new(None) }
    }

    /// `None` in a server without other processes, and while the system has no shared memory to give.
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: it is set before any extension runs.
        let worth_trying =
            || unsafe { pg_sys::IsUnderPostmaster } && self.failed_at.get().is_none_or(|at| at.elapsed() > RETRY_AFTER);
        if self.contents.get().is_none() && worth_trying() {
            // SAFETY: the segment is pinned, and so belongs to no transaction.
            match unsafe { attempt_unchecked(|sqlstate| !sqlstate.starts_with(CANCELS), attach::<T>) } {
                Ok(contents) => self.contents.set(Some(contents)),
                Err(reason) => {
                    log(format!("{} goes without shared memory: {reason}", T::NAME.to_string_lossy()));
                    self.failed_at.set(Some(Instant::now()));
                }
            }
        }
        self.contents.get()
    }
}

fn attach<T: Contents>() -> &'static T {
    let size = size_of::<Header<T>>();
    let name =
        CString::new(format!("{} {}.{size}", T::NAME.to_string_lossy(), T::VERSION)).expect("it has no zero byte");
    // SAFETY: the lock lets one backend make the segment, whose handle is stored only once it is whole. A new segment is
    // zeros, on a page boundary. Pinning keeps it mapped here, and in being, for good.
    unsafe {
        let (lock, mut found) = (&raw mut (*pg_sys::MainLWLockArray.add(INITIALISATION_LOCK)).lock, false);
        pg_sys::LWLockAcquire(lock, LW_EXCLUSIVE);
        let handle = pg_sys::ShmemInitStruct(name.as_ptr(), size_of::<pg_sys::dsm_handle>(), &mut found);
        let handle = handle.cast::<pg_sys::dsm_handle>();
        if !found {
            *handle = 0;
        }
        let segment = Memory::new(pg_sys::TopMemoryContext).enter(|| match *handle {
            0 => pg_sys::dsm_create(size, 0),
            known => pg_sys::dsm_attach(known),
        });
        assert!(!segment.is_null(), "the segment has gone");
        let header = pg_sys::dsm_segment_address(segment).cast::<Header<T>>();
        if *handle == 0 {
            // Only memory that PostgreSQL set aside at its start may have been used before.
            if pg_sys::min_dynamic_shared_memory > 0 {
                header.write_bytes(0, 1);
            }
            (*header).tranche = pg_sys::LWLockNewTrancheId();
            (*header).contents.locks().for_each(|lock| pg_sys::LWLockInitialize(lock.0.get(), (*header).tranche));
            pg_sys::dsm_pin_segment(segment);
            *handle = pg_sys::dsm_segment_handle(segment);
        }
        pg_sys::LWLockRelease(lock);
        pg_sys::LWLockRegisterTranche((*header).tranche, T::NAME.as_ptr());
        pg_sys::dsm_pin_mapping(segment);
        &(*header).contents
    }
}
