//! Gets an argument through PostgreSQL to one of our callbacks, where the command between has no parameter for it.
//!
//! It is a frame on PostgreSQL's stack of error contexts, which adds nothing to a message. So it is borrowed for just the
//! one call, and goes when an error ends that.

use std::any::Any;
use std::ffi::c_void;

use pgrx::pg_sys::{self, ErrorContextCallback};

/// Our frames are known by this function's address, which a body of its own keeps from being merged with another's.
#[inline(never)]
extern "C-unwind" fn add_no_context(argument: *mut c_void) {
    std::hint::black_box((argument, module_path!()));
}

static MARK: unsafe extern "C-unwind" fn(*mut c_void) = add_no_context;

/// While `command` runs, [`given`] finds the `argument`.
pub fn give<T: Any, R>(argument: &T, command: impl FnOnce() -> R) -> R {
    struct Pushed(*mut ErrorContextCallback);
    impl Drop for Pushed {
        fn drop(&mut self) {
            // SAFETY: restores the frame that was on top, which outlives this one.
            unsafe { pg_sys::error_context_stack = self.0 };
        }
    }
    let mut argument: &dyn Any = argument;
    let mut frame =
        ErrorContextCallback { callback: Some(MARK), arg: (&raw mut argument).cast(), ..Default::default() };
    // SAFETY: the frame is popped before it goes, by a panic too.
    let _pushed = unsafe {
        frame.previous = pg_sys::error_context_stack;
        Pushed(std::ptr::replace(&raw mut pg_sys::error_context_stack, &raw mut frame))
    };
    command()
}

/// The argument of this type that the innermost caller gave.
pub fn given<T: Any + Clone>() -> Option<T> {
    // SAFETY: each frame on the stack is alive, and those with our mark point to a reference that `give` holds.
    unsafe {
        std::iter::successors(pg_sys::error_context_stack.as_ref(), |frame| frame.previous.as_ref())
            .filter(|frame| frame.callback.is_some_and(|callback| std::ptr::fn_addr_eq(callback, MARK)))
            .find_map(|frame| (*frame.arg.cast::<&dyn Any>()).downcast_ref().cloned())
    }
}
