//! Gathers the rows that the table's other indexes find for the filter.
//!
//! That may take a microsecond or a second, whatever the planner expects. So it is paid for by instalments, as the search wastes
//! time on rows that fail, and neither takes more than a few times as long as the other would have.

use dbin_core::format::code::Tid;
use dbin_core::mask::TidSet;

use crate::pg::bitmap::{Found, Stepper, read_all};
use crate::pg::buffer::File;
use crate::pg::child::Child;
use crate::pg::process::work_memory;
use crate::pg::relation::Relation;

pub enum Matches {
    /// To visit them all takes less time than a search.
    Few(Vec<Tid>),
    Many(TidSet),
}

/// What has been found so far in one pass.
pub struct Gathering {
    matches: Matches,
    /// The most that count as few.
    few: usize,
    /// The entries that have been paid for.
    credit: usize,
}

impl Gathering {
    pub fn new(few: usize) -> Self {
        Self { matches: Matches::Few(Vec::new()), few, credit: 0 }
    }

    pub fn finish(self) -> Matches {
        self.matches
    }

    #[inline]
    fn add(&mut self, found: Found, table: &Relation) {
        match (&mut self.matches, found) {
            (Matches::Many(set), Found::Row(tid)) => set.insert(tid),
            (Matches::Many(set), Found::Page(tid)) => set.insert_page(tid),
            (Matches::Few(tids), Found::Row(tid)) if tids.len() < self.few => tids.push(tid),
            (Matches::Few(tids), found) => {
                let mut set = TidSet::new(File::main(table).blocks() as usize, table.rows_per_page(), work_memory());
                tids.iter().for_each(|&tid| set.insert(tid));
                self.matches = Matches::Many(set);
                self.add(found, table);
            }
        }
    }
}

/// The plan for the bitmap. It must be [ended](Self::end), and not dropped after an error.
pub struct OtherIndex<'q> {
    plan: Child<'q>,
    pub expected_rows: usize,
    stepper: Option<Stepper<'q>>,
}

impl<'q> OtherIndex<'q> {
    /// It is begun at once, so that EXPLAIN shows it.
    pub fn new(mut plan: Child<'q>, expected_rows: usize) -> Self {
        plan.begin();
        Self { plan, expected_rows, stepper: None }
    }

    /// Pays for so many more `entries`. Returns whether all have been read.
    pub fn advance(&mut self, gathering: &mut Gathering, table: &Relation, entries: usize) -> bool {
        if gathering.credit == 0 {
            self.stepper = None;
            self.stepper = Stepper::new(self.plan.start(None), table);
        }
        gathering.credit = gathering.credit.saturating_add(entries);
        let is_done = match &mut self.stepper {
            Some(stepper) => stepper.read(entries, |found| gathering.add(found, table)),
            None if gathering.credit < self.expected_rows => false,
            None => {
                read_all(self.plan.begin(), |found| gathering.add(found, table));
                true
            }
        };
        self.stepper.take_if(|_| is_done);
        is_done
    }

    pub fn rescan(&mut self) {
        self.stepper = None;
        self.plan.note_rescan();
    }

    pub fn end(mut self) {
        self.stepper = None;
        self.plan.end();
    }
}
