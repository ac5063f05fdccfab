//! The boundary between PostgreSQL's errors, which jump, and Rust's, which unwind. Every entry from C passes [`guard`].
//!
//! pgrx turns an error into a panic, but keeps only its message, detail and hint, as UTF-8, and a SQLSTATE that it knows.
//! So the linker sends its call of `CopyErrorData` here (see `build.rs`), and the guard raises the original again.

use std::any::Any;
use std::cell::Cell;
use std::ffi::CStr;
use std::io::Write;
use std::panic::{AssertUnwindSafe, Location, UnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;
use std::sync::Mutex;

use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::panic::CaughtError;
use pgrx::pg_sys::{self, ErrorData, MemoryContext};

use super::allocator;
use super::encoding::from_server;
use super::ereport::report_unguarded;

// Unlike pgrx's bindings, these jump straight to PostgreSQL's handler.
unsafe extern "C-unwind" {
    fn __real_CopyErrorData() -> *mut ErrorData;
    fn ReThrowError(error: *mut ErrorData) -> !;
    fn MemoryContextReset(context: MemoryContext);

}

thread_local! {
    /// The error that is unwinding the stack.
    static CAUGHT: Cell<*mut ErrorData> = const { Cell::new(null_mut()) };
    /// Memory for it that is there when no other is. An error that is raised again points into its last copy, so two take turns.
    static CONTEXTS: Cell<Option<[MemoryContext; 2]>> = const { Cell::new(None) };
}

/// The file and line of the last panic, on any thread.
static PANICKED_AT: Mutex<Text> = Mutex::new(Text::EMPTY);

pub fn install() {
    /// Two copies of an error with a long message and context.
    const SIZE: usize = 16 << 10;
    // SAFETY: the top context lasts as long as the process.
    let context = |()| unsafe {
        pg_sys::AllocSetContextCreateInternal(pg_sys::TopMemoryContext, c"dbin error".as_ptr(), SIZE, SIZE, SIZE)
    };
    CONTEXTS.set(Some([(); 2].map(context)));
    // This takes the place of pgrx's hook, which captures a backtrace for each error under RUST_BACKTRACE.
    std::panic::set_hook(Box::new(|panic| {
        if let (Ok(mut source), Some(location)) = (PANICKED_AT.lock(), panic.location()) {
            *source = Text::of(format_args!("{}:{}", Location::file(location), location.line()));
        }
    }));
    allocator::install();
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __wrap_CopyErrorData() -> *mut ErrorData {
    // SAFETY: an error is being handled. This frame holds nothing to drop, and the contexts are never deleted.
    unsafe {
        let Some([last, next]) = CONTEXTS.get() else { return __real_CopyErrorData() };
        CONTEXTS.set(Some([next, last]));
        MemoryContextReset(next);
        let current = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, next);
        CAUGHT.set(__real_CopyErrorData());
        let for_pgrx = __real_CopyErrorData();
        pg_sys::CurrentMemoryContext = current;
        for_pgrx
    }
}

/// ASCII that needs neither memory nor dropping. What does not fit is cut off.
#[derive(Clone, Copy)]
struct Text([u8; Self::SIZE]);

impl Text {
    /// With the final zero.
    const SIZE: usize = 256;
    const EMPTY: Self = Self([0; Self::SIZE]);

    fn of(text: std::fmt::Arguments) -> Self {
        let mut own = Self::EMPTY;
        let _ = (&mut own.0[..Self::SIZE - 1]).write_fmt(text);
        Self(own.0.map(|byte| if byte.is_ascii() { byte } else { b'?' }))
    }

    fn get(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}

/// Runs `work` for a caller in C, to which anything that unwinds goes on as an error.
///
/// # Safety
/// The calling frame was called from C, and holds nothing to drop.
#[inline(always)]
pub unsafe fn guard<R>(work: impl FnOnce() -> R) -> R {
    // SAFETY: this backend's own variables.
    let handlers = unsafe { (pg_sys::PG_exception_stack, pg_sys::error_context_stack) };
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        // SAFETY: as the caller promises. Memory may have run out before pgrx could restore the handlers.
        unsafe {
            (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = handlers;
            raise(payload)
        }
    })
}

/// Runs `release` unless an error is unwinding the stack.
pub(super) fn unless_unwinding(release: impl FnOnce()) {
    if !std::thread::panicking() {
        release();
    }
}

fn is_servers(payload: &(dyn Any + Send)) -> bool {
    matches!(payload.downcast_ref(), Some(CaughtError::PostgresError(_))) && !CAUGHT.get().is_null()
}

/// # Safety
/// As for [`guard`].
#[cold]
unsafe fn raise(payload: Box<dyn Any + Send>) -> ! {
    let (refused, is_servers) = (allocator::take_refusal(), is_servers(&*payload));
    let words = payload.downcast_ref::<&str>().copied().or_else(|| Some(payload.downcast_ref::<String>()?.as_str()));
    let source = PANICKED_AT.lock().map_or(Text::EMPTY, |source| *source);
    let (code, message, hint) = match refused {
        Some(size) => (
            Code::ERRCODE_OUT_OF_MEMORY,
            Text::of(format_args!("out of memory: dbin failed on a request of {size} bytes")),
            c"Lower maintenance_work_mem, k or the number of clusters, or give the server more memory.",
        ),
        None => (
            Code::ERRCODE_INTERNAL_ERROR,
            Text::of(format_args!("dbin failed at {}: {}", source.get().to_string_lossy(), words.unwrap_or("a panic"))),
            c"This is a fault in dbin. Please report it, with the statement.",
        ),
    };
    drop(payload);
    // SAFETY: nothing is left to drop, and the copy lasts until two more errors have been caught.
    unsafe {
        if is_servers {
            ReThrowError(CAUGHT.get());
        }
        report_unguarded(pg_sys::PGERROR, code, message.get(), Some(hint));
    }
    unreachable!("an error does not return")
}

/// Runs `work` in a subtransaction. Returns the message of an error whose SQLSTATE is `expected`; any other goes on, as
/// all do where no subtransaction can be begun.
pub fn attempt<R: Send>(
    expected: impl FnOnce(&str) -> bool,
    work: impl FnOnce() -> R + UnwindSafe,
) -> Result<R, String> {
    // SAFETY: by the bounds, `work` returns no wrapper, and has nothing mutable in which to leave one.
    unsafe { attempt_unchecked(expected, work) }
}

/// PostgreSQL ends the session at any error while it begins one. So a lack of memory is found beforehand.
fn require_room_for_subtransaction() {
    /// Several times its state, its context and its resource owner, and little enough for the allocator to keep once it is freed.
    const ROOM: usize = 32 << 10;
    drop(std::hint::black_box(Vec::<u8>::with_capacity(ROOM)));
}

/// # Safety
/// No pin, lock or open relation that `work` takes outlives it.
pub(super) unsafe fn attempt_unchecked<R>(
    expected: impl FnOnce(&str) -> bool,
    work: impl FnOnce() -> R,
) -> Result<R, String> {
    // SAFETY: the steps of a PL/pgSQL block with an exception handler, which restores the context and the owner.
    unsafe {
        if !pg_sys::IsTransactionState() || pg_sys::IsInParallelMode() {
            return Ok(work());
        }
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        require_room_for_subtransaction();
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let result = catch_unwind(AssertUnwindSafe(work));
        if result.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction()
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction()
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        result.map_err(|payload| {
            let sqlstate = |error: &&ErrorData| CStr::from_ptr(pg_sys::unpack_sql_state(error.sqlerrcode));
            let error = CAUGHT.get().as_ref().filter(|_| is_servers(&*payload));
            match error.filter(|error| expected(&sqlstate(error).to_string_lossy())) {
                Some(error) => from_server(error.message),
                None => resume_unwind(payload),
            }
        })
    }
}
