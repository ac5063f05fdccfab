//! Errors and notices. Every error has a SQLSTATE and a hint.

use dbin_core::error::{Error, ErrorKind};
use pgrx::PgLogLevel;
pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::panic::ErrorReport;

#[track_caller]
pub fn fail(code: Code, message: impl Into<String>, hint: impl Into<String>) -> ! {
    ErrorReport::new(code, message.into(), "dbin").set_hint(hint).report(PgLogLevel::ERROR);
    unreachable!("an error does not return")
}

#[track_caller]
pub fn raise(error: Error) -> ! {
    let code = match error.kind {
        ErrorKind::Invalid => Code::ERRCODE_INVALID_PARAMETER_VALUE,
        ErrorKind::Limit => Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        ErrorKind::Damaged => Code::ERRCODE_INDEX_CORRUPTED,
    };
    fail(code, error.message, error.hint)
}

#[track_caller]
pub fn invalid(message: impl Into<String>, hint: impl Into<String>) -> ! {
    raise(Error::invalid(message, hint))
}

pub fn notice(message: impl Into<String>) {
    ErrorReport::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message.into(), "dbin").report(PgLogLevel::NOTICE);
}

pub trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T> OrRaise<T> for Result<T, Error> {
    #[track_caller]
    fn or_raise(self) -> T {
        match self {
            Ok(value) => value,
            Err(error) => raise(error),
        }
    }
}
