//! Lists and expression trees.

use std::ffi::c_void;

use pgrx::pg_sys::{self, List, ListCell, Node, NodeTag, Oid};

/// # Safety
/// `list` is null or a list that stays unchanged for `'a`.
unsafe fn cells<'a>(list: *mut List) -> &'a [ListCell] {
    // SAFETY: a list holds `length` cells.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// # Safety
/// `list` is null or a list of pointers to `T`.
pub unsafe fn pointers<T>(list: *mut List) -> Vec<*mut T> {
    // SAFETY: as the caller promises.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()).collect() }
}

/// # Safety
/// `list` is null or a list of OIDs.
pub unsafe fn oids(list: *mut List) -> Vec<Oid> {
    // SAFETY: as the caller promises.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

pub fn list_of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: lappend only stores the pointers.
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast::<c_void>()) })
}

/// The node as a `T`, if it has that type's `tag`.
///
/// # Safety
/// `node` is null or a live node, and `tag` is the tag of `T`.
pub unsafe fn downcast<'a, T, N>(node: *mut N, tag: NodeTag) -> Option<&'a mut T> {
    // SAFETY: every node begins with its tag.
    unsafe { node.cast::<Node>().as_ref().filter(|node| node.type_ == tag).map(|_| &mut *node.cast::<T>()) }
}

/// A zeroed node in the current memory context.
///
/// # Safety
/// `T` is a C struct that begins with a node tag.
pub unsafe fn make<'a, T>(tag: NodeTag) -> &'a mut T {
    // SAFETY: the allocation has the size of `T`, for which zeros are valid.
    unsafe {
        let node = pg_sys::palloc0(size_of::<T>());
        (*node.cast::<Node>()).type_ = tag;
        &mut *node.cast()
    }
}

/// The column numbers in an expression over one table, in order of appearance. 0 stands for the whole row.
///
/// # Safety
/// `node` is null, an expression or a list of them.
pub unsafe fn columns_in<N>(node: *mut N) -> Vec<i16> {
    // SAFETY: with no flags, pull_var_clause returns only Vars, and refuses aggregates.
    unsafe {
        pointers::<pg_sys::Var>(pg_sys::pull_var_clause(node.cast(), 0)).iter().map(|var| (**var).varattno).collect()
    }
}
