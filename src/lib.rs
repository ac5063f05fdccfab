//! The dbin extension: the `dbin` index access method, its planner hook and its SQL functions.
//!
//! Imports point down this list: [`maintenance`], [`functions`], [`planner`], [`audit`], [`index`], [`requests`], [`settings`],
//! [`pg`], and the core crate.

#![feature(alloc_error_hook)]

mod audit;
mod functions;
mod index;
mod maintenance;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod requests;
mod settings;

pgrx::pg_module_magic!();

// `cargo pgrx install` takes the install script from here.
pgrx::extension_sql_file!("../sql/dbin--0.1.0.sql", name = "dbin");
pgrx::extension_sql_file!("../sql/dbin--0.1.0--0.2.0.sql", name = "dbin_0_2_0", requires = ["dbin"]);

#[allow(unsafe_code)]
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn _PG_init() {
    // SAFETY: PostgreSQL calls it.
    unsafe {
        pg::guard::guard(|| {
            pg::guard::install();
            settings::register();
            pg::options::register();
            planner::register();
        });
    }
}
