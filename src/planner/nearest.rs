//! Yields the rows that have a distance, in order, by searches for growing numbers of rows. All the sources that still use their
//! index are searched as one.

use std::cell::RefCell;

use dbin_core::format::code::Tid;
use dbin_core::search::{Neighbour, Request, Superseded};
use dbin_core::target::Target;

use super::inputs::{Pass, Rank};
use super::source::{Hit, Source};
use crate::audit::serving;
use crate::index::dimensions::check_query;
use crate::index::open::Index;
use crate::index::scan::Part;
use crate::index::store::Tables;
use crate::pg::executor::Address;
use crate::pg::toast::Detoaster;
use crate::settings;

/// Each search is for so many times the rows of the last, which keeps the work that is done again to a third.
const GROWTH: usize = 4;
/// The least first search on a guess. One for fewer rows takes about as long.
const MIN_GUESS: usize = 16;
/// The first search without a LIMIT. A foreign server fetches 100 rows at a time.
const FIRST_OF_ALL: usize = 128;
/// Leaves the search room to multiply its k.
const MAX_K: usize = usize::MAX / 8;
/// pgvector's operators sum in single precision.
pub const OPERATOR_PRECISION: f64 = 4e-6;

pub type Sources<'a, 'q> = &'a [&'q RefCell<Source<'q>>];

/// How many rows the query will take.
#[derive(Clone, Copy)]
pub enum Demand {
    /// This many, apart from ties and rows that a lock skips.
    Known(usize),
    /// Perhaps about this many: a LIMIT stands above a join or a sub-select.
    Guessed(usize),
    /// All, for all that is known. None may be lost, so each search is exact.
    All,
}

pub struct Nearest {
    demand: Demand,
    /// For these sources: their share of the statement's allowance for error.
    target: Target,
    filtered: bool,
    searches: u32,
    /// The last search's rows that are left, each with the number of its source. The next comes last.
    batch: Vec<(usize, Hit)>,
    /// The rows that have been taken from that search.
    pub taken: usize,
    /// It came back short.
    is_last: bool,
}

impl Nearest {
    pub fn new(demand: Demand, target: Target, filtered: bool) -> Self {
        Self { demand, target, filtered, searches: 0, batch: Vec::new(), taken: 0, is_last: false }
    }

    /// Each search gives the rows of the last one again, and may find some among them that it missed.
    pub fn next(&mut self, sources: Sources, pass: &Pass) -> Option<(usize, Hit)> {
        if self.batch.is_empty() && !self.is_last {
            self.search(sources, pass);
        }
        self.batch.pop().inspect(|_| self.taken += 1)
    }

    /// The rows that it will search for when it is next asked for one, if it has none left.
    pub fn next_search(&self, pass: &Pass) -> Option<usize> {
        (self.batch.is_empty() && !self.is_last).then(|| self.request(pass).k)
    }

    fn request(&self, pass: &Pass) -> Request {
        let (first, target) = match self.demand {
            Demand::Known(rows) => (rows, if self.searches == 0 { self.target } else { Target::EXACT }),
            // The shares ½, ¼, … add up to the whole allowance.
            Demand::Guessed(rows) => (rows.max(MIN_GUESS), self.target.split(0.5_f64.powi(self.searches as i32 + 1))),
            Demand::All => (FIRST_OF_ALL, Target::EXACT),
        };
        let k = first.max(1).saturating_mul(GROWTH.saturating_pow(self.searches)).min(MAX_K);
        Request {
            filtered: self.filtered,
            precision: OPERATOR_PRECISION,
            radius: pass.radius,
            ..settings::request(k, target)
        }
    }

    fn search(&mut self, sources: Sources, pass: &Pass) {
        let request = self.request(pass);
        (self.taken, self.searches) = (0, self.searches + 1);
        let in_each = request.k.div_ceil(sources.len());
        let mut numbers: Vec<usize> =
            (0..sources.len()).filter(|&number| sources[number].borrow_mut().allows(in_each)).collect();
        // A source that turns to another plan ends the search, and the rest start again without it.
        let mut found = loop {
            numbers.retain(|&number| sources[number].borrow().uses_index());
            if let Some(found) = self.attempt(sources, &numbers, pass, request) {
                break found;
            }
        };
        found.sort_unstable();
        found.truncate(request.k);
        self.is_last = found.len() < request.k;
        // A NaN that overflow has made comes last of these, wherever the ORDER BY would have it.
        let mut last = Rank::MIN;
        self.batch.extend(found.into_iter().map(|(Neighbour { distance, tid }, number)| {
            last = last.max(pass.rank(Some(distance)));
            (number, Hit { rank: last, distance: Some(distance), address: Address::Indexed(tid) })
        }));
        self.batch.reverse();
    }

    /// Searches the sources with these `numbers`. `None` if it must be done again.
    fn attempt(
        &self,
        sources: Sources,
        numbers: &[usize],
        pass: &Pass,
        request: Request,
    ) -> Option<Vec<(Neighbour, usize)>> {
        let own: Vec<_> = numbers.iter().map(|&number| sources[number]).collect();
        let relations: Vec<_> = own.iter().map(|source| source.borrow().index()).collect();
        let indexes: Vec<Index> = relations.iter().map(Index::open).collect();
        pass.query().inspect(|query| indexes.iter().for_each(|index| check_query(index, query)));
        let is_admitted = |query: &&[f64]| indexes.first().is_some_and(|index| index.generation.metric().admits(query));
        let Some(query) = pass.query().filter(is_admitted) else { return Some(Vec::new()) };

        let masks = own
            .iter()
            .zip(&indexes)
            .map(|(source, index)| source.borrow_mut().mask(index).ok())
            .collect::<Option<Vec<_>>>()?;
        let part = |(index, mask)| Part { mask, uses_codes: pass.suits(index), ..Part::new(index) };
        let parts: Vec<Part> = indexes.iter().zip(masks.iter().map(|mask| &**mask)).map(part).collect();
        let tables =
            &mut Visits { detoasters: own.iter().map(|source| source.borrow().detoaster()).collect(), sources: &own };
        let snapshot = own[0].borrow().node.snapshot();
        let answers = serving::search(&parts, query, request, snapshot, tables).ok()?;
        let mut found = Vec::new();
        for ((answer, source), &number) in answers.into_iter().zip(own).zip(numbers) {
            source.borrow_mut().totals.add(&answer, request.target);
            found.extend(answer.rows.into_iter().map(|row| (row, number)));
        }
        Some(found)
    }
}

struct Visits<'a, 'q> {
    sources: Sources<'a, 'q>,
    detoasters: Vec<Detoaster>,
}

impl Tables for Visits<'_, '_> {
    fn distance(&mut self, part: usize, tid: Tid) -> Result<Option<f64>, Superseded> {
        let hit = self.sources[part].borrow_mut().visit(tid, &mut self.detoasters[part])?;
        // A NaN may have either sign, and only the positive one sorts last, as in SQL.
        Ok(hit.and_then(|hit| hit.distance).map(|distance| if distance.is_nan() { f64::NAN } else { distance }))
    }

    fn expect(&mut self, part: usize, tids: &[Tid]) {
        self.sources[part].borrow_mut().expect(tids, &mut self.detoasters[part]);
    }
}
