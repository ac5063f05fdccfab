//! Runs the core's search over an index's pages.

use std::collections::BinaryHeap;

use dbin_core::codes::{RowId, Shelf};
use dbin_core::metric::Metric;
use dbin_core::search::{Answer, Correction, Found, LeftOut, Request, Search, Store, Superseded, View, search_all};

use super::open::Index;
use super::source::KeyReader;
use crate::pg::build_scan::BuildScan;
use crate::pg::expression::Getter;
use crate::pg::heap::Fetcher;
use crate::pg::horizon::Horizon;
use crate::pg::memory::Scratch;
use crate::pg::policy::Policy;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::pg::toast::Detoaster;

/// Gives a row's true distance from the query, or `None` if the row is dead or filtered out.
pub type Judge<'a> = dyn FnMut(RowId) -> Option<f64> + 'a;

pub struct IndexStore<'a, 'j> {
    pub index: &'a Index<'a>,
    pub judge: &'a mut Judge<'j>,
}

impl Store for IndexStore<'_, '_> {
    fn scan(&mut self, cluster: Option<usize>, visit: &mut dyn FnMut(Shelf)) -> Result<(), Superseded> {
        self.index.shelves(cluster.unwrap_or(self.index.meta.strays()), |_, shelf| visit(shelf))
    }

    fn distance(&mut self, row: RowId) -> Option<f64> {
        (self.judge)(row)
    }
}

/// `query` has the index's dimensions, and the metric admits it.
pub fn search(
    index: &Index,
    query: &[f64],
    request: Request,
    correction: Correction,
    left_out: &LeftOut,
    judge: &mut Judge,
) -> Result<Answer, Superseded> {
    let mut store = IndexStore { index, judge };
    if let Some(engine) = index.engine_for(request)? {
        let population = index.population()?;
        let view = View { engine, calibration: &index.generation.calibration, population: &population, correction };
        if let Some(search) = Search::new(view, query, request, left_out) {
            return search.run(view, &mut store);
        }
    }
    search_all(&mut store, index.meta.strays(), request, left_out)
}

/// Makes no use of the codes.
pub fn search_every_row(index: &Index, request: Request, judge: &mut Judge) -> Result<Answer, Superseded> {
    search_all(&mut IndexStore { index, judge }, index.meta.strays(), request, &LeftOut::default())
}

/// Makes no use of the index, but for its predicate.
pub fn search_table(scan: BuildScan, k: usize, judge: &mut Judge) -> Answer {
    // The scan runs as the table's owner, and the judge must not.
    let (mut rows, mut nearest) = (Vec::new(), BinaryHeap::new());
    scan.run(&mut |row, _| rows.push(row));
    for &row in &rows {
        nearest.extend(judge(row).map(|distance| Found { distance, row }));
        if nearest.len() > k {
            nearest.pop();
        }
    }
    Answer { rows: nearest.into_sorted_vec(), confidence: 1.0, rows_scanned: rows.len() as u64, ..Answer::default() }
}

/// Reads the vectors of rows that a snapshot sees.
pub struct Vectors<'a> {
    table: &'a Relation,
    pub fetcher: Fetcher,
    key: Getter,
    pub reader: KeyReader<'a>,
    scratch: Scratch,
    detoaster: Detoaster,
    pub policy: Option<&'a Policy>,
    /// Hides the rows that were written after it.
    pub horizon: Option<Horizon>,
    snapshot: Snapshot,
    /// The index whose statistics count the rows visited.
    pub counted_in: Option<&'a Relation>,
}

impl<'a> Vectors<'a> {
    pub fn new(table: &'a Relation, index: &'a Relation, snapshot: Snapshot) -> Self {
        let (fetcher, key, reader) =
            (Fetcher::new(table, snapshot), Getter::key_of(index), KeyReader::new(index, None));
        Self {
            table,
            fetcher,
            key,
            reader,
            scratch: Scratch::new(),
            detoaster: Detoaster::new(),
            policy: None,
            horizon: None,
            snapshot,
            counted_in: None,
        }
    }

    /// Maps the vector of the row's visible version; the vector is `None` if the metric gives it no distance.
    /// Returns `None` if no version is visible.
    pub fn with<R>(&mut self, row: RowId, metric: &Metric, work: impl FnOnce(Option<&[f64]>) -> R) -> Option<R> {
        let Self { table, fetcher, key, reader, scratch, detoaster, policy, horizon, snapshot, counted_in } = self;
        let version = fetcher.fetch(row);
        counted_in.inspect(|index| index.note_entry(version.is_some()));
        let version = version.filter(|version| {
            policy.is_none_or(|policy| policy.allows(table.oid(), version.id()))
                && horizon.as_ref().is_none_or(|horizon| horizon.saw(*version, *snapshot))
        })?;
        let key = key.get(version).map(|key| detoaster.vector(key));
        Some(scratch.run(|| work(reader.read(key, metric, Some(version.id())))))
    }

    pub fn distance(&mut self, row: RowId, metric: &Metric, query: &[f64]) -> Option<f64> {
        self.reader.dimensions = Some(query.len());
        self.with(row, metric, |values| values.map(|values| metric.distance(values, query)))?
    }
}
