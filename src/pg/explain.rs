//! A custom scan's lines in EXPLAIN.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CustomScanState};

use super::encoding::{from_server, to_server};
use super::nodes::{Expr, Link, Node, list_of};

pub struct Explain<'e> {
    output: Node<'e, pg_sys::ExplainState>,
    names: *mut pg_sys::List,
}

impl Explain<'_> {
    /// # Safety
    /// These are the arguments of a custom scan's callback, and the result is used only during that.
    pub unsafe fn new(
        node: *mut CustomScanState,
        ancestors: *mut pg_sys::List,
        output: *mut pg_sys::ExplainState,
    ) -> Self {
        // SAFETY: as the caller promises.
        unsafe {
            let names = pg_sys::set_deparse_context_plan((*output).deparse_cxt, (*node).ss.ps.plan, ancestors);
            Self { output: Link::follow(output.cast()), names }
        }
    }

    pub fn is_analyze(&self) -> bool {
        self.output.analyze
    }

    pub fn text(&self, label: &CStr, value: &str) {
        // SAFETY: both are C strings.
        unsafe { pg_sys::ExplainPropertyText(label.as_ptr(), to_server(value).as_ptr(), self.output.raw()) }
    }

    pub fn number(&self, label: &CStr, value: f64, decimals: i32) {
        // SAFETY: the label is a C string, and there is no unit.
        unsafe { pg_sys::ExplainPropertyFloat(label.as_ptr(), null_mut(), value, decimals, self.output.raw()) }
    }

    /// Shows nothing if there are no `clauses`.
    pub fn conjunction(&self, label: &CStr, clauses: &[Expr]) {
        if !clauses.is_empty() {
            self.text(label, &self.deparse(clauses));
        }
    }

    /// The `clauses` joined by AND.
    pub fn deparse(&self, clauses: &[Expr]) -> String {
        // SAFETY: returns a C string, or raises an error for an expression of another node.
        unsafe {
            let all = pg_sys::make_ands_explicit(list_of(clauses.iter().map(|clause| clause.raw())));
            from_server(pg_sys::deparse_expression(all.cast(), self.names, self.output.verbose, false))
        }
    }
}
