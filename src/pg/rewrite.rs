//! Rewrites a table in a new order with new values in one integer column, as ALTER TABLE would: no trigger fires,
//! every index is rebuilt, and an abort leaves the old files in place.

use pgrx::pg_sys::{self, Datum, Oid};

use super::error::{Code, fail};
use super::heap::Row;
use super::memory::TempContext;
use super::owner::as_owner;
use super::relation::{Column, Lock, Relation};
use super::snapshot::Snapshot;
use super::sorter::Sorter;
use super::{alter, ffi};

/// A row as the table stores it. Values kept out of line are still pointers into the old table.
pub struct StoredRow {
    table: Oid,
    bytes: Vec<u8>,
}

impl StoredRow {
    pub fn of(row: Row) -> Self {
        // SAFETY: the copy is a heap tuple of `t_len` bytes.
        unsafe {
            let tuple = pg_sys::ExecFetchSlotHeapTuple(row.slot(), false, std::ptr::null_mut());
            let bytes = std::slice::from_raw_parts((*tuple).t_data.cast(), (*tuple).t_len as usize).to_vec();
            Self { table: (*row.slot()).tts_tableOid, bytes }
        }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

pub struct Rewrite {
    table: Oid,
    name: String,
    column: Column,
    sorter: Sorter,
    rows: u64,
}

/// The label takes the key's top bits. NULL sorts last, and rows with one label keep their order.
const ORDER_BITS: u32 = 44;
const NULL_LABEL: u64 = u64::MAX >> ORDER_BITS;

impl Rewrite {
    /// The labels will go in `column`. See [`alter::check_rewrite`].
    pub fn new(table: &Relation, column: i16, satisfied: &str, memory: usize) -> Self {
        alter::check_rewrite(table, column, satisfied);
        let column = table.column(column).expect("it has been checked");
        Self { table: table.oid(), name: table.name(), column, sorter: Sorter::new(memory), rows: 0 }
    }

    pub fn push(&mut self, label: Option<u32>, row: &StoredRow) {
        assert_eq!(row.table, self.table);
        if label.is_none() && self.column.is_not_null {
            fail(
                Code::ERRCODE_NOT_NULL_VIOLATION,
                format!("column \"{}\" of \"{}\" is NOT NULL, but a row has no vector", self.column.name, self.name),
                "Drop the constraint, or delete the rows whose vectors are NULL, or zero under cosine.",
            );
        }
        self.sorter.push(label.map_or(NULL_LABEL, u64::from) << ORDER_BITS | self.rows, &[&row.bytes]);
        self.rows += 1;
    }

    /// Replaces the rows of the table, from which all pushed rows came, and which the caller no longer has open.
    pub fn finish(mut self) {
        let (table, column) = (self.table, self.column.number);
        let old = Relation::open(table, Lock::Exclusive);
        old.check_not_in_use(c"rewrite");
        let class = *old.class();
        // SAFETY: the new table has the old one's columns, and the steps are those of ATRewriteTables.
        let swap = || unsafe {
            let made = ffi::make_new_heap(
                table,
                class.reltablespace,
                class.relam,
                class.relpersistence,
                Lock::Exclusive as i32,
            );
            ffi::TransferPredicateLocksToHeapRelation(old.raw());
            self.fill(&old, &Relation::open(made, Lock::Exclusive), column);
            drop((old, self));
            let (oldest, multi) = (pg_sys::RecentXmin, ffi::ReadNextMultiXactId());
            ffi::finish_heap_swap(table, made, false, false, true, true, oldest, multi, class.relpersistence);
            pg_sys::CommandCounterIncrement();
        };
        Snapshot::latest(|_| as_owner(class.relowner, swap));
    }

    /// # Safety
    /// The sorted rows are of `old`, and `new` has the same columns.
    unsafe fn fill(&mut self, old: &Relation, new: &Relation, column: i16) {
        let (mut temp, mut aligned) = (TempContext::new(), Vec::<u64>::new());
        let (options, index) = (pg_sys::TABLE_INSERT_SKIP_FSM as i32, column as usize - 1);
        // SAFETY: each row is read with the descriptor that it was stored under, into a slot of the same width.
        unsafe {
            let slot = super::heap::Slot(pg_sys::MakeSingleTupleTableSlot(
                new.descriptor().raw(),
                &raw const pg_sys::TTSOpsVirtual,
            ));
            let (bulk, command) = (pg_sys::GetBulkInsertState(), pg_sys::GetCurrentCommandId(true));
            let dropped: Vec<i16> = (1..=old.width()).filter(|&number| old.column(number).is_none()).collect();
            while let Some((key, bytes)) = self.sorter.pop() {
                aligned.resize(bytes.len().div_ceil(size_of::<u64>()), 0);
                bytemuck::cast_slice_mut(&mut aligned)[..bytes.len()].copy_from_slice(bytes);
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: bytes.len() as u32,
                    t_data: aligned.as_mut_ptr().cast(),
                    ..Default::default()
                };
                let (values, nulls, label) = ((*slot.0).tts_values, (*slot.0).tts_isnull, key >> ORDER_BITS);
                pg_sys::ExecClearTuple(slot.0);
                pg_sys::heap_deform_tuple(&mut tuple, old.descriptor().raw(), values, nulls);
                dropped.iter().for_each(|&number| *nulls.add(number as usize - 1) = true);
                (*values.add(index), *nulls.add(index)) = (Datum::from(label as i32), label == NULL_LABEL);
                pg_sys::ExecStoreVirtualTuple(slot.0);
                temp.run(|_| pg_sys::table_tuple_insert(new.raw(), slot.0, command, options, bulk));
            }
            pg_sys::FreeBulkInsertState(bulk);
            pg_sys::table_finish_bulk_insert(new.raw(), options);
        }
    }
}
