//! The lock that keeps maintenance from switching generations under an insert. Readers never take it.

use crate::pg::relation::Relation;
use crate::pg::tuple_lock::TupleLock;

/// An insert holds it for one row, from opening the generation to writing the row.
pub fn shared<R>(index: &Relation, work: impl FnOnce() -> R) -> R {
    TupleLock::Share.hold(index, work)
}

/// While `work` runs, no insert is under way.
pub fn exclusive<R>(index: &Relation, work: impl FnOnce() -> R) -> R {
    TupleLock::Exclusive.hold(index, work)
}

/// Runs `switch` with no insert under way, and all earlier ones copied by `catch_up`, which returns how many it found.
pub fn after_catching_up<S, R>(
    index: &Relation,
    state: &mut S,
    mut catch_up: impl FnMut(&mut S) -> u64,
    switch: impl FnOnce(&mut S) -> R,
) -> R {
    /// Writers wait for the last round, so rounds go on until one has had fewer than so many rows, which take milliseconds, or
    /// there have been so many.
    const SHORT_ROUND: u64 = 500;
    const MAX_ROUNDS: usize = 8;
    (0..MAX_ROUNDS).find(|_| catch_up(state) < SHORT_ROUND);
    exclusive(index, || {
        catch_up(state);
        switch(state)
    })
}
