//! What a snapshot saw, in a form that another process can apply a while later.

use pgrx::pg_sys;

use super::heap::Row;
use super::snapshot::Snapshot;

/// With more running transactions than this, all that overlap them are taken to be unseen.
const MAX_RUNNING: usize = 256;

/// Transactions before the first are seen, those from the second on are not, and the rest lists the running ones between.
#[derive(Clone, Debug)]
pub struct SavedSnapshot(Vec<u32>);

impl SavedSnapshot {
    /// It errs toward "unseen", and so for all that the snapshot's own transaction writes.
    pub fn of(snapshot: Snapshot) -> Self {
        // SAFETY: its arrays have the lengths that it gives.
        let (snapshot, own, running) = unsafe {
            let snapshot = snapshot.data();
            let lists = [(snapshot.xip, snapshot.xcnt as usize), (snapshot.subxip, snapshot.subxcnt as usize)];
            let lists = lists.into_iter().filter(|list| list.1 > 0);
            let running = lists.flat_map(|(start, length)| std::slice::from_raw_parts(start, length));
            (
                snapshot,
                pg_sys::GetTopTransactionIdIfAny().into_inner(),
                running.take(MAX_RUNNING + 1).map(|id| id.into_inner()),
            )
        };
        let (first, end, running) =
            (snapshot.xmin.into_inner(), snapshot.xmax.into_inner(), running.collect::<Vec<_>>());
        if snapshot.suboverflowed || running.len() > MAX_RUNNING {
            return Self(vec![first, first]);
        }
        let end = if own != 0 && is_between(own, first, end) { own } else { end };
        Self([vec![first, end], running].concat())
    }

    pub fn words(&self) -> &[u32] {
        &self.0
    }

    pub fn from_words(words: Vec<u32>) -> Option<Self> {
        (words.len() >= 2).then_some(Self(words))
    }

    /// Whether a version of a row that the `later` snapshot sees had been written by then.
    pub fn saw(&self, row: Row, later: Snapshot) -> bool {
        let Some(xmin) = row.xmin() else { return true };
        let (first, end, now) = (self.0[0], self.0[1], later.data().xmax.into_inner());
        !is_between(xmin, first, now) || is_between(xmin, first, end) && !self.0[2..].contains(&xmin)
    }
}

/// Transaction numbers wrap around.
fn is_between(id: u32, first: u32, end: u32) -> bool {
    id.wrapping_sub(first) < end.wrapping_sub(first)
}
