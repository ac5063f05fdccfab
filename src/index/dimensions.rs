//! The length of an index's vectors. A model fixes it. Without one, it is that of the rows that anybody can still see.

use super::open::Index;
use super::pages::edit_meta;
use crate::pg::relation::{Lock, Relation};
use crate::pg::removal::Survivors;
use crate::pg::snapshot::Snapshot;
use crate::pg::vector::check;

/// `None` if the index has a model, or lists a vector that some transaction may see.
fn if_vacant(index: &Index, table: &Relation, snapshot: Snapshot) -> Option<Survivors> {
    let strays = Index::with(index.file.relation, |index| match index.meta.clusters {
        0 => index.rows_in(index.meta.strays()).map(Some),
        _ => Ok(None),
    })?;
    let mut survivors = Survivors::new(table, Vec::new(), snapshot);
    strays.into_iter().all(|row| survivors.fetch(row).is_none()).then_some(survivors)
}

/// Makes `length` the index's, if it has none or can change. Returns the length that the index then has.
pub fn adopt(relation: &Relation, length: usize) -> usize {
    let table = Relation::open(relation.table(), Lock::Read);
    // With the gate shut, no other insert is between checking its row's length and storing it.
    relation.with_gate(true, || {
        let index = Index::open(relation);
        if let Some(own) = index.dimensions() {
            let vacancy = (own != length).then(|| Snapshot::for_changing(&table, |now| if_vacant(&index, &table, now)));
            let Some(survivors) = vacancy.flatten() else { return own };
            survivors.tell_standbys(relation);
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
    check(query, length).unwrap_or_else(|flaw| flaw.raise("the query"));
}
