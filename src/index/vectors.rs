//! Reads rows' vectors from the table, for the functions and the audit.

use std::collections::BinaryHeap;

use dbin_core::format::code::Tid;
use dbin_core::metric::Metric;
use dbin_core::search::{Answer, Neighbour, Request, Superseded};

use super::open::Index;
use super::source::KeyReader;
use super::store::Tables;
use crate::pg::build_scan::BuildScan;
use crate::pg::expression::Getter;
use crate::pg::heap::Fetcher;
use crate::pg::memory::TempContext;
use crate::pg::policy::Policy;
use crate::pg::relation::Relation;
use crate::pg::saved_snapshot::SavedSnapshot;
use crate::pg::snapshot::Snapshot;
use crate::pg::statistics::note_entry;
use crate::pg::toast::Detoaster;

/// Makes no use of the index, but for its predicate.
pub fn search_table(scan: BuildScan, request: Request, mut distance: impl FnMut(Tid) -> Option<f64>) -> Answer {
    // The scan runs as the table's owner, and the distance must not.
    let (mut tids, mut nearest) = (Vec::new(), BinaryHeap::new());
    scan.run(&mut |tid, _| tids.push(tid));
    for &tid in &tids {
        let wanted = distance(tid).filter(|distance| request.radius.is_none_or(|radius| *distance <= radius));
        nearest.extend(wanted.map(|distance| Neighbour { distance, tid }));
        if nearest.len() > request.k {
            nearest.pop();
        }
    }
    Answer::exact(nearest.into_sorted_vec(), tids.len() as u64)
}

/// Reads the vectors of rows that a snapshot sees.
pub struct Vectors<'a> {
    table: &'a Relation,
    pub fetcher: Fetcher<'a>,
    keys: Vec<Getter>,
    column: Option<i16>,
    reader: KeyReader<'a>,
    temp: TempContext,
    detoaster: Detoaster,
    pub policy: Option<&'a Policy<'a>>,
    /// Hides the rows that were written after it.
    pub earlier: Option<SavedSnapshot>,
    /// The index whose statistics count the rows visited.
    pub counted_in: Option<&'a Relation>,
}

impl<'a> Vectors<'a> {
    pub fn new(table: &'a Relation, index: &'a Relation, snapshot: Snapshot<'a>) -> Self {
        let (fetcher, keys, reader) =
            (Fetcher::new(table, snapshot), Getter::keys_of(index), KeyReader::new(index, None));
        let (temp, detoaster) = (TempContext::new(), reader.detoaster());
        Self {
            table,
            fetcher,
            keys,
            column: index.plain_key(),
            reader,
            temp,
            detoaster,
            policy: None,
            earlier: None,
            counted_in: None,
        }
    }

    /// Maps the vector of the row's visible version. `None` if no version is visible, or it has no vector that the metric admits.
    pub fn map<R>(&mut self, tid: Tid, metric: &Metric, work: impl FnOnce(&[f64]) -> R) -> Option<R> {
        let Self { table, fetcher, keys, reader, temp, detoaster, policy, earlier, counted_in, .. } = self;
        let (snapshot, version) = (fetcher.snapshot(), fetcher.fetch(tid));
        counted_in.inspect(|index| note_entry(index, version.is_some()));
        let version = version.filter(|version| {
            policy.is_none_or(|policy| policy.allows(table.oid(), version.tid()))
                && earlier.as_ref().is_none_or(|earlier| earlier.saw(*version, snapshot))
        })?;
        let (first, others) = keys.split_first_mut().expect("an index has a key");
        let first = first.get(version).map(|key| detoaster.flatten(key));
        let values = [first].into_iter().chain(others.iter_mut().map(|key| key.get(version)));
        temp.run(|_| reader.read_any(values, Some(version.tid())).filter(|vector| metric.admits(vector)).map(work))
    }

    /// A hint that these rows are about to be read.
    pub fn expect(&mut self, tids: &[Tid]) {
        self.fetcher.expect(tids, self.column, &mut self.detoaster);
    }

    pub fn distance(&mut self, tid: Tid, metric: &Metric, query: &[f64]) -> Option<f64> {
        self.reader.dimensions = Some(query.len());
        self.map(tid, metric, |vector| metric.distance(vector, query))
    }
}

/// The tables of some indexes, for one query.
pub struct Distances<'a, 'v> {
    pub vectors: &'a mut [Vectors<'v>],
    pub indexes: &'a [Index<'a>],
    pub query: &'a [f64],
}

impl Tables for Distances<'_, '_> {
    fn distance(&mut self, part: usize, tid: Tid) -> Result<Option<f64>, Superseded> {
        Ok(self.vectors[part].distance(tid, self.indexes[part].generation.metric(), self.query))
    }

    fn expect(&mut self, part: usize, tids: &[Tid]) {
        self.vectors[part].expect(tids);
    }
}
