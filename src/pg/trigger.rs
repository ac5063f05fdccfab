//! A call of a trigger for a row that is about to be inserted or updated.

use pgrx::pg_sys::{self, Datum};

use super::call::Call;
use super::datum::Value;
use super::heap::Row;
use super::memory::Memory;
use super::nodes::{Expr, Link};
use super::relation::Relation;

pub struct RowTrigger<'c> {
    pub table: Relation,
    pub old: Option<Row<'c>>,
    pub new: Row<'c>,
    tuple: pg_sys::HeapTuple,
    memory: Memory<'c>,
}

impl<'c> RowTrigger<'c> {
    /// `None` for any other call.
    pub fn of(call: &Call<'c>) -> Option<Self> {
        // SAFETY: a call's context is null or a node, and a trigger's slots hold the rows of its event.
        unsafe {
            let context: Option<Expr> = Link::follow(call.info().context.cast());
            let data = context?.downcast::<pg_sys::TriggerData>()?;
            let wanted = pg_sys::TRIGGER_EVENT_ROW | pg_sys::TRIGGER_EVENT_BEFORE;
            let (old, new, tuple) = match data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
                _ if data.tg_event & wanted != wanted => return None,
                pg_sys::TRIGGER_EVENT_INSERT => (None, data.tg_trigslot, data.tg_trigtuple),
                pg_sys::TRIGGER_EVENT_UPDATE => (Some(Row::new(data.tg_trigslot)), data.tg_newslot, data.tg_newtuple),
                _ => return None,
            };
            // A generated column may refer to it, and the executor sets it only later.
            (*new).tts_tableOid = (*data.tg_relation).rd_id;
            Some(Self {
                table: Relation::borrow(data.tg_relation),
                old,
                new: Row::new(new),
                tuple,
                memory: call.memory(),
            })
        }
    }

    /// The trigger's result that stores the row as it is.
    pub fn unchanged(&self) -> Value<'c> {
        // SAFETY: a trigger returns a tuple, and this one is the call's.
        unsafe { Value::new(self.tuple.into(), pg_sys::TRIGGEROID) }
    }

    /// The trigger's result that stores the row with `value` in an integer column.
    pub fn with_integer(&self, column: i16, value: Option<i32>) -> Value<'c> {
        let descriptor = self.table.descriptor();
        assert!(descriptor.attribute(column).is_some_and(|column| column.atttypid == pg_sys::INT4OID));
        let (mut number, mut datum, mut null) = (i32::from(column), Datum::from(value.unwrap_or(0)), value.is_none());
        // SAFETY: the column holds integers, and the copy is made in the call's memory.
        self.memory.enter(|| unsafe {
            let (number, datum, null) = (&raw mut number, &raw mut datum, &raw mut null);
            let tuple = pg_sys::heap_modify_tuple_by_cols(self.tuple, descriptor.raw(), 1, number, datum, null);
            Value::new(tuple.into(), pg_sys::TRIGGEROID)
        })
    }
}
