//! Yields the rows of one pass, each once and in order, whichever plan finds them.
//!
//! Order is never given up. A row that one search missed and a later one finds is passed over if it would come
//! late; the target bounds how often that happens, and [`super::retry`] keeps the count right.

use std::cell::RefCell;
use std::rc::Rc;

use dbin_core::format::code::Tid;
use rustc_hash::FxHashSet;

use super::inputs::{Pass, Rank, Ranking};
use super::nearest::Nearest;
use super::source::{Hit, Source};
use super::sweep::{Kind, Sweep};

/// The indexes give their rows one kind after another.
enum Phase {
    Nearest,
    Sweep(Kind),
}

pub struct Stream<'q> {
    sources: Vec<&'q RefCell<Source<'q>>>,
    pass: Rc<Pass>,
    nearest: Nearest,
    /// The present one comes last.
    phases: Vec<Phase>,
    /// Their next row, with the number of its source.
    ahead: Option<(usize, Hit)>,
    /// That of the present phase, once it has begun.
    sweep: Option<Box<Sweep>>,
    /// The rank of the last row.
    last: Rank,
    /// The versions of the rows yielded at that rank, or if the order `may_break`, of all.
    yielded: FxHashSet<(usize, Tid)>,
    may_break: bool,
    /// The last row has broken it.
    pub is_late: bool,
    /// It ends with the rows at the last rank.
    is_closing: bool,
    /// The rows that it has come to, other than by searches, and the rows that it has yielded.
    taken: usize,
    pub count: usize,
}

impl<'q> Stream<'q> {
    /// The `sources` have started the pass. If the order `may_break`, a row that is found late is still yielded.
    pub fn new(
        sources: Vec<&'q RefCell<Source<'q>>>,
        pass: Rc<Pass>,
        nearest: Nearest,
        wants_nulls: bool,
        may_break: bool,
    ) -> Self {
        let sweep = Phase::Sweep;
        let mut phases = match pass.ranking {
            None => vec![sweep(Kind::NotANumber), sweep(Kind::Within)],
            Some(Ranking { is_descending: true, .. }) => vec![Phase::Nearest, sweep(Kind::NotANumber)],
            Some(Ranking { is_descending: false, .. }) => vec![sweep(Kind::NotANumber), Phase::Nearest],
        };
        if let Some(ranking) = pass.ranking.as_ref().filter(|_| wants_nulls) {
            phases.insert(if ranking.nulls_first { phases.len() } else { 0 }, sweep(Kind::Null));
        }
        let (ahead, last, yielded, is_late, is_closing, taken, count) = Default::default();
        Self {
            sources,
            pass,
            nearest,
            phases,
            ahead,
            sweep: None,
            last,
            yielded,
            may_break,
            is_late,
            is_closing,
            taken,
            count,
        }
    }

    /// From now on it yields only rows that are tied with the last.
    pub fn close(&mut self) {
        self.is_closing = true;
    }

    /// Makes the next row that of its source's node, and returns that source.
    pub fn next(&mut self) -> Option<&'q RefCell<Source<'q>>> {
        loop {
            let (number, hit) = self.take_least()?;
            if hit.rank > self.last {
                (!self.is_closing).then_some(())?;
                self.last = hit.rank;
                if !self.may_break {
                    self.yielded.clear();
                }
            } else if hit.rank < self.last && !self.may_break {
                continue;
            }
            let version = (number, self.sources[number].borrow_mut().fetch(hit));
            // Without an order, only the indexes give a row that comes again.
            let is_final = self.pass.ranking.is_none() && self.phases.is_empty();
            if if is_final { !self.yielded.contains(&version) } else { self.yielded.insert(version) } {
                (self.count, self.is_late) = (self.count + 1, hit.rank < self.last);
                return Some(self.sources[number]);
            }
        }
    }

    /// Of the indexes' next row, and of those of the sources that have another plan.
    fn take_least(&mut self) -> Option<(usize, Hit)> {
        while self.ahead.is_none()
            && let Some(phase) = self.phases.last_mut()
        {
            self.ahead = match phase {
                Phase::Nearest => self.nearest.next(&self.sources, &self.pass),
                Phase::Sweep(kind) => {
                    let sweep = self.sweep.get_or_insert_with(|| Sweep::new(*kind).into());
                    sweep.next(&self.sources, &self.pass).inspect(|_| self.taken += 1)
                }
            };
            if self.ahead.is_none() {
                self.phases.pop();
                self.sweep = None;
            }
        }
        let others =
            self.sources.iter().enumerate().filter_map(|(number, source)| Some((number, source.borrow_mut().peek()?)));
        match others.min_by_key(|(_, hit)| hit.rank) {
            Some((number, hit)) if self.ahead.is_none_or(|(_, own)| hit.rank < own.rank) => {
                self.sources[number].borrow_mut().pop();
                self.taken += 1;
                Some((number, hit))
            }
            _ => self.ahead.take(),
        }
    }

    /// As [`Nearest::next_search`].
    pub fn next_search(&self) -> Option<usize> {
        self.nearest
            .next_search(&self.pass)
            .filter(|_| self.ahead.is_none() && matches!(self.phases.last(), Some(Phase::Nearest)))
    }

    /// Whether it has come to the last row that the indexes have a distance for, having passed over others.
    pub fn has_lost_rows(&self) -> bool {
        !self.phases.iter().any(|phase| matches!(phase, Phase::Nearest)) && self.count < self.taken + self.nearest.taken
    }
}
