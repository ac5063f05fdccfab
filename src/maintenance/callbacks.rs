//! The entry of the maintenance worker.

use pgrx::pg_sys::Datum;

use super::worker;
use crate::pg::guard::guard;

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn dbin_maintenance_main(argument: Datum) {
    // SAFETY: PostgreSQL calls it.
    unsafe { guard(|| worker::main(argument)) };
}
