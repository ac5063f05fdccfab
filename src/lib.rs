//! The dbin extension.
pgrx::pg_module_magic!();
