//! Reads listed rows for a fit or a calibration, which may take long and need no one moment's view of them.

use dbin_core::metric::Metric;

use crate::index::listed::ListedRows;
use crate::index::open::{Index, under_lock};
use crate::index::source::{Source, Visit};
use crate::index::vacuum_lock;
use crate::pg::buffer::File;
use crate::pg::relation::Relation;

/// A range of the table has about so many of the rows' values, which take about a second. The lists are read anew for each, so
/// there are at most so many.
const RANGE_VALUES: u64 = 1 << 23;
const MAX_RANGES: u64 = 32;

/// The rows of some clusters, a range of the table at a time. VACUUM has its turn between two, and no snapshot holds it back.
pub struct RowsByRange<'a> {
    pub table: &'a Relation,
    pub index: &'a Index<'a>,
    pub clusters: &'a [usize],
}

impl Source for RowsByRange<'_> {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        let (relation, stats) = (self.index.file.relation, under_lock(self.index.stats()));
        let rows: u64 = self.clusters.iter().map(|&cluster| u64::from(stats.clusters[cluster].present)).sum();
        let ranges = (rows * u64::from(self.index.meta.dimensions) / RANGE_VALUES).clamp(1, MAX_RANGES) as u32;
        let blocks = File::main(self.table).blocks();
        let length = blocks.div_ceil(ranges).max(1);
        for start in (0..blocks).step_by(length as usize) {
            vacuum_lock::for_worker(self.table, relation, |snapshot| {
                let mut rows = ListedRows::new(self.table, relation, snapshot).in_clusters(self.clusters);
                rows.blocks = start..start.saturating_add(length);
                rows.scan(metric, dimensions, visit);
            });
        }
    }
}
