//! Yields rows of one kind in no order, a few lists at a time: those without a proper distance, or those within a radius.

use std::cell::RefCell;

use dbin_core::format::code::Tid;
use dbin_core::format::page::List;
use dbin_core::search::{Correction, IndexView, RangeScan, StopReason, Store, Superseded};

use super::inputs::Pass;
use super::nearest::{OPERATOR_PRECISION, Sources};
use super::source::{Hit, Source};
use crate::index::dimensions::check_query;
use crate::index::open::Index;
use crate::index::store::{IndexStore, Tables};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// The row's vector is NULL, or the query is.
    Null,
    /// The metric does not admit one of the two.
    NotANumber,
    /// The pass has a radius and no order.
    Within,
}

/// What is left of one generation of an index.
struct Progress {
    generation_id: u64,
    /// These are taken whole. The next comes last.
    lists: Vec<List>,
    range: Option<RangeScan>,
    /// The rows that its clusters have given so far, and the clusters to take next.
    candidates: usize,
    step: usize,
}

pub struct Sweep {
    kind: Kind,
    /// The number of the source at hand.
    number: usize,
    progress: Option<Progress>,
    /// The next comes last.
    tids: Vec<Tid>,
}

impl Sweep {
    pub fn new(kind: Kind) -> Self {
        Self { kind, number: 0, progress: None, tids: Vec::new() }
    }

    /// After maintenance it gives rows again that have come before.
    pub fn next(&mut self, sources: Sources, pass: &Pass) -> Option<(usize, Hit)> {
        loop {
            let mut source = sources.get(self.number)?.borrow_mut();
            let mut detoaster = source.detoaster();
            while source.uses_index()
                && let Some(tid) = self.tids.pop()
            {
                // A change of plan comes only with a row that fails.
                let hit = source.visit(tid, &mut detoaster).unwrap_or(None).filter(|hit| match self.kind {
                    _ if pass.ranking.is_none() => true,
                    Kind::Null => hit.distance.is_none(),
                    Kind::NotANumber | Kind::Within => hit.distance.is_some(),
                });
                if let Some(hit) = hit {
                    return Some((self.number, hit));
                }
            }
            if !source.uses_index() || !Index::with(&source.index(), |index| self.refill(index, &mut source, pass)) {
                *self = Self { number: self.number + 1, ..Self::new(self.kind) };
            }
        }
    }

    fn begin(&self, index: &Index, pass: &Pass) -> Result<Progress, Superseded> {
        pass.query().inspect(|query| check_query(index, query));
        let (query, mut range) = (pass.query().filter(|query| index.generation.metric().admits(query)), None);
        let mut lists: Vec<List> = match (self.kind, query) {
            (Kind::Null, _) if pass.query.is_none() => index.meta.lists().collect(),
            (Kind::NotANumber, None) if pass.query.is_some() => index.meta.lists().collect(),
            (Kind::Null, _) | (Kind::NotANumber, Some(_)) => vec![List::Null],
            (Kind::NotANumber | Kind::Within, None) => Vec::new(),
            (Kind::Within, Some(query)) => {
                let (prepared, stats) =
                    (index.generation.model_of_length(query.len()).filter(|_| pass.suits(index)), index.stats()?);
                range = prepared
                    .zip(pass.radius)
                    .and_then(|(own, radius)| RangeScan::new(own, &stats, query, radius, OPERATOR_PRECISION));
                List::with_vectors(if range.is_some() { 0 } else { index.meta.clusters as usize }).collect()
            }
        };
        lists.reverse();
        Ok(Progress { generation_id: index.meta.generation_id, lists, range, candidates: 0, step: 1 })
    }

    /// Returns false if the source has no more.
    fn refill(&mut self, index: &Index, source: &mut Source, pass: &Pass) -> Result<bool, Superseded> {
        /// A LIMIT may need only the first cluster. Larger steps visit the table's pages less often.
        const GROWTH: usize = 4;
        self.tids.clear();
        let mut progress = match self.progress.take().filter(|own| own.generation_id == index.meta.generation_id) {
            Some(progress) => progress,
            None => {
                self.begin(index, pass).inspect(|_| source.totals.searches += u64::from(self.kind == Kind::Within))?
            }
        };
        let mask = source.mask(index)?;
        let no_table = &mut |_: usize, _: Tid| Ok(None);
        let no_table = RefCell::<&mut dyn Tables>::new(no_table);
        let mut store = IndexStore::new(index, &mask, &no_table, 0)?;
        if let Some(list) = progress.lists.pop() {
            store.scan_passing(list, &mask, &mut |rows| {
                let is_wanted =
                    |slot: &usize| self.kind == Kind::Null || list != List::Null || !rows.entry(*slot).is_surely_null();
                self.tids.extend((0..rows.rows()).filter(is_wanted).map(|slot| rows.headers[slot].tid()));
            })?;
        } else if let Some((range, prepared)) =
            progress.range.as_mut().filter(|range| range.clusters_left() > 0).zip(index.generation.prepared.as_ref())
        {
            let (calibration, stats) = (&index.generation.calibration, index.stats()?);
            let view = IndexView { prepared, calibration, stats: &stats, correction: Correction::NONE, mask: &mask };
            source.totals.clusters += progress.step.min(range.clusters_left()) as u64;
            source.totals.rows += range.scan(view, &mut store, progress.step, &mut self.tids)?;
            progress.step *= GROWTH;
        } else {
            source.totals.stop_reasons.extend((self.kind == Kind::Within).then_some(StopReason::Exhausted));
            return Ok(false);
        }
        index.check_age(source.node.snapshot());
        // Rows without a distance are often wanted only in part, so they count once they have been taken.
        source.turn_to_table_for(progress.candidates + if self.kind == Kind::Within { self.tids.len() } else { 0 });
        progress.candidates += self.tids.len();
        self.tids.sort_unstable_by(|a, b| b.cmp(a));
        self.progress = Some(progress);
        Ok(true)
    }
}
