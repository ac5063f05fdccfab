//! Open tables and indexes, and what the catalog says about them.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::datum::{Descriptor, Value};
use super::encoding::{from_server, quote_name, to_server};
use super::error::{Code, fail};
use super::guard::unless_unwinding;
use super::memory::Memory;
use super::syscache::{relkind, schema_name};
use super::{ffi, lock_waits, nodes};

#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Lock {
    Read = pg_sys::AccessShareLock as i32,
    /// Keeps out VACUUM, DDL and other maintenance, but neither readers nor writers.
    Maintain = pg_sys::ShareUpdateExclusiveLock as i32,
    /// Keeps out writers, as CREATE INDEX does, and also its like: two that went on to drop an index would deadlock.
    Build = pg_sys::ShareRowExclusiveLock as i32,
    Exclusive = pg_sys::AccessExclusiveLock as i32,
}

impl Lock {
    /// Takes it on a relation if that needs no waiting.
    pub fn take_at_once(self, relation: Oid) -> bool {
        // SAFETY: a lock that the transaction's end releases. The relation need not exist.
        unsafe { pg_sys::ConditionalLockRelationOid(relation, self as i32) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Table,
    MaterializedView,
    PartitionedTable,
    ForeignTable,
    Index,
    PartitionedIndex,
    Other,
}

impl Kind {
    /// `None` if there is no such relation.
    pub fn of(oid: Oid) -> Option<Self> {
        let code = relkind(oid) as u8;
        (code != 0).then(|| Self::from_code(code))
    }

    fn from_code(code: u8) -> Self {
        match code {
            pg_sys::RELKIND_RELATION => Self::Table,
            pg_sys::RELKIND_MATVIEW => Self::MaterializedView,
            pg_sys::RELKIND_PARTITIONED_TABLE => Self::PartitionedTable,
            pg_sys::RELKIND_FOREIGN_TABLE => Self::ForeignTable,
            pg_sys::RELKIND_INDEX => Self::Index,
            pg_sys::RELKIND_PARTITIONED_INDEX => Self::PartitionedIndex,
            _ => Self::Other,
        }
    }

    pub fn has_rows(self) -> bool {
        matches!(self, Self::Table | Self::MaterializedView)
    }
}

#[derive(Clone)]
pub struct Column {
    pub number: i16,
    pub name: String,
    pub type_oid: Oid,
    pub collation: Oid,
    pub is_generated: bool,
    pub is_not_null: bool,
}

impl Column {
    pub(super) fn of(descriptor: Descriptor, number: i16) -> Option<Self> {
        let found = descriptor.attribute(number)?;
        Some(Self {
            number,
            // SAFETY: a name ends in a zero byte.
            name: unsafe { from_server(found.attname.data.as_ptr()) },
            type_oid: found.atttypid,
            collation: found.attcollation,
            is_generated: found.attgenerated != 0,
            is_not_null: found.attnotnull,
        })
    }
}

/// A reference to an open relation. Its lock is kept until the transaction ends.
pub struct Relation(pg_sys::Relation);

impl Relation {
    /// `None` if it has been dropped.
    pub fn try_open(oid: Oid, lock: Lock) -> Option<Self> {
        let still_to_take = if lock.take_at_once(oid) {
            pg_sys::NoLock as i32
        } else {
            lock_waits::note(oid);
            lock as i32
        };
        // SAFETY: returns an open relation or null.
        let raw = unsafe { pg_sys::try_relation_open(oid, still_to_take) };
        (!raw.is_null()).then(|| Self(raw))
    }

    pub fn open(oid: Oid, lock: Lock) -> Self {
        let Some(relation) = Self::try_open(oid, lock) else { missing(oid) };
        if relation.is_foreign_temporary() {
            relation.refuse_foreign_temporary();
        }
        relation
    }

    /// # Safety
    /// `raw` is open and locked.
    pub unsafe fn borrow(raw: pg_sys::Relation) -> Self {
        // SAFETY: as the caller promises. Closing gives the reference back.
        unsafe { pg_sys::RelationIncrementReferenceCount(raw) };
        Self(raw)
    }

    /// Another reference to it.
    pub fn share(&self) -> Self {
        // SAFETY: it is open and locked.
        unsafe { Self::borrow(self.0) }
    }

    /// Changes when the relation is rewritten or rebuilt.
    pub fn file_number(&self) -> Oid {
        self.class().relfilenode
    }

    pub(super) fn raw(&self) -> pg_sys::Relation {
        self.0
    }

    pub(super) fn data(&self) -> &pg_sys::RelationData {
        // SAFETY: the entry stays at this address while it is open.
        unsafe { &*self.0 }
    }

    pub(super) fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: every open relation has its pg_class row.
        unsafe { &*self.data().rd_rel }
    }

    pub(super) fn index_row(&self) -> &pg_sys::FormData_pg_index {
        // SAFETY: the pointer is null unless this is an index.
        unsafe { self.data().rd_index.as_ref() }.expect("an index")
    }

    /// For an index: the column that is its key, unless that is an expression or has several.
    pub fn plain_key(&self) -> Option<i16> {
        self.index_columns().first().copied().filter(|column| *column > 0 && self.key_width() == 1)
    }

    /// For an index: how many of its columns are its key. The rest are included ones.
    pub fn key_width(&self) -> usize {
        self.index_row().indnkeyatts as usize
    }

    /// The type and the collation of each of those.
    pub fn key_types(&self) -> Vec<(Oid, Oid)> {
        let columns = (1..=self.key_width() as i16).filter_map(|number| self.descriptor().attribute(number));
        columns.map(|column| (column.atttypid, column.attcollation)).collect()
    }

    pub fn included_columns(&self) -> &[i16] {
        &self.index_columns()[self.key_width()..]
    }

    /// Whether it is this relation, or a partition of it at any depth.
    pub fn is_within(&self, whole: Oid) -> bool {
        // SAFETY: returns a fresh list of OIDs.
        self.oid() == whole
            || self.is_partition() && unsafe { nodes::oids(ffi::get_partition_ancestors(self.oid())) }.contains(&whole)
    }

    pub fn oid(&self) -> Oid {
        self.data().rd_id
    }

    pub fn kind(&self) -> Kind {
        Kind::from_code(self.class().relkind as u8)
    }

    pub fn name(&self) -> String {
        // SAFETY: a name ends in a zero byte.
        unsafe { from_server(self.class().relname.data.as_ptr()) }
    }

    /// The name with its schema, quoted for use in SQL.
    pub fn sql_name(&self) -> String {
        format!("{}.{}", self.schema(), quote_name(&self.name()))
    }

    /// Quoted for use in SQL.
    pub fn schema(&self) -> String {
        schema_name(self.class().relnamespace)
    }

    pub fn row_type(&self) -> Oid {
        self.class().reltype
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    /// A name for an index on this table that its schema does not hold yet.
    pub fn free_name(&self, middle: &str, suffix: &CStr) -> String {
        let (class, middle) = (self.class(), to_server(middle));
        // SAFETY: all three are C strings.
        unsafe {
            from_server(pg_sys::ChooseRelationName(
                class.relname.data.as_ptr(),
                middle.as_ptr(),
                suffix.as_ptr(),
                class.relnamespace,
                false,
            ))
        }
    }

    pub fn is_temporary(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
    }

    pub fn is_foreign_temporary(&self) -> bool {
        self.is_temporary() && !self.data().rd_islocaltemp
    }

    pub(super) fn refuse_foreign_temporary(&self) -> ! {
        fail(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("\"{}\" is a temporary relation of another session", self.name()),
            "Only the session that made it can use it.",
        )
    }

    pub fn is_permanent(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT
    }

    pub fn is_populated(&self) -> bool {
        self.class().relispopulated
    }

    pub fn is_partition(&self) -> bool {
        self.class().relispartition
    }

    pub(super) fn descriptor(&self) -> Descriptor<'_> {
        // SAFETY: a locked relation keeps its descriptor.
        unsafe { Descriptor::new(self.data().rd_att) }
    }

    /// The number of columns, dropped ones included.
    pub fn width(&self) -> i16 {
        self.class().relnatts
    }

    /// `None` for a dropped column or a system column.
    pub fn column(&self, number: i16) -> Option<Column> {
        Column::of(self.descriptor(), number)
    }

    /// Whether the column is generated when it is read.
    pub fn is_virtual(&self, number: i16) -> bool {
        self.descriptor().attribute(number).is_some_and(|column| column.attgenerated as u8 == b'v')
    }

    pub fn columns(&self) -> impl Iterator<Item = Column> {
        (1..=self.width()).filter_map(|number| self.column(number))
    }

    pub fn column_named(&self, name: &str) -> Option<Column> {
        self.columns().find(|column| column.name == name)
    }

    /// A value of the table's row type, from one field for each column, dropped ones included.
    pub fn row<'m>(&self, fields: &[Option<Value>], memory: Memory<'m>) -> Value<'m> {
        self.descriptor().composite(fields, memory)
    }

    pub fn indexes(&self) -> Vec<Oid> {
        // SAFETY: returns a fresh list of OIDs.
        unsafe { nodes::oids(pg_sys::RelationGetIndexList(self.0)) }
    }

    /// The key columns of the primary key, if there is one.
    pub fn primary_key(&self) -> Vec<i16> {
        let primary = |oid| Self::try_open(oid, Lock::Read).filter(|index| index.index_row().indisprimary);
        self.indexes()
            .into_iter()
            .find_map(primary)
            .map_or(Vec::new(), |index| index.index_columns()[..index.key_width()].to_vec())
    }

    /// The columns of each unique index that covers all rows, the primary key first.
    pub fn unique_keys(&self) -> Vec<Vec<i16>> {
        let mut indexes: Vec<Self> =
            self.indexes().into_iter().filter_map(|oid| Self::try_open(oid, Lock::Read)).collect();
        // SAFETY: an index has its row in `pg_index`.
        let is_whole = |index: &Self| unsafe {
            pg_sys::heap_attisnull(
                index.data().rd_indextuple,
                pg_sys::Anum_pg_index_indpred as i32,
                std::ptr::null_mut(),
            )
        };
        indexes.retain(|index| index.index_row().indisunique && index.is_valid() && is_whole(index));
        indexes.sort_by_key(|index| !index.index_row().indisprimary);
        let keys = indexes.iter().map(|index| index.index_columns()[..index.key_width()].to_vec());
        keys.filter(|key| !key.contains(&0)).collect()
    }

    /// The first column in the CHECK constraint of this name.
    pub fn checked_column(&self, constraint: &str) -> Option<i16> {
        // SAFETY: the descriptor lists `num_check` constraints, each with a name and a stored expression.
        unsafe {
            let all = self.descriptor().data().constr.as_ref().filter(|all| all.num_check > 0)?;
            let checks = std::slice::from_raw_parts(all.check, all.num_check.into());
            let found = checks.iter().find(|check| CStr::from_ptr(check.ccname).to_bytes() == constraint.as_bytes())?;
            nodes::columns_in(pg_sys::stringToNode(found.ccbin)).first().copied().filter(|number| *number > 0)
        }
    }

    /// This relation and all its partitions and children, each locked.
    pub fn family(&self, lock: Lock) -> Vec<Oid> {
        if !self.class().relhassubclass {
            return vec![self.oid()];
        }
        // SAFETY: returns a fresh list of OIDs.
        unsafe { nodes::oids(ffi::find_all_inheritors(self.oid(), lock as i32, std::ptr::null_mut())) }
    }

    /// Refuses a table that a running query or a pending trigger still needs.
    pub fn check_not_in_use(&self, action: &CStr) {
        // SAFETY: the relation is open.
        unsafe { pg_sys::CheckTableNotInUse(self.0, action.as_ptr()) };
    }

    /// As VACUUM or ANALYZE last found. If they have found none, as many as there can be.
    pub fn rows_per_page(&self) -> usize {
        let (rows, pages) = (self.class().reltuples, self.class().relpages);
        if rows > 0.0 && pages > 0 { (rows / pages as f32).ceil() as usize } else { u16::MAX.into() }
    }

    pub fn access_method(&self) -> Oid {
        self.class().relam
    }

    /// The table of this index.
    pub fn table(&self) -> Oid {
        self.index_row().indrelid
    }

    /// The table's column behind each column of this index; 0 for an expression.
    pub fn index_columns(&self) -> &[i16] {
        // SAFETY: indkey has one entry for each column.
        unsafe { self.index_row().indkey.values.as_slice(self.index_row().indnatts as usize) }
    }

    pub fn is_valid(&self) -> bool {
        self.index_row().indisvalid
    }

    /// Calls the first support function of the operator class at this `place` in the index's key, which takes no argument and
    /// returns text. A snapshot must be active.
    pub fn support_text(&self, place: usize) -> String {
        assert!(place < self.key_width());
        // SAFETY: it is an index with such a function, and the result's type is looked up.
        unsafe {
            assert!((*self.0).rd_indam.as_ref().is_some_and(|method| method.amsupport > 0));
            let function = pg_sys::index_getprocid(self.0, place as i16 + 1, 1);
            if function == Oid::INVALID || pg_sys::get_func_nargs(function) != 0 {
                return String::new();
            }
            let result = pg_sys::OidFunctionCall0Coll(function, Oid::INVALID);
            Value::new(result, pg_sys::get_func_rettype(function)).to_text()
        }
    }
}

impl Drop for Relation {
    fn drop(&mut self) {
        // SAFETY: gives back the reference that this value holds.
        unless_unwinding(|| unsafe { pg_sys::RelationClose(self.0) });
    }
}

pub(super) fn missing(oid: Oid) -> ! {
    fail(
        Code::ERRCODE_UNDEFINED_TABLE,
        format!("no relation has the OID {}", oid.to_u32()),
        "It may have just been dropped.",
    )
}
