//! Removing index entries without VACUUM, which would have told the standbys and known which rows can still be read.

use dbin_core::format::code::Tid;
use pgrx::pg_sys::{self, TransactionId};

use super::access::WHOLE_ROW;
use super::heap::{Fetcher, Row};
use super::memory::Memory;
use super::relation::Relation;
use super::snapshot::{NotDead, Snapshot};
use super::{ffi, tid, toast};

/// Sorts the rows that an index lists into those that a transaction on this server may still see, and those to remove.
pub struct Survivors<'s> {
    /// A row that its snapshot sees keeps its values out of line.
    fetcher: Fetcher<'s>,
    not_dead: NotDead,
    columns: Vec<i16>,
    removal: Removal,
}

/// What the standbys must know of the entries that are to be removed.
#[derive(Clone, Copy)]
pub struct Removal {
    /// The last transaction to delete one of their rows that the table still has.
    last_deleter: TransactionId,
}

impl<'s> Survivors<'s> {
    /// Only `columns` will be read.
    pub fn new(table: &Relation, columns: Vec<i16>, held: Snapshot<'s>) -> Self {
        let columns = if columns.contains(&WHOLE_ROW) { (1..=table.width()).collect() } else { columns };
        let removal = Removal { last_deleter: TransactionId::INVALID };
        Self { fetcher: Fetcher::new(table, held), not_dead: NotDead::new(table), columns, removal }
    }

    /// The row's newest version, unless its entry is to be removed.
    pub fn fetch<'r>(&'r mut self, tid: Tid, memory: Memory<'r>) -> Option<Row<'r>> {
        let mut newest = None;
        self.fetcher.versions(tid, self.not_dead.get(), |version| newest = Some(version.tid()));
        if newest.and_then(|version| self.load(version, memory)).is_none() {
            self.note_removal(tid);
            return None;
        }
        // SAFETY: the slot holds the version, and nothing else fills it while this value is borrowed.
        Some(unsafe { Row::new(self.fetcher.slot()) })
    }

    pub fn removal(&self) -> Removal {
        self.removal
    }

    /// Puts a version in the fetcher's slot.
    ///
    /// The horizon of one backend can lie behind that of an earlier VACUUM, and an insert can be rolled back at any moment.
    /// So unless our own snapshot sees the version, its values out of line may be gone, and then it is dead.
    fn load(&mut self, version: Tid, memory: Memory) -> Option<()> {
        let (table, slot) = (self.fetcher.table().raw(), self.fetcher.slot());
        // SAFETY: the slot is of the table's kind, and the fetcher's pin has kept the version in place.
        unsafe {
            pg_sys::table_tuple_fetch_row_version(table, &mut tid::to_pointer(version), Snapshot::any().raw(), slot)
                .then_some(())?;
            let row = Row::new(slot);
            let is_out_of_line = |number: &i16| row.get(*number).is_some_and(toast::is_out_of_line);
            if !self.columns.iter().any(is_out_of_line)
                || pg_sys::table_tuple_satisfies_snapshot(table, slot, self.fetcher.snapshot().raw())
            {
                return Some(());
            }
            for &number in self.columns.iter().filter(|number| is_out_of_line(number)) {
                *(*slot).tts_values.add(number as usize - 1) = toast::of_dying_row(row.get(number)?, memory)?.datum();
            }
            Some(())
        }
    }

    /// The standbys were told of the versions that have been pruned.
    fn note_removal(&mut self, tid: Tid) {
        let last = &mut self.removal.last_deleter;
        // SAFETY: the version's page is pinned, and nothing but a cleanup changes who deleted a dead row.
        self.fetcher.versions(tid, Snapshot::any(), |version| unsafe {
            match version.header() {
                Some(header) => ffi::advance_conflict_horizon(header, last),
                None => *last = (pg_sys::ReadNextFullTransactionId().value as u32).into(),
            }
        });
    }
}

impl Removal {
    /// To be called before the entries are gone from `index`. A standby then ends, or waits for, each query that may see
    /// one of their rows. Only B-trees have a record that says just this; it names a block, but touches none.
    pub fn tell_standbys(self, index: &Relation) {
        const BTREE_REUSE_PAGE: u8 = 0xd0;
        // SAFETY: a setting, and an open index.
        let (is_wanted, file) = unsafe {
            (pg_sys::wal_level >= pg_sys::WalLevel::WAL_LEVEL_REPLICA as i32, *(index.raw().cast::<[u32; 3]>()))
        };
        if !is_wanted || !index.is_permanent() || self.last_deleter == TransactionId::INVALID {
            return;
        }
        // SAFETY: reads shared state.
        let next = unsafe { pg_sys::ReadNextFullTransactionId() }.value;
        let horizon = next - u64::from((next as u32).wrapping_sub(self.last_deleter.into_inner()));
        // `xl_btree_reuse_page`: the file, a block, the horizon and, from PostgreSQL 16 on, whether this is a catalog.
        let is_catalog: &[u8] = if cfg!(feature = "pg15") { &[] } else { &[0] };
        let mut record = [bytemuck::bytes_of(&file), &[0; 4], &horizon.to_ne_bytes(), is_catalog].concat();
        // SAFETY: the record has no buffer, and its bytes outlive the insertion.
        unsafe {
            pg_sys::XLogBeginInsert();
            pg_sys::XLogRegisterData(record.as_mut_ptr().cast(), record.len() as _);
            pg_sys::XLogInsert(pg_sys::RmgrIds::RM_BTREE_ID as u8, BTREE_REUSE_PAGE);
        }
    }
}
