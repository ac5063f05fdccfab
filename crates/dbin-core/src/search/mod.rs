//! The search loop (the paper's section 4): the query's own cluster first, then the others by their chance of
//! holding a nearer row, until the target is met.

mod basis;
mod drift;
mod frontier;
mod interface;
mod pool;
mod rates;

pub use self::basis::Correction;
use self::basis::{Basis, Crowd};
use self::drift::drift_duties;
pub(crate) use self::frontier::Frontier;
pub use self::interface::{Answer, Course, LeftOut, Request, Step, Store, Superseded, View};
pub use self::pool::Found;
use self::pool::Pool;
use crate::calibration::outlook::{Outlook, Spreads};
use crate::calibration::{Obstacle, PRIOR, Position, Rule};
use crate::codes::{Candidate, Codec, Probe};
use crate::mixture::{BayesRule, Covariance};
use crate::model::Model;
use crate::space::{Gauge, narrow};
use crate::target::Target;

/// The caution at which a query is rarer than all but about 1 in 200 of the sample's.
const RARE: f32 = 5.0;

/// A model with all that is derived from it once.
pub struct Engine {
    pub model: Model,
    pub bayes: BayesRule,
    pub codec: Codec,
    pub(crate) spreads: Spreads,
    /// Lets the host cancel a long computation.
    pub(crate) checkpoint: fn(),
}

impl Engine {
    pub fn new(model: Model, checkpoint: fn()) -> Self {
        let (bayes, spreads) = (BayesRule::new(&model.mixture), Spreads::new(&model.mixture));
        Self { codec: Codec::new(model.space.width(), model.seed), model, bayes, spreads, checkpoint }
    }

    pub(crate) fn own_cluster(&self, outlook: &Outlook) -> usize {
        let by_rule = (self.model.mixture.covariance != Covariance::Shared)
            .then(|| self.bayes.assign_one(&self.model.mixture, outlook.point()) as usize);
        by_rule.filter(|&cluster| !outlook.displacement().removes(cluster)).unwrap_or(outlook.cluster(0))
    }
}

/// Compares the query with every row of the given lists. It serves indexes and queries that have no points.
pub fn search_all(
    store: &mut impl Store,
    clusters: usize,
    request: Request,
    left_out: &LeftOut,
) -> Result<Answer, Superseded> {
    let mut pool =
        Pool::new(Request { filtered: true, ..request }, Gauge::NONE, f64::NEG_INFINITY, left_out.rows.clone());
    let mut rows_scanned = 0;
    for list in (0..clusters).map(Some).chain([None]) {
        rows_scanned += offer_all(store, list, &mut pool)?;
        pool.confirm(store);
    }
    let course = Course { exhaustive: true, ..Course::default() };
    Ok(Answer { rows: pool.answer(), confidence: 1.0, rows_scanned, clusters_scanned: clusters as u64, course })
}

fn offer_all(store: &mut impl Store, list: Option<usize>, pool: &mut Pool) -> Result<u64, Superseded> {
    let mut rows = 0;
    store.scan(list, &mut |shelf| {
        rows += shelf.tags.len() as u64;
        for tag in shelf.tags {
            pool.offer(Candidate { row: tag.row(), estimate: f32::INFINITY, margin: f32::INFINITY });
        }
    })?;
    Ok(rows)
}

/// A search in progress. It holds no borrow, so that a caller can leave it between steps; every call must be
/// given the same view.
#[derive(Clone)]
pub struct Search {
    request: Request,
    point: Vec<f64>,
    deviations: f32,
    frontier: Frontier,
    pool: Pool,
    probe: Probe,
    position: Position,
    basis: Basis,
    /// The answer at which the table's calibration let the search stop, if the audit's was still to be satisfied.
    first_answer: Option<Vec<Found>>,
    /// Clusters to scan whatever Λ says, if the ball reaches them, each with its clearance; the next is last.
    duties: Vec<(usize, f32)>,
    /// `duties` holds every unscanned cluster, and ranking has stopped.
    sweeping: bool,
    scanned: Vec<usize>,
    rows_scanned: u64,
    /// Rows in the scanned clusters: when they were calibrated, and now.
    passed: [u64; 2],
    /// Set once the target is met.
    confidence: Option<f64>,
}

impl Search {
    /// `None` if the query has no point; [`search_all`] then answers it.
    pub fn new(view: View, query: &[f64], request: Request, left_out: &LeftOut) -> Option<Self> {
        let (engine, space) = (view.engine, &view.engine.model.space);
        let mut point = Vec::new();
        if !space.place_query(query, &mut point) {
            return None;
        }
        let request = Request { paper_rule: request.paper_rule && request.target.value() < 1.0, ..request };
        let outlook = Outlook::new(narrow(&point).collect(), engine, left_out.displacement.clone());
        let position = outlook.position(&engine.spreads);
        let basis = Basis::of(view, &outlook, position, request);
        let rule = basis.rule(view, &outlook, request.k, Crowd { rows: request.k as f32, growth: 1.0 }, request.target);
        let (mut frontier, coefficients) = (Frontier::new(outlook), rule.map_or(PRIOR, |rule| rule.coefficients));
        frontier.restart(engine, view.population, (!request.paper_rule).then_some(coefficients));
        let certain = request.paper_rule || rule.is_none();
        Some(Self {
            deviations: if certain { f32::INFINITY } else { request.target.deviations(request.k) },
            pool: Pool::new(
                request,
                space.gauge(query, request.rounding),
                space.metric().floor(),
                left_out.rows.clone(),
            ),
            duties: if certain { Vec::new() } else { drift_duties(view, &frontier) },
            probe: Probe::default(),
            sweeping: false,
            scanned: Vec::new(),
            rows_scanned: 0,
            passed: [0; 2],
            confidence: None,
            request,
            point,
            frontier,
            position,
            basis,
            first_answer: None,
        })
    }

    pub fn run(mut self, view: View, store: &mut impl Store) -> Result<Answer, Superseded> {
        while self.step(view, store)?.is_some() {}
        self.answer(view, store)
    }

    /// Scans one more cluster, unless the search is over.
    pub fn step(&mut self, view: View, store: &mut impl Store) -> Result<Option<Step>, Superseded> {
        if self.scanned.is_empty() {
            self.rows_scanned += offer_all(store, None, &mut self.pool)?;
        }
        let (cluster, rate) = loop {
            if self.confidence.is_some() {
                return Ok(None);
            }
            match self.choose(view) {
                Ok(next) => break next,
                // Estimates may say stop; only confirmed rows may end the search.
                Err(confidence) if self.pool.is_confirmed() => self.stop(view, confidence),
                Err(_) => self.confirm(view, store)?,
            }
        };
        self.rows_scanned += self.scan(view, store, cluster)?;
        self.scanned.push(cluster);
        let tally = &view.population.tallies[cluster];
        self.passed = [self.passed[0] + u64::from(tally.calibrated), self.passed[1] + u64::from(tally.present)];
        // The paper's rule costs far more for each radius than a visit to the table does.
        if self.pool.is_due() || self.request.paper_rule {
            self.confirm(view, store)?;
        }
        Ok(Some(Step { cluster, probability: -f64::from(-rate).exp_m1() }))
    }

    /// Ends the search, unless the audit's calibration must be satisfied too.
    fn stop(&mut self, view: View, mut confidence: f64) {
        if self.basis == Basis::TableThenAudit {
            (self.basis, self.first_answer) = (Basis::Audit, Some(self.pool.answer()));
            return;
        }
        if self.first_answer.is_some() {
            // Either calibration may be the one that speaks for this query.
            self.basis = Basis::TableThenAudit;
            confidence = confidence.min(self.assess(view).confidence);
        }
        self.confidence = Some(confidence);
    }

    /// The best answer so far.
    pub fn answer(&mut self, view: View, store: &mut impl Store) -> Result<Answer, Superseded> {
        self.confirm(view, store)?;
        let (rows, Request { k, target, .. }) = (self.pool.answer(), self.request);
        let is_displaced = |earlier: &&Found| rows.last().is_some_and(|last| earlier.distance > last.distance);
        let rule = view.calibration.rule(k, (k + self.pool.rejected()) as f32, target);
        let allowance = view.calibration.allowance(self.frontier.outlook().gap(0));
        let is_unfamiliar = |rule: Rule| {
            !basis::is_familiar(view, self.position)
                || self.caution(rule) > RARE
                || allowance < 1.0 && !view.calibration.vouches(k, target.split(allowance))
        };
        // Real queries can make up for a sample of rows that is of the wrong sort, but not for a table that is small.
        let is_misled =
            || matches!(view.calibration.obstacle(k, target), Some(Obstacle::FewGroups | Obstacle::Unpredictable));
        let unfamiliar = rule.map_or_else(is_misled, is_unfamiliar);
        let course = Course {
            position: (rule.is_some() || unfamiliar).then_some(self.position),
            unfamiliar,
            exhaustive: self.sweeping,
            gained: self.first_answer.iter().flatten().filter(is_displaced).count(),
            rejected: self.pool.rejected_rows(),
        };
        Ok(Answer {
            rows,
            course,
            confidence: self.confidence.unwrap_or_else(|| self.assess(view).confidence),
            rows_scanned: self.rows_scanned,
            clusters_scanned: self.scanned.len() as u64,
        })
    }

    /// An estimate of the rows that the search will still scan.
    pub fn rows_left(&mut self, view: View) -> u64 {
        let verdict = self.assess(view);
        let rows = |&(cluster, _): &(usize, f32)| u64::from(view.population.tallies[cluster].present);
        let reachable = self
            .frontier
            .unscanned(view.engine, view.population)
            .into_iter()
            .filter(|duty| duty.1 <= self.pool.limit());
        match verdict.threshold {
            _ if verdict.met => 0,
            Some(threshold) if !self.sweeping => {
                self.frontier.rows_left(view.population, threshold) + self.duties.iter().map(rows).sum::<u64>()
            }
            _ => reachable.map(|duty| rows(&duty)).sum(),
        }
    }

    /// The next cluster and its λ, or the confidence with which the search may stop.
    fn choose(&mut self, view: View) -> Result<(usize, f32), f64> {
        let (engine, population) = (view.engine, view.population);
        if self.scanned.is_empty() {
            return Ok(self.frontier.take(engine, population).expect("the query's own cluster"));
        }
        let has_ball = self.pool.limit() < f32::INFINITY || self.pool.squared_radius() < f32::INFINITY;
        if has_ball && self.request.max_rows.is_some_and(|budget| self.rows_scanned >= budget) {
            return Err(self.assess(view).confidence);
        }
        if !self.sweeping {
            let verdict = self.assess(view);
            if verdict.met {
                return Err(verdict.confidence);
            }
            if verdict.threshold.is_none_or(|threshold| verdict.expected > threshold) {
                let next = if self.should_sweep(view, verdict.threshold) {
                    None
                } else {
                    self.frontier.take(engine, population)
                };
                match next {
                    Some(next) => return Ok(next),
                    None => self.start_sweep(view),
                }
            }
        }
        let limit = self.pool.limit();
        let Some(place) = self.duties.iter().rposition(|duty| duty.1 <= limit).filter(|_| !self.pool.is_unbeatable())
        else {
            return Err(self.assess(view).confidence);
        };
        let (cluster, _) = self.duties.remove(place);
        self.frontier.close(cluster);
        Ok((cluster, f32::NAN))
    }

    /// Ranking stops paying once the search is going to read most clusters anyway.
    fn should_sweep(&self, view: View, threshold: Option<f32>) -> bool {
        let (steps, present) = (self.scanned.len(), view.population.present as f64);
        if self.request.paper_rule || self.request.max_rows.is_some() || steps < 32 || !steps.is_multiple_of(32) {
            return false;
        }
        let done = self.passed[1] as f64;
        self.pool.limit() < f32::INFINITY
            && threshold.is_none_or(|threshold| {
                done > 0.25 * present
                    && done + self.frontier.rows_left(view.population, threshold) as f64 > 0.9 * present
            })
    }

    /// Takes the remaining clusters in the order in which they are stored.
    fn start_sweep(&mut self, view: View) {
        self.duties = self.frontier.unscanned(view.engine, view.population);
        self.duties.reverse();
        self.sweeping = true;
    }

    /// The calibrated rule for the ball as it is now, if the sample can vouch for it.
    fn rule<'a>(&self, view: View<'a>, target: Target) -> Option<Rule<'a>> {
        let crowd = Crowd {
            rows: (self.request.k + self.pool.rejected()) as f32,
            growth: self.passed[1].max(1) as f32 / self.passed[0].max(1) as f32,
        };
        let resolved =
            self.pool.squared_radius().sqrt() > 100.0 * self.frontier.blur() || self.pool.squared_radius() == 0.0;
        let rule =
            self.basis.rule(view, self.frontier.outlook(), self.request.k, crowd, target).filter(|_| resolved)?;
        // A rare query needs no caution while a calibration on real queries is still to be satisfied.
        Some(if self.basis == Basis::TableThenAudit { rule } else { rule.stricter(self.caution(rule)) })
    }

    fn caution(&self, rule: Rule) -> f32 {
        rule.caution(self.position, self.frontier.outlook().ball_size(self.pool.squared_radius()))
    }

    fn assess(&mut self, view: View) -> Verdict {
        let (limit, squared_radius) = (self.pool.limit(), self.pool.squared_radius());
        self.duties.retain(|&(cluster, _)| !self.frontier.is_scanned(cluster));
        let owes = self.duties.iter().any(|duty| duty.1 <= limit);
        let codes = if self.deviations.is_finite() { 1.0 - self.request.target.code_budget() } else { 1.0 };
        if self.pool.is_unbeatable() || self.sweeping && !owes {
            let confidence = if self.pool.is_unbeatable() { 1.0 } else { codes };
            return Verdict { expected: 0.0, threshold: None, met: true, confidence };
        }
        if self.request.paper_rule {
            let expected = self.frontier.expected(view.engine, view.population, squared_radius);
            let threshold = -self.request.target.value().ln() as f32;
            return Verdict {
                expected,
                threshold: Some(threshold),
                met: expected <= threshold,
                confidence: f64::from(-expected).exp(),
            };
        }
        let rule = self.rule(view, self.request.target);
        // A target that is too strict to vouch for still has a confidence on the way.
        let gauge = rule.or_else(|| self.rule(view, Target::Tolerance(0.5)).map(Rule::endless));
        if let Some(rule) = &gauge {
            self.frontier.set_coefficients(rule.coefficients);
        }
        let expected = self.frontier.expected(view.engine, view.population, squared_radius);
        let threshold = rule.map(|rule| rule.threshold);
        let known = !owes || self.sweeping && view.population.drifted.is_empty();
        Verdict {
            expected,
            threshold,
            met: !owes && threshold.is_some_and(|threshold| expected <= threshold),
            confidence: gauge.filter(|_| known).map_or(0.0, |rule| rule.confidence(expected) * codes),
        }
    }

    /// Returns the number of rows scored.
    fn scan(&mut self, view: View, store: &mut impl Store, cluster: usize) -> Result<u64, Superseded> {
        let Self { probe, pool, .. } = self;
        let codec = &view.engine.codec;
        let norm = probe.aim(codec, &self.point, view.engine.model.mixture.mean(cluster), self.deviations);
        let mut rows = 0;
        store.scan(Some(cluster), &mut |shelf| {
            let reach = if self.request.paper_rule { f32::INFINITY } else { pool.limit().sqrt() + 1e-5 * norm };
            let shelf = shelf.slice(norm - reach, norm + reach, codec.stride());
            rows += shelf.tags.len() as u64;
            probe.score(codec, shelf, pool.limit(), |candidate| pool.offer(candidate));
        })?;
        Ok(rows)
    }

    fn confirm(&mut self, view: View, store: &mut impl Store) -> Result<(), Superseded> {
        if self.pool.confirm(store) {
            return Ok(());
        }
        self.pool = self.pool.wary(self.request);
        self.rows_scanned = offer_all(store, None, &mut self.pool)?;
        for place in 0..self.scanned.len() {
            self.rows_scanned += self.scan(view, store, self.scanned[place])?;
            self.pool.confirm(store);
        }
        Ok(())
    }
}

struct Verdict {
    /// Λ.
    expected: f32,
    /// `None` if only certainty will do.
    threshold: Option<f32>,
    met: bool,
    confidence: f64,
}
