//! Asks the executor whether row-level security lets the current user see a row.
//!
//! Policies may hold sub-selects and depend on roles and settings, so they go through the rewriter and the planner
//! as for any query. The plan is made once and run again for each row.

use dbin_core::format::code::Tid;
use pgrx::pg_sys::{self, Datum, Oid};

use super::encoding::to_server;
use super::guard::unless_unwinding;
use super::memory::outside_temp;
use super::nodes::pointers;
use super::relation::Relation;
use super::snapshot::Snapshot;
use super::tid;

pub struct Policy<'s> {
    query: *mut pg_sys::QueryDesc,
    parameters: pg_sys::ParamListInfo,
    _snapshot: Snapshot<'s>,
}

impl<'s> Policy<'s> {
    pub fn new(table: &Relation, snapshot: Snapshot<'s>) -> Self {
        let equals = "OPERATOR(pg_catalog.=)";
        let text =
            to_server(&format!("SELECT FROM {} WHERE ctid {equals} $1 AND tableoid {equals} $2", table.sql_name()));
        let types = [pg_sys::TIDOID, pg_sys::OIDOID];
        // SAFETY: one SELECT parses to one statement and rewrites to one query, whose first relation is the table.
        outside_temp(|| unsafe {
            let (text, none) = (pg_sys::pstrdup(text.as_ptr()), std::ptr::null_mut());
            let parsed = pointers(pg_sys::pg_parse_query(text))[0];
            let query = pointers::<pg_sys::Query>(pg_sys::pg_analyze_and_rewrite_fixedparams(
                parsed,
                text,
                types.as_ptr(),
                2,
                none,
            ))[0];
            // The caller never sees the two system columns, and so needs no privilege on them.
            #[cfg(feature = "pg15")]
            let permissions = pointers::<pg_sys::RangeTblEntry>((*query).rtable)[0];
            #[cfg(not(feature = "pg15"))]
            let permissions = pointers::<pg_sys::RTEPermissionInfo>((*query).rteperminfos)[0];
            (*permissions).selectedCols = std::ptr::null_mut();

            let plan = pg_sys::pg_plan_query(query, text, 0, std::ptr::null_mut());
            let parameters = pg_sys::makeParamList(2);
            for (parameter, ptype) in (*parameters).params.as_mut_slice(2).iter_mut().zip(types) {
                *parameter = pg_sys::ParamExternData { value: Datum::null(), isnull: true, pflags: 0, ptype };
            }
            let query = pg_sys::CreateQueryDesc(
                plan,
                text,
                snapshot.raw(),
                std::ptr::null_mut(),
                pg_sys::None_Receiver,
                parameters,
                none,
                0,
            );
            pg_sys::ExecutorStart(query, 0);
            Self { query, parameters, _snapshot: snapshot }
        })
    }

    /// `table` is the partition that holds the row.
    pub fn allows(&self, table: Oid, tid: Tid) -> bool {
        let pointer = tid::to_pointer(tid);
        // SAFETY: the parameters are read only during the run, while `pointer` lives.
        unsafe {
            let values = [Datum::from(&raw const pointer), table.into()];
            for (parameter, value) in (*self.parameters).params.as_mut_slice(2).iter_mut().zip(values) {
                (parameter.value, parameter.isnull) = (value, false);
            }
            pg_sys::ExecutorRewind(self.query);
            #[cfg(feature = "pg18")]
            pg_sys::ExecutorRun(self.query, pg_sys::ScanDirection::ForwardScanDirection, 1);
            #[cfg(not(feature = "pg18"))]
            pg_sys::ExecutorRun(self.query, pg_sys::ScanDirection::ForwardScanDirection, 1, false);
            (*(*self.query).estate).es_processed > 0
        }
    }
}

impl Drop for Policy<'_> {
    fn drop(&mut self) {
        // SAFETY: ends the query that this value started.
        unless_unwinding(|| unsafe {
            pg_sys::ExecutorFinish(self.query);
            pg_sys::ExecutorEnd(self.query);
            pg_sys::FreeQueryDesc(self.query);
        });
    }
}
