//! Reads the rows that an index lists, while more arrive. These include rows that are not committed yet.
//!
//! The caller keeps out VACUUM, so the lists only grow.

use std::ops::Range;

use dbin_core::format::code::{CodeBlock, Tid};
use dbin_core::format::page::List;
use dbin_core::metric::Metric;
use pgrx::pg_sys::BlockNumber;
use rustc_hash::FxHashMap;

use super::filters::FilterSample;
use super::open::{Index, under_lock};
use super::sorted_tids::SortedTids;
use super::source::{KeyReader, Source, SourceRow, Visit};
use crate::pg::expression::Getter;
use crate::pg::memory::TempContext;
use crate::pg::relation::Relation;
use crate::pg::removal::Survivors;
use crate::pg::snapshot::Snapshot;
use crate::pg::tid::block_of;

/// Remembers how many rows it has shown of each page.
#[derive(Default)]
pub struct Follower(FxHashMap<u32, usize>);

impl Follower {
    /// Shows a list's pages, each with its first slot that is new. `visit` must not read other pages.
    pub fn scan(&mut self, index: &Index, list: List, mut visit: impl FnMut(CodeBlock, usize)) {
        under_lock(index.scan_list(list, |block, rows| visit(rows, self.0.insert(block, rows.rows()).unwrap_or(0))));
    }
}

/// Each scan yields the rows that no scan before it has, with their clusters, and leaves out those that are dead.
pub struct ListedRows<'a> {
    relation: &'a Relation,
    /// `None` for all.
    pub lists: Option<Vec<List>>,
    /// Of the table. Rows in others are passed over.
    pub blocks: Range<BlockNumber>,
    /// Further rows for the next scan.
    pub others: Vec<(List, Vec<Tid>)>,
    /// The next scan leaves the rows from this block of the table on to the one after it. During a load, those have come since
    /// the table had that length.
    pub horizon: Option<BlockNumber>,
    pub filter_sample: Option<FilterSample>,
    pub survivors: Survivors<'a>,
    follower: Follower,
}

impl<'a> ListedRows<'a> {
    pub fn new(table: &Relation, relation: &'a Relation, snapshot: Snapshot<'a>) -> Self {
        let columns = [&relation.key_columns(), relation.included_columns()].concat();
        let (survivors, follower) = (Survivors::new(table, columns, snapshot), Follower::default());
        let (lists, others, horizon, filter_sample) = Default::default();
        Self { relation, lists, blocks: 0..BlockNumber::MAX, others, horizon, filter_sample, survivors, follower }
    }

    pub fn in_clusters(self, clusters: &[usize]) -> Self {
        Self { lists: Some(clusters.iter().copied().map(List::Cluster).collect()), ..self }
    }

    fn sorted(&mut self) -> SortedTids {
        let (index, mut sorter, mut fresh) = (Index::open(self.relation), SortedTids::new(), Vec::new());
        let (horizon, earlier) = (self.horizon.take().unwrap_or(BlockNumber::MAX), std::mem::take(&mut self.others));
        let mut push = |list: List, tids: &[Tid]| {
            let (now, later): (Vec<Tid>, _) = tids.iter().partition(|&&tid| block_of(tid) < horizon);
            now.into_iter().for_each(|tid| sorter.push(tid, list));
            self.others.extend((!later.is_empty()).then_some((list, later)));
        };
        for list in self.lists.clone().unwrap_or_else(|| index.meta.lists().collect()) {
            fresh.clear();
            let is_wanted = |tid: &Tid| self.blocks.contains(&block_of(*tid));
            self.follower.scan(&index, list, |rows, first| fresh.extend(rows.tids().skip(first).filter(is_wanted)));
            push(list, &fresh);
        }
        earlier.into_iter().for_each(|(list, tids)| push(list, &tids));
        sorter
    }
}

impl Source for ListedRows<'_> {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        let (mut sorter, relation, mut last) = (self.sorted(), self.relation, None);
        let (mut keys, mut reader) = (Getter::keys_of(relation), KeyReader::new(relation, dimensions));
        let (mut temp, mut detoaster) = (TempContext::new(), reader.detoaster());
        while let Some((tid, list)) = sorter.pop() {
            // A repair that was cut short may have left it in two lists.
            if last.replace(tid) == Some(tid) {
                continue;
            }
            temp.run(|memory| {
                let Some(version) = self.survivors.fetch(tid, memory) else { return };
                let included = relation.included_columns().iter().map(|&number| version.get(number));
                let mut values: Vec<_> = keys.iter_mut().map(|key| key.get(version)).chain(included).collect();
                values[0] = values[0].map(|key| detoaster.flatten(key));
                self.filter_sample.iter_mut().for_each(|sample| sample.observe(tid, &values));
                let vector = reader.read(&values, metric, Some(version.tid()));
                visit(SourceRow { tid, vector, cluster: list.cluster(), values: &values });
            });
        }
    }
}
