//! What passes from the path to the plan and on to the executor.

use pgrx::pg_sys::{Oid, OpExpr};

use crate::pg::nodes::{Expr, Node};

/// What the query says of the rows that it will take from a scan.
#[derive(Clone, Copy)]
pub enum Limit<'n> {
    /// The query's own LIMIT and OFFSET count this scan's rows. If it `peeks`, it looks at one more.
    Own {
        count: Expr<'n>,
        offset: Option<Expr<'n>>,
        peeks: bool,
    },
    /// A LIMIT of about this many rows stands farther up.
    Distant(i32),
    None,
}

pub struct ScanSpec<'n> {
    pub index: Oid,
    /// The ORDER BY expression, and its two arguments.
    pub distance: Node<'n, OpExpr>,
    pub key: Expr<'n>,
    pub query: Expr<'n>,
    pub limit: Limit<'n>,
    /// The number of scans whose rows are merged, and which share the allowance for error.
    pub scans: i32,
    /// The filter is likely to reject many rows.
    pub filtered: bool,
}

impl<'n> ScanSpec<'n> {
    pub fn to_lists(&self) -> (Vec<Expr<'n>>, Vec<i32>) {
        let (limits, distant, peeks) = match self.limit {
            Limit::Own { count, offset, peeks } => ([Some(count), offset], 0, peeks),
            Limit::Distant(rows) => ([None; 2], rows, false),
            Limit::None => ([None; 2], 0, false),
        };
        let expressions =
            [self.distance.untyped(), self.key, self.query].into_iter().chain(limits.into_iter().flatten());
        (
            expressions.collect(),
            vec![self.index.to_u32() as i32, self.scans, self.filtered.into(), distant, peeks.into()],
        )
    }

    pub fn from_lists((expressions, numbers): (Vec<Expr<'n>>, Vec<i32>)) -> Self {
        let (&[distance, key, query, ref limits @ ..], &[index, scans, filtered, distant, peeks]) =
            (&expressions[..], &numbers[..])
        else {
            unreachable!("`to_lists` made them")
        };
        let limit = match limits.first() {
            Some(&count) => Limit::Own { count, offset: limits.get(1).copied(), peeks: peeks != 0 },
            None if distant > 0 => Limit::Distant(distant),
            None => Limit::None,
        };
        let distance = distance.downcast().expect("the distance is an operator's");
        Self { index: Oid::from(index as u32), distance, key, query, limit, scans, filtered: filtered != 0 }
    }
}
