//! Altering or rewriting a table: who may, and what ALTER TABLE would have checked that a rewrite of our own does not.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::access::{Right, require};
use super::datum::fields;
use super::error::{Code, fail};
use super::relation::{Lock, Relation};
use super::{catalog, ffi, nodes, replication};

/// Locks a table that the caller is about to change, or whose index it is. `action` names the change in errors.
pub fn claim(table: Oid, right: Right, lock: Lock, action: &CStr) -> Relation {
    // SAFETY: they only read the name.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(action.as_ptr());
        pg_sys::PreventCommandIfParallelMode(action.as_ptr());
    }
    // Before the lock, so that a stranger cannot block the table by waiting for one; after it, since the owner may have changed.
    require(right, table);
    if !lock.take_at_once(table) {
        refuse_concurrent_build(table);
    }
    let relation = Relation::open(table, lock);
    require(right, table);
    relation
}

/// Such a build waits for each older snapshot, and a function has one while it waits for the build's lock. The deadlock
/// would most often end the build.
fn refuse_concurrent_build(table: Oid) {
    let query = "SELECT relation::regclass, pid FROM pg_locks JOIN pg_stat_get_progress_info('CREATE INDEX') USING (pid)
                 WHERE (database, relation, mode) = (datid, $1, 'ShareUpdateExclusiveLock') AND pid <> pg_backend_pid()";
    if let Some([name, process]) = catalog::query(query, &fields![table]).first() {
        let message = format!("process {process} is building an index on {name} concurrently");
        fail(Code::ERRCODE_OBJECT_IN_USE, message, "Try again once it has finished.");
    }
}

/// Checks a table with storage, to which ALTER TABLE is about to add `column` as `definition` declares it.
pub fn check_new_column(table: &Relation, column: &str, definition: &str) {
    replication::check_new_column(table, definition);
    replication::check_unlogged_values(table, column);
}

/// Checks that `column` of a table with storage can be given new values, with no constraint checked and nothing replicated.
/// The CHECK constraint `satisfied` holds for any of them.
pub fn check_rewrite(table: &Relation, column: i16, satisfied: &str) {
    let (name, column) = (table.name(), table.column(column).expect("the column exists"));
    if column.type_oid != pg_sys::INT4OID || column.is_generated {
        let message = format!("column \"{}\" of \"{name}\" is not a plain integer column", column.name);
        fail(Code::ERRCODE_DATATYPE_MISMATCH, message, "Remove it with dbin_drop, and run dbin_build again.");
    }
    // SAFETY: a table's options are null or the standard ones.
    if unsafe { (*table.raw()).rd_options.cast::<pg_sys::StdRdOptions>().as_ref() }
        .is_some_and(|own| own.user_catalog_table)
    {
        let message = format!("cannot rewrite table \"{name}\", which is used as a catalog table");
        fail(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, "Use CREATE INDEX ... USING dbin, which rewrites nothing.");
    }
    if let Some(dependant) = dependant(table, column.number, satisfied) {
        let message = format!("{dependant} depends on the {} of \"{name}\", whose values would change", column.name);
        fail(Code::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message, "Drop it first, and add it again afterwards.");
    }
    replication::check_unlogged_values(table, &column.name);
}

/// Refuses to drop `column` from the table and its partitions if anything depends on it but the constraint `marker`,
/// plain indexes on it alone and dbin indexes that include it. DROP COLUMN would take indexes and constraints with it.
pub fn check_dropped_column(table: Oid, column: &str, marker: &str) {
    let query = "SELECT pg_describe_object(classid, objid, objsubid) FROM pg_depend
                 JOIN pg_attribute a ON (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, attrelid, attnum)
                 LEFT JOIN pg_constraint c ON (classid, objid) = (c.tableoid, c.oid)
                 LEFT JOIN pg_index ON (classid, objid) = ('pg_class'::regclass, indexrelid)
                 LEFT JOIN pg_class i ON i.oid = indexrelid LEFT JOIN pg_am m ON m.oid = relam
                 WHERE attrelid IN (SELECT $1::oid UNION SELECT relid::oid FROM pg_partition_tree($1)) AND attname = $2::name
                   AND classid <> 'pg_attrdef'::regclass AND (conname = $3::name OR contype = 'n') IS NOT TRUE
                   AND (indkey::text = attnum::text AND NOT indisunique OR amname = 'dbin' AND indkey[indnkeyatts] = attnum) IS NOT TRUE
                 ORDER BY 1";
    if let Some([dependant]) = catalog::query(query, &fields![table, column, marker]).first() {
        let message = format!("{dependant} depends on column \"{column}\"");
        fail(Code::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message, "Drop it first, or define it without that column.");
    }
}

/// Unique and exclusion constraints are not among these: building their indexes checks them. Column 0 is the whole row.
fn dependant(table: &Relation, column: i16, satisfied: &str) -> Option<String> {
    // SAFETY: returns null or a fresh list of expressions.
    if unsafe { nodes::columns_in(ffi::RelationGetPartitionQual(table.raw())) }.contains(&column) {
        return Some("the partition constraint".into());
    }
    let query = "SELECT format('constraint %I', conname) FROM pg_constraint
                 WHERE contype IN ('c', 'f') AND conname <> $3::name
                   AND (conrelid = $1 AND ($2 = ANY (conkey) OR 0 = ANY (conkey)) OR confrelid = $1 AND $2 = ANY (confkey))
                 UNION ALL SELECT format('generated column %I', attname) FROM pg_depend
                 JOIN pg_attrdef d ON classid = 'pg_attrdef'::regclass AND objid = d.oid
                 JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
                 WHERE refobjid = $1 AND refobjsubid = $2 AND adnum <> $2
                 UNION ALL SELECT format('the row filter of publication %I', pubname) FROM pg_publication_rel
                 JOIN pg_publication p ON p.oid = prpubid WHERE prrelid = $1 AND prqual::text ~ (':varattno ' || $2 || ' ')";
    catalog::first(query, &fields![table.oid(), i32::from(column), satisfied])
}
