//! What a scan costs, from the share of the rows that the calibration expects it to read.

use dbin_core::target::Target;

use crate::index::health::expected_share;
use crate::index::open::Index;
use crate::pg::relation::Relation;

/// The planner's view of the table and its settings.
pub struct Facts {
    pub table_rows: f64,
    pub table_pages: f64,
    pub index_rows: f64,
    pub index_pages: f64,
    /// Rows that pass the filter.
    pub passing: f64,
    pub random_page: f64,
    pub sequential_page: f64,
    /// Visiting a row and applying the filter.
    pub per_row: f64,
    pub per_distance: f64,
    pub per_operator: f64,
}

/// The cost before the first row, and of all rows. `wanted` is the size of the first search, and `pages_for` gives
/// the table pages read to visit a number of rows.
pub fn estimate(
    relation: &Relation,
    facts: &Facts,
    wanted: f64,
    target: Target,
    pages_for: impl Fn(f64) -> f64,
) -> (f64, f64) {
    // All rows as near as the last one wanted must be visited, whether they pass or not.
    let crowd = (wanted * facts.index_rows / facts.passing.max(1.0)).clamp(1.0, facts.index_rows.max(1.0));
    let (share, strays, clusters) = Index::with(relation, |index| {
        Ok((
            expected_share(index, &index.generation.calibration, crowd as usize, target)?,
            index.population()?.strays as f64,
            f64::from(index.meta.clusters),
        ))
    });
    let visits = (1.5 * crowd + strays).min(facts.index_rows.max(1.0));
    // The planner charges nothing for vectors stored out of line, so the codes count for no more than the same
    // vectors would in the table's own pages.
    let code_pages = facts.index_pages.min(facts.table_pages / 4.0);
    let scanning = share * (code_pages * facts.sequential_page + facts.index_rows * facts.per_operator / 4.0);
    let visiting =
        pages_for(visits) * facts.random_page + visits * facts.per_row + 1.5 * wanted.min(visits) * facts.per_distance;
    let startup = clusters * facts.per_operator + scanning + visiting;

    // Reading every row this way takes a few times as long as reading and sorting the table. The first search is
    // in the startup cost already, so the rest is scaled by the rows that pass.
    let sorting = facts.per_distance + 2.0 * facts.per_operator * facts.passing.max(2.0).log2();
    let reading = facts.table_pages * facts.sequential_page / facts.table_rows.max(1.0) + facts.per_row;
    (startup, startup + 2.0 * facts.passing * (reading + sorting))
}
