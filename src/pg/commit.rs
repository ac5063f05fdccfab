//! Acting once a transaction has committed.

use std::cell::Cell;
use std::ffi::c_void;

use pgrx::pg_sys::{self, XactEvent};

use super::guard::guard;

thread_local! {
    static IS_REGISTERED: Cell<bool> = const { Cell::new(false) };
}

/// Has `act` called after each commit from now on, when others can see what was committed. It must not raise an error. A
/// process has one such function.
pub fn at_commit(act: fn()) {
    if !IS_REGISTERED.replace(true) {
        // SAFETY: the argument is a function, which lasts as long as the process.
        unsafe { pg_sys::RegisterXactCallback(Some(on_event), act as *mut c_void) };
    }
}

unsafe extern "C-unwind" fn on_event(event: XactEvent::Type, act: *mut c_void) {
    if event == XactEvent::XACT_EVENT_COMMIT {
        // SAFETY: PostgreSQL calls it, with the argument that was registered.
        unsafe { guard(std::mem::transmute::<*mut c_void, fn()>(act)) };
    }
}
