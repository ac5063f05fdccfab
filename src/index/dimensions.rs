//! The length of an index's vectors. A model fixes it. Without one, it is that of the rows that anybody can still see.

use dbin_core::format::page::List;

use super::open::Index;
use super::pages::edit_meta;
use super::switch_lock;
use crate::pg::memory::Memory;
use crate::pg::relation::{Lock, Relation};
use crate::pg::removal::{Removal, Survivors};
use crate::pg::snapshot::Snapshot;
use crate::pg::vector::check;

/// `None` if the index has a model, or lists a vector that some transaction may see.
fn if_vacant(index: &Index, table: &Relation, snapshot: Snapshot) -> Option<Removal> {
    let uncoded = |index: &Index| (!index.meta.has_model()).then(|| index.rows_in(List::Uncoded)).transpose();
    let (uncoded, mut survivors) =
        (Index::with(index.file.relation, uncoded)?, Survivors::new(table, Vec::new(), snapshot));
    let is_gone = |tid| Memory::with_current(|memory| survivors.fetch(tid, memory).is_none());
    uncoded.into_iter().all(is_gone).then(|| survivors.removal())
}

/// Makes `length` the index's, if it has none or can change. Returns the length that the index then has.
pub fn adopt(relation: &Relation, length: usize) -> usize {
    let table = Relation::open(relation.table(), Lock::Read);
    // No other insert may be between checking its row's length and storing it.
    switch_lock::exclusive(relation, || {
        let index = Index::open(relation);
        if let Some(own) = index.dimensions() {
            let vacancy = (own != length).then(|| Snapshot::for_changing(&table, |now| if_vacant(&index, &table, now)));
            let Some(removal) = vacancy.flatten() else { return own };
            removal.tell_standbys(relation);
        }
        edit_meta(index.file, |meta| meta.dimensions = length as u32);
        length
    })
}

/// Refuses a query of the wrong length.
pub fn check_query(index: &Index, query: &[f64]) {
    let is_vacant = || {
        let table = Relation::open(index.file.relation.table(), Lock::Read);
        Snapshot::for_reading([&table], |snapshot| if_vacant(index, &table, snapshot).is_some())
    };
    let length = index.dimensions().filter(|&own| own == query.len() || !is_vacant());
    check(query, length).unwrap_or_else(|error| error.raise("the query"));
}
