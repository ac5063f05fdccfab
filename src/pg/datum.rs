//! Values on their way into and out of PostgreSQL.

use std::ffi::c_char;
use std::marker::PhantomData;

use dbin_core::format::code::Tid;
use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum, Oid};

use super::encoding::{from_server, to_server};
use super::memory::Memory;
use super::process::Timestamp;
use super::{ffi, syscache, tid};

/// A datum that is not NULL, with its type. `'v` is that of the argument, row or memory that it lies in.
#[derive(Clone, Copy)]
pub struct Value<'v> {
    datum: Datum,
    type_oid: Oid,
    source: PhantomData<&'v ()>,
}

impl<'v> Value<'v> {
    /// # Safety
    /// `datum` is a value of that type, and lives for `'v`.
    pub unsafe fn new(datum: Datum, type_oid: Oid) -> Self {
        Self::of(datum, type_oid)
    }

    /// For this file's functions, which have just made the datum.
    fn of(datum: Datum, type_oid: Oid) -> Self {
        Self { datum, type_oid, source: PhantomData }
    }

    /// Reads `text` as a value of the type.
    pub fn parse(text: &str, type_oid: Oid, memory: Memory<'v>) -> Self {
        let (text, (function, parameter)) = (to_server(text), syscache::input_function(type_oid));
        // SAFETY: calls the type's own input function on a copy of a C string, which a few such functions return.
        let read = || unsafe { pg_sys::OidInputFunctionCall(function, pg_sys::pstrdup(text.as_ptr()), parameter, -1) };
        Self::of(memory.enter(read), type_oid)
    }

    pub(super) fn datum(self) -> Datum {
        self.datum
    }

    pub fn type_oid(self) -> Oid {
        self.type_oid
    }

    /// Whether it has this type, or a domain over it.
    pub(super) fn is(self, type_oid: Oid) -> bool {
        self.type_oid == type_oid || syscache::base_type(self.type_oid) == type_oid
    }

    /// The value as psql would show it.
    pub fn to_text(self) -> String {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: calls the type's own output function.
        unsafe {
            pg_sys::getTypeOutputInfo(self.type_oid, &mut function, &mut is_varlena);
            from_server(pg_sys::OidOutputFunctionCall(function, self.datum))
        }
    }

    /// `None` unless the value is an `integer`.
    pub fn to_integer(self) -> Option<i32> {
        (self.type_oid == pg_sys::INT4OID).then(|| self.datum.value() as i32)
    }

    /// `None` unless the value is a `bigint`.
    pub fn to_bigint(self) -> Option<i64> {
        self.is(pg_sys::INT8OID).then(|| self.datum.value() as i64)
    }

    /// `None` unless the value is a `double precision` or a `real`.
    pub fn to_double(self) -> Option<f64> {
        let word = self.datum.value() as u64;
        let single = || self.is(pg_sys::FLOAT4OID).then(|| f32::from_bits(word as u32).into());
        self.is(pg_sys::FLOAT8OID).then(|| f64::from_bits(word)).or_else(single)
    }

    /// `None` unless the value is a `tid`.
    pub fn to_tid(self) -> Option<Tid> {
        // SAFETY: a tid is passed as a pointer to an item pointer.
        (self.type_oid == pg_sys::TIDOID).then(|| tid::from_pointer(unsafe { *self.datum.cast_mut_ptr() }))
    }

    /// Whether the two are stored alike. Equal values may not be, if only one is compressed or moved out of line.
    pub fn is_identical(self, other: Value) -> bool {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: both datums have the type that is looked up.
        self.type_oid == other.type_oid
            && unsafe {
                pg_sys::get_typlenbyval(self.type_oid, &mut length, &mut by_value);
                ffi::datumIsEqual(self.datum, other.datum, by_value, length.into())
            }
    }

    /// As an anonymous record, such as `(1,"a b")`.
    pub fn record_text(fields: &[Value]) -> String {
        // SAFETY: the descriptor is built from the fields' own types, and is used only in the current context.
        let descriptor = unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(fields.len() as i32);
            for (number, field) in (1..).zip(fields) {
                pg_sys::TupleDescInitEntry(descriptor, number, std::ptr::null(), field.type_oid, -1, 0);
            }
            Descriptor::new(pg_sys::BlessTupleDesc(descriptor))
        };
        let fields: Vec<_> = fields.iter().copied().map(Some).collect();
        Memory::with_current(|memory| descriptor.composite(&fields, memory).to_text())
    }
}

/// The columns of a kind of row.
#[derive(Clone, Copy)]
pub(super) struct Descriptor<'d>(pg_sys::TupleDesc, PhantomData<&'d ()>);

impl<'d> Descriptor<'d> {
    /// # Safety
    /// `raw` lives for `'d`.
    pub unsafe fn new(raw: pg_sys::TupleDesc) -> Self {
        Self(raw, PhantomData)
    }

    pub fn raw(self) -> pg_sys::TupleDesc {
        self.0
    }

    pub fn data(self) -> &'d pg_sys::TupleDescData {
        // SAFETY: as promised to `new`.
        unsafe { &*self.0 }
    }

    /// Dropped columns included.
    pub fn width(self) -> i16 {
        self.data().natts as i16
    }

    /// `None` for a dropped column or a number out of range.
    pub fn attribute(self, number: i16) -> Option<&'d pg_sys::FormData_pg_attribute> {
        let index = Some(i32::from(number) - 1).filter(|index| (0..self.data().natts).contains(index))?;
        // SAFETY: the number has been checked.
        let found = unsafe {
            #[cfg(feature = "pg18")]
            let found = pg_sys::TupleDescAttr(self.0, index);
            #[cfg(not(feature = "pg18"))]
            let found = (*self.0).attrs.as_ptr().add(index as usize);
            &*found
        };
        (!found.attisdropped).then_some(found)
    }

    /// The fields as PostgreSQL takes them, once each has been checked against its column.
    pub fn checked(self, fields: &[Option<Value>]) -> (Vec<Datum>, Vec<bool>) {
        let fits = |(number, field): (i16, &Option<Value>)| {
            field.is_none_or(|value| self.attribute(number).is_some_and(|column| column.atttypid == value.type_oid))
        };
        let matches = fields.len() == self.width() as usize && (1..).zip(fields).all(fits);
        assert!(matches, "the SQL script does not match the library");
        split(fields)
    }

    /// A row as one value. The descriptor must be a table's, or have been registered.
    pub fn composite<'m>(self, fields: &[Option<Value>], memory: Memory<'m>) -> Value<'m> {
        let (mut values, mut nulls) = self.checked(fields);
        // SAFETY: the fields fit the descriptor, and are copied.
        let form = || unsafe {
            let tuple = pg_sys::heap_form_tuple(self.0, values.as_mut_ptr(), nulls.as_mut_ptr());
            pg_sys::heap_copy_tuple_as_datum(tuple, self.0)
        };
        Value::of(memory.enter(form), self.data().tdtypeid)
    }
}

pub(super) fn split(fields: &[Option<Value>]) -> (Vec<Datum>, Vec<bool>) {
    fields.iter().map(|field| field.map_or((Datum::null(), true), |value| (value.datum, false))).unzip()
}

/// A Rust value that has a SQL counterpart.
pub trait ToSql {
    fn to_sql<'m>(&'m self, memory: Memory<'m>) -> Option<Value<'m>>;
}

/// The fields of a result row, or the parameters of a query.
macro_rules! fields {
    ($($value:expr),* $(,)?) => { [$(&$value as &dyn $crate::pg::datum::ToSql),*] };
}
pub(crate) use fields;

pub(super) fn to_values<'m>(fields: &[&'m dyn ToSql], memory: Memory<'m>) -> Vec<Option<Value<'m>>> {
    fields.iter().map(|field| field.to_sql(memory)).collect()
}

/// For each Rust type: the SQL type, and the datum of a value, which is made in the given memory.
macro_rules! to_sql {
    ($($rust:ty => $type_oid:ident, |$own:pat_param| $datum:expr;)*) => {$(
        impl ToSql for $rust {
            fn to_sql<'m>(&'m self, memory: Memory<'m>) -> Option<Value<'m>> {
                let $own = self;
                memory.enter(|| $datum).map(|datum| Value::of(datum, pg_sys::$type_oid))
            }
        }
    )*};
}

to_sql! {
    () => VOIDOID, |()| Some(Datum::null());
    bool => BOOLOID, |own| own.into_datum();
    i32 => INT4OID, |own| own.into_datum();
    // Counts of clusters, dimensions and the like.
    usize => INT4OID, |own| (*own as i32).into_datum();
    u64 => INT8OID, |own| (*own as i64).into_datum();
    f64 => FLOAT8OID, |own| own.into_datum();
    Vec<f64> => FLOAT8ARRAYOID, |own| own.as_slice().into_datum();
    Timestamp => TIMESTAMPTZOID, |own| own.microseconds().into_datum();
    Oid => REGCLASSOID, |own| Some(Datum::from(*own));
    &str => TEXTOID, |own| Some(text(own));
    String => TEXTOID, |own| Some(text(own));
    Vec<String> => TEXTARRAYOID, |own| Some(text_array(own));
}

fn text(text: &str) -> Datum {
    let text = to_server(text);
    // SAFETY: copies a C string.
    unsafe { pg_sys::cstring_to_text(text.as_ptr()) }.into()
}

fn text_array(texts: &[String]) -> Datum {
    let (mut texts, align) = (texts.iter().map(|each| text(each)).collect::<Vec<_>>(), pg_sys::TYPALIGN_INT as c_char);
    // SAFETY: the elements are texts, described as such.
    unsafe { pg_sys::construct_array(texts.as_mut_ptr(), texts.len() as i32, pg_sys::TEXTOID, -1, false, align) }.into()
}

impl ToSql for Value<'_> {
    fn to_sql<'m>(&'m self, _: Memory<'m>) -> Option<Value<'m>> {
        Some(*self)
    }
}

impl<T: ToSql> ToSql for Option<T> {
    fn to_sql<'m>(&'m self, memory: Memory<'m>) -> Option<Value<'m>> {
        self.as_ref()?.to_sql(memory)
    }
}
