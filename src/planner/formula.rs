//! Expressions that rise or fall with a distance, such as `1 - (v <=> $1)`, and bounds on them.

use dbin_core::mask::Comparison;
use pgrx::pg_sys::{self, Oid};

use crate::pg::clause::Form;
use crate::pg::datum::Value;
use crate::pg::nodes::Expr;
use crate::pg::sortable::SortOrder;
use crate::pg::syscache::function_of_operator;

/// `T` is a term: as an expression, or as its value. A factor is a literal, since its sign must be known when planning.
#[derive(Clone, Copy)]
enum Step<T> {
    Add(T),
    Subtract(T),
    SubtractFrom(T),
    Multiply(f64),
    Divide(f64),
}

/// What is done to the distance, in order.
#[derive(Clone)]
pub struct Formula<T>(Vec<Step<T>>);

impl<'n> Formula<Expr<'n>> {
    /// Also returns what `as_distance` has made of the distance.
    pub fn parse<D>(expression: Expr<'n>, as_distance: &impl Fn(Expr<'n>) -> Option<D>) -> Option<(Self, D)> {
        if let Some(distance) = as_distance(expression) {
            return Some((Self(Vec::new()), distance));
        }
        let factor = |side: Expr| side.literal()?.to_double().filter(|factor| factor.is_normal());
        let (inner, step) = match expression.form() {
            Form::Unary(sign, inner) if function_of_operator(sign.operator).to_u32() == pg_sys::F_FLOAT8UM => {
                (inner, Step::Multiply(-1.0))
            }
            Form::Binary(applied, left, right) => match function_of_operator(applied.operator).to_u32() {
                pg_sys::F_FLOAT8PL if right.is_constant() => (left, Step::Add(right)),
                pg_sys::F_FLOAT8PL if left.is_constant() => (right, Step::Add(left)),
                pg_sys::F_FLOAT8MI if right.is_constant() => (left, Step::Subtract(right)),
                pg_sys::F_FLOAT8MI if left.is_constant() => (right, Step::SubtractFrom(left)),
                pg_sys::F_FLOAT8MUL if left.is_constant() => (right, Step::Multiply(factor(left)?)),
                pg_sys::F_FLOAT8MUL => (left, Step::Multiply(factor(right)?)),
                pg_sys::F_FLOAT8DIV => (left, Step::Divide(factor(right)?)),
                _ => return None,
            },
            _ => return None,
        };
        // `+ 0` is the usual way to keep a query from an index, as when it is to give the true answer.
        let changes_nothing = match step {
            Step::Add(term) | Step::Subtract(term) => term.literal().and_then(Value::to_double) == Some(0.0),
            Step::Multiply(factor) | Step::Divide(factor) => factor == 1.0,
            Step::SubtractFrom(_) => false,
        };
        (!changes_nothing).then_some(())?;
        let (mut formula, distance) = Self::parse(inner, as_distance)?;
        formula.0.push(step);
        Some((formula, distance))
    }
}

impl<T> Formula<T> {
    pub fn falls(&self) -> bool {
        let turns = |step: &&Step<T>| match step {
            Step::Add(_) | Step::Subtract(_) => false,
            Step::SubtractFrom(_) => true,
            Step::Multiply(factor) | Step::Divide(factor) => *factor < 0.0,
        };
        self.0.iter().filter(turns).count() % 2 == 1
    }

    /// `None` if `convert` gives that for a term.
    pub fn map<U>(&self, mut convert: impl FnMut(&T) -> Option<U>) -> Option<Formula<U>> {
        let step = |step: &Step<T>| {
            Some(match step {
                Step::Add(term) => Step::Add(convert(term)?),
                Step::Subtract(term) => Step::Subtract(convert(term)?),
                Step::SubtractFrom(term) => Step::SubtractFrom(convert(term)?),
                Step::Multiply(factor) => Step::Multiply(*factor),
                Step::Divide(divisor) => Step::Divide(*divisor),
            })
        };
        self.0.iter().map(step).collect::<Option<_>>().map(Formula)
    }
}

impl Formula<f64> {
    /// Rounds just as SQL does.
    pub fn apply(&self, distance: f64) -> f64 {
        self.0.iter().fold(distance, |value, step| match step {
            Step::Add(term) => value + term,
            Step::Subtract(term) => value - term,
            Step::SubtractFrom(term) => term - value,
            Step::Multiply(factor) => value * factor,
            Step::Divide(divisor) => value / divisor,
        })
    }

    /// A distance that no distance with this `result` exceeds.
    fn invert(&self, result: f64) -> f64 {
        /// Each step rounds once each way.
        const ROUNDING: f64 = 2.0 * f64::EPSILON;
        let (value, error) = self.0.iter().rev().fold((result, 0.0), |(value, error): (f64, f64), step| {
            let error = error + ROUNDING * value.abs() + f64::MIN_POSITIVE;
            let (before, error) = match step {
                Step::Add(term) => (value - term, error),
                Step::Subtract(term) => (value + term, error),
                Step::SubtractFrom(term) => (term - value, error),
                Step::Multiply(factor) => (value / factor, error / factor.abs()),
                Step::Divide(divisor) => (value * divisor, error * divisor.abs()),
            };
            (before, error + ROUNDING * before.abs())
        });
        value + error
    }
}

/// A comparison that only distances up to some radius pass, and maybe NaN.
pub struct Bound<T> {
    formula: Formula<T>,
    threshold: T,
}

impl<'n> Bound<Expr<'n>> {
    pub fn parse<D>(clause: Expr<'n>, as_distance: &impl Fn(Expr<'n>) -> Option<D>) -> Option<(Self, D)> {
        let Form::Binary(applied, left, right) = clause.form() else { return None };
        let sides = [(left, right, false), (right, left, true)].into_iter();
        sides.filter(|(side, ..)| side.type_oid() == pg_sys::FLOAT8OID).find_map(|(side, threshold, is_commuted)| {
            let (formula, distance) = Formula::parse(side, as_distance).filter(|_| threshold.is_constant())?;
            let comparison =
                SortOrder::of(pg_sys::FLOAT8OID, Oid::INVALID)?.comparison(applied.operator, Oid::INVALID)?;
            let on_distance = if is_commuted == formula.falls() { comparison } else { comparison.commuted() };
            matches!(on_distance, Comparison::Less | Comparison::AtMost | Comparison::Equal)
                .then_some((Self { formula, threshold }, distance))
        })
    }
}

impl<T> Bound<T> {
    pub fn map<U>(&self, mut convert: impl FnMut(&T) -> Option<U>) -> Option<Bound<U>> {
        Some(Bound { threshold: convert(&self.threshold)?, formula: self.formula.map(convert)? })
    }
}

impl Bound<f64> {
    /// `None` if it has infinities or NaN, of which nothing is concluded.
    pub fn radius(&self) -> Option<f64> {
        Some(self.formula.invert(self.threshold)).filter(|radius| radius.is_finite())
    }
}
