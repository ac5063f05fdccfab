//! What passes from the path to the plan and on to the executor.

use pgrx::pg_sys::{Oid, OpExpr};

use crate::pg::nodes::{Expr, Node};

/// A call of the index's distance operator or of `dbin_distance`, and its first two arguments.
#[derive(Clone, Copy)]
pub struct Distance<'n> {
    pub call: Expr<'n>,
    /// For the function, the whole row.
    pub key: Expr<'n>,
    pub query: Expr<'n>,
}

impl<'n> Distance<'n> {
    /// `None` for the function.
    pub fn operator(self) -> Option<Node<'n, OpExpr>> {
        self.call.downcast()
    }
}

/// The ORDER BY, which puts nearer rows first.
#[derive(Clone, Copy)]
pub struct Order<'n> {
    /// A [formula](super::formula) of the distance.
    pub expression: Expr<'n>,
    pub is_descending: bool,
    pub nulls_first: bool,
}

/// The query's own LIMIT and OFFSET.
#[derive(Clone, Copy)]
pub struct Count<'n> {
    pub count: Expr<'n>,
    pub offset: Option<Expr<'n>>,
    /// Rows that are tied with the last may matter.
    pub takes_ties: bool,
}

/// What the query says of the rows that it will take from a scan.
#[derive(Clone)]
pub enum Limit<'n> {
    /// It counts this scan's rows. If it `locks` them it may pass over some, and so take more.
    Own {
        count: Count<'n>,
        locks: bool,
    },
    /// It counts the groups that these expressions make, each of which stands where its nearest row does.
    Groups {
        count: Count<'n>,
        keys: Vec<Expr<'n>>,
    },
    /// A LIMIT of about this many rows stands farther up.
    Distant(i32),
    None,
}

/// When the scan gives up the index for a sequential scan.
#[derive(Clone, Copy)]
pub struct Budget {
    /// Rows that were visited in the table, and were dead or failed the filter.
    pub rejections: i32,
    /// Rows that are asked of the index.
    pub rows: i32,
}

/// How the allowance for error is shared out among the scans whose rows are merged.
#[derive(Clone, Copy)]
pub struct Sharing {
    pub scans: i32,
    /// Those of them that can be searched as one with this, itself included.
    pub in_union: i32,
}

#[derive(Clone)]
pub struct ScanSpec<'n> {
    pub index: Oid,
    pub distance: Distance<'n>,
    /// `None` for a scan that returns the rows within a radius, in any order.
    pub order: Option<Order<'n>>,
    pub limit: Limit<'n>,
    pub sharing: Sharing,
    /// The clauses that the index tests, those that set a radius, and those for which another index has a bitmap.
    pub conditions: Vec<Expr<'n>>,
    pub bounds: Vec<Expr<'n>>,
    pub bitmap_clauses: Vec<Expr<'n>>,
    /// The rows that the bitmap is expected to have. If there is one, its plan is the first child.
    pub bitmap_rows: Option<i32>,
    /// If there is one, the sequential scan is the next child.
    pub budget: Option<Budget>,
    /// That sorts by the whole ORDER BY, so no row after its bound is needed.
    pub breaks_ties: bool,
    /// The filter is likely to reject many of the rows that the index lets through.
    pub filtered: bool,
    pub is_volatile: bool,
    /// The filter rejects every row that has no vector.
    pub rejects_nulls: bool,
}

#[derive(Default)]
struct Writer<'n> {
    expressions: Vec<Expr<'n>>,
    numbers: Vec<i32>,
}

impl<'n> Writer<'n> {
    fn numbers<const N: usize>(&mut self, numbers: [i32; N]) {
        self.numbers.extend(numbers);
    }

    fn list(&mut self, expressions: impl IntoIterator<Item = Expr<'n>>) {
        let before = self.expressions.len();
        self.expressions.extend(expressions);
        self.numbers.push((self.expressions.len() - before) as i32);
    }

    fn count(&mut self, Count { count, offset, takes_ties }: Count<'n>) {
        self.list([Some(count), offset].into_iter().flatten());
        self.numbers([takes_ties.into()]);
    }
}

struct Reader<'a, 'n> {
    expressions: &'a [Expr<'n>],
    numbers: &'a [i32],
}

impl<'a, 'n> Reader<'a, 'n> {
    fn number(&mut self) -> i32 {
        *self.numbers.split_off_first().expect("`to_lists` made them")
    }

    fn flag(&mut self) -> bool {
        self.number() != 0
    }

    fn list(&mut self) -> &'a [Expr<'n>] {
        let length = self.number() as usize;
        self.expressions.split_off(..length).expect("`to_lists` made them")
    }

    fn count(&mut self) -> Count<'n> {
        let list = self.list();
        Count { count: list[0], offset: list.get(1).copied(), takes_ties: self.flag() }
    }
}

const OWN: i32 = 0;
const GROUPS: i32 = 1;
const DISTANT: i32 = 2;
const NO_LIMIT: i32 = 3;

impl<'n> ScanSpec<'n> {
    /// The bitmap's clauses are added to the expressions when it is planned.
    pub fn to_lists(&self) -> (Vec<Expr<'n>>, Vec<i32>) {
        let mut out = Writer::default();
        out.numbers([self.index.to_u32() as i32]);
        out.list([self.distance.call, self.distance.key, self.distance.query]);
        out.list(self.order.map(|order| order.expression));
        self.order.inspect(|order| out.numbers([order.is_descending.into(), order.nulls_first.into()]));
        match &self.limit {
            Limit::Own { count, locks } => {
                out.numbers([OWN, (*locks).into()]);
                out.count(*count);
            }
            Limit::Groups { count, keys } => {
                out.numbers([GROUPS]);
                out.count(*count);
                out.list(keys.iter().copied());
            }
            Limit::Distant(rows) => out.numbers([DISTANT, *rows]),
            Limit::None => out.numbers([NO_LIMIT]),
        }
        out.numbers([self.sharing.scans, self.sharing.in_union]);
        out.list(self.conditions.iter().copied());
        out.list(self.bounds.iter().copied());
        out.numbers([self.bitmap_rows.is_some().into()]);
        self.bitmap_rows.inspect(|&rows| out.numbers([rows]));
        out.numbers([self.budget.is_some().into()]);
        self.budget.inspect(|budget| out.numbers([budget.rejections, budget.rows]));
        out.numbers([self.breaks_ties, self.filtered, self.is_volatile, self.rejects_nulls].map(i32::from));
        (out.expressions, out.numbers)
    }

    pub fn from_lists((expressions, numbers): (Vec<Expr<'n>>, Vec<i32>)) -> Self {
        let mut input = Reader { expressions: &expressions, numbers: &numbers };
        let (index, distance) = (Oid::from(input.number() as u32), input.list());
        Self {
            index,
            distance: Distance { call: distance[0], key: distance[1], query: distance[2] },
            order: input.list().first().map(|&expression| Order {
                expression,
                is_descending: input.flag(),
                nulls_first: input.flag(),
            }),
            limit: match input.number() {
                OWN => Limit::Own { locks: input.flag(), count: input.count() },
                GROUPS => Limit::Groups { count: input.count(), keys: input.list().to_vec() },
                DISTANT => Limit::Distant(input.number()),
                _ => Limit::None,
            },
            sharing: Sharing { scans: input.number(), in_union: input.number() },
            conditions: input.list().to_vec(),
            bounds: input.list().to_vec(),
            bitmap_rows: input.flag().then(|| input.number()),
            budget: input.flag().then(|| Budget { rejections: input.number(), rows: input.number() }),
            breaks_ties: input.flag(),
            filtered: input.flag(),
            is_volatile: input.flag(),
            rejects_nulls: input.flag(),
            bitmap_clauses: input.expressions.to_vec(),
        }
    }

    /// For reading its formulas again.
    pub fn as_distance(&self) -> impl Fn(Expr<'n>) -> Option<()> {
        |expression| expression.equals(self.distance.call).then_some(())
    }
}
