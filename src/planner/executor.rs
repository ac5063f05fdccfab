//! The custom scan: evaluates the query, the filter and the distance for a [`Stream`], and returns its rows.

use std::mem::ManuallyDrop;

use dbin_core::target::Target;

use super::plan::{Limit, ScanSpec};
use super::stream::{Demand, Instrumentation, Stream};
use crate::pg::access::hides_rows;
use crate::pg::executor::{Compiled, Evaluator, Explain, Operator, ScanNode};
use crate::pg::heap::{Fetcher, Row};
use crate::pg::relation::{Lock, Relation};
use crate::pg::statistics::{note_entry, note_scan};
use crate::pg::toast::{Detoaster, OwnedVector};
use crate::pg::vector::VectorType;
use crate::settings;

/// A *pass* is one run of the node, from its start or from a rescan. The query and the LIMIT may differ in each.
pub struct Scan<'q> {
    node: ScanNode<'q>,
    spec: ScanSpec<'q>,
    /// Released by [`Self::end`], or by the abort that follows an error, and so never by a destructor.
    resources: ManuallyDrop<Option<Resources<'q>>>,
    distance: Distance<'q>,
    query: Compiled<'q>,
    count: Option<Compiled<'q>>,
    offset: Option<Compiled<'q>>,
    /// `None` before a pass has asked for its first row.
    stream: Option<Stream<'q>>,
    instrumentation: Instrumentation,
    passes: u64,
    /// Overrides a guess at the LIMIT.
    is_exact: bool,
}

struct Resources<'q> {
    index: Relation,
    fetcher: Fetcher<'q>,
}

/// The ORDER BY expression, with its query evaluated and unpacked once a pass.
struct Distance<'q> {
    key: Compiled<'q>,
    operator: Operator<'q>,
    vector_type: VectorType,
    query: Option<OwnedVector>,
}

impl Distance<'_> {
    /// The operator is symmetric.
    fn of(&mut self, row: &Evaluator, detoaster: &mut Detoaster) -> Option<f64> {
        let (query, key) = (self.query.as_ref()?, detoaster.flatten(row.evaluate(&self.key)?));
        Some(row.apply(&mut self.operator, key, query.value()))
    }
}

impl<'q> Scan<'q> {
    pub fn begin(mut node: ScanNode<'q>) -> Self {
        let spec = ScanSpec::from_lists(node.expressions_and_numbers());
        node.prepare(spec.distance.untyped());
        let distance = Distance {
            key: node.compile(spec.key),
            operator: Operator::new(&node, spec.distance),
            vector_type: VectorType::of(spec.query.type_oid()).expect("the planner checked the type"),
            query: None,
        };
        let (count, offset) = match spec.limit {
            Limit::Own { count, offset, .. } => (Some(node.compile(count)), offset.map(|offset| node.compile(offset))),
            Limit::Distant(_) | Limit::None => (None, None),
        };
        let fetcher = Fetcher::new(&node.table(), node.snapshot());
        Self {
            resources: ManuallyDrop::new(Some(Resources { index: Relation::open(spec.index, Lock::Read), fetcher })),
            query: node.compile(spec.query),
            node,
            spec,
            distance,
            count,
            offset,
            stream: None,
            instrumentation: Instrumentation::default(),
            passes: 0,
            is_exact: false,
        }
    }

    fn index(&self) -> &Relation {
        &self.resources.as_ref().expect("the scan has not ended").index
    }

    /// Evaluates the query and the LIMIT.
    fn start_pass(&mut self) -> Stream<'q> {
        let (evaluator, vector_type) = (self.node.without_row(), self.distance.vector_type);
        let (vector, values) = evaluator.vector(&self.query, vector_type).unzip();
        self.distance.query = vector;
        let query = values.map(|values| values.unwrap_or_else(|error| error.raise("the query")));
        let rows = |limit: &Option<Compiled>| Some(evaluator.evaluate(limit.as_ref()?)?.to_bigint()?.max(0) as usize);
        let demand = match (self.spec.limit, rows(&self.count), rows(&self.offset)) {
            (Limit::Own { peeks, .. }, Some(count), offset) => {
                Demand::Known(count.saturating_add(offset.unwrap_or(0) + usize::from(peeks)))
            }
            (Limit::Distant(rows), ..) if !self.is_exact => Demand::Guessed(rows as usize),
            _ => Demand::All,
        };
        self.passes += 1;
        note_scan(self.index(), self.node.snapshot());
        let target = settings::target().split(f64::from(self.spec.scans).recip());
        Stream::new(query, demand, target, self.spec.filtered, self.node.snapshot())
    }

    /// Puts the next row in the node's slot. False if there is none.
    pub fn next_row(&mut self) -> bool {
        if self.stream.is_none() {
            self.stream = Some(self.start_pass());
        }
        let Self { node, resources, distance, stream, instrumentation, .. } = self;
        let Resources { index, fetcher } = resources.as_mut().expect("the scan has not ended");
        let mut detoaster = Detoaster::new(distance.vector_type);
        let mut measure = |tid| {
            let row = fetcher.fetch(tid);
            note_entry(index, row.is_some());
            // The filter is applied before the operator, as row-level security requires.
            Some(node.with_row(row?)).filter(Evaluator::passes_filter).map(|row| distance.of(&row, &mut detoaster))
        };
        let Some((tid, distance)) =
            stream.as_mut().and_then(|stream| stream.next(index, &mut measure, instrumentation))
        else {
            return false;
        };
        node.set_known(distance);
        assert!(node.fetch_result(fetcher, tid), "the snapshot saw this row a moment ago");
        true
    }

    /// FOR UPDATE found a newer version of a row, whose distance may differ.
    pub fn recheck(&mut self, row: Row) {
        self.start_pass();
        let mut detoaster = Detoaster::new(self.distance.vector_type);
        let distance = self.distance.of(&self.node.with_row(row), &mut detoaster);
        self.node.set_known(distance);
    }

    pub fn rescan(&mut self) {
        self.stream = None;
    }

    pub fn end(&mut self) {
        self.resources.take();
    }

    pub fn guesses_limit(&self) -> bool {
        matches!(self.spec.limit, Limit::Distant(_))
    }

    /// From its next pass on.
    pub fn set_exact(&mut self, is_exact: bool) {
        self.is_exact = is_exact;
    }

    pub fn has_lost_rows(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::has_lost_rows)
    }

    pub fn explain(&self, explain: &Explain) {
        const CONFIDENCE_DECIMALS: i32 = 4;
        explain.text(c"Index Name", &self.index().name());
        explain.expression(c"Order By", self.spec.distance.untyped());
        let target =
            if self.is_exact || matches!(self.spec.limit, Limit::None) { Target::EXACT } else { settings::target() };
        explain.text(
            c"Target",
            &format!("{} {}", if target.is_recall() { "recall" } else { "tolerance" }, target.value()),
        );
        if !explain.is_analyze() || self.passes == 0 {
            return;
        }
        // Like a node's row count, the numbers are means over its loops.
        let (totals, passes) = (&self.instrumentation, self.passes as f64);
        // These would tell of rows that a policy hides.
        if !self.is_under_policy() {
            explain.number(c"Searches", totals.searches as f64 / passes, 0);
            explain.number(c"Clusters Scanned", totals.clusters as f64 / passes, 0);
            explain.number(c"Rows Scanned", totals.rows as f64 / passes, 0);
            let reasons: Vec<&str> = totals.stop_reasons.iter().map(|reason| reason.name()).collect();
            if !reasons.is_empty() {
                explain.text(c"Stop Reason", &reasons.join(", "));
            }
        }
        explain.number(c"Confidence", (1.0 - totals.miss_probability / passes).max(0.0), CONFIDENCE_DECIMALS);
    }

    /// A partition's rows are hidden by the policies of the table that the query names.
    fn is_under_policy(&self) -> bool {
        hides_rows(&self.node.table(), true)
            || self.node.parent_tables().any(|parent| hides_rows(&Relation::open(parent, Lock::Read), true))
    }
}
