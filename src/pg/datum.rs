//! Values on their way into and out of PostgreSQL. Text is converted from and to the database's encoding.

use std::ffi::{CStr, CString, c_char};

use pgrx::IntoDatum;
use pgrx::pg_sys::{self, Datum, Oid};

use super::error::{Code, fail};
use super::ffi;

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

/// # Safety
/// `text` is a C string in the database's encoding.
pub unsafe fn from_server(text: *const c_char) -> String {
    // SAFETY: the conversion returns its argument or another C string.
    unsafe {
        let bytes = CStr::from_ptr(text).to_bytes();
        let converted = if bytes.is_ascii() { text } else { ffi::pg_server_to_any(text, bytes.len() as i32, UTF8) };
        CStr::from_ptr(converted).to_string_lossy().into_owned()
    }
}

pub fn to_server(text: &str) -> CString {
    let Ok(own) = CString::new(text) else {
        fail(Code::ERRCODE_UNTRANSLATABLE_CHARACTER, format!("{text:?} holds a zero byte"), "Remove it.")
    };
    if text.is_ascii() {
        return own;
    }
    // SAFETY: the conversion returns its argument or another C string.
    unsafe { CStr::from_ptr(ffi::pg_any_to_server(own.as_ptr(), text.len() as i32, UTF8)).to_owned() }
}

pub fn quote_name(name: &str) -> String {
    let name = to_server(name);
    // SAFETY: returns its argument or a new C string.
    unsafe { from_server(pg_sys::quote_identifier(name.as_ptr())) }
}

pub fn quote_text(text: &str) -> String {
    let text = to_server(text);
    // SAFETY: returns a new C string.
    unsafe { from_server(pg_sys::quote_literal_cstr(text.as_ptr())) }
}

pub fn type_name(kind: Oid) -> String {
    // SAFETY: returns a C string, or raises an error.
    unsafe { from_server(pg_sys::format_type_be(kind)) }
}

/// The schema of a type, quoted for use in SQL.
pub fn type_schema(kind: Oid) -> String {
    let [[schema]] =
        &super::spi::catalog("SELECT typnamespace::regnamespace FROM pg_type WHERE oid = $1", &[kind.to_sql()])[..]
    else {
        unreachable!("a type in use is in the catalog")
    };
    schema.clone()
}

/// The type under any domains.
pub fn base_type(kind: Oid) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::getBaseType(kind) }
}

/// A datum that is not NULL, with its type. It lives as long as the argument, slot or context that it came from.
#[derive(Clone, Copy)]
pub struct Value {
    pub(super) datum: Datum,
    pub(super) kind: Oid,
}

impl Value {
    /// # Safety
    /// `datum` is a live value of the type `kind`.
    pub unsafe fn new(datum: Datum, kind: Oid) -> Self {
        Self { datum, kind }
    }

    /// Reads `text` as a value of the type `kind`.
    pub fn parse(text: &str, kind: Oid) -> Self {
        let (mut function, mut parameter, text) = (Oid::INVALID, Oid::INVALID, to_server(text));
        // SAFETY: calls the type's own input function on a C string.
        let datum = unsafe {
            pg_sys::getTypeInputInfo(kind, &mut function, &mut parameter);
            pg_sys::OidInputFunctionCall(function, text.as_ptr().cast_mut(), parameter, -1)
        };
        Self { datum, kind }
    }

    pub fn kind(self) -> Oid {
        self.kind
    }

    /// The value as psql would show it.
    pub fn to_text(self) -> String {
        let (mut function, mut is_varlena) = (Oid::INVALID, false);
        // SAFETY: calls the type's own output function.
        unsafe {
            pg_sys::getTypeOutputInfo(self.kind, &mut function, &mut is_varlena);
            from_server(pg_sys::OidOutputFunctionCall(function, self.datum))
        }
    }

    /// `None` unless the value is an `integer`.
    pub fn to_integer(self) -> Option<i32> {
        (self.kind == pg_sys::INT4OID).then(|| self.datum.value() as i32)
    }

    /// `None` unless the value is a `tid`.
    pub fn to_address(self) -> Option<u64> {
        // SAFETY: a tid is passed as a pointer to an item pointer.
        (self.kind == pg_sys::TIDOID).then(|| super::heap::row_id(unsafe { *self.datum.cast_mut_ptr() }))
    }

    /// The result of a function that returns `void`.
    pub fn void() -> Self {
        Self { datum: Datum::null(), kind: pg_sys::VOIDOID }
    }

    /// Whether the two are stored alike. Equal values may not be, if only one is compressed or moved out of line.
    pub fn is_identical(self, other: Self) -> bool {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: both datums have the type that is looked up.
        self.kind == other.kind
            && unsafe {
                pg_sys::get_typlenbyval(self.kind, &mut length, &mut by_value);
                ffi::datumIsEqual(self.datum, other.datum, by_value, length.into())
            }
    }

    /// An anonymous record, such as `(1,"a b")`.
    pub fn record(fields: &[Self]) -> Self {
        // SAFETY: the descriptor is built from the fields' own types.
        unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(fields.len() as i32);
            for (number, field) in (1..).zip(fields) {
                pg_sys::TupleDescInitEntry(descriptor, number, std::ptr::null(), field.kind, -1, 0);
            }
            let fields: Vec<_> = fields.iter().copied().map(Some).collect();
            Self::composite(pg_sys::BlessTupleDesc(descriptor), &fields)
        }
    }

    /// # Safety
    /// `descriptor` is registered, and has one column of the right type for each field.
    pub(super) unsafe fn composite(descriptor: pg_sys::TupleDesc, fields: &[Option<Self>]) -> Self {
        let (mut values, mut nulls) = split(fields);
        // SAFETY: as the caller promises.
        unsafe {
            let tuple = pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
            Self { datum: pg_sys::heap_copy_tuple_as_datum(tuple, descriptor), kind: (*descriptor).tdtypeid }
        }
    }
}

pub(super) fn split(fields: &[Option<Value>]) -> (Vec<Datum>, Vec<bool>) {
    fields.iter().map(|field| field.map_or((Datum::null(), true), |value| (value.datum, false))).unzip()
}

/// A Rust value that has a SQL counterpart.
pub trait ToSql {
    fn to_sql(self) -> Option<Value>;
}

macro_rules! through_pgrx {
    ($($kind:ty),*) => {$(
        impl ToSql for $kind {
            fn to_sql(self) -> Option<Value> {
                self.into_datum().map(|datum| Value { datum, kind: <$kind>::type_oid() })
            }
        }
    )*};
}

through_pgrx!(bool, i32, i64, f64, Vec<f64>);

impl ToSql for Value {
    fn to_sql(self) -> Option<Value> {
        Some(self)
    }
}

impl ToSql for u64 {
    fn to_sql(self) -> Option<Value> {
        (self as i64).to_sql()
    }
}

/// Counts of clusters, dimensions and the like, which are `integer`.
impl ToSql for usize {
    fn to_sql(self) -> Option<Value> {
        (self as i32).to_sql()
    }
}

impl ToSql for super::process::Timestamp {
    fn to_sql(self) -> Option<Value> {
        Some(Value { datum: self.microseconds().into(), kind: pg_sys::TIMESTAMPTZOID })
    }
}

/// A `regclass`.
impl ToSql for Oid {
    fn to_sql(self) -> Option<Value> {
        Some(Value { datum: self.into(), kind: pg_sys::REGCLASSOID })
    }
}

impl ToSql for &str {
    fn to_sql(self) -> Option<Value> {
        let text = to_server(self);
        // SAFETY: copies a C string.
        Some(Value { datum: unsafe { pg_sys::cstring_to_text(text.as_ptr()) }.into(), kind: pg_sys::TEXTOID })
    }
}

impl ToSql for String {
    fn to_sql(self) -> Option<Value> {
        self.as_str().to_sql()
    }
}

impl ToSql for Vec<String> {
    fn to_sql(self) -> Option<Value> {
        let mut texts: Vec<Datum> = self.into_iter().filter_map(ToSql::to_sql).map(|text| text.datum).collect();
        // SAFETY: the elements are texts, described as such.
        let array = unsafe {
            pg_sys::construct_array(texts.as_mut_ptr(), texts.len() as i32, pg_sys::TEXTOID, -1, false, b'i' as c_char)
        };
        Some(Value { datum: array.into(), kind: pg_sys::TEXTARRAYOID })
    }
}

impl<T: ToSql> ToSql for Option<T> {
    fn to_sql(self) -> Option<Value> {
        self?.to_sql()
    }
}

/// The fields of a result row.
macro_rules! fields {
    ($($value:expr),* $(,)?) => { [$($crate::pg::datum::ToSql::to_sql($value)),*] };
}
pub(crate) use fields;

/// An array, unpacked from its storage.
pub struct Array(*mut pg_sys::ArrayType);

impl Array {
    /// # Safety
    /// `value` is an array.
    pub(super) unsafe fn new(value: Value) -> Self {
        // SAFETY: an array is a varlena.
        Self(unsafe { pg_sys::pg_detoast_datum(value.datum.cast_mut_ptr()) }.cast())
    }

    /// `None` unless `value` is an array.
    pub fn of(value: Value) -> Option<Self> {
        // SAFETY: the type is looked up first.
        unsafe { (pg_sys::get_element_type(base_type(value.kind)) != Oid::INVALID).then(|| Self::new(value)) }
    }

    pub fn has_nulls(&self) -> bool {
        // SAFETY: the array is detoasted.
        unsafe { pg_sys::array_contains_nulls(self.0) }
    }

    fn header(&self) -> &pg_sys::ArrayType {
        // SAFETY: the array is detoasted and aligned.
        unsafe { &*self.0 }
    }

    /// The length along each dimension.
    pub fn shape(&self) -> &[i32] {
        // SAFETY: the lengths follow the header.
        unsafe { std::slice::from_raw_parts(self.0.add(1).cast(), self.header().ndim as usize) }
    }

    pub fn len(&self) -> usize {
        if self.shape().is_empty() { 0 } else { self.shape().iter().map(|&length| length as usize).product() }
    }

    /// The elements in place, if they are of the type `kind`, laid out as `T`, and none can be NULL.
    pub(super) fn plain<T: bytemuck::Pod>(&self, kind: Oid) -> Option<&[T]> {
        let start = (size_of::<pg_sys::ArrayType>() + 8 * self.shape().len()).next_multiple_of(8);
        // SAFETY: without a null bitmap the elements start at the first aligned place after the bounds.
        (self.header().elemtype == kind && self.header().dataoffset == 0)
            .then(|| unsafe { std::slice::from_raw_parts(self.0.byte_add(start).cast(), self.len()) })
    }

    pub fn elements(&self) -> Vec<Option<Value>> {
        let (kind, mut length, mut by_value, mut align) = (self.header().elemtype, 0, false, 0);
        let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: deconstruct_array fills `count` values and flags.
        unsafe {
            pg_sys::get_typlenbyvalalign(kind, &mut length, &mut by_value, &mut align);
            pg_sys::deconstruct_array(
                self.0,
                kind,
                length.into(),
                by_value,
                align,
                &mut values,
                &mut nulls,
                &mut count,
            );
            (0..count as usize).map(|i| (!*nulls.add(i)).then(|| Value { datum: *values.add(i), kind })).collect()
        }
    }
}
