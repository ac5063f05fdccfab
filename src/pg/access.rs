//! Privileges. dbin reads tables below the executor, so it makes the executor's checks itself.

use pgrx::pg_sys::{self, AclResult::ACLCHECK_OK, Oid};

use super::error::{Code, fail};
use super::relation::{Relation, missing};
use super::syscache::relation_name;

const SELECT: pg_sys::AclMode = pg_sys::ACL_SELECT as pg_sys::AclMode;

/// Stands for a row's `ctid` in a list of columns.
pub const CTID_COLUMN: i16 = pg_sys::SelfItemPointerAttributeNumber as i16;

/// Stands for all columns in such a list.
pub const WHOLE_ROW: i16 = 0;

/// The first of `columns` that the current user may not read.
pub fn unreadable(table: &Relation, columns: &[i16]) -> Option<i16> {
    // SAFETY: catalog lookups on a table that is locked.
    unsafe {
        let (oid, user) = (table.oid(), pg_sys::GetUserId());
        if pg_sys::pg_class_aclcheck(oid, user, SELECT) == ACLCHECK_OK {
            return None;
        }
        let all =
            columns.contains(&WHOLE_ROW).then(|| table.columns().map(|column| column.number)).into_iter().flatten();
        let mut wanted = columns.iter().copied().filter(|number| *number != WHOLE_ROW).chain(all);
        wanted.find(|&number| pg_sys::pg_attribute_aclcheck(oid, number, user, SELECT) != ACLCHECK_OK)
    }
}

pub fn require_select(table: &Relation, columns: &[i16]) {
    if let Some(number) = unreadable(table, columns) {
        let column = table.column(number).map_or("ctid".into(), |column| column.name);
        fail(
            Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("permission denied for column \"{column}\" of table \"{}\"", table.name()),
            "Ask the table's owner to grant SELECT on it.",
        );
    }
}

/// Whether row-level security hides rows from the current user. With `row_security` off, that is an error unless
/// `quiet`.
pub fn hides_rows(table: &Relation, quiet: bool) -> bool {
    // SAFETY: a catalog lookup.
    unsafe {
        pg_sys::check_enable_rls(table.oid(), Oid::INVALID, quiet) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

/// For means and counts, which tell of every row.
pub fn require_all_rows(table: &Relation, columns: &[i16]) {
    require_select(table, columns);
    if hides_rows(table, false) {
        fail(
            Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("row-level security on table \"{}\" hides rows that this function would describe", table.name()),
            "Call it as a role that the table's policies do not apply to.",
        );
    }
}

/// What a change asks of the role that makes it.
#[derive(Clone, Copy)]
pub enum Right {
    Own,
    /// As for REINDEX: owning the table or, from PostgreSQL 17 on, the privilege MAINTAIN.
    Maintain,
}

impl Right {
    fn is_held(self, relation: Oid) -> bool {
        // SAFETY: catalog lookups.
        unsafe {
            let user = pg_sys::GetUserId();
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            if matches!(self, Self::Maintain)
                && pg_sys::pg_class_aclcheck(relation, user, pg_sys::ACL_MAINTAIN.into()) == ACLCHECK_OK
            {
                return true;
            }
            #[cfg(feature = "pg15")]
            return pg_sys::pg_class_ownercheck(relation, user);
            #[cfg(not(feature = "pg15"))]
            return pg_sys::object_ownercheck(pg_sys::RelationRelationId, relation, user);
        }
    }
}

pub fn require(right: Right, relation: Oid) {
    let Some(name) = relation_name(relation) else { missing(relation) };
    if !right.is_held(relation) {
        let hint = match right {
            Right::Maintain if cfg!(any(feature = "pg17", feature = "pg18")) => {
                "Ask its owner to run this, or to grant MAINTAIN on it."
            }
            _ => "Ask its owner to run this.",
        };
        fail(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be owner of \"{name}\""), hint);
    }
}
