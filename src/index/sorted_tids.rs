//! Sorts listed rows by TID, which turns the visits to the table into one pass.

use dbin_core::format::code::Tid;
use dbin_core::format::page::List;

use super::sampling::sort_memory;
use crate::pg::sorter::Sorter;

/// With its list's number.
type Listed = (Tid, u32);

/// So many are sorted in a few hundredths of a second, during which no interrupt is heeded.
const MAX_IN_MEMORY: usize = 1 << 20;

/// PostgreSQL's sort takes many times as long, so it gets only those that are too many to be held.
pub enum SortedTids {
    Gathering(Vec<Listed>),
    Giving(std::vec::IntoIter<Listed>),
    Spilled(Sorter),
}

impl SortedTids {
    pub fn new() -> Self {
        Self::Gathering(Vec::new())
    }

    pub fn push(&mut self, tid: Tid, list: List) {
        let spill = |sorter: &mut Sorter, (tid, number): Listed| sorter.push(tid, &[&number.to_ne_bytes()]);
        let (row, memory) = ((tid, list.number() as u32), sort_memory());
        match self {
            // A vector may have room for twice its rows.
            Self::Gathering(rows) if rows.len() < MAX_IN_MEMORY.min(memory / (2 * size_of::<Listed>())) => {
                rows.push(row)
            }
            Self::Gathering(rows) => {
                let mut sorter = Sorter::new(memory);
                rows.iter().chain([&row]).for_each(|&own| spill(&mut sorter, own));
                *self = Self::Spilled(sorter);
            }
            Self::Spilled(sorter) => spill(sorter, row),
            Self::Giving(_) => panic!("a row came after the first had been taken"),
        }
    }

    pub fn pop(&mut self) -> Option<(Tid, List)> {
        let (tid, number) = match self {
            Self::Gathering(rows) => {
                rows.sort_unstable_by_key(|(tid, _)| *tid);
                *self = Self::Giving(std::mem::take(rows).into_iter());
                return self.pop();
            }
            Self::Giving(rows) => rows.next()?,
            Self::Spilled(sorter) => sorter.pop().map(|(tid, bytes)| (tid, bytemuck::pod_read_unaligned(bytes)))?,
        };
        Some((tid, List::with_number(number as usize)))
    }
}
