//! Text from and to the database's encoding, and quoted for use in SQL.

use std::ffi::{CStr, CString, c_char};

use pgrx::{PgSqlErrorCode as Code, pg_sys};

use super::ereport::{abridged, report};
use super::ffi;

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

/// # Safety
/// `text` is a C string in the database's encoding.
pub(super) unsafe fn from_server(text: *const c_char) -> String {
    // SAFETY: the conversion returns its argument or another C string.
    unsafe {
        let bytes = CStr::from_ptr(text).to_bytes();
        let converted = if bytes.is_ascii() { text } else { ffi::pg_server_to_any(text, bytes.len() as i32, UTF8) };
        CStr::from_ptr(converted).to_string_lossy().into_owned()
    }
}

pub fn to_server(text: &str) -> CString {
    let Ok(own) = CString::new(text) else {
        let message = to_server(&abridged(&format!("{text:?} holds a zero byte")));
        report(pg_sys::PGERROR, Code::ERRCODE_UNTRANSLATABLE_CHARACTER, &message, Some(c"Remove it."));
        unreachable!("an error does not return")
    };
    if text.is_ascii() {
        return own;
    }
    // SAFETY: the conversion returns its argument or another C string.
    unsafe { CStr::from_ptr(ffi::pg_any_to_server(own.as_ptr(), text.len() as i32, UTF8)).to_owned() }
}

pub fn quote_name(name: &str) -> String {
    let name = to_server(name);
    // SAFETY: returns its argument or a new C string.
    unsafe { from_server(pg_sys::quote_identifier(name.as_ptr())) }
}

pub fn quote_text(text: &str) -> String {
    let text = to_server(text);
    // SAFETY: returns a new C string.
    unsafe { from_server(pg_sys::quote_literal_cstr(text.as_ptr())) }
}
