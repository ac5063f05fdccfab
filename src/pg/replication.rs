//! What logical replication needs of a table that is given a column, or whose column is rewritten.
//!
//! A subscriber stops at a column that it lacks. One without a key finds the row to update or delete by comparing all its
//! columns, and silently finds none if one holds a value that the publisher did not send.

use pgrx::pg_sys::{self, Oid};

use super::catalog;
use super::datum::fields;
use super::error::{Code, fail};
use super::relation::{Lock, Relation};

/// The table `$1` and the partitioned tables above it.
const LINEAGE: &str = "(SELECT $1::oid UNION SELECT relid::oid FROM pg_partition_ancestors($1))";

/// Whether this process applies a subscription's rows.
pub fn is_applying() -> bool {
    // SAFETY: reads this process's own variable.
    unsafe { pg_sys::IsLogicalWorker() }
}

/// Whether a subscriber finds the table's rows by a key in which `column` has no part.
pub fn has_key_without(table: &Relation, column: Option<i16>) -> bool {
    let is_key = |index: &Relation| {
        let row = index.index_row();
        row.indisvalid && row.indimmediate && (row.indisprimary || row.indisreplident)
    };
    let keys: Vec<_> =
        table.indexes().into_iter().filter_map(|oid| Relation::try_open(oid, Lock::Read)).filter(is_key).collect();
    let has_column =
        |key: &Relation| column.is_some_and(|column| key.index_columns()[..key.key_width()].contains(&column));
    !keys.is_empty() && !keys.iter().any(has_column)
}

/// Such as `publication "all"`, for one that sends `column` of the table, or would send a new one.
fn publication(table: Oid, column: Option<&str>) -> Option<String> {
    let query = format!(
        "SELECT format('publication \"%s\"', pubname) FROM pg_publication p, pg_class c
         WHERE c.oid IN {LINEAGE} AND relpersistence = 'p' AND (puballtables
             OR EXISTS (SELECT FROM pg_publication_namespace WHERE (pnpubid, pnnspid) = (p.oid, relnamespace))
             OR EXISTS (SELECT FROM pg_publication_rel WHERE (prpubid, prrelid) = (p.oid, c.oid) AND (prattrs IS NULL
                 OR (SELECT attnum FROM pg_attribute WHERE attrelid = c.oid AND attname::text = $2) = ANY (prattrs))))
         ORDER BY 1"
    );
    catalog::first(&query, &fields![table, column])
}

fn subscription(table: Oid) -> Option<String> {
    let query = format!(
        "SELECT format('subscription \"%s\"', subname) FROM pg_subscription s JOIN pg_subscription_rel ON srsubid = s.oid
         WHERE srrelid IN {LINEAGE} ORDER BY 1"
    );
    catalog::first(&query, &fields![table])
}

/// A publication or subscription that the table's `column` may be part of.
pub fn carrier(table: Oid, column: &str) -> Option<String> {
    subscription(table).or_else(|| publication(table, Some(column)))
}

/// Refuses to add the column that `definition` declares to a table whose subscribers would stop at it.
pub(super) fn check_new_column(table: &Relation, definition: &str) {
    if let Some(publication) = publication(table.oid(), None) {
        fail(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("table \"{}\" is in {publication}, whose subscribers would stop at a new column", table.name()),
            format!(
                "Use CREATE INDEX ... USING dbin, which adds no column. Or give the publication a column list, or first \
                 run ALTER TABLE ... ADD {definition} on each subscriber and then here."
            ),
        );
    }
}

/// Refuses to give `column` values that no other server hears of, where rows are known by them. It may not exist yet.
pub(super) fn check_unlogged_values(table: &Relation, column: &str) {
    let number = table.column_named(column).map(|column| column.number);
    let is_full = table.class().relreplident as u8 == pg_sys::REPLICA_IDENTITY_FULL;
    let reason = || match subscription(table.oid()) {
        Some(subscription) => Some(format!("is in {subscription}")),
        None if is_full => Some("has REPLICA IDENTITY FULL".into()),
        // Without any key, a publisher sends no updates or deletes.
        None if has_key_without(table, None) => Some(format!("is in {}", publication(table.oid(), Some(column))?)),
        None => None,
    };
    if !has_key_without(table, number)
        && let Some(reason) = reason()
    {
        fail(
            Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!(
                "table \"{}\" {reason} and has no key without \"{column}\", so logical replication would lose its \
                 updates and deletes",
                table.name()
            ),
            "Add a primary key, or use CREATE INDEX ... USING dbin, which adds no column.",
        );
    }
}
