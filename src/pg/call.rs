//! A call from SQL: its arguments, and the ways to answer it.
//!
//! This takes the place of pgrx's `#[pg_extern]`, for the reasons that `docs/internals.md` gives. Arguments and the columns
//! of a result set are checked against their declared types. A single result is not, so its declaration must be right.

use std::any::Any;
use std::cell::{Cell, RefCell};

use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::datum::{Descriptor, ToSql, Value, to_values};
use super::error::invalid;
use super::guard::guard;
use super::memory::Memory;
use super::syscache::{schema_name, schema_of_function};

/// Exports functions under their own names, which the SQL script gives too. Each takes the [`Call`], and then one
/// [`Arguments`] for each name in its list. It returns any [`ToSql`].
macro_rules! export {
    ($($module:ident::$function:ident($($argument:ident),*);)*) => {$(
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($function)))]
            extern "C" fn version() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            fn body(call: &$crate::pg::call::Call) -> Option<pgrx::pg_sys::Datum> {
                $(let $argument = call.next();)*
                call.result(&$module::$function(call, $($argument),*))
            }

            #[unsafe(export_name = stringify!($function))]
            unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: PostgreSQL passes a live call, and `body` gives it a result of `Call::result`.
                unsafe { $crate::pg::call::Call::answer(info, body) }
            }
        };
    )*};
}
pub(crate) use export;

/// Its arguments, and what is made in its [memory](Self::memory), last for `'c`.
pub struct Call<'c> {
    info: FunctionCallInfo,
    memory: Memory<'c>,
    /// The arguments that have been read.
    taken: Cell<usize>,
}

/// One argument, which is `None` for NULL, or a run of them.
pub trait Arguments<'c> {
    fn take(call: &Call<'c>) -> Self;
}

impl<'c> Arguments<'c> for Option<Value<'c>> {
    fn take(call: &Call<'c>) -> Self {
        call.next::<Typed>().value
    }
}

/// For an argument whose type matters even when it is NULL.
pub struct Typed<'c> {
    pub type_oid: Oid,
    pub value: Option<Value<'c>>,
}

impl<'c> Arguments<'c> for Typed<'c> {
    fn take(call: &Call<'c>) -> Self {
        let (index, info) = (call.taken.replace(call.taken.get() + 1), call.info());
        // SAFETY: the call has `nargs` arguments, each of the type that the calling expression gives, or failing that
        // the function's declaration.
        unsafe {
            let argument = info.args.as_slice(info.nargs as usize)[index];
            let mut type_oid = pg_sys::get_fn_expr_argtype(info.flinfo, index as i32);
            if type_oid == Oid::INVALID {
                let (mut declared, mut count) = (std::ptr::null_mut(), 0);
                pg_sys::get_func_signature(call.function().fn_oid, &mut declared, &mut count);
                type_oid = std::slice::from_raw_parts(declared, count as usize)[index];
            }
            Self { type_oid, value: (!argument.isnull).then(|| Value::new(argument.value, type_oid)) }
        }
    }
}

impl Arguments<'_> for Option<String> {
    fn take(call: &Call) -> Self {
        call.next::<Option<Value>>().map(Value::to_text)
    }
}

macro_rules! by_value {
    ($($rust:ty => $type_oid:ident, $convert:expr;)*) => {$(
        impl Arguments<'_> for Option<$rust> {
            fn take(call: &Call) -> Self {
                let value = call.next::<Option<Value>>()?;
                assert!(value.is(pg_sys::$type_oid), "the SQL script does not match the library");
                Some($convert(value.datum().value() as u64))
            }
        }
    )*};
}

by_value! {
    Oid => REGCLASSOID, |word| Oid::from(word as u32);
    i32 => INT4OID, |word| word as i32;
    i64 => INT8OID, |word| word as i64;
    f64 => FLOAT8OID, f64::from_bits;
    bool => BOOLOID, |word| word as u8 != 0;
}

/// The argument `name`, which may not be NULL.
pub fn required<T>(argument: Option<T>, name: &str) -> T {
    argument.unwrap_or_else(|| invalid(format!("{name} cannot be NULL"), format!("Give a value for {name}.")))
}

/// What a function keeps from one call to the next.
type State = RefCell<Box<dyn Any>>;

impl<'c> Call<'c> {
    /// # Safety
    /// `info` is the call that PostgreSQL is making, and `body` returns what [`Self::result`] does.
    pub unsafe fn answer(info: FunctionCallInfo, body: fn(&Call) -> Option<Datum>) -> Datum {
        // SAFETY: the guard turns a panic into an error before it reaches C.
        unsafe {
            let result = guard(|| Memory::with_current(|memory| body(&Call { info, memory, taken: Cell::new(0) })));
            (*info).isnull = result.is_none();
            result.unwrap_or(Datum::null())
        }
    }

    pub fn result(&self, result: &impl ToSql) -> Option<Datum> {
        result.to_sql(self.memory).map(Value::datum)
    }

    pub fn next<T: Arguments<'c>>(&self) -> T {
        T::take(self)
    }

    /// For one of the last arguments, which the function lacks until `ALTER EXTENSION dbin UPDATE` has added it.
    pub fn next_if_declared<T>(&self) -> Option<T>
    where
        Option<T>: Arguments<'c>,
    {
        (self.taken.get() < self.info().nargs as usize).then(|| self.next::<Option<T>>()).flatten()
    }

    pub fn memory(&self) -> Memory<'c> {
        self.memory
    }

    pub(super) fn info(&self) -> &pg_sys::FunctionCallInfoBaseData {
        // SAFETY: the call outlives this value.
        unsafe { &*self.info }
    }

    fn function(&self) -> &pg_sys::FmgrInfo {
        // SAFETY: only direct calls from C have no flinfo.
        unsafe { &*self.info().flinfo }
    }

    /// The extension's schema, quoted for use in SQL.
    pub fn schema(&self) -> String {
        schema_name(schema_of_function(self.function().fn_oid))
    }

    /// Runs `work` on a value that is made once for each place in a query that calls the function, and is dropped with the
    /// query. It is not for a function that returns a set.
    pub fn with_state<T: Any + Default + Send, R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        assert!(!self.function().fn_retset);
        let function = self.info().flinfo;
        // SAFETY: fn_extra is this function's own, and lives as long as fn_mcxt.
        let state = unsafe {
            if (*function).fn_extra.is_null() {
                let state = Memory::new((*function).fn_mcxt).keep(State::new(Box::new(T::default())));
                (*function).fn_extra = std::ptr::from_ref(state).cast_mut().cast();
            }
            &*(*function).fn_extra.cast::<State>()
        };
        work(state.borrow_mut().downcast_mut().expect("a function has one type of state"))
    }

    /// Starts a result set that is returned whole. The function then returns `()`.
    pub fn rows(&self) -> Rows<'c> {
        // SAFETY: InitMaterializedSRF refuses a caller that cannot take a set, and fills in the result for the whole query.
        unsafe {
            let result = self.info().resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let expected = result.as_ref().is_some_and(|result| !result.expectedDesc.is_null());
            pg_sys::InitMaterializedSRF(
                self.info,
                pg_sys::MAT_SRF_BLESS | if expected { pg_sys::MAT_SRF_USE_EXPECTED_DESC } else { 0 },
            );
            Rows { store: (*result).setResult, descriptor: Descriptor::new((*result).setDesc) }
        }
    }

    /// Returns a set one row a call, so that a LIMIT stops the work. `start` runs on the first call.
    pub fn stream<T: Any + Send>(
        &self,
        start: impl FnOnce() -> T,
        next: impl FnOnce(&mut T, &NextRow<'c>) -> Option<Value<'c>>,
    ) -> Option<Value<'c>> {
        assert!(self.function().fn_retset);
        // SAFETY: the protocol of the SRF_ macros. The state and the descriptor go with the multi-call context.
        unsafe {
            if self.function().fn_extra.is_null() {
                let context = pg_sys::init_MultiFuncCall(self.info);
                let memory = Memory::new((*context).multi_call_memory_ctx);
                memory.enter(|| {
                    let kind =
                        pg_sys::get_call_result_type(self.info, std::ptr::null_mut(), &raw mut (*context).tuple_desc);
                    assert_eq!(kind, pg_sys::TypeFuncClass::TYPEFUNC_COMPOSITE);
                    pg_sys::BlessTupleDesc((*context).tuple_desc);
                });
                (*context).user_fctx = std::ptr::from_ref(memory.keep(State::new(Box::new(start())))).cast_mut().cast();
            }
            let (context, result) =
                (pg_sys::per_MultiFuncCall(self.info), self.info().resultinfo.cast::<pg_sys::ReturnSetInfo>());
            let row = next(
                (*(*context).user_fctx.cast::<State>())
                    .borrow_mut()
                    .downcast_mut()
                    .expect("a function has one type of state"),
                &NextRow { descriptor: Descriptor::new((*context).tuple_desc), memory: self.memory },
            );
            if row.is_some() {
                (*result).isDone = pg_sys::ExprDoneCond::ExprMultipleResult;
            } else {
                pg_sys::end_MultiFuncCall(self.info, context);
                (*result).isDone = pg_sys::ExprDoneCond::ExprEndResult;
            }
            row
        }
    }
}

pub struct Rows<'c> {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: Descriptor<'c>,
}

impl Rows<'_> {
    pub fn push(&self, fields: &[&dyn ToSql]) {
        Memory::with_current(|memory| {
            let (mut values, mut nulls) = self.descriptor.checked(&to_values(fields, memory));
            // SAFETY: the fields fit the descriptor, and the store copies them.
            unsafe {
                pg_sys::tuplestore_putvalues(self.store, self.descriptor.raw(), values.as_mut_ptr(), nulls.as_mut_ptr())
            };
        });
    }
}

/// Makes the row that one call of a [stream](Call::stream) returns.
pub struct NextRow<'c> {
    descriptor: Descriptor<'c>,
    memory: Memory<'c>,
}

impl<'c> NextRow<'c> {
    pub fn of(&self, fields: &[&dyn ToSql]) -> Value<'c> {
        self.descriptor.composite(&to_values(fields, self.memory), self.memory)
    }
}
