//! The counts in `pg_stat_all_indexes` and `pg_statio_all_tables` that PostgreSQL's own scans would have kept.

use pgrx::pg_sys;

use super::ffi;
use super::relation::Relation;
use super::snapshot::Snapshot;

#[derive(Default)]
struct Counts {
    scans: i64,
    entries: i64,
    rows: i64,
    hits: i64,
}

/// Counts a scan, and tells serializable transactions that all rows were considered.
pub fn note_scan(index: &Relation, snapshot: Snapshot) {
    // SAFETY: the index is open.
    unsafe { ffi::PredicateLockRelation(index.raw(), snapshot.raw()) };
    add(index, Counts { scans: 1, ..Counts::default() });
}

/// Counts an entry that was followed to the table, where the snapshot may have found its row.
pub fn note_entry(index: &Relation, is_visible: bool) {
    add(index, Counts { entries: 1, rows: is_visible.into(), ..Counts::default() });
}

/// Counts a page that was found in shared buffers by a hint.
pub(super) fn note_hit(relation: &Relation) {
    add(relation, Counts { hits: 1, ..Counts::default() });
}

#[inline]
fn add(relation: &Relation, Counts { scans, entries, rows, hits }: Counts) {
    if !relation.data().pgstat_enabled {
        return;
    }
    // SAFETY: the relation is open; its statistics entry exists once it is associated.
    let entry = unsafe {
        if relation.data().pgstat_info.is_null() {
            pg_sys::pgstat_assoc_relation(relation.raw());
        }
        &mut *relation.data().pgstat_info
    };
    #[cfg(feature = "pg15")]
    let pg_sys::PgStat_TableCounts {
        t_numscans: numscans,
        t_tuples_returned: tuples_returned,
        t_tuples_fetched: tuples_fetched,
        t_blocks_fetched: blocks_fetched,
        t_blocks_hit: blocks_hit,
        ..
    } = &mut entry.t_counts;
    #[cfg(not(feature = "pg15"))]
    let pg_sys::PgStat_TableCounts { numscans, tuples_returned, tuples_fetched, blocks_fetched, blocks_hit, .. } =
        &mut entry.counts;
    (*numscans, *tuples_returned, *tuples_fetched) =
        (*numscans + scans, *tuples_returned + entries, *tuples_fetched + rows);
    (*blocks_fetched, *blocks_hit) = (*blocks_fetched + hits, *blocks_hit + hits);
}
