//! Memory contexts.

use std::ffi::CStr;
use std::marker::PhantomData;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, MemoryContext};

use super::guard::unless_unwinding;

/// A context that is neither reset nor deleted during `'m`.
#[derive(Clone, Copy)]
pub struct Memory<'m>(MemoryContext, PhantomData<&'m ()>);

impl<'m> Memory<'m> {
    /// # Safety
    /// `context` is such a one.
    pub(super) unsafe fn new(context: MemoryContext) -> Self {
        Self(context, PhantomData)
    }

    /// Whoever made the current context current cannot reset it before `work` returns.
    pub fn with_current<R>(work: impl FnOnce(Memory<'_>) -> R) -> R {
        work(Memory(current(), PhantomData))
    }

    /// Runs `work` with this as the current context. After an error, the abort sets that. No wrapper that frees its own
    /// memory may be made in `work` and outlive `'m`.
    pub(super) fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the context is alive.
        let before = unsafe { std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, self.0) };
        let result = work();
        // SAFETY: restores the context that was current.
        unsafe { pg_sys::CurrentMemoryContext = before };
        result
    }

    /// Keeps `value` until the context goes. It is then dropped, after an error too, so it must release nothing of
    /// PostgreSQL's.
    pub(super) fn keep<T: 'm>(self, value: T) -> &'m T {
        // SAFETY: pgrx boxes the value, and frees it only with the context.
        unsafe { &*PgMemoryContexts::For(self.0).leak_and_drop_on_delete(value) }
    }
}

fn current() -> MemoryContext {
    // SAFETY: this backend's own variable.
    unsafe { pg_sys::CurrentMemoryContext }
}

/// Runs `make` outside any [`TempContext`], for a wrapper that frees its own memory, and may outlive the row at hand.
pub(super) fn outside_temp<R>(make: impl FnOnce() -> R) -> R {
    // SAFETY: the current context and its parents are alive, and ours all have a parent.
    let lasting = unsafe {
        let mut context = current();
        while (*context).name == TEMP_NAME.as_ptr() {
            context = (*context).parent;
        }
        Memory::new(context)
    };
    lasting.enter(make)
}

static TEMP_NAME: &CStr = c"dbin row";

/// A context for what PostgreSQL allocates while one row is handled.
pub struct TempContext(MemoryContext);

impl TempContext {
    pub fn new() -> Self {
        let (first, most) = (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
        // SAFETY: makes a child of the context in which PostgreSQL called us.
        Self(outside_temp(|| unsafe {
            pg_sys::AllocSetContextCreateInternal(current(), TEMP_NAME.as_ptr(), 0, first, most)
        }))
    }

    /// Frees what the last call allocated, and runs `work` in the context.
    pub fn run<R>(&mut self, work: impl FnOnce(Memory<'_>) -> R) -> R {
        // SAFETY: the context is alive, and nothing that the last call allocated can have outlived it.
        let memory = unsafe {
            pg_sys::MemoryContextReset(self.0);
            Memory::new(self.0)
        };
        memory.enter(|| work(memory))
    }
}

impl Drop for TempContext {
    fn drop(&mut self) {
        // SAFETY: the context is alive and not current.
        unless_unwinding(|| unsafe { pg_sys::MemoryContextDelete(self.0) });
    }
}
