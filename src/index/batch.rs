//! Searches one index for many queries that lie near one another.
//!
//! The searches run ahead on [held lists](super::held), on several threads. Meanwhile the backend copies the lists that they wait
//! for, and finishes on the index's pages and the table those that can go no further. A search takes the same steps as it would alone.

use std::cell::RefCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use dbin_core::format::code::Tid;
use dbin_core::format::page::List;
use dbin_core::search::{Answer, IndexView, LeftOut, Request, RuleKind, Search, Superseded};

use super::held::{Copies, HeldLists};
use super::needs;
use super::scan::{self, Part};
use super::store::{IndexStore, Tables};
use crate::pg::host::QueryWorkers;

/// The table, for each query of a batch by number.
pub trait BatchTable {
    fn distance(&mut self, query: usize, tid: Tid) -> Option<f64>;
    fn expect(&mut self, tids: &[Tid]);

    /// The search has ended, and its rows are still in the processor's cache.
    fn answered(&mut self, query: usize, answer: &Answer);
}

struct ForQuery<'a>(&'a mut dyn BatchTable, usize);

impl Tables for ForQuery<'_> {
    fn distance(&mut self, _: usize, tid: Tid) -> Result<Option<f64>, Superseded> {
        Ok(self.0.distance(self.1, tid))
    }

    fn expect(&mut self, _: usize, tids: &[Tid]) {
        self.0.expect(tids);
    }
}

/// About the bytes that one search takes while it waits.
pub fn memory_of_search(clusters: usize, dimensions: usize, k: usize) -> usize {
    const FIXED: usize = 48 << 10;
    const EACH: [usize; 3] = [16, 64, 256];
    FIXED + EACH[0] * clusters + EACH[1] * dimensions + EACH[2] * k
}

/// What lasts from one batch to the next.
pub struct Batches<'a> {
    pub held: HeldLists,
    /// No more searches run ahead while their pending rows take so many bytes.
    pub memory: usize,
    pub workers: &'a QueryWorkers,
}

/// One query on its way.
struct Task {
    number: usize,
    search: Option<Search>,
    /// The clusters that it is likely to want, the next first.
    wanted: Vec<usize>,
}

impl Task {
    fn pending_bytes(&self) -> usize {
        self.search.as_ref().map_or(0, Search::pending_bytes)
    }

    fn run_ahead(&mut self, view: IndexView, mut copies: &Copies, query: &[f64], request: Request) {
        self.search = self.search.take().or_else(|| Search::new(view, query, request, &LeftOut::default()));
        let holds = move |cluster| copies.holds(List::Cluster(cluster));
        match self.search.as_mut().map(|search| search.run_ahead(view, &mut copies, holds)) {
            Some(Ok(wanted)) => self.wanted = wanted,
            // A damaged sketch leads to no page. The index's own pages will show that.
            Some(Err(Superseded)) | None => self.search = None,
        }
    }
}

impl Batches<'_> {
    /// The `queries` are as [`scan::search`] needs them, and the part has no mask.
    pub fn search(
        &mut self,
        part: Part,
        queries: &[&[f64]],
        request: Request,
        table: &mut dyn BatchTable,
    ) -> Result<Vec<Answer>, Superseded> {
        let (Part { index, mask, correction, .. }, memory) = (part, self.memory);
        needs::before_search(index)?;
        let (calibration, stats) = (&*index.generation.calibration, &*index.stats()?);
        let mut finish = |number: usize, begun: Option<(Search, IndexView)>| {
            let tables = &mut ForQuery(&mut *table, number);
            let answer = match begun {
                Some((search, view)) => {
                    search.run(view, &mut IndexStore::new(index, mask, &RefCell::new(tables), 0)?)?
                }
                None => scan::search(&[part], queries[number], request, tables)?.swap_remove(0),
            };
            table.answered(number, &answer);
            Ok(answer)
        };
        let can_run_ahead = |view: &IndexView| {
            // The paper's rule looks for interrupts as it computes.
            request.rule == RuleKind::Calibrated
                && queries.iter().all(|query| query.len() == view.prepared.model.transform.dimensions())
                && self.held.has_room_for(index, *view, request)
        };
        let view = index.fitted_model().map(|prepared| IndexView { prepared, calibration, stats, correction, mask });
        let view = view.filter(can_run_ahead);
        let held = if view.is_some() { self.held.start_batch(index)? } else { None };
        let Some((view, (copies, copier))) = view.zip(held) else {
            return (0..queries.len()).map(|number| finish(number, None)).collect();
        };

        let (pending, mut answers) = (AtomicUsize::new(0), Vec::with_capacity(queries.len()));
        let run_ahead = |mut task: Task| {
            if pending.load(Relaxed) <= memory {
                let before = task.pending_bytes();
                task.run_ahead(view, copies, queries[task.number], request);
                pending.fetch_add(task.pending_bytes().wrapping_sub(before), Relaxed);
            }
            task
        };
        let follow_up = |mut task: Task| {
            let (wanted, number, bytes) = (std::mem::take(&mut task.wanted), task.number, task.pending_bytes());
            wanted.iter().try_for_each(|&cluster| copier.want(copies, index, List::Cluster(cluster)))?;
            if wanted.first().is_some_and(|&next| copies.holds(List::Cluster(next))) {
                return Ok(Some(task));
            }
            answers.push((number, finish(number, task.search.map(|search| (search, view)))?));
            pending.fetch_sub(bytes, Relaxed);
            Ok(None)
        };
        let tasks = (0..queries.len()).map(|number| Task { number, search: None, wanted: Vec::new() });
        self.workers.run(|workers| workers.pipeline(tasks, run_ahead, follow_up))?;
        answers.sort_unstable_by_key(|(number, _)| *number);
        Ok(answers.into_iter().map(|(_, answer)| answer).collect())
    }
}
