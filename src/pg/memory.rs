//! A memory context for what PostgreSQL allocates while one row is handled.

use pgrx::pg_sys;

pub struct Scratch(pg_sys::MemoryContext);

impl Scratch {
    pub fn new() -> Self {
        // SAFETY: makes a child of the current context, which outlives this stack frame.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::CurrentMemoryContext,
                c"dbin row".as_ptr(),
                0,
                8 << 10,
                8 << 20,
            )
        })
    }

    /// Frees what the last call allocated, and runs `work` in the context.
    pub fn run<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the context is alive. After an error the abort sets the current context.
        unsafe {
            pg_sys::MemoryContextReset(self.0);
            within(self.0, work)
        }
    }
}

/// # Safety
/// `context` is a live memory context.
pub unsafe fn within<R>(context: pg_sys::MemoryContext, work: impl FnOnce() -> R) -> R {
    // SAFETY: the caller vouches for the context.
    let before = unsafe { std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, context) };
    let result = work();
    // SAFETY: restores the context that was current.
    unsafe { pg_sys::CurrentMemoryContext = before };
    result
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: the context is alive and not current.
        super::unless_unwinding(|| unsafe { pg_sys::MemoryContextDelete(self.0) });
    }
}
