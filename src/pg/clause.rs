//! The forms of expression that the planner looks into.

use pgrx::pg_sys::{self, BoolExprType, BoolTestType, Oid};

use super::datum::Value;
use super::nodes::{Expr, links};

links! { 'n;
    BoolExpr { arguments: args -> Vec<Expr<'n>>, }
    BooleanTest { argument: arg -> Expr<'n>, }
    NullTest { argument: arg -> Expr<'n>, }
    RelabelType { argument: arg -> Expr<'n>, }
    ScalarArrayOpExpr { arguments: args -> Vec<Expr<'n>>, }
}

/// An operator, as it is used in one place.
#[derive(Clone, Copy)]
pub struct Applied {
    pub operator: Oid,
    pub collation: Oid,
}

pub enum Form<'n> {
    Unary(Applied, Expr<'n>),
    Binary(Applied, Expr<'n>, Expr<'n>),
    /// `left op ANY (array)`, or `ALL`.
    Quantified {
        applied: Applied,
        left: Expr<'n>,
        array: Expr<'n>,
        is_any: bool,
    },
    And(Vec<Expr<'n>>),
    Or(Vec<Expr<'n>>),
    /// `IS NULL`, or `IS NOT NULL`, of a value that is not a row.
    NullTest {
        argument: Expr<'n>,
        is_null: bool,
    },
    /// `NOT`, `IS TRUE` and the like, with the values of the argument for which it holds.
    Truth {
        argument: Expr<'n>,
        holds_for: &'static [Option<bool>],
    },
    Other,
}

impl<'n> Expr<'n> {
    pub fn form(self) -> Form<'n> {
        if let Some(call) = self.downcast::<pg_sys::OpExpr>() {
            let applied = Applied { operator: call.opno, collation: call.inputcollid };
            match call.arguments()[..] {
                [only] => Form::Unary(applied, only),
                [left, right] => Form::Binary(applied, left, right),
                _ => Form::Other,
            }
        } else if let Some(call) = self.downcast::<pg_sys::ScalarArrayOpExpr>() {
            let (applied, arguments) = (Applied { operator: call.opno, collation: call.inputcollid }, call.arguments());
            Form::Quantified { applied, left: arguments[0], array: arguments[1], is_any: call.useOr }
        } else if let Some(logic) = self.downcast::<pg_sys::BoolExpr>() {
            match logic.boolop {
                BoolExprType::AND_EXPR => Form::And(logic.arguments()),
                BoolExprType::OR_EXPR => Form::Or(logic.arguments()),
                _ => Form::Truth { argument: logic.arguments()[0], holds_for: &[Some(false)] },
            }
        } else if let Some(test) = self.downcast::<pg_sys::NullTest>().filter(|test| !test.argisrow) {
            Form::NullTest { argument: test.argument(), is_null: test.nulltesttype == pg_sys::NullTestType::IS_NULL }
        } else if let Some(test) = self.downcast::<pg_sys::BooleanTest>() {
            let holds_for: &[Option<bool>] = match test.booltesttype {
                BoolTestType::IS_TRUE => &[Some(true)],
                BoolTestType::IS_NOT_TRUE => &[None, Some(false)],
                BoolTestType::IS_FALSE => &[Some(false)],
                BoolTestType::IS_NOT_FALSE => &[None, Some(true)],
                BoolTestType::IS_UNKNOWN => &[None],
                _ => &[Some(false), Some(true)],
            };
            Form::Truth { argument: test.argument(), holds_for }
        } else {
            Form::Other
        }
    }

    /// The number of the column that it is, under any cast that changes nothing.
    pub fn column(self) -> Option<i16> {
        match self.downcast::<pg_sys::RelabelType>() {
            Some(cast) => cast.argument().column(),
            None => self.downcast::<pg_sys::Var>().map(|column| column.varattno),
        }
    }

    /// Its value, if it is a literal and not NULL.
    pub fn literal(self) -> Option<Value<'n>> {
        let literal = self.downcast::<pg_sys::Const>().filter(|literal| !literal.constisnull)?;
        // SAFETY: the node holds a value of its type.
        Some(unsafe { Value::new(literal.constvalue, literal.consttype) })
    }
}
