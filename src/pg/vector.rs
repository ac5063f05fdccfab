//! Reads vectors from the types that may hold one, and checks their values.

use dbin_core::limits::{MAX_MAGNITUDE, check_dimensions};
use half::f16;
use half::slice::HalfFloatSliceExt;
use pgrx::pg_sys::{self, Oid};

use super::datum::{Array, Value, base_type, from_server};
use super::error::{Code, fail, raise};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Number {
    Small,
    Integer,
    Big,
    Real,
    Double,
    Numeric,
}

impl Number {
    pub fn of(kind: Oid) -> Option<Self> {
        Some(match base_type(kind) {
            pg_sys::INT2OID => Self::Small,
            pg_sys::INT4OID => Self::Integer,
            pg_sys::INT8OID => Self::Big,
            pg_sys::FLOAT4OID => Self::Real,
            pg_sys::FLOAT8OID => Self::Double,
            pg_sys::NUMERICOID => Self::Numeric,
            _ => return None,
        })
    }

    /// Converts as a cast to `double precision` does. `value` has the type that `self` was made from.
    pub fn read(self, value: Value) -> f64 {
        let word = value.datum.value() as u64;
        match self {
            Self::Small => (word as i16).into(),
            Self::Integer => (word as i32).into(),
            Self::Big => word as i64 as f64,
            Self::Real => f32::from_bits(word as u32).into(),
            Self::Double => f64::from_bits(word),
            // SAFETY: the value is a numeric. Too large a one becomes infinite, and is refused as such.
            Self::Numeric => unsafe {
                pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(value.datum)]).unwrap_or(f64::NAN)
            },
        }
    }
}

/// pgvector's types are known by their input functions and read by their layout, so that dbin needs no pgvector.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum VectorType {
    Array(Number),
    Vector,
    Halfvec,
}

impl VectorType {
    pub fn of(kind: Oid) -> Option<Self> {
        let kind = base_type(kind);
        // SAFETY: catalog lookups.
        unsafe {
            let element = pg_sys::get_element_type(kind);
            if element != Oid::INVALID {
                return Number::of(element).map(Self::Array);
            }
            if pg_sys::get_typlen(kind) != -1 {
                return None;
            }
            let (mut input, mut parameter) = (Oid::INVALID, Oid::INVALID);
            pg_sys::getTypeInputInfo(kind, &mut input, &mut parameter);
            match from_server(pg_sys::get_func_name(input)).as_str() {
                "vector_in" => Some(Self::Vector),
                "halfvec_in" => Some(Self::Halfvec),
                _ => None,
            }
        }
    }

    /// Reads `value`, which has the type that `self` was made from. Follow it with [`check`].
    pub fn read(self, value: Value, out: &mut Vec<f64>) -> Result<(), Flaw> {
        out.clear();
        let Self::Array(number) = self else {
            // SAFETY: both types are varlenas, and a detoasted one is aligned and has a 4-byte header.
            let bytes = unsafe {
                let stored = pg_sys::pg_detoast_datum(value.datum.cast_mut_ptr());
                std::slice::from_raw_parts(stored.cast::<u8>(), pgrx::varsize_any(stored))
            };
            // After the header come the length and a spare field, two bytes each.
            let values = bytes.get(8..).unwrap_or_default();
            match self {
                Self::Vector => widen::<f32>(bytemuck::try_cast_slice(values).unwrap_or_default(), out),
                _ => {
                    let halves: &[f16] = bytemuck::try_cast_slice(values).unwrap_or_default();
                    out.resize(halves.len(), 0.0);
                    halves.convert_to_f64_slice(out);
                }
            }
            return Ok(());
        };
        // SAFETY: `of` found an array type.
        let array = unsafe { Array::new(value) };
        if array.shape().len() > 1 {
            return Err(Flaw::Nested(array.shape().len()));
        }
        check_length(array.len())?;
        read_numbers(&array, number, out)
    }

    /// Rounds the values of an untyped literal as a cast to this type would.
    pub fn round(self, values: &mut [f64]) {
        for value in values {
            let rounded = match self {
                Self::Vector | Self::Array(Number::Real) => f64::from(*value as f32),
                Self::Halfvec => f16::from_f32(*value as f32).into(),
                Self::Array(_) => return,
            };
            *value = if rounded.is_finite() { rounded } else { *value };
        }
    }
}

fn widen<T: Copy + Into<f64>>(values: &[T], out: &mut Vec<f64>) {
    out.extend(values.iter().map(|&value| value.into()));
}

/// Appends the elements of an array of any shape.
pub fn read_numbers(array: &Array, number: Number, out: &mut Vec<f64>) -> Result<(), Flaw> {
    if let Some(values) = array.plain::<f32>(pg_sys::FLOAT4OID) {
        widen(values, out);
    } else if let Some(values) = array.plain::<f64>(pg_sys::FLOAT8OID) {
        widen(values, out);
    } else if let Some(values) = array.plain::<i32>(pg_sys::INT4OID) {
        widen(values, out);
    } else {
        for (place, element) in array.elements().into_iter().enumerate() {
            out.push(number.read(element.ok_or(Flaw::Null(place))?));
        }
    }
    Ok(())
}

/// Reads `{1,2}` or `[1,2]`. Follow it with [`check`].
pub fn parse(text: &str) -> Result<Vec<f64>, Flaw> {
    let syntax = |part: &str| Flaw::Syntax(part.chars().take(40).collect());
    // An array whose lower bound is not 1 is written [0:1]={1,2}.
    let body = text.split_once("]=").map_or(text, |(_, body)| body).trim();
    let inside = |open, close| body.strip_prefix(open)?.strip_suffix(close);
    let inner = inside('{', '}').or_else(|| inside('[', ']')).ok_or_else(|| syntax(body))?.trim();
    if inner.starts_with(['{', '[']) {
        return Err(Flaw::Nested(
            body.chars().filter(|c| !c.is_whitespace()).take_while(|c| "{[".contains(*c)).count(),
        ));
    }
    check_length(if inner.is_empty() { 0 } else { inner.bytes().filter(|byte| *byte == b',').count() + 1 })?;
    let number = |(place, part): (usize, &str)| match part.trim() {
        part if part.eq_ignore_ascii_case("null") => Err(Flaw::Null(place)),
        part => part.trim_matches('"').parse().map_err(|_| syntax(part)),
    };
    inner.split(',').enumerate().map(number).collect()
}

fn check_length(length: usize) -> Result<(), Flaw> {
    check_dimensions(length).map_err(|_| Flaw::Size(length))
}

/// Checks a vector's values, and its length against `expected` if that is known.
pub fn check(values: &[f64], expected: Option<usize>) -> Result<(), Flaw> {
    check_length(values.len())?;
    if let Some(expected) = expected.filter(|expected| *expected != values.len()) {
        return Err(Flaw::Length { found: values.len(), expected });
    }
    let sound = |value: &f64| value.abs() <= MAX_MAGNITUDE;
    // Counting has no early exit, so it vectorises.
    if values.iter().filter(|value| sound(value)).count() == values.len() {
        return Ok(());
    }
    let place = values.iter().position(|value| !sound(value)).expect("one was not counted");
    Err(Flaw::Value(place, values[place]))
}

/// What is wrong with a vector. Places count from 0.
pub enum Flaw {
    Size(usize),
    Length { found: usize, expected: usize },
    Nested(usize),
    Null(usize),
    Value(usize, f64),
    Syntax(String),
}

impl Flaw {
    pub fn place(&self) -> Option<usize> {
        match self {
            Self::Null(place) | Self::Value(place, _) => Some(*place),
            _ => None,
        }
    }

    /// `subject` is such as `the query`, or `column "v" of row (0,3)`.
    pub fn raise(self, subject: &str) -> ! {
        let bad = Code::ERRCODE_DATA_EXCEPTION;
        let (code, fault, hint) = match self {
            Self::Size(0) => (bad, "is empty".into(), "Use NULL where there is no vector."),
            Self::Size(length) => {
                let mut error = check_dimensions(length).expect_err("it failed before");
                error.message = format!("{subject} is too long: {}", error.message);
                raise(error)
            }
            Self::Length { found, expected } => (
                bad,
                format!("has {found} dimensions, not {expected}"),
                "All rows of an index, and its queries, must have the same length. To change it, empty the column, and \
                 then run VACUUM and dbin_maintain, or REINDEX.",
            ),
            Self::Nested(depth) => (
                bad,
                format!("is a {depth}-dimensional array"),
                "A vector is a one-dimensional array, such as '{1,2,3}'.",
            ),
            Self::Null(place) => (
                Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
                format!("has NULL as element {}", place + 1),
                "Fill in the element, or make the whole vector NULL.",
            ),
            Self::Value(place, value) if value.is_finite() => (
                Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
                format!("has {value:e} as element {}, outside the range -1e100 to 1e100", place + 1),
                "Scale the values down.",
            ),
            Self::Value(place, value) => {
                let name = if value.is_nan() {
                    "NaN"
                } else if value > 0.0 {
                    "Infinity"
                } else {
                    "-Infinity"
                };
                (
                    bad,
                    format!("has {name} as element {}", place + 1),
                    "Replace the value, or use NULL where there is no vector.",
                )
            }
            Self::Syntax(part) => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                format!("is not a vector at \"{part}\""),
                "Write a vector as '[1,2,3]' or '{1,2,3}'.",
            ),
        };
        fail(code, format!("{subject} {fault}"), hint)
    }
}
