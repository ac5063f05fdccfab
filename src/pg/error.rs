//! Errors and notices, in the database's encoding. Every error has a SQLSTATE and a hint.

use dbin_core::error::{Error, ErrorKind};
pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys;

use super::encoding::to_server;
use super::ereport::{self, abridged};

fn report(level: u32, code: Code, message: &str, hint: Option<&str>) {
    let prepare = |text| to_server(&abridged(text));
    ereport::report(level, code, &prepare(message), hint.map(prepare).as_deref());
}

pub fn fail(code: Code, message: impl AsRef<str>, hint: impl AsRef<str>) -> ! {
    report(pg_sys::PGERROR, code, message.as_ref(), Some(hint.as_ref()));
    unreachable!("an error does not return")
}

pub fn raise(error: Error) -> ! {
    let code = match error.kind {
        ErrorKind::Invalid => Code::ERRCODE_INVALID_PARAMETER_VALUE,
        ErrorKind::Limit => Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        ErrorKind::Damaged => Code::ERRCODE_INDEX_CORRUPTED,
    };
    fail(code, error.message, error.hint)
}

pub fn invalid(message: impl Into<String>, hint: impl Into<String>) -> ! {
    raise(Error::invalid(message, hint))
}

pub fn warn(message: impl AsRef<str>, hint: &str) {
    report(pg_sys::WARNING, Code::ERRCODE_WARNING, message.as_ref(), Some(hint));
}

pub fn notice(message: impl AsRef<str>) {
    report(pg_sys::NOTICE, Code::ERRCODE_SUCCESSFUL_COMPLETION, message.as_ref(), None);
}

/// Writes to the server's log alone.
pub fn log(message: impl AsRef<str>) {
    report(pg_sys::LOG_SERVER_ONLY, Code::ERRCODE_SUCCESSFUL_COMPLETION, message.as_ref(), None);
}

pub trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T> OrRaise<T> for Result<T, Error> {
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| raise(error))
    }
}
