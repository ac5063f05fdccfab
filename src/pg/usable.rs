//! Checking that an index is usable. The planner does it for a query; every other reader of an index does it here.

use pgrx::pg_sys;

use super::error::{Code, fail};
use super::process::in_recovery;
use super::relation::Relation;
use super::snapshot::Snapshot;

/// Why an index cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unusable {
    OfAnotherSession,
    /// A concurrent build has not finished it, or has replaced it.
    Invalid,
    /// This backend is building it, and has called us from one of its expressions.
    BeingBuilt,
    UnloggedOnStandby,
    /// Its table is a materialized view without data.
    Unpopulated,
    /// It was built over updated rows, of whose old versions it knows nothing and the snapshot may see some.
    NewerThanSnapshot,
}

impl Unusable {
    /// The first that applies to an index and its table, which are locked.
    pub fn to(table: &Relation, index: &Relation) -> Option<Self> {
        // SAFETY: reads this backend's own list.
        let is_being_built = unsafe { pg_sys::ReindexIsProcessingIndex(index.oid()) };
        Self::to_table(table)
            .or(is_being_built.then_some(Self::BeingBuilt))
            .or((!index.is_valid()).then_some(Self::Invalid))
    }

    /// The first that applies to the table alone.
    pub fn to_table(table: &Relation) -> Option<Self> {
        let found = [
            (table.is_foreign_temporary(), Self::OfAnotherSession),
            (!table.is_permanent() && in_recovery(), Self::UnloggedOnStandby),
            (!table.is_populated(), Self::Unpopulated),
        ];
        found.into_iter().find_map(|(applies, reason)| applies.then_some(reason))
    }

    /// For an index that is otherwise usable.
    pub fn under(snapshot: Snapshot, index: &Relation) -> Option<Self> {
        // SAFETY: an index has its row in pg_index.
        let is_newer =
            index.index_row().indcheckxmin && snapshot.predates(unsafe { &*(*(*index.raw()).rd_indextuple).t_data });
        is_newer.then_some(Self::NewerThanSnapshot)
    }

    pub fn raise(self, table: &Relation, index: &Relation) -> ! {
        let relation = table;
        let (table, index, unready) = (table.name(), index.name(), Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE);
        match self {
            Self::OfAnotherSession => relation.refuse_foreign_temporary(),
            Self::Invalid => fail(
                unready,
                format!("index \"{index}\" is not valid"),
                "A concurrent build has not finished it. Wait, or use REINDEX.",
            ),
            Self::BeingBuilt => fail(
                unready,
                format!("index \"{index}\" is being built"),
                "An index's expression or predicate cannot use the index.",
            ),
            Self::UnloggedOnStandby => {
                fail(unready, format!("unlogged table \"{table}\" cannot be read on a standby"), "Search the primary.")
            }
            Self::Unpopulated => {
                fail(unready, format!("\"{table}\" has not been populated"), "Use REFRESH MATERIALIZED VIEW.")
            }
            Self::NewerThanSnapshot => fail(
                Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
                format!("index \"{index}\" was built after this transaction's snapshot was taken"),
                "Retry in a new transaction.",
            ),
        }
    }
}
