//! Running an owner's code. Index expressions and predicates belong to the table's owner, whoever asks for them.
//!
//! [`super::expression`] and [`super::build_scan`] are the only ways to them, and both pass [`as_owner`].

use pgrx::pg_sys::{self, Oid};

/// Runs `work` as `owner`, as a restricted operation and with a safe `search_path`, as REINDEX does. Any setting that it
/// changes is put back.
pub fn as_owner<R>(owner: Oid, work: impl FnOnce() -> R) -> R {
    let (mut user, mut flags) = (Oid::INVALID, 0);
    // SAFETY: both are restored below, or by the abort that follows an error.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut flags);
        pg_sys::SetUserIdAndSecContext(owner, flags | pg_sys::SECURITY_RESTRICTED_OPERATION as i32);
    }
    // Before PostgreSQL 17 an index may have been built on functions that need their owner's own path.
    let keeps_path = pg_sys::PG_VERSION_NUM < 170_000 && user == owner;
    let result = with_own_settings(!keeps_path, work);
    // SAFETY: undoes the above.
    unsafe { pg_sys::SetUserIdAndSecContext(user, flags) };
    result
}

/// Runs `work` with `search_path` holding nothing that a user could have put there.
pub(super) fn with_safe_search_path<R>(work: impl FnOnce() -> R) -> R {
    with_own_settings(true, work)
}

fn with_own_settings<R>(safe_path: bool, work: impl FnOnce() -> R) -> R {
    // SAFETY: the level is popped below, or by the abort that follows an error.
    let level = unsafe {
        let level = pg_sys::NewGUCNestLevel();
        let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        let (name, value) = (c"search_path".as_ptr(), c"pg_catalog, pg_temp".as_ptr());
        if safe_path {
            pg_sys::set_config_option(name, value, context, source, pg_sys::GucAction::GUC_ACTION_SAVE, true, 0, false);
        }
        level
    };
    let result = work();
    // SAFETY: pops the level pushed above.
    unsafe { pg_sys::AtEOXact_GUC(false, level) };
    result
}
