//! Adds to the query that postgres_fdw sends to another server.

use std::ffi::CStr;

use pgrx::pg_sys::{self, ForeignScan, Oid};

use super::encoding::{from_server, to_server};
use super::nodes::{Expr, Node, list_of, pointers};
use super::planner::{Rel, Root};
use super::syscache::{function_name, is_compiled};

impl<'n> Rel<'n> {
    /// Whether it is a foreign table of that wrapper's.
    pub fn is_postgres_fdw(self) -> bool {
        if self.fdwroutine.is_null() {
            return false;
        }
        // SAFETY: two catalog lookups, which raise an error if they fail.
        let handler =
            unsafe { (*pg_sys::GetForeignDataWrapper((*pg_sys::GetForeignServer(self.serverid)).fdwid)).fdwhandler };
        is_compiled(handler) && function_name(handler).as_deref() == Some("postgres_fdw_handler")
    }

    /// For a foreign table. The `callback` is also called for a join of it that the wrapper has taken on.
    pub fn plan_with(self, callback: pg_sys::GetForeignPlan_function) {
        // SAFETY: the planner gives each table a copy of its wrapper's functions.
        unsafe { (*self.fdwroutine).GetForeignPlan = callback }
    }

    /// The function that [`Self::plan_with`] has replaced.
    pub fn own_planner(self) -> pg_sys::GetForeignPlan_function {
        // SAFETY: it returns the wrapper's functions, or raises an error.
        unsafe { (*pg_sys::GetFdwRoutineByServerId(self.serverid)).GetForeignPlan }
    }
}

impl<'n> Root<'n> {
    /// `current_setting(name)`.
    pub fn setting(self, name: &CStr) -> Expr<'n> {
        let (text, collation) = (pg_sys::TEXTOID, pg_sys::DEFAULT_COLLATION_OID);
        let (function, form) = (Oid::from(pg_sys::F_CURRENT_SETTING_TEXT), pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
        // SAFETY: new nodes in the planner's memory, with the types of that function.
        unsafe {
            let name =
                pg_sys::makeConst(text, -1, collation, -1, pg_sys::cstring_to_text(name.as_ptr()).into(), false, false);
            Node::new(pg_sys::makeFuncExpr(function, text, list_of([name]), collation, collation, form).cast())
        }
    }
}

impl<'n> Node<'n, ForeignScan> {
    /// For a plan that postgres_fdw has just made. Returns how its query may refer to the `value`, which is computed here in each pass.
    pub fn add_parameter(self, value: Expr<'n>) -> String {
        // SAFETY: the list holds the expressions for $1, $2 and so on. This one is copied, as setrefs.c may change it.
        unsafe {
            (*self.raw()).fdw_exprs = pg_sys::lappend(self.fdw_exprs, pg_sys::copyObjectImpl(value.raw().cast()));
            format!("${}", (*self.fdw_exprs).length)
        }
    }

    /// For such a plan.
    pub fn append_to_query(self, clause: &str) {
        // SAFETY: the first of its private values is the query, as a String.
        unsafe {
            let query = pointers::<pg_sys::String>(self.fdw_private)[0];
            assert!((*query).type_ == pg_sys::NodeTag::T_String);
            (*query).sval = pg_sys::pstrdup(to_server(&format!("{} {clause}", from_server((*query).sval))).as_ptr());
        }
    }
}
