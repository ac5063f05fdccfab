//! Computes the true distance of a row that a scan visits.

use super::inputs::Pass;
use super::plan::Distance;
use crate::pg::executor::{Compiled, Evaluator, Operator, ScanNode};
use crate::pg::toast::Detoaster;

pub enum Measurer<'q> {
    /// It is symmetric, and is applied to the key and the pass's operand.
    Operator {
        key: Compiled<'q>,
        operator: Operator<'q>,
    },
    Function(Compiled<'q>),
}

impl<'q> Measurer<'q> {
    pub fn new(node: &ScanNode<'q>, distance: Distance<'q>) -> Self {
        match distance.operator() {
            Some(call) => Self::Operator { key: node.compile(distance.key), operator: Operator::new(node, call) },
            None => Self::Function(node.compile(distance.call)),
        }
    }

    /// `None` if it is NULL, or the pass has no order.
    pub fn of(&mut self, row: &Evaluator, pass: &Pass, detoaster: &mut Detoaster) -> Option<f64> {
        pass.ranking.as_ref()?;
        match self {
            Self::Operator { key, operator } => {
                let query = pass.operand.as_ref()?;
                Some(row.apply(operator, detoaster.flatten(row.evaluate(key)?), query.value()))
            }
            Self::Function(call) => row.evaluate(call)?.to_double(),
        }
    }
}
