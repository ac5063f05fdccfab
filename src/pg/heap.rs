//! Reads a table's rows: all of them, or one by its address.

use dbin_core::codes::RowId;
use dbin_core::error::Error;
use pgrx::pg_sys::{self, ItemPointerData, TupleTableSlot};

use super::buffer::File;
use super::datum::Value;
use super::error::raise;
use super::memory::Scratch;
use super::process::check_interrupts;
use super::relation::{Relation, attribute};
use super::snapshot::Snapshot;

pub fn row_id(address: ItemPointerData) -> RowId {
    u64::from(address.ip_blkid.bi_hi) << 32 | u64::from(address.ip_blkid.bi_lo) << 16 | u64::from(address.ip_posid)
}

pub fn address(row: RowId) -> ItemPointerData {
    let ip_blkid = pg_sys::BlockIdData { bi_hi: (row >> 32) as u16, bi_lo: (row >> 16) as u16 };
    ItemPointerData { ip_blkid, ip_posid: row as u16 }
}

/// As a `ctid` is shown.
pub fn show_row(row: RowId) -> String {
    format!("({},{})", row >> 16, row & 0xffff)
}

/// A row in a slot. It is valid until the slot is filled again.
#[derive(Clone, Copy)]
pub struct Row(*mut TupleTableSlot);

impl Row {
    /// # Safety
    /// `slot` holds a row.
    pub unsafe fn new(slot: *mut TupleTableSlot) -> Self {
        Self(slot)
    }

    pub fn slot(self) -> *mut TupleTableSlot {
        self.0
    }

    /// The address of this version of the row.
    pub fn id(self) -> RowId {
        // SAFETY: the slot holds a row.
        row_id(unsafe { (*self.0).tts_tid })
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
    pub fn writer(self) -> Option<u32> {
        // SAFETY: a stored row has the fields of a heap tuple.
        self.header().map(|header| unsafe { (*header).t_choice.t_heap.t_xmin }.into_inner())
    }

    /// `None` for NULL and for a dropped column.
    pub fn get(self, number: i16) -> Option<Value> {
        let mut null = false;
        // SAFETY: `attribute` checks the number, and gives the datum's type.
        unsafe {
            let kind = attribute((*self.0).tts_tupleDescriptor, number)?.atttypid;
            let datum = pg_sys::slot_getattr(self.0, number.into(), &mut null);
            (!null).then(|| Value::new(datum, kind))
        }
    }
}

pub(super) struct Slot(pub *mut TupleTableSlot);

impl Slot {
    pub fn for_table(table: &Relation) -> Self {
        // SAFETY: the table is open.
        Self(unsafe { pg_sys::table_slot_create(table.raw(), std::ptr::null_mut()) })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: this value made the slot.
        super::unless_unwinding(|| unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.0) });
    }
}

/// Visits the rows that `snapshot` sees, in stored order. What `visit` allocates in PostgreSQL lasts for one row.
pub fn scan(table: &Relation, snapshot: Snapshot, mut visit: impl FnMut(Row)) {
    assert!(table.kind().has_rows());
    let (slot, scratch) = (Slot::for_table(table), Scratch::new());
    // SAFETY: the table is open and has storage, and the slot is of its kind.
    unsafe {
        let scan = pg_sys::table_beginscan_strat(table.raw(), snapshot.raw(), 0, std::ptr::null_mut(), true, false);
        while pg_sys::table_scan_getnextslot(scan, pg_sys::ScanDirection::ForwardScanDirection, slot.0) {
            check_interrupts();
            scratch.run(|| visit(Row(slot.0)));
        }
        pg_sys::table_endscan(scan);
    }
}

/// Finds rows by the addresses that an index holds.
pub struct Fetcher {
    raw: *mut pg_sys::IndexFetchTableData,
    slot: Slot,
    snapshot: Snapshot,
    table: Relation,
    /// The table has at least this many blocks.
    blocks: u32,
    pinned: Option<u32>,
}

impl Fetcher {
    pub fn new(table: &Relation, snapshot: Snapshot) -> Self {
        // SAFETY: the table is open.
        let (raw, table) = unsafe { (pg_sys::table_index_fetch_begin(table.raw()), Relation::borrow(table.raw())) };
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

    fn check_address(&mut self, row: RowId) {
        if row >> 16 >= self.blocks.into() {
            self.blocks = File::main(&self.table).blocks();
        }
        if row >> 16 >= self.blocks.into() {
            let (table, row) = (self.table.name(), show_row(row));
            raise(Error::damaged(format!(
                "a dbin index of \"{table}\" is damaged: it lists row {row}, past the table's end"
            )));
        }
    }

    /// A heap's fetch keeps its last page pinned, and looks no further if that is the one. Ours is the quicker pin.
    /// It prunes a page that it has pinned itself, so we do too.
    fn pin(&mut self, block: u32) {
        if self.table.access_method() != pg_sys::HEAP_TABLE_AM_OID || self.pinned.replace(block) == Some(block) {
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

    /// Visits each version of the row that the snapshot sees, oldest first. An ordinary snapshot sees at most one.
    pub(super) fn versions(&mut self, row: RowId, visit: impl FnMut(Row)) {
        // SAFETY: the slot was made for the table.
        unsafe { self.versions_in(row, self.snapshot, self.slot.0, visit) }
    }

    /// Visits the dead ones too.
    pub(super) fn all_versions(&mut self, row: RowId, visit: impl FnMut(Row)) {
        // SAFETY: the slot was made for the table.
        unsafe { self.versions_in(row, Snapshot::any(), self.slot.0, visit) }
    }

    /// # Safety
    /// `slot` was made for the table.
    unsafe fn versions_in(
        &mut self,
        row: RowId,
        snapshot: Snapshot,
        slot: *mut TupleTableSlot,
        mut visit: impl FnMut(Row),
    ) {
        check_interrupts();
        let (mut address, mut more) = (address(row), false);
        self.check_address(row);
        self.pin((row >> 16) as u32);
        let (snapshot, all_dead) = (snapshot.raw(), std::ptr::null_mut());
        // SAFETY: the slot is of the table's kind, and the block is one of the table's.
        while unsafe { pg_sys::table_index_fetch_tuple(self.raw, &mut address, snapshot, slot, &mut more, all_dead) } {
            visit(Row(slot));
            if !more {
                break;
            }
        }
    }

    pub fn fetch(&mut self, row: RowId) -> Option<Row> {
        // SAFETY: the slot was made for the table.
        unsafe { self.fetch_into(row, self.slot.0) }
    }

    /// # Safety
    /// `slot` was made for the table.
    pub unsafe fn fetch_into(&mut self, row: RowId, slot: *mut TupleTableSlot) -> Option<Row> {
        let mut found = None;
        // SAFETY: as the caller promises.
        unsafe { self.versions_in(row, self.snapshot, slot, |version| found = Some(version)) };
        found
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        // SAFETY: ends the fetch that this value began.
        super::unless_unwinding(|| unsafe { pg_sys::table_index_fetch_end(self.raw) });
    }
}
