//! What a scan costs, from the share of the rows that the calibration expects it to read.

use dbin_core::target::Target;

use crate::index::health::expected_share;
use crate::index::open::Index;
use crate::pg::planner::UnitCosts;
use crate::pg::relation::Relation;

/// The rows that are reranked for each that lies in the ball: the codes' margins let some more through.
const RERANKED_PER_ROW: f64 = 1.5;
/// The codes that are scored in the time of one operator.
const CODES_PER_OPERATOR: f64 = 4.0;
/// The planner charges nothing for vectors stored out of line, so the codes count for no more than the same vectors would
/// in the table's own pages: one part in so many of them.
const TABLE_PAGES_PER_CODE_PAGE: f64 = 4.0;
/// As PostgreSQL's `cost_sort` has it.
const OPERATORS_PER_COMPARISON: f64 = 2.0;
/// To read every row by searches takes so many times as long as reading and sorting the table.
const WHOLE_SCAN_FACTOR: f64 = 2.0;

/// The planner's view of the table and its settings.
pub struct CostInputs {
    pub table_rows: f64,
    pub table_pages: f64,
    pub index_rows: f64,
    pub index_pages: f64,
    /// Rows that pass the filter.
    pub passing: f64,
    pub units: UnitCosts,
    pub per_filter: f64,
    pub per_distance: f64,
}

/// The cost before the first row, and of all rows. `wanted` is the size of the first search, and `pages_for` gives
/// the table pages read to visit a number of rows.
pub fn estimate(
    relation: &Relation,
    inputs: &CostInputs,
    wanted: f64,
    target: Target,
    pages_for: impl Fn(f64) -> f64,
) -> (f64, f64) {
    let &CostInputs { table_rows, table_pages, index_rows, index_pages, passing, ref units, per_filter, per_distance } =
        inputs;
    let per_row = units.tuple + per_filter;
    // All rows as near as the last one wanted must be visited, whether they pass or not.
    let rows_in_ball = (wanted * index_rows / passing.max(1.0)).clamp(1.0, index_rows.max(1.0));
    let (share, uncoded, clusters) = Index::with(relation, |index| {
        Ok((
            expected_share(index, &index.generation.calibration, rows_in_ball as usize, target)?,
            index.stats()?.uncoded as f64,
            f64::from(index.meta.clusters),
        ))
    });
    let visits = (RERANKED_PER_ROW * rows_in_ball + uncoded).min(index_rows.max(1.0));
    let code_pages = index_pages.min(table_pages / TABLE_PAGES_PER_CODE_PAGE);
    let scanning = share * (code_pages * units.sequential_page + index_rows * units.operator / CODES_PER_OPERATOR);
    let visiting =
        pages_for(visits) * units.random_page + visits * per_row + RERANKED_PER_ROW * wanted.min(visits) * per_distance;
    let startup = clusters * units.operator + scanning + visiting;

    // The first search is in the startup cost already, so the rest is scaled by the rows that pass.
    let sorting = per_distance + OPERATORS_PER_COMPARISON * units.operator * passing.max(2.0).log2();
    let reading = table_pages * units.sequential_page / table_rows.max(1.0) + per_row;
    (startup, startup + WHOLE_SCAN_FACTOR * passing * (reading + sorting))
}
