//! How many of a scan's rows a query will take. A search may miss a row only where the query stops after the first few.

use pgrx::pg_sys::{self, Node, NodeTag, PathKey, PlannerInfo, RelOptInfo};

use super::plan::Limit;
use crate::pg::datum::from_server;
use crate::pg::nodes::{downcast, pointers};

/// What the query says of the rows that it will take, and how many the first search should be costed for.
///
/// # Safety
/// Both are the planner's, and `rel` can be read in the order of the first of the query's pathkeys.
pub unsafe fn limit_of(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> (Limit, f64) {
    const USUAL: f64 = 10.0;
    // SAFETY: as the caller promises.
    unsafe {
        let (query, keys) = (&*(*root).parse, pointers::<PathKey>((*root).query_pathkeys));
        let top = if (*rel).top_parent_relids.is_null() { (*rel).relids } else { (*rel).top_parent_relids };
        // A fraction of 1 or more is a count of rows, handed down from a LIMIT outside this query.
        let wanted = [(*root).limit_tuples, (*root).tuple_fraction].into_iter().find(|rows| *rows >= 1.0);
        let is_limited = has_limit(query) || wanted.is_some() && is_limited_above(root);
        if !is_limited || !streams(root, Some(keys[0])) || is_outer_joined(root, top) || stands_for_min(root) {
            return (Limit::None, USUAL);
        }
        let groups = query.hasAggs
            || query.hasWindowFuncs
            || query.hasTargetSRFs
            || !query.groupClause.is_null()
            || !query.distinctClause.is_null();
        let alone = pg_sys::bms_equal((*root).all_baserels, top) && query.havingQual.is_null();
        let simple = |node: *mut Node| !pg_sys::contain_subplans(node) && !pg_sys::contain_volatile_functions(node);
        let wanted = wanted.unwrap_or(USUAL);
        if has_limit(query) && alone && !groups && simple(query.limitCount) && simple(query.limitOffset) {
            // A sort on further keys, like WITH TIES, looks one row past the last.
            let peeks = keys.len() > 1 || query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
            (Limit::Own { count: query.limitCount, offset: query.limitOffset, peeks }, wanted)
        } else if is_volatile_below_limit(root) {
            (Limit::None, USUAL)
        } else {
            (Limit::Distant(wanted.min(1e6) as i32), wanted)
        }
    }
}

fn has_limit(query: &pg_sys::Query) -> bool {
    // SAFETY: a query's LIMIT is null or an expression.
    unsafe { downcast::<pg_sys::Const, _>(query.limitCount, NodeTag::T_Const) }
        .map_or(!query.limitCount.is_null(), |count| !count.constisnull)
}

/// Such a query cannot be [run again](super::retry).
///
/// # Safety
/// `root` is the planner's, and its query or one round it has a LIMIT.
unsafe fn is_volatile_below_limit(root: *mut PlannerInfo) -> bool {
    // SAFETY: the outer queries are being planned.
    unsafe {
        pg_sys::contain_volatile_functions((*root).parse.cast())
            || !has_limit(&*(*root).parse) && is_volatile_below_limit((*root).parent_root)
    }
}

/// Whether the rows stream through the queries round this one, up to one with a LIMIT.
///
/// # Safety
/// `root` is the planner's.
unsafe fn is_limited_above(root: *mut PlannerInfo) -> bool {
    // SAFETY: the outer queries are being planned.
    unsafe {
        let outer = (*root).parent_root;
        !outer.is_null() && streams(outer, None) && (has_limit(&*(*outer).parse) || is_limited_above(outer))
    }
}

/// Whether a query's first rows follow from the first rows of its input, when that comes in the `order`.
///
/// # Safety
/// `root` is the planner's.
unsafe fn streams(root: *mut PlannerInfo, order: Option<*mut PathKey>) -> bool {
    // SAFETY: as the caller promises. Equal pathkeys are one object.
    unsafe {
        let query = &*(*root).parse;
        let follows = |clause: *mut pg_sys::List, keys: *mut pg_sys::List| {
            clause.is_null() || order.is_some() && pointers(keys).first().copied() == order
        };
        let is_one_group = query.hasAggs && query.groupClause.is_null();
        let windows = pointers::<pg_sys::WindowClause>(query.windowClause);
        let window_streams = || match windows[..] {
            [window] => (*window).partitionClause.is_null() && follows((*window).orderClause, (*root).window_pathkeys),
            _ => false,
        };
        follows(query.sortClause, (*root).sort_pathkeys)
            && follows(query.groupClause, (*root).group_pathkeys)
            && !is_one_group
            && query.groupingSets.is_null()
            && (!query.hasWindowFuncs || window_streams() && looks_only_back(query, windows[0]))
    }
}

/// Whether the functions over the query's only window need no row after the current one, or after its peers.
///
/// # Safety
/// `window` is that of `query`.
unsafe fn looks_only_back(query: &pg_sys::Query, window: *mut pg_sys::WindowClause) -> bool {
    const NUMBERING: [u32; 3] = [pg_sys::F_ROW_NUMBER, pg_sys::F_RANK_, pg_sys::F_DENSE_RANK_];
    const COUNTING: [u32; 3] = [pg_sys::F_PERCENT_RANK_, pg_sys::F_CUME_DIST_, pg_sys::F_NTILE];
    // SAFETY: the lists are indexed by the window's number.
    unsafe {
        let (number, frame) = ((*window).winref, (*window).frameOptions as u32);
        let is_bounded = frame & pg_sys::FRAMEOPTION_END_UNBOUNDED_FOLLOWING == 0
            && (frame & pg_sys::FRAMEOPTION_ROWS != 0 || !(*window).orderClause.is_null());
        let found = pg_sys::find_window_functions(query.targetList.cast(), number);
        pointers::<pg_sys::WindowFunc>(*(*found).windowFuncs.add(number as usize)).into_iter().all(|call| {
            let function = (*call).winfnoid.to_u32();
            NUMBERING.contains(&function) || is_bounded && !COUNTING.contains(&function)
        })
    }
}

/// A row that is missed there would show as one that has no match.
///
/// # Safety
/// `root` is the planner's.
unsafe fn is_outer_joined(root: *mut PlannerInfo, relids: pg_sys::Relids) -> bool {
    // SAFETY: as the caller promises.
    unsafe {
        pointers::<pg_sys::SpecialJoinInfo>((*root).join_info_list).into_iter().any(|join| {
            pg_sys::bms_overlap((*join).syn_righthand, relids)
                || (*join).jointype == pg_sys::JoinType::JOIN_FULL && pg_sys::bms_overlap((*join).syn_lefthand, relids)
        })
    }
}

/// The planner tries `min(x)` as a query with `ORDER BY x LIMIT 1`, and knows it by this name.
///
/// # Safety
/// `root` is the planner's.
unsafe fn stands_for_min(root: *mut PlannerInfo) -> bool {
    // SAFETY: a target's name is null or a C string.
    unsafe {
        matches!(pointers::<pg_sys::TargetEntry>((*(*root).parse).targetList)[..],
            [only] if !(*only).resname.is_null() && from_server((*only).resname) == "agg_target")
    }
}
