//! What a scan evaluates at the start of each *pass*, which is one run of the node, from its start or from a rescan.

use std::cell::RefCell;
use std::rc::Rc;

use dbin_core::format::keys::Position;
use dbin_core::metric::Metric;

use super::formula::{Bound, Formula};
use super::plan::{Distance, Limit, Order, ScanSpec};
use super::row_distance::index_name;
use crate::index::lookup::Measure;
use crate::index::open::Index;
use crate::pg::executor::{Compiled, Evaluator, ScanNode};
use crate::pg::nodes::Expr;
use crate::pg::toast::OwnedVector;
use crate::pg::vector::VectorType;

pub struct Inputs<'q> {
    query: Compiled<'q>,
    distance: Distance<'q>,
    /// For the operator.
    pub vector_type: Option<VectorType>,
    /// For the function, once a pass has needed it.
    measure: RefCell<Option<Measure>>,
    count: Option<Compiled<'q>>,
    offset: Option<Compiled<'q>>,
    order: Option<(Order<'q>, Formula<Compiled<'q>>)>,
    bounds: Vec<Bound<Compiled<'q>>>,
}

/// Their values.
pub struct Pass {
    /// `None` if it is NULL.
    pub query: Option<Vec<f64>>,
    /// The same as the operator takes it.
    pub operand: Option<OwnedVector>,
    /// The function's.
    metric: Option<Metric>,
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
        self.query.as_deref()
    }

    /// Whether its codes are for the distance that is asked for. A plan can outlive the model that it was made for.
    pub fn suits(&self, index: &Index) -> bool {
        self.metric.as_ref().map_or_else(|| !index.is_weighted(), |own| own == index.generation.metric())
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
            distance: spec.distance,
            vector_type: spec
                .distance
                .operator()
                .map(|_| VectorType::of(spec.distance.query.type_oid()).expect(CHECKED)),
            measure: RefCell::default(),
            count: count.map(|count| node.compile(count.count)),
            offset: count.and_then(|count| count.offset).map(|offset| node.compile(offset)),
            order: spec.order.map(|order| (order, formula(order).expect(CHECKED))),
            bounds: spec.bounds.iter().map(|clause| bound(clause).expect(CHECKED)).collect(),
        }
    }

    pub fn evaluate(&self, evaluator: &Evaluator) -> Rc<Pass> {
        let (query, operand, metric) = if let Some(vector_type) = self.vector_type {
            let (operand, query) = evaluator.vector(&self.query, vector_type).unzip();
            (query.transpose(), operand, None)
        } else {
            let (mut measure, distance) = (self.measure.borrow_mut(), self.distance);
            let Measure { metric, reader } =
                measure.get_or_insert_with(|| Measure::of(distance.key.type_oid(), index_name(distance).as_deref()));
            let query =
                evaluator.evaluate(&self.query).map_or(Ok(None), |own| evaluator.in_memory(|| reader.read(own)));
            (query, None, Some(metric.clone()))
        };
        let rows = |limit: &Option<Compiled>| Some(evaluator.evaluate(limit.as_ref()?)?.to_bigint()?.max(0) as usize);
        let number = |term: &Compiled| evaluator.evaluate(term)?.to_double();
        // No row passes a comparison with NULL.
        let radius = |bound: &Bound<Compiled>| bound.map(number).map_or(Some(f64::MIN), |bound| bound.radius());
        Rc::new(Pass {
            query: query.unwrap_or_else(|error| error.raise("the query")),
            operand,
            metric,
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
