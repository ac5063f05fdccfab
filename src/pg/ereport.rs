//! PostgreSQL's `ereport`, for text that is in the database's encoding already.

use std::borrow::Cow;
use std::ffi::{CStr, c_char, c_int};

use pgrx::{PgSqlErrorCode as Code, pg_sys};

// Unlike pgrx's bindings, these jump straight to PostgreSQL's handler.
unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(code: c_int) -> c_int;
    fn errmsg(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

/// At the level ERROR it unwinds.
pub fn report(level: u32, code: Code, message: &CStr, hint: Option<&CStr>) {
    // SAFETY: the closure holds nothing to drop.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| report_unguarded(level, code, message, hint)) }
}

/// # Safety
/// At the level ERROR it jumps, so no frame up to the next handler may hold anything to drop.
pub unsafe fn report_unguarded(level: u32, code: Code, message: &CStr, hint: Option<&CStr>) {
    // SAFETY: the steps of `ereport`.
    unsafe {
        if errstart(level as c_int, std::ptr::null()) {
            errcode(code as c_int);
            errmsg(c"%s".as_ptr(), message.as_ptr());
            hint.map(|hint| errhint(c"%s".as_ptr(), hint.as_ptr()));
            errfinish(c"dbin".as_ptr(), 0, std::ptr::null());
        }
    }
}

/// A message may quote a user's value, of any length.
pub fn abridged(text: &str) -> Cow<'_, str> {
    /// Characters at each end: more than any message of our own has.
    const KEPT: usize = 400;
    match text.char_indices().nth(KEPT).zip(text.char_indices().nth_back(KEPT)) {
        Some(((end, _), (start, _))) if end < start => format!("{}...{}", &text[..end], &text[start..]).into(),
        _ => text.into(),
    }
}
