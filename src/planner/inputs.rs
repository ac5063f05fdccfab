//! What a scan evaluates at the start of each *pass*, which is one run of the node, from its start or from a rescan.

use std::rc::Rc;

use dbin_core::format::keys::Position;

use super::formula::{Bound, Formula};
use super::plan::{Limit, Order, ScanSpec};
use crate::pg::executor::{Compiled, Evaluator, ScanNode};
use crate::pg::nodes::Expr;
use crate::pg::toast::OwnedVector;
use crate::pg::vector::VectorType;

pub struct Inputs<'q> {
    query: Compiled<'q>,
    pub vector_type: VectorType,
    count: Option<Compiled<'q>>,
    offset: Option<Compiled<'q>>,
    order: Option<(Order<'q>, Formula<Compiled<'q>>)>,
    bounds: Vec<Bound<Compiled<'q>>>,
}

/// Their values.
pub struct Pass {
    /// As the operator takes it, and as numbers. `None` if it is NULL.
    pub query: Option<(OwnedVector, Vec<f64>)>,
    /// The LIMIT and the OFFSET together.
    pub count: Option<usize>,
    pub radius: Option<f64>,
    /// `None` if rows may come in any order.
    pub ranking: Option<Ranking>,
}

/// A row's place in the ORDER BY. Rows that are tied there have one rank.
pub type Rank = u64;

pub struct Ranking {
    /// `None` if a term is NULL, and so every result.
    formula: Option<Formula<f64>>,
    pub is_descending: bool,
    pub nulls_first: bool,
}

impl Pass {
    pub fn query(&self) -> Option<&[f64]> {
        self.query.as_ref().map(|(_, values)| &values[..])
    }

    pub fn rank(&self, distance: Option<f64>) -> Rank {
        let Some(Ranking { formula, is_descending, nulls_first }) = &self.ranking else { return 0 };
        match formula.as_ref().zip(distance) {
            None if *nulls_first => Rank::MIN,
            None => Rank::MAX,
            // No number's key is either of those.
            Some((formula, distance)) => {
                let key = Position::of_float(formula.apply(distance)).key();
                if *is_descending { !key } else { key }
            }
        }
    }
}

impl<'q> Inputs<'q> {
    pub fn new(node: &ScanNode<'q>, spec: &ScanSpec<'q>) -> Self {
        const CHECKED: &str = "the planner has read it";
        let count = match spec.limit {
            Limit::Own { count, .. } | Limit::Groups { count, .. } => Some(count),
            Limit::Distant(_) | Limit::None => None,
        };
        let compile = |term: &Expr<'q>| Some(node.compile(*term));
        let formula = |order: Order<'q>| Formula::parse(order.expression, &spec.as_distance())?.0.map(compile);
        let bound = |&clause: &Expr<'q>| Bound::parse(clause, &spec.as_distance())?.0.map(compile);
        Self {
            query: node.compile(spec.distance.query),
            vector_type: VectorType::of(spec.distance.query.type_oid()).expect(CHECKED),
            count: count.map(|count| node.compile(count.count)),
            offset: count.and_then(|count| count.offset).map(|offset| node.compile(offset)),
            order: spec.order.map(|order| (order, formula(order).expect(CHECKED))),
            bounds: spec.bounds.iter().map(|clause| bound(clause).expect(CHECKED)).collect(),
        }
    }

    pub fn evaluate(&self, evaluator: &Evaluator) -> Rc<Pass> {
        let query = evaluator.vector(&self.query, self.vector_type);
        let query = query.map(|(vector, values)| (vector, values.unwrap_or_else(|error| error.raise("the query"))));
        let rows = |limit: &Option<Compiled>| Some(evaluator.evaluate(limit.as_ref()?)?.to_bigint()?.max(0) as usize);
        let number = |term: &Compiled| evaluator.evaluate(term)?.to_double();
        // No row passes a comparison with NULL.
        let radius = |bound: &Bound<Compiled>| bound.map(number).map_or(Some(f64::MIN), |bound| bound.radius());
        Rc::new(Pass {
            query,
            count: rows(&self.count).map(|count| count.saturating_add(rows(&self.offset).unwrap_or(0))),
            radius: self.bounds.iter().filter_map(radius).reduce(f64::min),
            ranking: self.order.as_ref().map(|(Order { is_descending, nulls_first, .. }, formula)| Ranking {
                formula: formula.map(number),
                is_descending: *is_descending,
                nulls_first: *nulls_first,
            }),
        })
    }
}
