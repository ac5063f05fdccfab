//! `GROUP BY key ORDER BY min(distance) LIMIT n`, as for the best chunk of each document.
//!
//! The nearest rows, up to the first of the n-th group, hold the nearest row of each of those groups. So the scan returns just
//! them, and the grouping and the sort above it stay as they are.

use std::cmp::Ordering;

use dbin_core::mask::Comparison;
use pgrx::pg_sys;

use super::demand::own_count;
use super::plan::{Count, Limit};
use crate::pg::executor::{Compiled, Evaluator, ScanNode};
use crate::pg::nodes::Expr;
use crate::pg::planner::{Rel, Root};
use crate::pg::sortable::{Comparator, OwnedValue, SortOrder};

/// For such a query: the argument of `min`, and the limit.
pub fn least_of_groups<'n>(root: Root<'n>, rel: Rel<'n>) -> Option<(Expr<'n>, Limit<'n>)> {
    /// The operator `double precision < double precision`.
    const DOUBLE_LESS: u32 = 672;
    let query = root.query();
    let is_plain = query.hasAggs
        && query.havingQual.is_null()
        && query.groupingSets.is_null()
        && query.distinctClause.is_null()
        && !query.hasWindowFuncs
        && !query.hasTargetSRFs
        && root.base_relids().equals(rel.relids());
    let first =
        *query.sort_keys().first().filter(|key| is_plain && key.sortop.to_u32() == DOUBLE_LESS && !key.nulls_first)?;
    let least = query.key_expression(first).downcast::<pg_sys::Aggref>()?;
    let is_only = query.aggregates().iter().all(|other| other.untyped().equals(least.untyped()));
    (is_only && least.aggfnoid.to_u32() == pg_sys::F_MIN_FLOAT8 && least.aggfilter.is_null()).then_some(())?;

    let key = |key| {
        let expression = Some(query.key_expression(key)).filter(|own| !own.is_volatile() && !own.has_subplans())?;
        let comparison = order_of(expression)?.comparison(key.eqop, expression.collation());
        (comparison == Some(Comparison::Equal)).then_some(expression)
    };
    let keys = query.group_keys().into_iter().map(key).collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty())?;
    Some((
        least.arguments()[0].expression(),
        Limit::Groups { count: Count { takes_ties: true, ..own_count(query)? }, keys },
    ))
}

fn order_of(key: Expr) -> Option<SortOrder> {
    SortOrder::of(key.type_oid(), key.collation())
}

/// Counts the groups among the rows of a pass.
pub struct GroupCounter<'q> {
    keys: Vec<(Compiled<'q>, Comparator)>,
    /// In order.
    seen: Vec<Vec<Option<OwnedValue>>>,
}

impl<'q> GroupCounter<'q> {
    pub fn new(node: &ScanNode<'q>, keys: &[Expr<'q>]) -> Self {
        let compile = |&key| (node.compile(key), order_of(key).expect("the planner checked it").comparator());
        Self { keys: keys.iter().map(compile).collect(), seen: Vec::new() }
    }

    pub fn clear(&mut self) {
        self.seen.clear();
    }

    /// Returns the number of groups so far.
    pub fn add(&mut self, row: &Evaluator) -> usize {
        row.in_memory(|| {
            let own: Vec<_> = self.keys.iter().map(|(key, _)| row.evaluate(key).map(OwnedValue::new)).collect();
            let compare = |other: &Vec<Option<OwnedValue>>| {
                let mut orders = other.iter().zip(&own).zip(&self.keys).map(|(pair, (_, comparator))| match pair {
                    (Some(a), Some(b)) => comparator.with(|compare| compare(a.value(), b.value())),
                    (a, b) => a.is_some().cmp(&b.is_some()),
                });
                orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
            };
            if let Err(place) = self.seen.binary_search_by(compare) {
                self.seen.insert(place, own);
            }
        });
        self.seen.len()
    }
}
