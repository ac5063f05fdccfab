//! A call from SQL: its arguments, and the ways to answer it.
//!
//! Arguments are read by position, and checked against their declared types, so a script that is out of step with
//! the library gives an error and not a crash.

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, Oid};

use super::datum::{Array, Value, base_type, split};
use super::error::invalid;
use super::guard::guard;
use super::heap::Row;
use super::memory::within;
use super::relation::{Relation, attribute, schema_name};

/// Exports each `fn(&Call) -> Option<Value>` under the symbol that the SQL script names.
macro_rules! export {
    ($($symbol:literal => $function:expr),* $(,)?) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", $symbol))]
            extern "C" fn version() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = $symbol)]
            unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: PostgreSQL passes a live call.
                unsafe { $crate::pg::call::Call::answer(info, $function) }
            }
        };
    )*};
}
pub(crate) use export;

pub struct Call(pg_sys::FunctionCallInfo);

impl Call {
    /// # Safety
    /// `info` is the call that PostgreSQL is making.
    pub unsafe fn answer(info: pg_sys::FunctionCallInfo, function: fn(&Self) -> Option<Value>) -> Datum {
        // SAFETY: the guard turns a panic into an error before it reaches C.
        unsafe {
            let result = guard(|| function(&Self(info)));
            (*info).isnull = result.is_none();
            result.map_or(Datum::null(), |value| value.datum)
        }
    }

    fn info(&self) -> &pg_sys::FunctionCallInfoBaseData {
        // SAFETY: the call outlives this value.
        unsafe { &*self.0 }
    }

    fn function(&self) -> Oid {
        // SAFETY: only direct calls from C have no flinfo.
        unsafe { (*self.info().flinfo).fn_oid }
    }

    /// The extension's schema, quoted for use in SQL.
    pub fn schema(&self) -> String {
        // SAFETY: a catalog lookup.
        schema_name(unsafe { pg_sys::get_func_namespace(self.function()) })
    }

    pub fn type_of(&self, place: usize) -> Oid {
        // SAFETY: reads the calling expression, or else the function's declaration.
        unsafe {
            let kind = pg_sys::get_fn_expr_argtype(self.info().flinfo, place as i32);
            if kind != Oid::INVALID {
                return kind;
            }
            let (mut declared, mut count) = (std::ptr::null_mut(), 0);
            pg_sys::get_func_signature(self.function(), &mut declared, &mut count);
            std::slice::from_raw_parts(declared, count as usize)[place]
        }
    }

    pub fn value(&self, place: usize) -> Option<Value> {
        // SAFETY: the call has `nargs` arguments, each of the type that the expression gives.
        unsafe {
            let argument = self.info().args.as_slice(self.info().nargs as usize)[place];
            (!argument.isnull).then(|| Value::new(argument.value, self.type_of(place)))
        }
    }

    fn typed(&self, place: usize, kind: Oid) -> Option<Value> {
        let value = self.value(place)?;
        assert!(value.kind == kind || base_type(value.kind) == kind, "the SQL script does not match the library");
        Some(value)
    }

    fn word(&self, place: usize, kind: Oid) -> Option<u64> {
        self.typed(place, kind).map(|value| value.datum.value() as u64)
    }

    pub fn relation(&self, place: usize) -> Option<Oid> {
        self.word(place, pg_sys::REGCLASSOID).map(|word| Oid::from(word as u32))
    }

    pub fn integer(&self, place: usize) -> Option<i32> {
        self.word(place, pg_sys::INT4OID).map(|word| word as i32)
    }

    pub fn bigint(&self, place: usize) -> Option<i64> {
        self.word(place, pg_sys::INT8OID).map(|word| word as i64)
    }

    pub fn float(&self, place: usize) -> Option<f64> {
        self.word(place, pg_sys::FLOAT8OID).map(f64::from_bits)
    }

    pub fn boolean(&self, place: usize) -> Option<bool> {
        self.word(place, pg_sys::BOOLOID).map(|word| word as u8 != 0)
    }

    pub fn text(&self, place: usize) -> Option<String> {
        self.value(place).map(Value::to_text)
    }

    pub fn array(&self, place: usize, kind: Oid) -> Option<Array> {
        self.typed(place, kind).and_then(Array::of)
    }

    /// A value that is made once for each place in a query that calls the function, and dropped with the query.
    /// It must own no resource of PostgreSQL's, and every call of one function must ask for the same type.
    fn state<T: Default>(&self) -> *mut T {
        // SAFETY: fn_extra is this function's own, and lives as long as fn_mcxt.
        unsafe {
            let function = &mut *self.info().flinfo;
            if function.fn_extra.is_null() {
                function.fn_extra =
                    PgMemoryContexts::For(function.fn_mcxt).leak_and_drop_on_delete(T::default()).cast();
            }
            function.fn_extra.cast()
        }
    }

    /// Runs `work` on a value that lasts from one call to the next within a query. See [`Self::state`].
    pub fn with_state<T: Default, R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: one call at a time uses an flinfo.
        work(unsafe { &mut *self.state() })
    }

    /// Starts a result set that is returned whole. The function then returns `None`.
    pub fn rows(&self) -> Rows {
        // SAFETY: InitMaterializedSRF refuses a caller that cannot take a set, and fills in the result.
        unsafe {
            let result = self.info().resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let expected = result.as_ref().is_some_and(|result| !result.expectedDesc.is_null());
            pg_sys::InitMaterializedSRF(
                self.0,
                pg_sys::MAT_SRF_BLESS | if expected { pg_sys::MAT_SRF_USE_EXPECTED_DESC } else { 0 },
            );
            Rows { store: (*result).setResult, descriptor: (*result).setDesc }
        }
    }

    /// Returns a set one row a call, so that a LIMIT stops the work. `start` runs on the first call; its result
    /// must own no resource of PostgreSQL's.
    pub fn stream<T>(
        &self,
        start: impl FnOnce() -> T,
        next: impl FnOnce(&mut T) -> Option<Vec<Option<Value>>>,
    ) -> Option<Value> {
        // SAFETY: the protocol of the SRF_ macros. The state is dropped with the multi-call context.
        unsafe {
            if (*self.info().flinfo).fn_extra.is_null() {
                let context = &mut *pg_sys::init_MultiFuncCall(self.0);
                within(context.multi_call_memory_ctx, || {
                    pg_sys::get_call_result_type(self.0, std::ptr::null_mut(), &mut context.tuple_desc);
                    pg_sys::BlessTupleDesc(context.tuple_desc);
                });
                context.user_fctx =
                    PgMemoryContexts::For(context.multi_call_memory_ctx).leak_and_drop_on_delete(start()).cast();
            }
            let (context, result) =
                (pg_sys::per_MultiFuncCall(self.0), self.info().resultinfo.cast::<pg_sys::ReturnSetInfo>());
            let Some(fields) = next(&mut *(*context).user_fctx.cast()) else {
                pg_sys::end_MultiFuncCall(self.0, context);
                (*result).isDone = pg_sys::ExprDoneCond::ExprEndResult;
                return None;
            };
            (*result).isDone = pg_sys::ExprDoneCond::ExprMultipleResult;
            check_fields((*context).tuple_desc, &fields);
            Some(Value::composite((*context).tuple_desc, &fields))
        }
    }

    /// `None` unless this is a call for a row that is about to be inserted or updated.
    pub fn row_trigger(&self) -> Option<RowTrigger> {
        // SAFETY: a trigger call's context is its TriggerData, and the slots hold the rows of the event.
        unsafe {
            let data: &pg_sys::TriggerData =
                super::nodes::downcast(self.info().context, pg_sys::NodeTag::T_TriggerData)?;
            let wanted = pg_sys::TRIGGER_EVENT_ROW | pg_sys::TRIGGER_EVENT_BEFORE;
            let (old, new, tuple) = match data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
                _ if data.tg_event & wanted != wanted => return None,
                pg_sys::TRIGGER_EVENT_INSERT => (None, data.tg_trigslot, data.tg_trigtuple),
                pg_sys::TRIGGER_EVENT_UPDATE => (Some(Row::new(data.tg_trigslot)), data.tg_newslot, data.tg_newtuple),
                _ => return None,
            };
            // A generated column may refer to it, and the executor sets it only later.
            (*new).tts_tableOid = (*data.tg_relation).rd_id;
            Some(RowTrigger { table: Relation::borrow(data.tg_relation), old, new: Row::new(new), tuple })
        }
    }
}

/// The argument `name`, which may not be NULL.
pub fn required<T>(argument: Option<T>, name: &str) -> T {
    argument.unwrap_or_else(|| invalid(format!("{name} cannot be NULL"), format!("Give a value for {name}.")))
}

/// # Safety
/// `descriptor` is alive.
unsafe fn check_fields(descriptor: pg_sys::TupleDesc, fields: &[Option<Value>]) {
    // SAFETY: as the caller promises.
    unsafe {
        let fits = |(number, field): (i16, &Option<Value>)| {
            field.is_none_or(|value| attribute(descriptor, number).is_some_and(|column| column.atttypid == value.kind))
        };
        let matches = fields.len() == (*descriptor).natts as usize && (1..).zip(fields).all(fits);
        assert!(matches, "the SQL script does not match the library");
    }
}

pub struct Rows {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
}

impl Rows {
    pub fn push(&self, fields: &[Option<Value>]) {
        let (mut values, mut nulls) = split(fields);
        // SAFETY: the fields are checked against the descriptor, and the store copies them.
        unsafe {
            check_fields(self.descriptor, fields);
            pg_sys::tuplestore_putvalues(self.store, self.descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
        }
    }
}

pub struct RowTrigger {
    pub table: Relation,
    pub old: Option<Row>,
    pub new: Row,
    tuple: pg_sys::HeapTuple,
}

impl RowTrigger {
    /// The trigger's result that stores the row as it is.
    pub fn unchanged(&self) -> Value {
        Value { datum: self.tuple.into(), kind: pg_sys::TRIGGEROID }
    }

    /// The trigger's result that stores the row with `value` in an integer column.
    pub fn with_integer(&self, column: i16, value: Option<i32>) -> Value {
        let descriptor = self.table.descriptor();
        let (mut number, mut datum, mut null) = (i32::from(column), Datum::from(value.unwrap_or(0)), value.is_none());
        // SAFETY: the column is checked to hold integers.
        unsafe {
            assert!(attribute(descriptor, column).is_some_and(|column| column.atttypid == pg_sys::INT4OID));
            let tuple = pg_sys::heap_modify_tuple_by_cols(
                self.tuple,
                descriptor,
                1,
                &raw mut number,
                &raw mut datum,
                &raw mut null,
            );
            Value { datum: tuple.into(), kind: pg_sys::TRIGGEROID }
        }
    }
}
