//! Makes a plan quicker to give its first rows. A bitmap scan gives none until it has read all that its index has.

use pgrx::pg_sys::{self, Plan};

use super::nodes::{self, Node};
use super::relation::{Lock, Relation};

/// A copy of a finished plan, in the current memory, that scans a B-tree wherever the plan makes a bitmap of just that.
pub(super) fn without_bitmaps<'q>(plan: Node<'q, Plan>) -> Node<'q, Plan> {
    // SAFETY: nobody else has the copy.
    unsafe {
        let mut copy: *mut Plan = pg_sys::copyObjectImpl(plan.raw().cast()).cast();
        replace_bitmaps(&mut copy);
        Node::new(copy)
    }
}

/// Returns the startup cost that is saved.
///
/// # Safety
/// `place` holds null, or a finished plan that may be changed.
unsafe fn replace_bitmaps(place: &mut *mut Plan) -> f64 {
    // SAFETY: as the caller promises. Each node is cast by its tag, and the two scans of an index have their conditions in one form.
    unsafe {
        let Some(plan) = place.as_mut() else { return 0.0 };
        let is_btree = |bitmap: &&pg_sys::BitmapIndexScan| {
            Relation::open(bitmap.indexid, Lock::Read).access_method() == pg_sys::BTREE_AM_OID
        };
        let is_simple = plan.type_ == pg_sys::NodeTag::T_BitmapHeapScan
            && (*plan.lefttree).type_ == pg_sys::NodeTag::T_BitmapIndexScan;
        if let Some(bitmap) = is_simple.then(|| &*plan.lefttree.cast::<pg_sys::BitmapIndexScan>()).filter(is_btree) {
            let (own, saved) = (&mut *nodes::make::<pg_sys::IndexScan>(), plan.startup_cost);
            let (type_, lefttree) = (own.scan.plan.type_, std::ptr::null_mut());
            own.scan.plan = Plan { type_, lefttree, startup_cost: 0.0, parallel_aware: false, ..*plan };
            (own.scan.scanrelid, own.indexid) = (bitmap.scan.scanrelid, bitmap.indexid);
            (own.indexqual, own.indexqualorig) = (bitmap.indexqual, bitmap.indexqualorig);
            own.indexorderdir = pg_sys::ScanDirection::ForwardScanDirection;
            *place = (&raw mut *own).cast();
            return saved;
        }
        let mut saved = replace_bitmaps(&mut plan.lefttree) + replace_bitmaps(&mut plan.righttree);
        if plan.type_ == pg_sys::NodeTag::T_Append {
            let members = &mut (*place.cast::<pg_sys::Append>()).appendplans;
            for mut member in nodes::pointers::<Plan>(std::mem::replace(members, std::ptr::null_mut())) {
                saved += replace_bitmaps(&mut member);
                *members = pg_sys::lappend(*members, member.cast());
            }
        }
        (**place).startup_cost = ((**place).startup_cost - saved).max(0.0);
        saved
    }
}
