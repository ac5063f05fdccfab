//! One table of a scan: visits its rows, and changes the plan for it when too many visits are in vain.
//!
//! ```text
//! Index ──▶ Index, with another index's rows as its mask
//!   │         │
//!   │         └──▶ Table
//!   └──▶ Listed, or Table
//! ```

use std::mem::ManuallyDrop;
use std::rc::Rc;

use dbin_core::calibration::MAX_REPLAYED_K;
use dbin_core::format::code::Tid;
use dbin_core::mask::Mask;
use dbin_core::search::Superseded;
use rustc_hash::FxHashMap;

use super::condition::{Condition, Parser, passing_keys};
use super::explain::{Instrumentation, Switch};
use super::groups::Groups;
use super::inputs::{Pass, Rank};
use super::measurer::Measurer;
use super::other_index::{Gathering, Matches, OtherIndex};
use super::plan::{Budget, Limit, ScanSpec};
use crate::index::open::Index;
use crate::pg::child::Child;
use crate::pg::executor::{Address, Compiled, ScanNode};
use crate::pg::heap::{Fetcher, Row};
use crate::pg::relation::{Lock, Relation};
use crate::pg::statistics::{note_entry, note_scan};
use crate::pg::toast::Detoaster;
use crate::pg::vector::VectorType;
use crate::settings;

/// A row that passes the filter.
#[derive(Clone, Copy)]
pub struct Hit {
    pub rank: Rank,
    /// `None` if it is NULL, or not needed.
    pub distance: Option<f64>,
    pub address: Address,
}

impl Hit {
    /// For a row of the sequential scan.
    fn in_table(row: Row, pass: &Pass) -> Self {
        let address = Address::Version(row.get(1).and_then(|ctid| ctid.to_tid()).expect("the path returns it"));
        let distance = row.get(2).and_then(|distance| distance.to_double());
        Self { rank: pass.rank(distance), distance, address }
    }
}

/// Where a pass takes its rows from.
enum Plan {
    Index,
    /// Another index has found these few, which have not been visited yet.
    Found(Vec<Tid>),
    /// Those of them that pass and are left. The next comes last.
    Listed(Vec<Hit>),
    /// A sequential scan, which gives its rows in order. One that has a bound gives only so many more.
    Table {
        next: Option<Hit>,
        bound: Option<usize>,
    },
    /// It would be that, but a plan above will read the table instead.
    GivenUp,
}

impl Plan {
    fn listed(mut hits: Vec<Hit>) -> Self {
        hits.sort_by_key(|hit| hit.rank);
        hits.reverse();
        Self::Listed(hits)
    }
}

/// Released by [`Source::end`], or by the abort that follows an error, and so never by a destructor.
struct Resources<'q> {
    index: Relation,
    fetcher: Fetcher<'q>,
    other_index: Option<OtherIndex<'q>>,
}

/// What lasts for one pass.
struct State {
    pass: Rc<Pass>,
    plan: Plan,
    /// The most rows that the query is known to need.
    bound: Option<usize>,
    mask: Rc<Mask>,
    /// That for which the mask has its keys.
    generation_id: Option<u64>,
    /// `None` once it is over, or if there is no other index.
    gathering: Option<Gathering>,
    /// Less those that any filter would have.
    rejections: i64,
    /// For a volatile filter, which must give each row one verdict.
    verdicts: Option<FxHashMap<Tid, bool>>,
}

pub struct Source<'q> {
    pub node: ScanNode<'q>,
    resources: ManuallyDrop<Option<Resources<'q>>>,
    distance: Measurer<'q>,
    vector_type: Option<VectorType>,
    conditions: Vec<Condition<Compiled<'q>>>,
    table_scan: Option<(Child<'q>, Budget)>,
    breaks_ties: bool,
    /// For a query of groups, whose sequential scan has no order.
    groups: Option<Groups<(Rank, Hit)>>,
    /// A plan above can take over.
    pub may_give_up: bool,
    is_volatile: bool,
    is_filtered: bool,
    state: Option<State>,
    pub totals: Instrumentation,
}

fn open<'a, 'q>(resources: &'a mut Option<Resources<'q>>) -> &'a mut Resources<'q> {
    resources.as_mut().expect("the scan has not ended")
}

impl<'q> Source<'q> {
    pub fn new(
        mut node: ScanNode<'q>,
        spec: &ScanSpec<'q>,
        vector_type: Option<VectorType>,
        children: &mut impl Iterator<Item = Child<'q>>,
    ) -> Self {
        node.prepare(&spec.conditions, spec.order.map(|_| spec.distance.call));
        let (table, index) = (node.table(), Relation::open(spec.index, Lock::Read));
        let parser = Parser {
            table: table.oid(),
            columns: index.included_columns(),
            compile: &|constant| node.compile(constant),
        };
        let conditions = spec.conditions.iter().filter_map(|&clause| parser.parse(clause)).collect();
        let mut child = || children.next().expect("the path has it");
        let other_index = spec.bitmap_rows.map(|rows| OtherIndex::new(child(), rows as usize));
        let fetcher = Fetcher::new(&table, node.snapshot());
        Self {
            resources: ManuallyDrop::new(Some(Resources { index, fetcher, other_index })),
            distance: Measurer::new(&node, spec.distance),
            vector_type,
            conditions,
            table_scan: spec.budget.map(|budget| (child(), budget)),
            breaks_ties: spec.breaks_ties,
            groups: if let Limit::Groups { keys, .. } = &spec.limit { Some(Groups::new(keys)) } else { None },
            may_give_up: false,
            is_volatile: spec.is_volatile,
            is_filtered: spec.filtered,
            state: None,
            totals: Instrumentation::default(),
            node,
        }
    }

    pub fn index(&self) -> Relation {
        self.resources.as_ref().expect("the scan has not ended").index.share()
    }

    pub fn detoaster(&self) -> Detoaster {
        Detoaster::new(self.vector_type)
    }

    fn state(&mut self) -> &mut State {
        self.state.as_mut().expect("a pass has started")
    }

    /// The query needs at most `bound` rows, unless they are tied or locked.
    pub fn start(&mut self, pass: Rc<Pass>, bound: Option<usize>) {
        /// A look at so many entries of another index costs little more than beginning it, and may show that no search is needed.
        const GLANCE: usize = 64;
        /// An estimate may be so many times too high.
        const DOUBT: usize = 4;
        let Resources { index, other_index, .. } = open(&mut self.resources);
        note_scan(index, self.node.snapshot());
        self.totals.passes += 1;
        let few = other_index.as_ref().map(|other| (other.expected_rows, few_rows(&Index::open(index))));
        self.state = Some(State {
            pass,
            plan: Plan::Index,
            bound,
            mask: Rc::default(),
            generation_id: None,
            gathering: few.map(|(_, few)| Gathering::new(few)),
            rejections: 0,
            verdicts: self.is_volatile.then(FxHashMap::default),
        });
        if let Some((expected, few)) = few {
            self.gather(if expected <= DOUBT * few { expected.max(few) + 1 } else { GLANCE });
        }
    }

    pub fn uses_index(&self) -> bool {
        matches!(self.state, Some(State { plan: Plan::Index, .. }))
    }

    pub fn has_given_up(&self) -> bool {
        matches!(self.state, Some(State { plan: Plan::GivenUp, .. }))
    }

    pub fn mask(&mut self, index: &Index) -> Result<Rc<Mask>, Superseded> {
        let state = self.state.as_mut().expect("a pass has started");
        if !self.conditions.is_empty() && state.generation_id != Some(index.meta.generation_id) {
            let evaluator = self.node.without_row();
            Rc::make_mut(&mut state.mask).keys =
                evaluator.in_memory(|| passing_keys(&self.conditions, index, &evaluator))?;
            state.generation_id = Some(index.meta.generation_id);
        }
        Ok(state.mask.clone())
    }

    /// Says that so many `rows` are about to be asked of the index. Returns false if the table is read instead.
    pub fn allows(&mut self, rows: usize) -> bool {
        /// A filter that passes half the rows makes about so many rejections for each.
        const USUAL_REJECTIONS: i64 = 3;
        self.turn_to_table_for(rows);
        self.state().rejections -= USUAL_REJECTIONS * rows.min(u32::MAX as usize) as i64;
        self.uses_index()
    }

    /// A hint that these rows are about to be visited. Where many are rejected, their vectors would be fetched in vain.
    pub fn expect(&mut self, tids: &[Tid], detoaster: &mut Detoaster) {
        let passes_most = !self.is_filtered;
        let Resources { index, fetcher, .. } = open(&mut self.resources);
        fetcher.expect(tids, index.plain_key().filter(|_| passes_most), detoaster);
    }

    /// `None` if the row is dead or filtered out. It fails if that has led to another plan or another mask.
    pub fn visit(&mut self, tid: Tid, detoaster: &mut Detoaster) -> Result<Option<Hit>, Superseded> {
        /// Another index is read in steps of so many entries for so many rejections, which take a third as long.
        const STEP: (usize, i64) = (1_024, 8);
        let hit = self.measure(tid, detoaster);
        if hit.is_some() {
            return Ok(hit);
        }
        self.state().rejections += 1;
        let rejections = self.state().rejections;
        let is_over_budget = self.table_scan.as_ref().is_some_and(|(_, budget)| rejections > budget.rejections.into());
        if self.state().gathering.is_some() {
            let is_due = is_over_budget || rejections > 0 && rejections % STEP.1 == 0;
            if is_due && self.gather(if is_over_budget { usize::MAX } else { STEP.0 }) {
                return Err(Superseded);
            }
        } else if is_over_budget {
            self.turn_to_table();
            return Err(Superseded);
        }
        Ok(None)
    }

    fn measure(&mut self, tid: Tid, detoaster: &mut Detoaster) -> Option<Hit> {
        let (Resources { index, fetcher, .. }, state) = (open(&mut self.resources), self.state.as_mut()?);
        let row = fetcher.fetch(tid);
        note_entry(index, row.is_some());
        // The filter is applied before the operator, as row-level security requires.
        let row = self.node.with_row(row?);
        let passes = match &mut state.verdicts {
            Some(verdicts) => *verdicts.entry(tid).or_insert_with(|| row.passes_filter()),
            None => row.passes_filter(),
        };
        let distance = passes.then(|| self.distance.of(&row, &state.pass, detoaster))?;
        Some(Hit { rank: state.pass.rank(distance), distance, address: Address::Indexed(tid) })
    }

    /// Reads so many more `entries` of the other index. Returns whether that is done, and its rows have been put to use.
    fn gather(&mut self, entries: usize) -> bool {
        let (other_index, state) =
            (&mut open(&mut self.resources).other_index, self.state.as_mut().expect("a pass has started"));
        let is_done = |gathering: &mut Gathering| {
            other_index.as_mut().is_some_and(|own| own.advance(gathering, &self.node.table(), entries))
        };
        let Some(gathering) = state.gathering.take_if(is_done) else { return false };
        match gathering.finish() {
            Matches::Few(tids) => {
                state.plan = Plan::Found(tids);
                self.totals.switches.insert(Switch::Listed);
            }
            Matches::Many(tids) => {
                (Rc::make_mut(&mut state.mask).tids, state.rejections) = (Some(tids), 0);
                self.totals.switches.insert(Switch::Masked);
            }
        }
        true
    }

    /// If so many `rows` are more than the index should be asked for.
    pub fn turn_to_table_for(&mut self, rows: usize) {
        if self.uses_index() && self.table_scan.as_ref().is_some_and(|(_, budget)| rows > budget.rows as usize) {
            self.turn_to_table();
        }
    }

    fn turn_to_table(&mut self) {
        if self.may_give_up {
            self.state().plan = Plan::GivenUp;
            return;
        }
        let bound = self.state().bound;
        self.start_table_scan(bound);
        self.totals.switches.insert(Switch::Table);
    }

    fn start_table_scan(&mut self, bound: Option<usize>) {
        /// After the `ctid` and the distance.
        const FIRST_KEY: i16 = 3;
        let ((rows, _), state) = self.table_scan.as_mut().zip(self.state.as_mut()).expect("there is a budget");
        rows.start(bound);
        let read = |row: Row| {
            let hit = Hit::in_table(row, &state.pass);
            (hit.rank, hit)
        };
        state.plan = self.groups.as_mut().map_or(Plan::Table { next: None, bound }, |groups| {
            let count = state.pass.count.unwrap_or(usize::MAX);
            Plan::listed(groups.nearest(rows, FIRST_KEY, count, read))
        });
    }

    /// The next row of a plan that does not use the index. Such a plan may give rows again that have come before.
    pub fn peek(&mut self) -> Option<Hit> {
        let breaks_ties = self.breaks_ties;
        match &mut self.state().plan {
            Plan::Index | Plan::GivenUp => None,
            Plan::Listed(hits) => hits.last().copied(),
            Plan::Table { next: Some(hit), .. } => Some(*hit),
            Plan::Found(tids) => {
                let (mut tids, mut detoaster) = (std::mem::take(tids), self.detoaster());
                tids.sort_unstable();
                tids.dedup();
                self.state().plan =
                    Plan::listed(tids.into_iter().filter_map(|tid| self.measure(tid, &mut detoaster)).collect());
                self.peek()
            }
            Plan::Table { next: None, bound: Some(0) } if breaks_ties => None,
            Plan::Table { next: None, bound: Some(0) } => {
                self.start_table_scan(None);
                self.peek()
            }
            &mut Plan::Table { next: None, bound } => {
                let state = self.state.as_mut()?;
                let Some(row) = self.table_scan.as_mut()?.0.next() else {
                    state.plan = Plan::Listed(Vec::new());
                    return None;
                };
                let next = Some(Hit::in_table(row, &state.pass));
                state.plan = Plan::Table { next, bound: bound.map(|rows| rows - 1) };
                next
            }
        }
    }

    /// Moves past the row that was [peeked](Self::peek) at.
    pub fn pop(&mut self) {
        match &mut self.state().plan {
            Plan::Listed(hits) => drop(hits.pop()),
            Plan::Table { next, .. } => *next = None,
            Plan::Index | Plan::Found(_) | Plan::GivenUp => {}
        }
    }

    /// Makes it the node's row. Returns the TID of its version.
    pub fn fetch(&mut self, hit: Hit) -> Tid {
        self.node.set_known(hit.distance);
        self.node
            .fetch_result(&mut open(&mut self.resources).fetcher, hit.address)
            .expect("the snapshot saw this row a moment ago")
    }

    /// FOR UPDATE found a newer version of a row. Returns whether it passes the filter.
    pub fn recheck(&mut self, row: Row, pass: &Pass) -> bool {
        let (mut detoaster, row) = (self.detoaster(), self.node.with_row(row));
        let distance = row.passes_filter().then(|| self.distance.of(&row, pass, &mut detoaster));
        distance.inspect(|distance| self.node.set_known(*distance)).is_some()
    }

    pub fn rescan(&mut self) {
        self.state = None;
        open(&mut self.resources).other_index.iter_mut().for_each(OtherIndex::rescan);
        self.table_scan.iter().for_each(|(child, _)| child.note_rescan());
    }

    pub fn end(&mut self) {
        self.resources.take().and_then(|resources| resources.other_index).into_iter().for_each(OtherIndex::end);
        self.table_scan.iter_mut().for_each(|(child, _)| child.end());
    }
}

/// To visit so many rows takes about as long as to find the nearest of them by a mask.
fn few_rows(index: &Index) -> usize {
    /// At least this many, and one for each cluster; and so many for each that is scanned, as for the largest ball.
    const LEAST: usize = 256;
    const PER_SCANNED: f64 = 3.0;
    let scanned = index.generation.calibration.expected_share(MAX_REPLAYED_K, settings::target());
    LEAST.max((f64::from(index.meta.clusters) * (PER_SCANNED * scanned).max(1.0)) as usize)
}
