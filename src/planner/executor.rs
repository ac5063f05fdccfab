//! The custom scan's node: starts each pass, and returns the rows of its [`Stream`].
//!
//! The scans of a table's partitions stand under a MergeAppend, which has pruned them. The first that it asks for a row *leads*:
//! it searches for all as one and returns the rows of all, and the others return none.

use std::cell::{Cell, OnceCell, RefCell};

use super::explain::Report;
use super::fallback::Fallback;
use super::groups::GroupCounter;
use super::inputs::Inputs;
use super::nearest::{Demand, Nearest};
use super::plan::{Limit, ScanSpec, Sharing};
use super::source::Source;
use super::stream::Stream;
use crate::pg::access::hides_rows;
use crate::pg::child::Child;
use crate::pg::executor::{PlanNode, ScanNode};
use crate::pg::explain::Explain;
use crate::pg::heap::Row;
use crate::pg::relation::{Lock, Relation};
use crate::settings;

/// Gives the scan of one of our nodes.
pub type IfOurs<'q> = fn(PlanNode<'q>) -> Option<&'q Scan<'q>>;

const NOT_REPEATABLE: &str = "the plan could not be run again if its rows came short";

enum State<'q> {
    /// The pass has not asked for a row yet.
    Idle,
    /// With the rows or groups that the query takes.
    Leading(Box<Stream<'q>>, Option<usize>),
    /// Another scan returns its rows.
    Led,
}

pub struct Scan<'q> {
    node: PlanNode<'q>,
    spec: ScanSpec<'q>,
    inputs: Inputs<'q>,
    source: RefCell<Source<'q>>,
    groups: Option<RefCell<GroupCounter<'q>>>,
    state: RefCell<State<'q>>,
    /// The MergeAppend above it, if it is one of the partitions there.
    merge: OnceCell<(PlanNode<'q>, IfOurs<'q>)>,
    /// Overrides a guess at the LIMIT, and says why.
    exact_reason: Cell<Option<&'static str>>,
    /// That of the join which it feeds.
    fallback: OnceCell<&'q Fallback<'q>>,
}

/// For each MergeAppend, once the query's nodes have begun.
pub fn link_partitions<'q>(merge: PlanNode<'q>, if_ours: IfOurs<'q>) {
    for scan in merge.members().into_iter().filter_map(if_ours).filter(|scan| scan.spec.sharing.in_union > 1) {
        scan.merge.get_or_init(|| (merge, if_ours));
    }
}

impl<'q> Scan<'q> {
    /// `flags` are those of `ExecInitNode`.
    pub fn begin(node: ScanNode<'q>, flags: i32) -> Self {
        let (spec, mut children) =
            (ScanSpec::from_lists(node.expressions_and_numbers()), Child::all_of(node.custom(), flags));
        let inputs = Inputs::new(&node, &spec);
        let source = Source::new(node, &spec, inputs.vector_type, &mut children);
        let groups = if let Limit::Groups { keys, .. } = &spec.limit {
            Some(GroupCounter::new(&source.node, keys).into())
        } else {
            None
        };
        // Until `retry::prepare` has seen what stands above it. That never happens in a plan which is begun later.
        let exact_reason = matches!(spec.limit, Limit::Distant(_)).then_some(NOT_REPEATABLE).into();
        let (merge, fallback) = Default::default();
        Self {
            node: source.node.plan_node(),
            spec,
            inputs,
            source: source.into(),
            groups,
            state: State::Idle.into(),
            merge,
            exact_reason,
            fallback,
        }
    }

    /// This scan, and those that it is to lead.
    fn team(&'q self) -> Vec<&'q Self> {
        let Some(&(merge, if_ours)) = self.merge.get() else { return vec![self] };
        let members = merge.members_in_pass().into_iter().filter_map(if_ours);
        let others = members
            .filter(|other| other.merge.get().is_some() && other.node != self.node && other.spec.order.is_some());
        let led = others.inspect(|other| {
            other.node.catch_up();
            other.state.replace(State::Led);
        });
        [self].into_iter().chain(led).collect()
    }

    fn start_pass(&'q self) -> State<'q> {
        /// A guess at the rows that come before the last group's first, for each group.
        const ROWS_PER_GROUP: usize = 3;
        let pass = self.inputs.evaluate(&self.source.borrow_mut().node.without_row());
        let demand = match (&self.spec.limit, pass.count) {
            (Limit::Own { count, .. }, Some(rows)) => Demand::Known(rows.saturating_add(count.takes_ties.into())),
            (Limit::Groups { .. }, Some(groups)) => Demand::Guessed(groups.saturating_mul(ROWS_PER_GROUP)),
            (&Limit::Distant(rows), _) if self.exact_reason.get().is_none() => {
                Demand::Guessed(self.fallback.get().map_or(rows as usize, |fallback| fallback.rows_for(rows as usize)))
            }
            _ => Demand::All,
        };
        let (team, bound) = (self.team(), if let Demand::Known(rows) = demand { Some(rows) } else { None });
        team.iter().for_each(|scan| scan.source.borrow_mut().start(pass.clone(), bound));
        self.groups.iter().for_each(|groups| groups.borrow_mut().clear());

        let Sharing { scans, in_union } = self.spec.sharing;
        let share = f64::from(if self.merge.get().is_some() { in_union } else { 1 }) / f64::from(scans);
        let nearest = Nearest::new(demand, settings::target().split(share), team.iter().any(|scan| scan.spec.filtered));
        let taken = pass.count.filter(|_| !matches!(self.spec.limit, Limit::Own { locks: true, .. }));
        let sources = team.iter().map(|scan| &scan.source).collect();
        State::Leading(
            Stream::new(sources, pass, nearest, !self.spec.rejects_nulls, self.groups.is_some()).into(),
            taken,
        )
    }

    /// Finds the next row, and returns the node in whose slot it has been put.
    pub fn next_row(&'q self) -> Option<PlanNode<'q>> {
        if matches!(*self.state.borrow(), State::Idle) {
            self.state.replace(self.start_pass());
        }
        let State::Leading(stream, taken) = &mut *self.state.borrow_mut() else { return None };
        // Whatever stands between this and the LIMIT, no later row can matter.
        if let Limit::Own { count, .. } = self.spec.limit
            && taken.is_some_and(|taken| stream.count >= taken)
        {
            count.takes_ties.then(|| stream.close())?;
        }
        loop {
            let node = &mut self.advance(stream)?.borrow_mut().node;
            let Some(groups) = &self.groups else { return Some(node.plan_node()) };
            let (is_new, count) = groups.borrow_mut().add(&node.with_result());
            if Some(count) == *taken {
                stream.close();
            }
            // No other row can be the nearest of its group.
            if is_new || stream.is_late {
                return Some(node.plan_node());
            }
        }
    }

    /// Takes the stream's next row, unless the search is given up.
    fn advance(&self, stream: &mut Stream<'q>) -> Option<&'q RefCell<Source<'q>>> {
        let Some(fallback) = self.fallback() else { return stream.next() };
        fallback.allows(stream.next_search()).then_some(())?;
        // That one partition is read whole is no reason to read them all.
        self.source.borrow_mut().may_give_up = self.spec.sharing.scans == 1 && fallback.can_give_up();
        let source = stream.next();
        if self.source.borrow().has_given_up() {
            fallback.give_up();
            return None;
        }
        source
    }

    pub fn is_led(&self) -> bool {
        matches!(*self.state.borrow(), State::Led)
    }

    /// FOR UPDATE found a newer version of a row. Returns whether it passes the filter.
    pub fn recheck(&self, row: Row) -> bool {
        let mut source = self.source.borrow_mut();
        let pass = self.inputs.evaluate(&source.node.without_row());
        source.recheck(row, &pass)
    }

    pub fn rescan(&self) {
        self.state.replace(State::Idle);
        self.source.borrow_mut().rescan();
    }

    pub fn end(&self) {
        self.source.borrow_mut().end();
    }

    pub fn guesses_limit(&self) -> bool {
        matches!(self.spec.limit, Limit::Distant(_))
    }

    /// From its next pass on.
    pub fn set_exact(&self, reason: Option<&'static str>) {
        self.exact_reason.set(reason);
    }

    pub fn feeds(&self, fallback: &'q Fallback<'q>) {
        self.fallback.get_or_init(|| fallback);
    }

    pub fn fallback(&self) -> Option<&'q Fallback<'q>> {
        self.fallback.get().copied()
    }

    pub fn note_exact_pass(&self, reason: &'static str) {
        self.source.borrow_mut().totals.exact_reasons.insert(reason);
    }

    pub fn has_lost_rows(&self) -> bool {
        matches!(&*self.state.borrow(), State::Leading(stream, _) if stream.has_lost_rows())
    }

    pub fn explain(&self, explain: &Explain) {
        let source = self.source.borrow();
        let unlimited = match (&self.spec.limit, self.spec.order) {
            (Limit::None, None) => Some("a WHERE clause alone never loses rows"),
            (Limit::None, Some(_)) => Some("no LIMIT stops the scan"),
            _ => None,
        };
        // A partition's rows are hidden by the policies of the table that the query names.
        let hides_rows = hides_rows(&source.node.table(), true)
            || source.node.parent_tables().any(|parent| hides_rows(&Relation::open(parent, Lock::Read), true));
        let (index_name, exact_reason) = (source.index().name(), unlimited.or(self.exact_reason.get()));
        Report {
            index_name,
            spec: &self.spec,
            target: settings::target(),
            exact_reason,
            totals: &source.totals,
            hides_rows,
        }
        .show(explain);
    }
}
