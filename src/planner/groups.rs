//! `GROUP BY key ORDER BY min(distance) LIMIT n`, as for the best chunk of each document.
//!
//! The nearest rows, up to the first of the n-th group, hold the nearest row of each of those groups. So the scan returns just
//! those, and the grouping and the sort above it stay as they are.

use std::cmp::Ordering;

use dbin_core::mask::Comparison;
use pgrx::pg_sys;

use super::demand::own_count;
use super::inputs::Rank;
use super::plan::{Count, Limit};
use crate::pg::child::Child;
use crate::pg::datum::Value;
use crate::pg::executor::{Compiled, Evaluator, ScanNode};
use crate::pg::heap::Row;
use crate::pg::memory::TempContext;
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

/// Groups, in the order of their keys, each with a `T`.
pub struct Groups<T> {
    comparators: Vec<Comparator>,
    groups: Vec<(Vec<Option<OwnedValue>>, T)>,
}

impl<T> Groups<T> {
    pub fn new(keys: &[Expr]) -> Self {
        let comparator = |&key| order_of(key).expect("the planner checked it").comparator();
        Self { comparators: keys.iter().map(comparator).collect(), groups: Vec::new() }
    }

    /// That of the group with these `keys`. If there is none, it is added with the `value`.
    fn get_or_add(&mut self, keys: &[Option<Value>], value: T) -> Option<&mut T> {
        let compare = |(other, _): &(Vec<Option<OwnedValue>>, T)| {
            let mut orders = other.iter().zip(keys).zip(&self.comparators).map(|(pair, comparator)| match pair {
                (Some(a), Some(b)) => comparator.with(|compare| compare(a.value(), *b)),
                (a, b) => a.is_some().cmp(&b.is_some()),
            });
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        };
        match self.groups.binary_search_by(compare) {
            Ok(place) => return Some(&mut self.groups[place].1),
            Err(place) => self.groups.insert(place, (keys.iter().map(|key| key.map(OwnedValue::new)).collect(), value)),
        }
        None
    }
}

impl<T: Copy> Groups<(Rank, T)> {
    /// Takes all the rows of a plan whose columns end with the keys, from the one with the number `first_key`. Returns what `read`
    /// makes of the nearest row of each of the `count` nearest groups, and maybe of some more.
    pub fn nearest(
        &mut self,
        rows: &mut Child,
        first_key: i16,
        count: usize,
        read: impl Fn(Row) -> (Rank, T),
    ) -> Vec<T> {
        let (mut cutoff, mut room) = (Rank::MAX, count.max(1).saturating_mul(2));
        let mut memory = TempContext::new();
        while let Some(row) = rows.next() {
            let own = read(row);
            if own.0 > cutoff {
                continue;
            }
            let keys: Vec<_> = (first_key..).take(self.comparators.len()).map(|column| row.get(column)).collect();
            memory.run(|_| {
                self.get_or_add(&keys, own).into_iter().filter(|best| own.0 < best.0).for_each(|best| *best = own)
            });
            if self.groups.len() > room {
                let mut ranks: Vec<Rank> = self.groups.iter().map(|(_, best)| best.0).collect();
                cutoff = *ranks.select_nth_unstable(count.max(1) - 1).1;
                self.groups.retain(|(_, best)| best.0 <= cutoff);
                room = room.max(2 * self.groups.len());
            }
        }
        self.groups.drain(..).map(|(_, best)| best.1).collect()
    }
}

/// Counts the groups among the rows of a pass.
pub struct GroupCounter<'q> {
    keys: Vec<Compiled<'q>>,
    seen: Groups<()>,
}

impl<'q> GroupCounter<'q> {
    pub fn new(node: &ScanNode<'q>, keys: &[Expr<'q>]) -> Self {
        Self { keys: keys.iter().map(|&key| node.compile(key)).collect(), seen: Groups::new(keys) }
    }

    pub fn clear(&mut self) {
        self.seen.groups.clear();
    }

    /// Returns whether its group is new, and the number of groups so far.
    pub fn add(&mut self, row: &Evaluator) -> (bool, usize) {
        let keys: Vec<_> = self.keys.iter().map(|key| row.evaluate(key)).collect();
        (row.in_memory(|| self.seen.get_or_add(&keys, ()).is_none()), self.seen.groups.len())
    }
}
