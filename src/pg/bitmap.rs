//! Reads the TIDs that a plan for a bitmap finds: a few at a time if it is one plain index scan, and otherwise all at once.

use std::ptr::null_mut;

use dbin_core::format::code::Tid;
use pgrx::pg_sys::{self, BitmapIndexScanState, IndexScanDesc, TIDBitmap};

use super::executor::PlanNode;
use super::guard::unless_unwinding;
use super::nodes::Node;
use super::process::check_interrupts;
use super::relation::Relation;
use super::tid::{self, tid_at};

pub enum Found {
    Row(Tid),
    /// Any row on the page of this TID may be one.
    Page(Tid),
}

/// Stands in for a Bitmap Index Scan, whose keys it takes.
pub struct Stepper<'q> {
    node: PlanNode<'q>,
    scan: IndexScanDesc,
}

impl<'q> Stepper<'q> {
    /// For a `node` on this `table` that has just been rescanned. `None` if it cannot be read in steps.
    pub fn new(node: PlanNode<'q>, table: &Relation) -> Option<Self> {
        let own: Node<BitmapIndexScanState> = node.downcast()?;
        let (index, keys, executor) = (own.biss_RelationDesc, own.biss_NumScanKeys, node.executor());
        // SAFETY: the node has opened its index and evaluated its keys. Each scan copies those.
        executor.memory().enter(|| unsafe {
            assert_eq!((*(*index).rd_index).indrelid, table.oid());
            ((*(*index).rd_indam).amgettuple.is_some() && own.biss_NumArrayKeys == 0).then_some(())?;
            #[cfg(feature = "pg18")]
            let scan = {
                let counts = &raw mut (*own.raw()).biss_Instrument;
                pg_sys::index_beginscan(table.raw(), index, executor.es_snapshot, counts, keys, 0)
            };
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table.raw(), index, executor.es_snapshot, keys, 0);
            pg_sys::index_rescan(scan, own.biss_ScanKeys, keys, null_mut(), 0);
            Some(Self { node, scan })
        })
    }

    /// Shows up to `count` more. Returns whether those were the last.
    pub fn read(&mut self, count: usize, mut visit: impl FnMut(Found)) -> bool {
        check_interrupts();
        // SAFETY: the scan is open, and gives null or a TID.
        let next =
            || unsafe { pg_sys::index_getnext_tid(self.scan, pg_sys::ScanDirection::ForwardScanDirection).as_ref() };
        let mut read = 0;
        // SAFETY: null or the node's counts, which its own scan would have kept in this way.
        self.node.executor().memory().enter(|| unsafe {
            self.node.instrument.as_mut().into_iter().for_each(|counts| pg_sys::InstrStartNode(counts));
            for pointer in std::iter::from_fn(next).take(count) {
                visit(Found::Row(tid::from_pointer(*pointer)));
                read += 1;
            }
            self.node.instrument.as_mut().into_iter().for_each(|counts| pg_sys::InstrStopNode(counts, read as f64));
        });
        read < count
    }
}

impl Drop for Stepper<'_> {
    fn drop(&mut self) {
        // SAFETY: ends the scan that this value began.
        unless_unwinding(|| unsafe { pg_sys::index_endscan(self.scan) });
    }
}

/// For a `node` that has just been rescanned.
pub fn read_all(node: PlanNode, mut visit: impl FnMut(Found)) {
    // SAFETY: a node that makes no bitmap raises an error or gives something else. The bitmap is ours to free.
    node.executor().memory().enter(|| unsafe {
        let result = pg_sys::MultiExecProcNode(node.raw());
        assert!(result.as_ref().is_some_and(|result| result.type_ == pg_sys::NodeTag::T_TIDBitmap));
        for_each_page(result.cast(), |block, offsets| {
            check_interrupts();
            match offsets {
                Some(offsets) => offsets.iter().for_each(|&offset| visit(Found::Row(tid_at(block, offset)))),
                None => visit(Found::Page(tid_at(block, 0))),
            }
        });
        pg_sys::tbm_free(result.cast());
    });
}

/// Gives no offsets for a lossy page.
///
/// # Safety
/// `bitmap` is a private one.
unsafe fn for_each_page(bitmap: *mut TIDBitmap, mut visit: impl FnMut(u32, Option<&[u16]>)) {
    // SAFETY: a page's result has so many offsets, and lasts until the next.
    #[cfg(not(feature = "pg18"))]
    unsafe {
        let iterator = pg_sys::tbm_begin_iterate(bitmap);
        while let Some(page) = pg_sys::tbm_iterate(iterator).as_ref() {
            visit(page.blockno, page.ntuples.try_into().ok().map(|count| page.offsets.as_slice(count)));
        }
        pg_sys::tbm_end_iterate(iterator);
    }
    // SAFETY: it writes no more offsets than there is room for.
    #[cfg(feature = "pg18")]
    unsafe {
        /// Each row has a line pointer of 4 bytes.
        const ROOM: usize = super::buffer::PAGE_SIZE / 4;
        let (iterator, mut page, mut offsets) =
            (pg_sys::tbm_begin_private_iterate(bitmap), Default::default(), [0; ROOM]);
        while pg_sys::tbm_private_iterate(iterator, &mut page) {
            let count =
                (!page.lossy).then(|| pg_sys::tbm_extract_page_tuple(&mut page, offsets.as_mut_ptr(), ROOM as u32));
            visit(page.blockno, count.map(|count| &offsets[..count as usize]));
        }
        pg_sys::tbm_end_private_iterate(iterator);
    }
}
