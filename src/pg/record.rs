//! A row that has been passed as one value.

use pgrx::pg_sys::{self, Oid};

use super::datum::{Descriptor, Value};
use super::memory::Memory;
use super::relation::Column;
use super::syscache::is_row_type;

/// Tells apart the types of rows, those without a name too.
#[derive(Clone, Copy, PartialEq)]
pub struct RowType(Oid, i32);

impl RowType {
    fn with_descriptor<R>(self, work: impl FnOnce(Descriptor) -> R) -> R {
        // SAFETY: the descriptor is held until it is released here, or by the abort that follows an error.
        unsafe {
            let raw = pg_sys::lookup_rowtype_tupdesc(self.0, self.1);
            let result = work(Descriptor::new(raw));
            if (*raw).tdrefcount >= 0 {
                pg_sys::DecrTupleDescRefCount(raw);
            }
            result
        }
    }

    /// Those that have not been dropped.
    pub fn columns(self) -> Vec<Column> {
        self.with_descriptor(|own| (1..=own.width()).filter_map(|number| Column::of(own, number)).collect())
    }
}

pub struct Record<'v> {
    pub row_type: RowType,
    /// Dropped columns included.
    fields: Vec<Option<Value<'v>>>,
}

impl<'v> Record<'v> {
    /// `None` if it is not a row.
    pub fn of(value: Value<'v>, memory: Memory<'v>) -> Option<Self> {
        is_row_type(value.type_oid()).then_some(())?;
        // SAFETY: a row is a varlena that names its own type, and its fields point into it or into its copy in the memory.
        Some(memory.enter(|| unsafe {
            let header: pg_sys::HeapTupleHeader = pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr()).cast();
            let row_type = RowType((*header).t_choice.t_datum.datum_typeid, (*header).t_choice.t_datum.datum_typmod);
            let length = pgrx::varsize_4b(header.cast()) as u32;
            let mut tuple = pg_sys::HeapTupleData { t_len: length, t_data: header, ..Default::default() };
            let fields = row_type.with_descriptor(|own| {
                let width = own.width() as usize;
                let (mut values, mut nulls) = (vec![pg_sys::Datum::null(); width], vec![true; width]);
                pg_sys::heap_deform_tuple(&mut tuple, own.raw(), values.as_mut_ptr(), nulls.as_mut_ptr());
                let field =
                    |i: usize| Some(Value::new(values[i], own.attribute(i as i16 + 1).filter(|_| !nulls[i])?.atttypid));
                (0..width).map(field).collect()
            });
            Self { row_type, fields }
        }))
    }

    /// `None` for NULL and for a dropped column.
    pub fn get(&self, number: i16) -> Option<Value<'v>> {
        *self.fields.get(number as usize - 1)?
    }
}
