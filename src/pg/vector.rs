//! Reads vectors from the types that may hold one, and checks their values.

use dbin_core::limits::{MAX_MAGNITUDE, check_dimensions};
use half::f16;
use half::slice::HalfFloatSliceExt;
use pgrx::pg_sys::{self, Oid};

use super::array::Array;
use super::datum::Value;
use super::error::{Code, fail, raise};
use super::memory::Memory;
use super::syscache::{base_type, element_type, function_name, input_function, type_length};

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
    pub fn of(type_oid: Oid) -> Option<Self> {
        Some(match base_type(type_oid) {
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
        let word = value.datum().value() as u64;
        match self {
            Self::Small => (word as i16).into(),
            Self::Integer => (word as i32).into(),
            Self::Big => word as i64 as f64,
            Self::Real => f32::from_bits(word as u32).into(),
            Self::Double => f64::from_bits(word),
            Self::Numeric => {
                assert!(value.is(pg_sys::NUMERICOID));
                // SAFETY: the value is a numeric. Too large a one becomes infinite, and is refused as such.
                unsafe { pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(value.datum())]) }
                    .expect("a number converts to a number")
            }
        }
    }
}

/// pgvector's types are known by their input functions and read by their layout, so that dbin needs no pgvector.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Array(Number),
    Vector,
    Halfvec,
}

/// A type that holds vectors. Each is a varlena.
#[derive(Clone, Copy)]
pub struct VectorType {
    type_oid: Oid,
    layout: Layout,
}

impl VectorType {
    pub const REAL_ARRAY: Self = Self { type_oid: pg_sys::FLOAT4ARRAYOID, layout: Layout::Array(Number::Real) };
    pub const DOUBLE_ARRAY: Self = Self { type_oid: pg_sys::FLOAT8ARRAYOID, layout: Layout::Array(Number::Double) };

    pub fn of(type_oid: Oid) -> Option<Self> {
        let base = base_type(type_oid);
        let layout = match element_type(base) {
            Some(element) => Layout::Array(Number::of(element)?),
            None if type_length(base) != -1 => return None,
            None => match function_name(input_function(base).0)?.as_str() {
                "vector_in" => Layout::Vector,
                "halfvec_in" => Layout::Halfvec,
                _ => return None,
            },
        };
        Some(Self { type_oid, layout })
    }

    pub fn layout(self) -> Layout {
        self.layout
    }

    /// Panics unless `value` is laid out as this type is.
    pub(super) fn expect(self, value: Value) {
        assert!(
            value.type_oid() == self.type_oid
                || Self::of(value.type_oid()).is_some_and(|own| own.layout == self.layout)
        );
    }

    /// The value's bytes, which are aligned and begin with a header of four.
    pub(super) fn detoast<'v>(self, value: Value<'v>, memory: Memory<'v>) -> &'v [u8] {
        self.expect(value);
        // SAFETY: the value is a varlena, and comes back as it is or as a copy in the memory.
        memory.enter(|| unsafe {
            let stored = pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr());
            std::slice::from_raw_parts(stored.cast::<u8>(), pgrx::varsize_any(stored))
        })
    }

    /// Reads a value of this type. Follow it with [`check`].
    pub fn read(self, value: Value, out: &mut Vec<f64>) -> Result<(), VectorError> {
        /// In pgvector's types the elements follow the header, a length of two bytes and two spare ones.
        const ELEMENTS_OFFSET: usize = 8;
        out.clear();
        Memory::with_current(|memory| {
            let elements = || self.detoast(value, memory).get(ELEMENTS_OFFSET..).unwrap_or_default();
            match self.layout {
                Layout::Vector => widen::<f32>(bytemuck::try_cast_slice(elements()).unwrap_or_default(), out),
                Layout::Halfvec => {
                    let halves: &[f16] = bytemuck::try_cast_slice(elements()).unwrap_or_default();
                    out.resize(halves.len(), 0.0);
                    halves.convert_to_f64_slice(out);
                }
                Layout::Array(number) => {
                    self.expect(value);
                    // SAFETY: the value is an array.
                    let array = unsafe { Array::new(value, memory) };
                    if array.shape().len() > 1 {
                        return Err(VectorError::Nested(array.shape().len()));
                    }
                    check_length(array.len())?;
                    read_numbers(&array, number, out)?;
                }
            }
            Ok(())
        })
    }

    /// Rounds the values of an untyped literal as a cast to this type would.
    pub fn round(self, values: &mut [f64]) {
        for value in values {
            let rounded = match self.layout {
                Layout::Vector | Layout::Array(Number::Real) => f64::from(*value as f32),
                Layout::Halfvec => f16::from_f32(*value as f32).into(),
                Layout::Array(_) => return,
            };
            *value = if rounded.is_finite() { rounded } else { *value };
        }
    }
}

fn widen<T: Copy + Into<f64>>(values: &[T], out: &mut Vec<f64>) {
    out.extend(values.iter().map(|&value| value.into()));
}

/// The elements and the shape of a `double precision[]`, of any number of dimensions.
pub fn read_doubles(value: Value) -> Result<(Vec<f64>, Vec<usize>), VectorError> {
    VectorType::DOUBLE_ARRAY.expect(value);
    Memory::with_current(|memory| {
        let (array, mut values) = (Array::of(value, memory), Vec::new());
        read_numbers(&array, Number::Double, &mut values)?;
        Ok((values, array.shape().iter().map(|&length| length as usize).collect()))
    })
}

/// Appends the elements of an array of any shape.
fn read_numbers(array: &Array, number: Number, out: &mut Vec<f64>) -> Result<(), VectorError> {
    if let Some(values) = array.plain::<f32>() {
        widen(values, out);
    } else if let Some(values) = array.plain::<f64>() {
        widen(values, out);
    } else if let Some(values) = array.plain::<i32>() {
        widen(values, out);
    } else {
        for (index, element) in array.elements().into_iter().enumerate() {
            out.push(number.read(element.ok_or(VectorError::Null(index))?));
        }
    }
    Ok(())
}

pub(super) fn check_length(length: usize) -> Result<(), VectorError> {
    check_dimensions(length).map_err(|_| VectorError::Size(length))
}

/// Checks a vector's values, and its length against `expected` if that is known.
pub fn check(values: &[f64], expected: Option<usize>) -> Result<(), VectorError> {
    check_length(values.len())?;
    if let Some(expected) = expected.filter(|expected| *expected != values.len()) {
        return Err(VectorError::Length { found: values.len(), expected });
    }
    let sound = |value: &f64| value.abs() <= MAX_MAGNITUDE;
    // Counting has no early exit, so it vectorises.
    if values.iter().filter(|value| sound(value)).count() == values.len() {
        return Ok(());
    }
    let index = values.iter().position(|value| !sound(value)).expect("one was not counted");
    check_value(index, values[index])
}

/// For the element with this `index`.
pub fn check_value(index: usize, value: f64) -> Result<(), VectorError> {
    if value.abs() <= MAX_MAGNITUDE { Ok(()) } else { Err(VectorError::Value(index, value)) }
}

/// What is wrong with a vector. Elements count from 0.
pub enum VectorError {
    Size(usize),
    Length {
        found: usize,
        expected: usize,
    },
    /// The same, for a row of an index.
    RowLength {
        found: usize,
        expected: usize,
    },
    Nested(usize),
    Null(usize),
    Value(usize, f64),
    /// The same for a plain column that is not finite.
    Column(f64),
    Syntax(String),
    /// It has `...` in it.
    Abridged,
    Json(String),
    /// It has only numbers, for a key that has categories.
    NeedsNames,
    UnknownName {
        name: String,
        wanted: Vec<String>,
    },
    AbsentName {
        name: String,
        wanted: Vec<String>,
    },
    /// A column's type does not take the value.
    Unfit {
        part: String,
        why: String,
    },
}

impl VectorError {
    pub fn element(&self) -> Option<usize> {
        match self {
            Self::Null(index) | Self::Value(index, _) => Some(*index),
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
            Self::Length { found, expected } | Self::RowLength { found, expected } => {
                let hint = if matches!(self, Self::RowLength { .. }) {
                    "All rows of an index must have the same length. To change it for all, empty the column, and then run VACUUM \
                     and dbin_maintain, or REINDEX."
                } else {
                    "Vectors that are compared must have the same length. Make them by the same model, or from the same columns."
                };
                (bad, format!("has {found} dimensions, not {expected}"), hint)
            }
            Self::Nested(depth) => (
                bad,
                format!("is a {depth}-dimensional array"),
                "A vector is a one-dimensional array, such as '{1,2,3}'.",
            ),
            Self::Null(index) => (
                Code::ERRCODE_NULL_VALUE_NOT_ALLOWED,
                format!("has NULL as element {}", index + 1),
                "Fill in the element, or make the whole vector NULL.",
            ),
            Self::Value(index, value) if value.is_finite() => (
                Code::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE,
                format!("has {value:e} as element {}, outside the range -1e100 to 1e100", index + 1),
                "Scale the values down.",
            ),
            Self::Value(index, value) => (
                bad,
                format!("has {} as element {}", name_of(value), index + 1),
                "Replace the value, or use NULL where there is no vector.",
            ),
            Self::Column(value) => (
                bad,
                format!("is {}, which has no distance to anything", name_of(value)),
                "Replace the value, or make it NULL.",
            ),
            Self::Syntax(part) => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                format!("is not a vector at \"{part}\""),
                "Write a vector as '[1,2,3]' or '{1,2,3}', with one kind of separator and a point for decimals.",
            ),
            Self::Abridged => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                "has \"...\" where elements have been left out".into(),
                "NumPy and PyTorch print long arrays that way. Send the vector's tolist() instead.",
            ),
            Self::Json(fault) => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                format!("is not valid JSON: {fault}"),
                "Write it as '{\"age\": 30, \"city\": \"Oslo\"}', with double quotes.",
            ),
            Self::NeedsNames => (
                Code::ERRCODE_DATATYPE_MISMATCH,
                "is not in a form that can give this index's columns, which are not all numbers".into(),
                "Give a JSON object by column name, such as '{\"age\": 30, \"city\": \"Oslo\"}', or a row.",
            ),
            Self::UnknownName { ref name, ref wanted } | Self::AbsentName { ref name, ref wanted } => {
                let fault = match self {
                    Self::AbsentName { .. } => format!("has no value for column \"{name}\""),
                    _ => format!("has the name \"{name}\", which is not a column of the index"),
                };
                let hint = format!("Give a value for each of these: {}.", wanted.join(", "));
                fail(Code::ERRCODE_UNDEFINED_COLUMN, format!("{subject} {fault}"), hint)
            }
            Self::Unfit { part, why } => (
                Code::ERRCODE_INVALID_TEXT_REPRESENTATION,
                format!("has a bad value for {part}: {why}"),
                "Write it as you would in an INSERT.",
            ),
        };
        fail(code, format!("{subject} {fault}"), hint)
    }
}

/// As SQL spells a value that is not finite.
fn name_of(value: f64) -> &'static str {
    match value {
        f64::INFINITY => "Infinity",
        f64::NEG_INFINITY => "-Infinity",
        _ => "NaN",
    }
}
