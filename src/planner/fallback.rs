//! The node above a join that is fed by a search. If too few rows survive the join, it gives the search up for the plan that joins
//! first and sorts afterwards: at once if it has returned no row, and otherwise when the [LIMIT above](super::retry) runs again.
//!
//! That plan may take far less time than the planner expects. So before each search, the input of its sort is read a little
//! further, and the search is given up if that comes to its end.

use std::cell::{Cell, OnceCell, RefCell};

use pgrx::pg_sys::{self, CustomScanState, LimitState, NodeTag};

use super::cost::WASTE;
use crate::pg::child::Child;
use crate::pg::executor::PlanNode;
use crate::pg::explain::Explain;
use crate::pg::heap::Row;
use crate::pg::nodes::Node;
use crate::pg::planner::tuple_cost;
use crate::pg::relay;

/// To search for a row and join it takes as long as what the planner counts as so many rows of a sequential scan.
const TUPLES_PER_SEARCHED_ROW: f64 = 500.0;
/// To compute and sort a survivor's distance takes this share of that time. The planner does not see it for vectors out of line.
const PER_SURVIVOR: f64 = 0.2;
/// The rows of the sort's input that are read for each that is searched for, which take about half as long.
const PROBED_PER_ROW: f64 = 2.0;

/// The planner's.
pub struct Estimates {
    /// All that the search could yield.
    pub rows: f64,
    /// Those that would survive.
    pub survivors: f64,
    /// Of the first search, and of the other plan.
    pub search_cost: f64,
    pub cost: f64,
}

impl Estimates {
    pub fn to_numbers(&self) -> [i32; 4] {
        [self.rows, self.survivors, self.search_cost, self.cost].map(|number| (number as f32).to_bits() as i32)
    }

    fn from_numbers(numbers: &[i32]) -> Self {
        let [rows, survivors, search_cost, cost] =
            [0, 1, 2, 3].map(|place| f32::from_bits(numbers[place] as u32).into());
        Self { rows, survivors, search_cost, cost }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The pass has not asked for a row yet.
    Idle,
    /// With the rows that the scans have yielded, and those that have survived.
    Searching {
        scanned: usize,
        survivors: usize,
    },
    /// The rest of this pass is empty, and the next is the other plan's.
    GivenUp,
    /// The other plan is to give the next row.
    Switched,
    Sorting,
}

/// A second run of the sort's input.
struct Probe<'q> {
    input: Child<'q>,
    /// It has been started in this pass.
    is_running: bool,
}

pub struct Fallback<'q> {
    estimates: Estimates,
    search: RefCell<Child<'q>>,
    other: RefCell<Child<'q>>,
    probe: Option<RefCell<Probe<'q>>>,
    /// The Limit, if it stands right above.
    limit: OnceCell<Node<'q, LimitState>>,
    state: Cell<State>,
    /// A Limit above collects its rows.
    can_run_again: Cell<bool>,
    has_switched: Cell<bool>,
}

/// As many rows as could be searched for in the time that has this cost.
fn in_rows(cost: f64) -> f64 {
    cost / (TUPLES_PER_SEARCHED_ROW * tuple_cost()).max(f64::MIN_POSITIVE)
}

impl<'q> Fallback<'q> {
    /// `flags` are those of `ExecInitNode`.
    pub fn begin(node: Node<'q, CustomScanState>, flags: i32) -> Self {
        let (numbers, children) = relay::begin(node, flags);
        let Ok([mut search, other]) = <[Child; 2]>::try_from(children) else { unreachable!("the path has two") };
        search.begin();
        Self {
            estimates: Estimates::from_numbers(&numbers),
            probe: other.below(NodeTag::T_Sort).map(|input| Probe { input, is_running: false }.into()),
            search: search.into(),
            other: other.into(),
            limit: OnceCell::new(),
            state: State::Idle.into(),
            can_run_again: false.into(),
            has_switched: false.into(),
        }
    }

    /// The top of the plan that searches.
    pub fn search(&self) -> PlanNode<'q> {
        self.search.borrow_mut().begin()
    }

    pub fn stands_under(&self, limit: Node<'q, LimitState>) {
        self.limit.get_or_init(|| limit);
    }

    pub fn allow_second_run(&self) {
        self.can_run_again.set(true);
    }

    pub fn can_give_up(&self) -> bool {
        self.can_run_again.get() || matches!(self.state.get(), State::Searching { survivors: 0, .. })
    }

    /// The rows that the first search should be for, if the join is to give so many.
    pub fn rows_for(&self, wanted: usize) -> usize {
        /// A second search costs more than a first one for half as many rows again.
        const SPARE: f64 = 1.5;
        /// The planner may be wrong, and later searches make up for it.
        const MAX_FACTOR: f64 = 16.0;
        let factor = self.estimates.rows / self.estimates.survivors.max(1.0);
        (wanted as f64 * (1.0 + SPARE * (factor - 1.0)).clamp(1.0, MAX_FACTOR)) as usize
    }

    /// Passes the next row to `take`.
    pub fn next_row<R>(&self, take: fn(Row) -> R) -> Option<R> {
        let bound = || self.limit.get().and_then(|limit| limit.bound());
        match self.state.get() {
            State::Idle => {
                self.search.borrow_mut().start(bound());
                self.state.set(State::Searching { scanned: 0, survivors: 0 });
            }
            State::Switched => {
                self.other.borrow_mut().start(bound());
                self.state.set(State::Sorting);
                self.has_switched.set(true);
            }
            State::GivenUp => return None,
            State::Searching { .. } | State::Sorting => {}
        }
        if self.state.get() == State::Sorting {
            return self.other.borrow_mut().next().map(take);
        }
        let row = self.search.borrow_mut().next().map(take);
        let State::Searching { scanned, survivors } = self.state.get() else { return self.next_row(take) };
        self.state.set(State::Searching { scanned, survivors: survivors + 1 });
        row
    }

    /// Whether a scan may yield another row, for which it would make a search for so many rows, if any.
    pub fn allows(&self, search: Option<usize>) -> bool {
        let State::Searching { scanned, survivors } = self.state.get() else { return false };
        let survival = survivors as f64 / scanned.max(1) as f64;
        let budget = WASTE * (in_rows(self.estimates.cost) + PER_SURVIVOR * survival * self.estimates.rows);
        let is_over = match search {
            _ if !self.can_give_up() => false,
            Some(rows) => {
                scanned > 0 && rows as f64 > budget
                    || self.probe_ends(rows as f64 + in_rows(self.estimates.search_cost))
            }
            // Rows without a distance come by no search.
            None => scanned as f64 > budget.max(self.estimates.rows * WASTE * PER_SURVIVOR),
        };
        self.state.set(State::Searching { scanned: scanned + 1, survivors });
        if is_over {
            self.give_up();
        }
        !is_over
    }

    /// Reads as much more of the sort's input as a search for so many `rows` pays for.
    fn probe_ends(&self, rows: f64) -> bool {
        let Some(probe) = &self.probe else { return false };
        let Probe { input, is_running } = &mut *probe.borrow_mut();
        if !*is_running {
            // Its first row may take all of this.
            let mut fixed_cost: f64 = 0.0;
            input.begin().walk(&mut |node| {
                let (plan, reads_all) = (node.plan(), node.type_ == pg_sys::NodeTag::T_SeqScanState);
                fixed_cost = fixed_cost.max(if reads_all { plan.total_cost } else { plan.startup_cost });
            });
            if in_rows(fixed_cost) > rows {
                return false;
            }
            input.start(None);
            *is_running = true;
        }
        (0..(rows * PROBED_PER_ROW) as usize).any(|_| input.next().is_none())
    }

    pub fn give_up(&self) {
        let has_returned_none = matches!(self.state.get(), State::Searching { survivors: 0, .. } | State::Switched);
        self.state.set(if has_returned_none { State::Switched } else { State::GivenUp });
    }

    pub fn has_given_up(&self) -> bool {
        self.state.get() == State::GivenUp
    }

    pub fn rescan(&self) {
        let has_switched = matches!(self.state.get(), State::GivenUp | State::Switched);
        self.state.set(if has_switched { State::Switched } else { State::Idle });
        self.for_each_child(|child| child.note_rescan());
        self.probe.iter().for_each(|probe| probe.borrow_mut().is_running = false);
    }

    pub fn end(&self) {
        self.for_each_child(Child::end);
    }

    fn for_each_child(&self, visit: impl Fn(&mut Child<'q>)) {
        [&self.search, &self.other].into_iter().for_each(|child| visit(&mut child.borrow_mut()));
        self.probe.iter().for_each(|probe| visit(&mut probe.borrow_mut().input));
    }

    pub fn explain(&self, explain: &Explain) {
        if self.has_switched.get() {
            explain.text(c"Switched To", "join, then sort");
        }
    }
}
