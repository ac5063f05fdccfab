//! `dbin_trace`: a search, one cluster a call.

use std::rc::Rc;

use dbin_core::population::Population;
use dbin_core::search::{Answer, LeftOut, Request, Search, Step, Superseded, View};
use pgrx::pg_sys::Oid;

use super::arguments;
use super::subject::{Part, Subject, admits, id_text};
use crate::audit::serving::Standing;
use crate::index::open::Index;
use crate::index::scan::{self, IndexStore, Judge};
use crate::pg::access::require_select;
use crate::pg::call::Call;
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, fail};
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;

struct Trace {
    table: Oid,
    index: Oid,
    /// Nothing keeps this session from altering the table between two calls.
    files: [Oid; 2],
    id_columns: Vec<i16>,
    /// `None` once the search is over.
    query: Option<Vec<f64>>,
    request: Request,
    steps: usize,
    /// The search, with the generation's stamp, the population and the correction that it started on.
    running: Option<(u64, Rc<Population>, Standing, Search)>,
}

struct Progress {
    /// `None` for a search that had no clusters to choose from.
    step: Option<Step>,
    answer: Answer,
    rows_left: u64,
}

pub fn steps(call: &Call) -> Option<Value> {
    let start = || {
        let (subject, request) = (Subject::fully_readable(call), arguments::search_request(call));
        require_select(&subject.table, &subject.id_columns());
        Trace {
            table: subject.table.oid(),
            index: subject.single().index.oid(),
            files: files_of(subject.single()),
            id_columns: subject.id_columns(),
            query: arguments::query(call, subject.key_type()),
            request,
            steps: 0,
            running: None,
        }
    };
    call.stream(start, Trace::next)
}

fn files_of(part: &Part) -> [Oid; 2] {
    [&part.table, &part.index].map(Relation::file_number)
}

impl Trace {
    fn next(&mut self) -> Option<Vec<Option<Value>>> {
        let query = self.query.take()?;
        let opened = Relation::try_open(self.table, Lock::Read).zip(Relation::try_open(self.index, Lock::Read));
        let part = opened.map(|(table, index)| Part::still_usable(table, index));
        let Some(part) = part.filter(|part| files_of(part) == self.files) else {
            let message = "the index was dropped or rebuilt while dbin_trace was reading it";
            fail(Code::ERRCODE_OBJECT_IN_USE, message, "Close the cursor before altering its table.")
        };
        Snapshot::for_reading([&part.table], |snapshot| self.step(&part, snapshot, query))
    }

    fn step(&mut self, part: &Part, snapshot: Snapshot, query: Vec<f64>) -> Option<Vec<Option<Value>>> {
        let mut vectors = part.vectors(snapshot);
        let Progress { step, answer, rows_left } = Index::with(&part.index, |index| {
            if !admits(index, &query) {
                return Ok(None);
            }
            self.advance(index, &query, &mut |row| vectors.distance(row, index.generation.metric(), &query))
        })?;
        (self.query, self.steps) = (step.map(|_| query), self.steps + 1);

        let id =
            |row| vectors.fetcher.fetch(row).map(|row| id_text(&self.id_columns, row.id(), |number| row.get(number)));
        let ids: Vec<String> = answer.rows.iter().map(|found| found.row).filter_map(id).collect();
        let radius = answer.rows.get(self.request.k - 1).map(|found| found.distance);
        let (cluster, probability) =
            (step.map(|step| step.cluster), step.map(|step| step.probability).filter(|p| !p.is_nan()));
        Some(
            fields![self.steps, cluster, probability, answer.rows_scanned, radius, answer.confidence, rows_left, ids]
                .to_vec(),
        )
    }

    fn advance(&mut self, index: &Index, query: &[f64], judge: &mut Judge) -> Result<Option<Progress>, Superseded> {
        let running = self.running.take().filter(|running| running.0 == index.meta.stamp);
        let (population, standing, search) = match running {
            Some((_, population, standing, search)) => (population, standing, Some(search)),
            None => (index.population()?, Standing::of(index), None),
        };
        let (calibration, correction, nothing) =
            (&index.generation.calibration, standing.correction(), LeftOut::default());
        let view = index.engine_for(self.request)?.map(|engine| View {
            engine,
            calibration,
            population: &population,
            correction,
        });
        let Some((view, mut search)) =
            view.and_then(|view| Some((view, search.or_else(|| Search::new(view, query, self.request, &nothing))?)))
        else {
            return Ok(Some(Progress {
                step: None,
                answer: scan::search(index, query, self.request, correction, &nothing, judge)?,
                rows_left: 0,
            }));
        };
        let mut store = IndexStore { index, judge };
        let Some(step) = search.step(view, &mut store)? else { return Ok(None) };
        // Confirming rows sharpens the radius. It is done on a copy, so that the steps stay those of `dbin_knn`.
        let mut onlooker = search.clone();
        let (answer, rows_left) = (onlooker.answer(view, &mut store)?, onlooker.rows_left(view));
        self.running = Some((index.meta.stamp, population.clone(), standing.clone(), search));
        Ok(Some(Progress { step: Some(step), answer, rows_left }))
    }
}
