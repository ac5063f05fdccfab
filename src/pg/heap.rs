//! Reads a table's rows: all of them, those that an index build must cover, or one by its address.

use std::ffi::c_void;

use dbin_core::codes::RowId;
use dbin_core::error::Error;
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid, TupleTableSlot};

use super::buffer::File;
use super::datum::Value;
use super::error::raise;
use super::memory::Scratch;
use super::process::check_interrupts;
use super::relation::{Relation, attribute};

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

#[derive(Clone, Copy)]
pub struct Snapshot(pg_sys::Snapshot);

impl Snapshot {
    /// That of the running statement.
    pub fn active() -> Self {
        // SAFETY: asked for only if there is one.
        unsafe {
            assert!(pg_sys::ActiveSnapshotSet(), "dbin was called without a snapshot");
            Self(pg_sys::GetActiveSnapshot())
        }
    }

    /// # Safety
    /// `raw` stays registered while this value is used.
    pub unsafe fn new(raw: pg_sys::Snapshot) -> Self {
        Self(raw)
    }

    /// Runs `work` with a snapshot of all that is committed now, whatever the isolation level.
    pub fn with_latest<R>(work: impl FnOnce() -> R) -> R {
        // SAFETY: popped below, or by the abort that follows an error.
        unsafe { pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot()) };
        let result = work();
        // SAFETY: pops the snapshot pushed above.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }

    /// Sees every row version that some transaction might. It lives as long as the current memory context.
    pub fn not_dead(table: &Relation) -> Self {
        // SAFETY: this is what InitNonVacuumableSnapshot does.
        unsafe {
            let raw = pg_sys::palloc0(size_of::<pg_sys::SnapshotData>()).cast::<pg_sys::SnapshotData>();
            (*raw).snapshot_type = pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE;
            (*raw).vistest = pg_sys::GlobalVisTestFor(table.raw());
            Self(raw)
        }
    }

    pub(super) fn raw(self) -> pg_sys::Snapshot {
        self.0
    }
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

    /// The transaction that wrote this version. `None` if the table is not a heap.
    pub fn writer(self) -> Option<u32> {
        // SAFETY: the slot holds a row, and a heap's slot has the system columns.
        unsafe {
            let is_heap = std::ptr::eq((*self.0).tts_ops, &raw const pg_sys::TTSOpsBufferHeapTuple);
            is_heap.then(|| {
                pg_sys::slot_getsysattr(self.0, pg_sys::MinTransactionIdAttributeNumber, &mut false).value() as u32
            })
        }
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
        let scan = pg_sys::table_beginscan_strat(table.raw(), snapshot.0, 0, std::ptr::null_mut(), true, false);
        while pg_sys::table_scan_getnextslot(scan, pg_sys::ScanDirection::ForwardScanDirection, slot.0) {
            check_interrupts();
            scratch.run(|| visit(Row(slot.0)));
        }
        pg_sys::table_endscan(scan);
    }
}

/// The values of an index's key and of its included column, if it has one.
pub type IndexValues = [Option<Value>; 2];

/// The types of those two columns.
pub fn index_types(index: &Relation) -> [Option<Oid>; 2] {
    // SAFETY: the descriptor is the index's own.
    [1, 2].map(|number| unsafe { attribute(index.descriptor(), number) }.map(|column| column.atttypid))
}

/// # Safety
/// `values` and `nulls` hold an entry for each of `types` that is given.
pub unsafe fn index_values(types: [Option<Oid>; 2], values: *const Datum, nulls: *const bool) -> IndexValues {
    // SAFETY: as the caller promises.
    [0, 1].map(|i| types[i].and_then(|kind| unsafe { (!*nulls.add(i)).then(|| Value::new(*values.add(i), kind)) }))
}

/// The scan that PostgreSQL prescribes for an index build.
pub struct BuildScan<'a> {
    pub table: &'a Relation,
    pub index: &'a Relation,
    info: *mut pg_sys::IndexInfo,
}

struct BuildVisitor<'a> {
    types: [Option<Oid>; 2],
    scratch: Scratch,
    visit: &'a mut dyn FnMut(RowId, IndexValues),
}

#[pg_guard]
unsafe extern "C-unwind" fn visit_for_build(
    _index: pg_sys::Relation,
    row: pg_sys::ItemPointer,
    values: *mut Datum,
    nulls: *mut bool,
    _alive: bool,
    state: *mut c_void,
) {
    // SAFETY: `BuildScan::run` passed its visitor, and the scan passes one value for each index column.
    unsafe {
        let BuildVisitor { types, scratch, visit } = &mut *state.cast::<BuildVisitor>();
        scratch.run(|| visit(row_id(*row), index_values(*types, values, nulls)));
    }
}

impl<'a> BuildScan<'a> {
    /// # Safety
    /// `info` describes `index`, and outlives this value.
    pub unsafe fn new(table: &'a Relation, index: &'a Relation, info: *mut pg_sys::IndexInfo) -> Self {
        Self { table, index, info }
    }

    /// Scans under the statement's snapshot, as a concurrent build does.
    pub fn concurrent(table: &'a Relation, index: &'a Relation) -> Self {
        // SAFETY: the index is open, and the description lives in the current context.
        unsafe {
            let info = pg_sys::BuildIndexInfo(index.raw());
            (*info).ii_Concurrent = true;
            Self { table, index, info }
        }
    }

    /// Returns the number of live rows in the table.
    pub fn run(&self, visit: &mut dyn FnMut(RowId, IndexValues)) -> f64 {
        let mut visitor = BuildVisitor { types: index_types(self.index), scratch: Scratch::new(), visit };
        let (table, index, state) = (self.table.raw(), self.index.raw(), (&raw mut visitor).cast());
        // SAFETY: the callback gets the visitor back, and is not called after the scan returns.
        unsafe {
            pg_sys::table_index_build_scan(
                table,
                index,
                self.info,
                false,
                true,
                Some(visit_for_build),
                state,
                std::ptr::null_mut(),
            )
        }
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
        }
    }

    /// Visits each version of the row that the snapshot sees, oldest first. An ordinary snapshot sees at most one.
    pub fn versions(&mut self, row: RowId, visit: impl FnMut(Row)) {
        // SAFETY: the slot was made for the table.
        unsafe { self.versions_in(row, self.slot.0, visit) }
    }

    /// # Safety
    /// `slot` was made for the table.
    unsafe fn versions_in(&mut self, row: RowId, slot: *mut TupleTableSlot, mut visit: impl FnMut(Row)) {
        check_interrupts();
        let (mut address, mut more) = (address(row), false);
        self.check_address(row);
        self.pin((row >> 16) as u32);
        let (snapshot, all_dead) = (self.snapshot.0, std::ptr::null_mut());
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
        unsafe { self.versions_in(row, slot, |version| found = Some(version)) };
        found
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        // SAFETY: ends the fetch that this value began.
        super::unless_unwinding(|| unsafe { pg_sys::table_index_fetch_end(self.raw) });
    }
}

/// Computes an index's key from a row of its table.
pub enum Key {
    Column(i16),
    Expression { executor: *mut pg_sys::EState, state: *mut pg_sys::ExprState, kind: Oid },
}

impl Key {
    pub fn of(index: &Relation) -> Self {
        // SAFETY: the expression is the index's own, prepared in an executor state that `drop` frees.
        index.expression().map_or(Self::Column(index.index_columns()[0]), |expression| unsafe {
            let executor = pg_sys::CreateExecutorState();
            Self::Expression {
                executor,
                state: pg_sys::ExecPrepareExpr(expression, executor),
                kind: pg_sys::exprType(expression.cast()),
            }
        })
    }

    /// The value lasts until the next call.
    pub fn get(&self, row: Row) -> Option<Value> {
        match *self {
            Self::Column(number) => row.get(number),
            // SAFETY: the expression reads only the row in the scan slot.
            Self::Expression { executor, state, kind } => unsafe {
                let mut context = (*executor).es_per_tuple_exprcontext;
                if context.is_null() {
                    context = pg_sys::MakePerTupleExprContext(executor);
                }
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
                (*context).ecxt_scantuple = row.0;
                let mut null = false;
                let datum = pg_sys::ExecEvalExprSwitchContext(state, context, &mut null);
                (!null).then(|| Value::new(datum, kind))
            },
        }
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        if let Self::Expression { executor, .. } = *self {
            // SAFETY: this value made the executor state.
            super::unless_unwinding(|| unsafe { pg_sys::FreeExecutorState(executor) });
        }
    }
}
