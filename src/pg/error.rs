//! Errors and notices. Every error has a SQLSTATE and a hint.

use std::panic::UnwindSafe;

use dbin_core::error::{Error, ErrorKind};
pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::panic::{CaughtError, ErrorReport};
use pgrx::{PgLogLevel, PgTryBuilder, pg_sys};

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

/// Writes to the server's log alone.
pub fn log(message: impl Into<String>) {
    ErrorReport::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message.into(), "dbin").report(PgLogLevel::LOG_SERVER_ONLY);
}

/// Runs `work` in a subtransaction, and returns the message of any error but a cancel. Where no subtransaction can be
/// begun, errors pass through.
pub fn attempt<R>(work: impl FnOnce() -> R + UnwindSafe) -> Result<R, String> {
    // SAFETY: the steps of a PL/pgSQL block with an exception handler, which restores the context and the owner.
    unsafe {
        if !pg_sys::IsTransactionState() || pg_sys::IsInParallelMode() {
            return Ok(work());
        }
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        let result = PgTryBuilder::new(|| Ok(work()))
            .catch_when(Code::ERRCODE_QUERY_CANCELED, |cancel| cancel.rethrow())
            .catch_others(|caught| {
                let (CaughtError::PostgresError(report)
                | CaughtError::ErrorReport(report)
                | CaughtError::RustPanic { ereport: report, .. }) = caught;
                Err(report.message().to_owned())
            })
            .execute();
        if result.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction()
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction()
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        result
    }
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
