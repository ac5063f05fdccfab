//! How many of a scan's rows a query will take. A search may miss a row only where the query stops after the first few.

use pgrx::pg_sys::{self, PathKey, Query, WindowClause};

use super::plan::{Count, Limit};
use crate::pg::nodes::{Expr, Node};
use crate::pg::planner::{Rel, Relids, Root};

/// Taken for a LIMIT that the planner does not know.
pub const USUAL_ROWS: f64 = 10.0;
const NUMBERING: [u32; 3] = [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_];

/// What the query says of the rows that it will take, and how many the first search should be costed for. `rel` can be read
/// in the order of the first of the query's pathkeys.
pub fn limit_of<'n>(root: Root<'n>, rel: Rel<'n>) -> (Limit<'n>, f64) {
    /// Keeps a guess within the plan's integers.
    const MAX_GUESS: f64 = 1e6;
    let (query, keys) = (root.query(), root.query_pathkeys());
    let top = if rel.top_parent_relids().is_unset() { rel.relids() } else { rel.top_parent_relids() };
    // A fraction of 1 or more is a count of rows, handed down from a LIMIT outside this query.
    let wanted = [root.limit_tuples, root.tuple_fraction].into_iter().find(|rows| *rows >= 1.0);
    let is_limited = limit_count(query).is_some() || wanted.is_some() && is_limited_above(root);
    if !is_limited || !streams(root, Some(keys[0])) || is_outer_joined(root, top) || stands_for_min(query) {
        return (Limit::None, USUAL_ROWS);
    }
    let combines = query.hasAggs
        || query.hasWindowFuncs && !only_numbers_rows(query)
        || query.hasTargetSRFs
        || !query.groupClause.is_null()
        || !query.distinctClause.is_null();
    let is_alone = root.base_relids().equals(top) && query.havingQual.is_null();
    let wanted = wanted.unwrap_or(USUAL_ROWS);
    if let Some(count) = own_count(query).filter(|_| is_alone && !combines) {
        let takes_ties = count.takes_ties || keys.len() > 1 || query.sort_keys().len() > 1;
        (Limit::Own { count: Count { takes_ties, ..count }, locks: !query.rowMarks.is_null() }, wanted)
    } else if is_volatile_below_limit(root) {
        (Limit::None, USUAL_ROWS)
    } else {
        (Limit::Distant(wanted.min(MAX_GUESS) as i32), wanted)
    }
}

/// The query's LIMIT and OFFSET, if a scan can evaluate them again.
pub fn own_count(query: Node<'_, Query>) -> Option<Count<'_>> {
    let (count, offset) = (limit_count(query)?, query.offset());
    let takes_ties = query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
    (count.is_constant() && offset.is_none_or(Expr::is_constant)).then_some(Count { count, offset, takes_ties })
}

/// For a query of one window.
fn only_numbers_rows(query: Node<Query>) -> bool {
    query.window_functions(query.windows()[0]).iter().all(|call| NUMBERING.contains(&call.winfnoid.to_u32()))
}

/// Whether the query sorts first by the numbers that its only window gives the rows. They come out of it in that order.
pub fn sorts_by_row_number(query: Node<Query>) -> bool {
    /// The operator `bigint < bigint`.
    const BIGINT_LESS: u32 = 412;
    let (&[window], Some(&key)) = (&query.windows()[..], query.sort_keys().first()) else { return false };
    let call = query.key_expression(key).downcast::<pg_sys::WindowFunc>();
    window.partitionClause.is_null()
        && key.sortop.to_u32() == BIGINT_LESS
        && query.distinctClause.is_null()
        && call.is_some_and(|call| NUMBERING.contains(&call.winfnoid.to_u32()))
}

/// LIMIT NULL is none.
fn limit_count(query: Node<'_, Query>) -> Option<Expr<'_>> {
    query.limit().filter(|count| count.downcast::<pg_sys::Const>().is_none_or(|count| !count.constisnull))
}

/// Such a query cannot be [run again](super::retry).
fn is_volatile_below_limit(root: Root) -> bool {
    root.query().untyped().is_volatile()
        || limit_count(root.query()).is_none() && root.outer().is_some_and(is_volatile_below_limit)
}

/// Whether the rows stream through the queries round this one, up to one with a LIMIT.
fn is_limited_above(root: Root) -> bool {
    root.outer()
        .is_some_and(|outer| streams(outer, None) && (limit_count(outer.query()).is_some() || is_limited_above(outer)))
}

/// Whether a query's first rows follow from the first rows of its input, when that comes in the `order`.
fn streams<'n>(root: Root<'n>, order: Option<Node<'n, PathKey>>) -> bool {
    let query = root.query();
    // Equal pathkeys are one node.
    let follows = |keys: Vec<Node<'n, PathKey>>| order.is_some() && keys.first().copied() == order;
    let is_one_group = query.hasAggs && query.groupClause.is_null();
    let window_streams = || match query.windows()[..] {
        [window] => {
            window.partitionClause.is_null()
                && (window.orderClause.is_null() || follows(root.window_pathkeys()))
                && looks_only_back(query, window)
        }
        _ => false,
    };
    (query.sortClause.is_null() || follows(root.sort_pathkeys()) || order.is_some() && sorts_by_row_number(query))
        && (query.groupClause.is_null() || follows(root.group_pathkeys()))
        && !is_one_group
        && query.groupingSets.is_null()
        && (!query.hasWindowFuncs || window_streams())
}

/// Whether the functions over the query's only window need no row after the current one, or after its peers.
fn looks_only_back<'n>(query: Node<'n, Query>, window: Node<'n, WindowClause>) -> bool {
    const COUNTING: [u32; 3] = [pg_sys::F_PERCENT_RANK_, pg_sys::F_CUME_DIST_, pg_sys::F_NTILE];
    let frame = window.frameOptions as u32;
    let is_bounded = frame & pg_sys::FRAMEOPTION_END_UNBOUNDED_FOLLOWING == 0
        && (frame & pg_sys::FRAMEOPTION_ROWS != 0 || !window.orderClause.is_null());
    query.window_functions(window).into_iter().all(|call| {
        let function = call.winfnoid.to_u32();
        NUMBERING.contains(&function) || is_bounded && !COUNTING.contains(&function)
    })
}

/// A row that is missed there would show as one that has no match.
fn is_outer_joined(root: Root, relids: Relids) -> bool {
    root.special_joins().into_iter().any(|join| {
        join.right().overlaps(relids) || join.jointype == pg_sys::JoinType::JOIN_FULL && join.left().overlaps(relids)
    })
}

/// The planner tries `min(x)` as a query with `ORDER BY x LIMIT 1`, and knows it by this name.
fn stands_for_min(query: Node<Query>) -> bool {
    matches!(query.targets()[..], [only] if only.name().as_deref() == Some("agg_target"))
}
