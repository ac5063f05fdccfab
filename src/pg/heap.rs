//! Reads a table's rows: all of them, or one by its TID.

use std::marker::PhantomData;

use dbin_core::error::Error;
use dbin_core::format::code::Tid;
use pgrx::pg_sys::{self, BlockNumber, Oid, TupleTableSlot};

use super::buffer::File;
use super::datum::{Descriptor, Value};
use super::error::raise;
use super::guard::unless_unwinding;
use super::items;
use super::memory::{TempContext, outside_temp};
use super::process::check_interrupts;
use super::relation::Relation;
use super::shortcuts::BUFFER_HINTS;
use super::snapshot::Snapshot;
use super::tid::{self, block_of, show_tid};
use super::toast::Detoaster;

/// A row in a slot that is not filled again during `'r`.
#[derive(Clone, Copy)]
pub struct Row<'r>(*mut TupleTableSlot, PhantomData<&'r ()>);

impl<'r> Row<'r> {
    /// # Safety
    /// `slot` holds a row for `'r`.
    pub unsafe fn new(slot: *mut TupleTableSlot) -> Self {
        Self(slot, PhantomData)
    }

    pub(super) fn slot(self) -> *mut TupleTableSlot {
        self.0
    }

    /// Its table's row type.
    pub(super) fn type_oid(self) -> Oid {
        // SAFETY: a slot that holds a row has a descriptor.
        unsafe { (*(*self.0).tts_tupleDescriptor).tdtypeid }
    }

    /// That of this version of the row.
    pub fn tid(self) -> Tid {
        // SAFETY: the slot holds a row.
        tid::from_pointer(unsafe { (*self.0).tts_tid })
    }

    /// `None` if the table is not a heap.
    pub(super) fn header(self) -> Option<pg_sys::HeapTupleHeader> {
        // SAFETY: the slot holds a row, and a heap's slot has it as a tuple.
        unsafe {
            let is_heap = std::ptr::eq((*self.0).tts_ops, &raw const pg_sys::TTSOpsBufferHeapTuple);
            is_heap.then(|| (*(*self.0.cast::<pg_sys::HeapTupleTableSlot>()).tuple).t_data)
        }
    }

    /// The transaction that wrote this version. `None` if the table is not a heap.
    pub(super) fn xmin(self) -> Option<u32> {
        // SAFETY: a stored row has the fields of a heap tuple.
        self.header().map(|header| unsafe { (*header).t_choice.t_heap.t_xmin }.into_inner())
    }

    /// `None` for NULL and for a dropped column.
    pub fn get(self, number: i16) -> Option<Value<'r>> {
        let mut null = false;
        // SAFETY: the descriptor checks the number, and gives the datum's type. The datum lies in the row.
        unsafe {
            let type_oid = Descriptor::new((*self.0).tts_tupleDescriptor).attribute(number)?.atttypid;
            let datum = pg_sys::slot_getattr(self.0, number.into(), &mut null);
            (!null).then(|| Value::new(datum, type_oid))
        }
    }
}

pub(super) struct Slot(pub *mut TupleTableSlot);

impl Slot {
    pub fn for_table(table: &Relation) -> Self {
        // SAFETY: the table is open.
        Self(outside_temp(|| unsafe { pg_sys::table_slot_create(table.raw(), std::ptr::null_mut()) }))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: this value made the slot.
        unless_unwinding(|| unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.0) });
    }
}

/// Shows `work` a row of the table that is stored nowhere. There is a field for each column, dropped ones included.
pub fn with_row<R>(table: &Relation, fields: &[Option<Value>], work: impl FnOnce(Row) -> R) -> R {
    let (values, nulls) = table.descriptor().checked(fields);
    // SAFETY: the slot has room for the fields, which fit its descriptor and outlive it.
    unsafe {
        let slot = Slot(pg_sys::MakeSingleTupleTableSlot(table.descriptor().raw(), &raw const pg_sys::TTSOpsVirtual));
        (*slot.0).tts_values.copy_from(values.as_ptr(), values.len());
        (*slot.0).tts_isnull.copy_from(nulls.as_ptr(), nulls.len());
        work(Row::new(pg_sys::ExecStoreVirtualTuple(slot.0)))
    }
}

/// Visits the rows that `snapshot` sees, in stored order. What `visit` allocates in PostgreSQL lasts for one row.
pub fn scan(table: &Relation, snapshot: Snapshot, mut visit: impl FnMut(Row)) {
    assert!(table.kind().has_rows());
    let (slot, mut temp) = (Slot::for_table(table), TempContext::new());
    // SAFETY: the table is open and has storage, and the slot is of its kind.
    unsafe {
        let scan = pg_sys::table_beginscan_strat(table.raw(), snapshot.raw(), 0, std::ptr::null_mut(), true, false);
        while pg_sys::table_scan_getnextslot(scan, pg_sys::ScanDirection::ForwardScanDirection, slot.0) {
            check_interrupts();
            temp.run(|_| visit(Row::new(slot.0)));
        }
        pg_sys::table_endscan(scan);
    }
}

/// Finds rows by the TIDs that an index holds.
pub struct Fetcher<'s> {
    raw: *mut pg_sys::IndexFetchTableData,
    slot: Slot,
    snapshot: Snapshot<'s>,
    table: Relation,
    /// The table has at least this many blocks.
    blocks: BlockNumber,
    pinned: Option<BlockNumber>,
}

impl<'s> Fetcher<'s> {
    pub fn new(table: &Relation, snapshot: Snapshot<'s>) -> Self {
        assert!(table.kind().has_rows());
        // SAFETY: the table has storage and is open, and this value keeps it so.
        let (raw, table) =
            outside_temp(|| unsafe { (pg_sys::table_index_fetch_begin(table.raw()), Relation::borrow(table.raw())) });
        Self {
            raw,
            slot: Slot::for_table(&table),
            snapshot,
            blocks: table.class().relpages as u32,
            pinned: None,
            table,
        }
    }

    pub(super) fn table(&self) -> &Relation {
        &self.table
    }

    pub(super) fn slot(&self) -> *mut TupleTableSlot {
        self.slot.0
    }

    pub fn snapshot(&self) -> Snapshot<'s> {
        self.snapshot
    }

    /// A hint that these rows are about to be fetched, and then the vector in this `column` of each.
    pub fn expect(&mut self, tids: &[Tid], column: Option<i16>, detoaster: &mut Detoaster) {
        if self.table.access_method() != pg_sys::HEAP_TABLE_AM_OID {
            return;
        }
        tids.iter().for_each(|&tid| self.check_block(tid));
        items::expect(File::main(&self.table), tids.iter().map(|&tid| tid::item_of(tid)), 0);
        let Some(column) =
            column.filter(|_| self.table.class().reltoastrelid != Oid::INVALID && detoaster.has_vectors())
        else {
            return;
        };
        // Vectors have one size, so if one is in its row the others are too, as a rule.
        let pointers = tids.iter().map_while(|&tid| match self.fetch(tid).and_then(|row| row.get(column)) {
            Some(value) => detoaster.pointer_of(value).map(Some),
            None => Some(None),
        });
        let pointers: Vec<_> = pointers.flatten().collect();
        detoaster.expect(&pointers);
    }

    /// The version of the row that the snapshot sees.
    pub fn fetch(&mut self, tid: Tid) -> Option<Row<'_>> {
        // SAFETY: the slot was made for the table, and is not filled again while this value is borrowed.
        unsafe { self.fetch_into(tid, self.slot.0).then(|| Row::new(self.slot.0)) }
    }

    /// # Safety
    /// `slot` was made for the table.
    pub(super) unsafe fn fetch_into(&mut self, tid: Tid, slot: *mut TupleTableSlot) -> bool {
        let mut found = false;
        // SAFETY: as the caller promises.
        unsafe { self.versions_in(tid, self.snapshot, slot, |_| found = true) };
        found
    }

    /// Visits each version of the row that another snapshot sees, oldest first.
    pub(super) fn versions(&mut self, tid: Tid, snapshot: Snapshot, visit: impl FnMut(Row)) {
        // SAFETY: the slot was made for the table.
        unsafe { self.versions_in(tid, snapshot, self.slot.0, visit) }
    }

    /// # Safety
    /// `slot` was made for the table.
    unsafe fn versions_in(
        &mut self,
        tid: Tid,
        snapshot: Snapshot,
        slot: *mut TupleTableSlot,
        mut visit: impl FnMut(Row),
    ) {
        check_interrupts();
        let (mut pointer, mut more) = (tid::to_pointer(tid), false);
        self.check_block(tid);
        self.pin(block_of(tid));
        let (snapshot, all_dead) = (snapshot.raw(), std::ptr::null_mut());
        // SAFETY: the slot is of the table's kind, and the block is one of the table's.
        while unsafe { pg_sys::table_index_fetch_tuple(self.raw, &mut pointer, snapshot, slot, &mut more, all_dead) } {
            visit(Row(slot, PhantomData));
            if !more {
                break;
            }
        }
    }

    fn check_block(&mut self, tid: Tid) {
        if block_of(tid) >= self.blocks {
            self.blocks = File::main(&self.table).blocks();
        }
        if block_of(tid) >= self.blocks {
            let (table, row) = (self.table.name(), show_tid(tid));
            raise(Error::damaged(format!(
                "a dbin index of \"{table}\" is damaged: it lists row {row}, past the table's end"
            )));
        }
    }

    /// A heap's fetch keeps its last page pinned, and looks no further if that is the one. Ours, by a hint, is the quicker pin.
    /// It prunes a page that it has pinned itself, so we do too.
    fn pin(&mut self, block: BlockNumber) {
        let is_pinned = self.pinned.replace(block) == Some(block);
        if is_pinned || self.table.access_method() != pg_sys::HEAP_TABLE_AM_OID || !BUFFER_HINTS.get() {
            return;
        }
        let buffer = File::main(&self.table).pin(block).into_raw();
        // SAFETY: a heap made this state, and it owns the pin on its buffer.
        unsafe {
            let last = std::mem::replace(&mut (*self.raw.cast::<pg_sys::IndexFetchHeapData>()).xs_cbuf, buffer);
            if last != pg_sys::InvalidBuffer as pg_sys::Buffer {
                pg_sys::ReleaseBuffer(last);
            }
            pg_sys::heap_page_prune_opt(self.table.raw(), buffer);
        }
    }
}

impl Drop for Fetcher<'_> {
    fn drop(&mut self) {
        // SAFETY: ends the fetch that this value began.
        unless_unwinding(|| unsafe { pg_sys::table_index_fetch_end(self.raw) });
    }
}
