//! The clauses that an index can test on its filter columns, and the keys that pass them.

use dbin_core::format::keys::Position;
use dbin_core::mask::{Comparison, KeySet};
use dbin_core::search::Superseded;
use pgrx::pg_sys::Oid;

use crate::index::filters::Filter;
use crate::index::open::Index;
use crate::pg::clause::{Applied, Form};
use crate::pg::datum::Value;
use crate::pg::executor::{Compiled, Evaluator};
use crate::pg::nodes::Expr;
use crate::pg::process::check_interrupts;
use crate::pg::sortable::SortOrder;
use crate::pg::syscache::type_and_collation;

/// A clause about one column. `T` is a constant: as an expression, or compiled.
pub struct Condition<T> {
    column: i16,
    test: Test<T>,
}

#[derive(Clone, Copy)]
enum Logic {
    Any,
    All,
}

impl Logic {
    fn join(self, sets: impl IntoIterator<Item = KeySet>) -> KeySet {
        match self {
            Self::Any => KeySet::union(sets),
            Self::All => KeySet::intersection(sets),
        }
    }
}

enum Test<T> {
    /// With a constant, or with the `elements` of one.
    Compare {
        comparison: Comparison,
        operator: Oid,
        constant: T,
        elements: Option<Logic>,
    },
    /// It holds for these keys in any index.
    Fixed(KeySet),
    Join(Logic, Vec<Self>),
}

/// Reads clauses about some columns of a table.
pub struct Parser<'a, 'n, T> {
    pub table: Oid,
    pub columns: &'a [i16],
    /// Makes a condition's constant.
    pub compile: &'a dyn Fn(Expr<'n>) -> T,
}

impl<'n, T> Parser<'_, 'n, T> {
    pub fn parse(&self, clause: Expr<'n>) -> Option<Condition<T>> {
        check_interrupts();
        let truth = |argument: Expr, holds_for: &[Option<bool>]| {
            let key = |value: bool| KeySet::compared(Comparison::Equal, Position::of_integer(value.into()));
            self.fixed(argument, KeySet::union(holds_for.iter().map(|value| value.map_or_else(KeySet::null, key))))
        };
        match clause.form() {
            Form::Binary(applied, left, right) if right.is_constant() => {
                self.compare(applied, left, right, |own| own, None)
            }
            Form::Binary(applied, left, right) => self.compare(applied, right, left, Comparison::commuted, None),
            Form::Quantified { applied, left, array, is_any } => {
                self.compare(applied, left, array, |own| own, Some(if is_any { Logic::Any } else { Logic::All }))
            }
            Form::And(clauses) => self.join(Logic::All, clauses),
            Form::Or(clauses) => self.join(Logic::Any, clauses),
            Form::NullTest { argument, is_null } => {
                self.fixed(argument, if is_null { KeySet::null() } else { KeySet::not_null() })
            }
            Form::Truth { argument, holds_for } => truth(argument, holds_for),
            Form::Unary(..) | Form::Other => truth(clause, &[Some(true)]),
        }
    }

    fn column(&self, expression: Expr) -> Option<i16> {
        expression.column().filter(|column| self.columns.contains(column))
    }

    fn fixed(&self, argument: Expr, keys: KeySet) -> Option<Condition<T>> {
        Some(Condition { column: self.column(argument)?, test: Test::Fixed(keys) })
    }

    fn compare(
        &self,
        Applied { operator, collation }: Applied,
        side: Expr,
        constant: Expr<'n>,
        turn: fn(Comparison) -> Comparison,
        elements: Option<Logic>,
    ) -> Option<Condition<T>> {
        let column = self.column(side).filter(|_| constant.is_constant())?;
        let (type_oid, own_collation) = type_and_collation(self.table, column);
        let comparison = turn(SortOrder::of(type_oid, own_collation)?.comparison(operator, collation)?);
        Some(Condition {
            column,
            test: Test::Compare { comparison, operator, constant: (self.compile)(constant), elements },
        })
    }

    fn join(&self, logic: Logic, clauses: Vec<Expr<'n>>) -> Option<Condition<T>> {
        let parts = clauses.into_iter().map(|clause| self.parse(clause)).collect::<Option<Vec<_>>>()?;
        let column = Some(parts.first()?.column).filter(|first| parts.iter().all(|part| part.column == *first))?;
        Some(Condition { column, test: Test::Join(logic, parts.into_iter().map(|part| part.test).collect()) })
    }
}

impl Test<Compiled<'_>> {
    fn keys(&self, filter: &Filter, evaluator: &Evaluator) -> KeySet {
        match self {
            Self::Compare { comparison, operator, constant, elements } => {
                let keys = |constant: Option<Value>| {
                    check_interrupts();
                    let compared = |position| KeySet::compared(*comparison, position);
                    constant.map_or_else(KeySet::default, |own| {
                        filter.position(*operator, own).map_or_else(KeySet::not_null, compared)
                    })
                };
                match (evaluator.evaluate(constant), elements) {
                    (Some(array), Some(logic)) => logic.join(array.map_elements(keys)),
                    (constant, _) => keys(constant),
                }
            }
            Self::Fixed(keys) => keys.clone(),
            Self::Join(logic, tests) => logic.join(tests.iter().map(|test| test.keys(filter, evaluator))),
        }
    }
}

/// For each of the index's filter columns that the `conditions` are about and that is not stale, the keys that pass them all.
pub fn passing_keys(
    conditions: &[Condition<Compiled>],
    index: &Index,
    evaluator: &Evaluator,
) -> Result<Vec<(usize, KeySet)>, Superseded> {
    let stale = index.stale_filters()?;
    let usable = index.filters()?.all().iter().enumerate().filter(|(column, _)| stale >> column & 1 == 0);
    let keys = |(column, filter): (usize, &Filter)| {
        let mut own = conditions.iter().filter(|condition| condition.column == filter.number).peekable();
        own.peek()?;
        Some((column, KeySet::intersection(own.map(|condition| condition.test.keys(filter, evaluator)))))
    };
    Ok(usable.filter_map(keys).collect())
}
