//! Arrays, unpacked from their storage.

use pgrx::pg_sys::{self, ArrayType, Oid};

use super::datum::Value;
use super::memory::Memory;
use super::syscache::{base_type, element_type};

pub struct Array<'a>(*mut ArrayType, Memory<'a>);

impl<'a> Array<'a> {
    /// # Safety
    /// `value` is an array.
    pub unsafe fn new(value: Value<'a>, memory: Memory<'a>) -> Self {
        // SAFETY: an array is a varlena, and comes back as it is or as a copy in the memory.
        Self(memory.enter(|| unsafe { pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr()) }).cast(), memory)
    }

    /// `value` must be an array.
    pub fn of(value: Value<'a>, memory: Memory<'a>) -> Self {
        assert!(element_type(base_type(value.type_oid())).is_some(), "the SQL script does not match the library");
        // SAFETY: the type has been looked up.
        unsafe { Self::new(value, memory) }
    }

    pub fn has_nulls(&self) -> bool {
        // SAFETY: the array is detoasted.
        unsafe { pg_sys::array_contains_nulls(self.0) }
    }

    fn header(&self) -> &ArrayType {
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

    /// The elements in place, if they are of the type `T` and none can be NULL.
    pub fn plain<T: Element>(&self) -> Option<&[T]> {
        // Each dimension has a length and a lower bound.
        let start =
            (size_of::<ArrayType>() + 2 * size_of_val(self.shape())).next_multiple_of(pg_sys::MAXIMUM_ALIGNOF as usize);
        // SAFETY: without a null bitmap the elements start at the first aligned byte after the bounds.
        (self.header().elemtype == T::TYPE && self.header().dataoffset == 0)
            .then(|| unsafe { std::slice::from_raw_parts(self.0.byte_add(start).cast(), self.len()) })
    }

    pub fn elements(&self) -> Vec<Option<Value<'a>>> {
        let (type_oid, mut length, mut by_value, mut align) = (self.header().elemtype, 0, false, 0);
        let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: deconstruct_array fills `count` values and flags, and the values point into the array.
        self.1.enter(|| unsafe {
            pg_sys::get_typlenbyvalalign(type_oid, &mut length, &mut by_value, &mut align);
            pg_sys::deconstruct_array(
                self.0,
                type_oid,
                length.into(),
                by_value,
                align,
                &mut values,
                &mut nulls,
                &mut count,
            );
            (0..count as usize).map(|i| (!*nulls.add(i)).then(|| Value::new(*values.add(i), type_oid))).collect()
        })
    }
}

/// A number that PostgreSQL lays out as Rust does.
pub trait Element: bytemuck::Pod {
    const TYPE: Oid;
}

impl Element for f32 {
    const TYPE: Oid = pg_sys::FLOAT4OID;
}

impl Element for f64 {
    const TYPE: Oid = pg_sys::FLOAT8OID;
}

impl Element for i32 {
    const TYPE: Oid = pg_sys::INT4OID;
}

impl<'v> Value<'v> {
    /// For an array.
    pub fn elements(self, memory: Memory<'v>) -> Vec<Option<Self>> {
        Array::of(self, memory).elements()
    }

    /// For an array.
    pub fn has_null_element(self) -> bool {
        Memory::with_current(|memory| Array::of(self, memory).has_nulls())
    }

    /// For an array.
    pub fn map_elements<R>(self, work: impl FnMut(Option<Value>) -> R) -> Vec<R> {
        Memory::with_current(|memory| Value::elements(self, memory).into_iter().map(work).collect())
    }

    /// For an array: its elements as psql would show them.
    pub fn to_texts(self) -> Vec<Option<String>> {
        self.map_elements(|element| element.map(Value::to_text))
    }
}
