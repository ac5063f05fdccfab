//! What a scan costs, from the share of the rows that the calibration expects it to read.
//!
//! A scan that visits too many rows in vain turns to another index or to the table, so no cost is much over that of those plans.

use dbin_core::search::RangeScan;
use dbin_core::target::Target;
use pgrx::pg_sys::IndexOptInfo;

use super::formula::Bound;
use super::plan::{Budget, Distance};
use crate::index::health::expected_share;
use crate::index::open::Index;
use crate::pg::nodes::{Expr, Node};
use crate::pg::paths::TablePath;
use crate::pg::planner::{Clause, Rel, Root, UnitCosts};
use crate::pg::relation::Relation;
use crate::pg::vector::{VectorType, check};

/// The rows that are reranked for each that lies in the ball: the codes' margins let some more through.
const RERANKED_PER_ROW: f64 = 1.5;
/// To set up a search takes as long as to read so many rows.
const SETUP_TUPLES: f64 = 200.0;
/// The codes that are scored in the time of one operator.
const CODES_PER_OPERATOR: f64 = 4.0;
/// The planner charges nothing for vectors stored out of line, so the codes count for no more than the same vectors would
/// in the table's own pages: one part in so many of them.
const TABLE_PAGES_PER_CODE_PAGE: f64 = 4.0;
/// To test a mask takes this share of the time of scoring the rows.
const MASK_SHARE: f64 = 0.1;
/// As PostgreSQL's `cost_sort` has it.
const OPERATORS_PER_COMPARISON: f64 = 2.0;
/// A scan that turns to the table has wasted about this share of the time that reading it takes.
pub const WASTE: f64 = 0.25;
/// To read every row by searches takes so many times as long as reading and sorting the table.
const WHOLE_SCAN_FACTOR: f64 = 2.0;
/// The planner often has only a default for a filter's selectivity, and multiplies those of several. A wrong plan costs little one
/// way and much the other, so it is taken to be as likely that the table's filter passes this share of the rows.
const HOPED_SELECTIVITY: f64 = 0.25;

/// The shares of the table's rows that pass the clauses which are tested in each place.
#[derive(Clone, Copy)]
pub struct Selectivities {
    pub index: f64,
    pub table: f64,
    /// With the cost of making it. Its clauses are among the others.
    pub bitmap: Option<(f64, f64)>,
}

pub struct Work {
    pub rows: f64,
    pub startup: f64,
    pub total: f64,
}

pub struct Costs<'a, 'n> {
    pub root: Root<'n>,
    pub rel: Rel<'n>,
    pub index: Node<'n, IndexOptInfo>,
    pub relation: &'a Relation,
    pub distance: Distance<'n>,
    pub selectivities: Selectivities,
    pub table_scan: Option<&'a TablePath<'n>>,
    pub units: UnitCosts,
    pub per_distance: f64,
}

impl<'n> Costs<'_, 'n> {
    /// Of this `share` of the clusters, where a mask passes the share `passing` of their rows.
    fn scanning(&self, share: f64, passing: f64) -> f64 {
        let pages = f64::from(self.index.pages).min(f64::from(self.rel.pages) / TABLE_PAGES_PER_CODE_PAGE);
        let whole = pages * self.units.sequential_page + self.index.tuples * self.units.operator / CODES_PER_OPERATOR;
        // Rows that pass are spread over many pages.
        share * whole * (MASK_SHARE + passing.sqrt()).min(1.0)
    }

    fn visiting(&self, rows: f64) -> f64 {
        let per_row = self.units.tuple + self.rel.baserestrictcost.per_tuple;
        self.root.pages_fetched(self.rel, self.index, rows) * self.units.random_page + rows * per_row
    }

    /// That of the plan which the scan may turn to, with what is wasted before.
    fn giving_up(&self, cost: fn(&TablePath<'n>) -> f64) -> f64 {
        self.table_scan.map_or(f64::INFINITY, |table_scan| (1.0 + WASTE) * cost(table_scan))
    }

    /// For rows in order, of which the first search is for so many `wanted`. One that `ends_early` makes no other.
    pub fn nearest(&self, wanted: f64, target: Target, ends_early: bool) -> Work {
        let (Selectivities { index: in_index, table: in_table, bitmap }, rows) =
            (self.selectivities, self.index.tuples.max(1.0));
        // The selectivities are shares of the table, of which a partial index has fewer rows.
        let in_table = (in_table * self.rel.tuples / rows).min(1.0);
        let search = |index: &Index, masked: f64, passing: f64| {
            // All rows as near as the last one wanted lie in the ball, and those of them that pass the mask are visited.
            let in_ball = (wanted / passing.max(f64::MIN_POSITIVE)).clamp(1.0, rows);
            let share = expected_share(index, &index.generation.calibration, in_ball as usize, target)?;
            let visits = (masked * (RERANKED_PER_ROW * in_ball + index.stats()?.uncoded as f64)).clamp(1.0, rows);
            let ranking = SETUP_TUPLES * self.units.tuple + f64::from(index.meta.clusters) * self.units.operator;
            Ok(ranking
                + self.scanning(share, masked)
                + self.visiting(visits)
                + RERANKED_PER_ROW * wanted.min(visits) * self.per_distance)
        };
        let startup = Index::with(self.relation, |index| {
            let capped = |cost: f64| cost.min(self.giving_up(TablePath::cost_of_nearest));
            let mut cost = capped(search(index, in_index, in_index * in_table)?);
            if in_table < HOPED_SELECTIVITY && self.table_scan.is_some() {
                cost = (cost + capped(search(index, in_index, in_index * HOPED_SELECTIVITY)?)) / 2.0;
            }
            let Some((in_bitmap, making)) = bitmap else { return Ok(cost) };
            let as_mask = search(index, in_index.min(in_bitmap), in_index * in_table)?;
            Ok(cost.min(making + as_mask.min((1.0 + WASTE) * self.visiting((in_bitmap * self.rel.tuples).max(1.0)))))
        });
        let passing = self.rel.rows;
        let sorting = self.per_distance + OPERATORS_PER_COMPARISON * self.units.operator * passing.max(2.0).log2();
        let reading =
            f64::from(self.rel.pages) * self.units.sequential_page / self.rel.tuples.max(1.0) + self.units.tuple;
        // Only a scan of all the clusters shows that no row is left.
        let rest = self.scanning(1.0, in_index)
            + self.visiting(in_index * (1.0 - in_table) * rows).min(self.giving_up(TablePath::cost_of_nearest))
            + WHOLE_SCAN_FACTOR * passing * (reading + self.rel.baserestrictcost.per_tuple + sorting);
        Work { rows: passing, startup, total: startup + if ends_early { wanted * self.units.tuple } else { rest } }
    }

    /// For all the rows within the radius that the `bounds` set.
    pub fn within(&self, bounds: &[Clause<'n>]) -> Work {
        /// Where the query or the radius is not known yet: the shares of the rows that are scored, and that lie within it.
        const UNKNOWN: (f64, f64) = (1.0, 0.001);
        let (scored, inside) = self.known_ball(bounds).unwrap_or(UNKNOWN);
        let (Selectivities { index: in_index, bitmap, .. }, rows) = (self.selectivities, self.index.tuples);
        let mut total =
            self.scanning(scored, in_index) + self.visiting((RERANKED_PER_ROW * inside * in_index * rows).max(1.0));
        if let Some((in_bitmap, making)) = bitmap {
            total = total.min(making + (1.0 + WASTE) * self.visiting((in_bitmap * self.rel.tuples).max(1.0)));
        }
        let is_too_many = self.budget().is_some_and(|budget| inside * in_index * rows > budget.rows.into());
        let total = if is_too_many { self.giving_up(|own| own.path.total_cost) } else { total };
        Work { rows: self.rel.rows, startup: 0.0, total }
    }

    /// The shares of the rows that would be scored, and that lie inside.
    fn known_ball(&self, bounds: &[Clause<'n>]) -> Option<(f64, f64)> {
        let is_own = |expression: Expr| expression.equals(self.distance.call).then_some(());
        let radius = |clause: &Clause<'n>| {
            Bound::parse(clause.expression(), &is_own)?
                .0
                .map(|&term| self.root.estimate(term).literal()?.to_double())?
                .radius()
        };
        let radius = bounds.iter().filter_map(radius).reduce(f64::min)?;
        let (value, mut query) = (self.root.estimate(self.distance.query).literal()?, Vec::new());
        VectorType::of(value.type_oid())?.read(value, &mut query).ok()?;
        Index::with(self.relation, |index| {
            let (stats, fits) =
                (index.stats()?, check(&query, index.dimensions()).is_ok() && index.generation.metric().admits(&query));
            // A distance that is NaN may pass, for every row.
            let Some(prepared) = index.generation.prepared.as_ref().filter(|_| fits) else {
                return Ok(Some((1.0, 1.0)));
            };
            let share = |rows: u64| (rows + stats.uncoded) as f64 / stats.rows_with_vectors().max(1) as f64;
            let scan = RangeScan::new(prepared, &stats, &query, radius, 0.0);
            Ok(scan.map(|scan| (share(scan.rows_left(&stats)), share(scan.expected_rows(&stats)))))
        })
    }

    /// The planner's costs are for pages on disk, and would allow many times too much for a table in memory. So this goes by the
    /// times there, as shares of that of one visit by TID. On disk a visit is dearer still.
    pub fn budget(&self) -> Option<Budget> {
        const PER_ROW: f64 = 0.05;
        const PER_PAGE: f64 = 0.3;
        const PER_OPERATOR: f64 = 0.01;
        /// The share of a worker's time that is gained.
        const PER_WORKER: f64 = 0.5;
        /// The part of what is wasted that goes on visits. The rest goes on codes.
        const VISITS_SHARE: f64 = 0.6;
        /// Searches for more than one row in so many take longer than sorting all.
        const ROWS_ONE_IN: f64 = 32.0;
        /// So many visits take less time than starting another plan.
        const LEAST: f64 = 256.0;
        let filter = PER_OPERATOR * self.rel.baserestrictcost.per_tuple / self.units.operator.max(f64::MIN_POSITIVE);
        let reading = (self.rel.tuples * (PER_ROW + filter) + f64::from(self.rel.pages) * PER_PAGE)
            / (1.0 + PER_WORKER * f64::from(self.table_scan?.workers));
        let (rejections, rows) = (VISITS_SHARE * WASTE * reading / (1.0 + filter), self.rel.tuples / ROWS_ONE_IN);
        Some(Budget { rejections: rejections.max(LEAST) as i32, rows: rows.max(LEAST) as i32 })
    }
}
