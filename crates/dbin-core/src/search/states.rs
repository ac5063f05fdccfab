//! The search loop and its states.
//!
//! ```text
//! Start ──▶ Ranked ──▶ Exhaustive
//!             │            │
//!             └─▶ Stopped ◀┘
//! ```
//!
//! Each step decides on the codes' estimates. A decision to stop stands only if it is made again after the candidates have
//! been reranked, since a rejected row makes the ball larger.

use super::calibrated::Progress;
use super::drift::drifted_clusters;
use super::frontier::{Frontier, NORM_SLACK, Unscanned};
use super::interface::{Answer, IndexView, LeftOut, Request, Step, StopReason, Store, Superseded};
use super::pool::{Pool, Reranked};
use super::stopping::{Forecast, StoppingRule};
use crate::format::page::List;
use crate::quantized_query::{Margin, QuantizedQuery};
use crate::ranking::RankedClusters;
use crate::transform::to_f32;

#[derive(Clone)]
enum State {
    /// Nothing has been read. The uncoded rows and the query's own cluster come first.
    Start,
    /// Clusters are scanned by falling λ, until Λ is under the rule's threshold. Then so are the `required` ones that the
    /// ball reaches, which have drifted and whose λ means nothing. The last of those comes first.
    Ranked { required: Vec<Unscanned> },
    /// λ no longer chooses, and no threshold stops the search. `required` is every unscanned cluster. Those that the ball
    /// reaches are scanned in the order in which they are stored, which is from the last.
    Exhaustive { required: Vec<Unscanned> },
    /// Every candidate has been reranked, and the answer is final.
    Stopped(Stop),
}

#[derive(Clone, Copy)]
struct Stop {
    reason: StopReason,
    confidence: f64,
}

enum Decision {
    Scan(Step),
    Stop(Stop),
}

/// A search in progress. It holds no borrow, so that a caller can leave it between steps; every call must be
/// given the same view.
#[derive(Clone)]
pub struct Search {
    request: Request,
    point: Vec<f64>,
    state: State,
    rule: StoppingRule,
    frontier: Frontier,
    pool: Pool,
    query: QuantizedQuery,
    /// The clusters, in order.
    scanned: Vec<usize>,
    /// Their rows: when the table was calibrated, now, and those whose codes were scored.
    rows_calibrated: u64,
    rows_present: u64,
    rows_scanned: u64,
}

impl Search {
    /// `None` if the query has no point; a [full scan](super::full_scan) then answers it.
    pub fn new(view: IndexView, query: &[f64], request: Request, left_out: &LeftOut) -> Option<Self> {
        let (transform, mut point) = (&view.prepared.model.transform, Vec::new());
        if !transform.query_to_point(query, &mut point) {
            return None;
        }
        let ranked = RankedClusters::new(to_f32(&point).collect(), view.prepared, left_out.displacement.clone());
        let (rule, predictor, margin) = StoppingRule::new(view, &ranked, request);
        let mut frontier = Frontier::new(ranked);
        frontier.restart(view.prepared, view.stats, predictor);
        Some(Self {
            request,
            point,
            state: State::Start,
            rule,
            frontier,
            pool: Pool::new(request, transform, query, left_out),
            query: QuantizedQuery::new(margin),
            scanned: Vec::new(),
            rows_calibrated: 0,
            rows_present: 0,
            rows_scanned: 0,
        })
    }

    pub fn run(mut self, view: IndexView, store: &mut impl Store) -> Result<Answer, Superseded> {
        while self.step(view, store)?.is_some() {}
        self.answer(view, store)
    }

    /// Scans one more cluster. `None` if the search has stopped instead.
    pub fn step(&mut self, view: IndexView, store: &mut impl Store) -> Result<Option<Step>, Superseded> {
        let step = loop {
            let decision = match self.state {
                State::Stopped(_) => return Ok(None),
                State::Start => break self.start(view, store)?,
                _ if self.has_spent_budget() => {
                    Decision::Stop(Stop { reason: StopReason::MaxRows, confidence: self.confidence(view) })
                }
                State::Ranked { .. } => self.decide_ranked(view),
                State::Exhaustive { .. } => self.decide_exhaustive(),
            };
            match decision {
                Decision::Scan(step) => break step,
                Decision::Stop(stop) if self.pool.is_reranked() => self.stop(view, stop),
                Decision::Stop(_) => self.rerank(view, store)?,
            }
        };
        self.rows_scanned += self.scan(view, store, step.cluster)?;
        self.scanned.push(step.cluster);
        self.rows_calibrated += u64::from(view.stats.clusters[step.cluster].calibrated);
        self.rows_present += u64::from(view.stats.clusters[step.cluster].present);
        // The paper's rule costs far more for each radius than a visit to the table does.
        if self.pool.is_due() || self.is_papers() {
            self.rerank(view, store)?;
        }
        Ok(Some(step))
    }

    /// The best answer so far.
    pub fn answer(&mut self, view: IndexView, store: &mut impl Store) -> Result<Answer, Superseded> {
        self.rerank(view, store)?;
        let rows = self.pool.answer();
        Ok(Answer {
            report: self.rule.report(view, &self.frontier, &self.pool, &rows),
            rows,
            confidence: self.confidence(view),
            stop_reason: if let State::Stopped(stop) = self.state { Some(stop.reason) } else { None },
            rows_scanned: self.rows_scanned,
            clusters_scanned: self.scanned.len() as u64,
        })
    }

    /// An estimate of the rows that the search will still scan.
    pub fn rows_left(&mut self, view: IndexView) -> u64 {
        let forecast = self.forecast(view);
        let rows = |unscanned: &Unscanned| u64::from(view.stats.clusters[unscanned.cluster].present);
        match (&self.state, forecast.threshold) {
            (State::Stopped(_), _) => 0,
            _ if self.pool.has_exact_matches() || forecast.allows_stop() && self.next_required().is_none() => 0,
            (State::Ranked { required }, Some(threshold)) => {
                self.frontier.rows_left(view.stats, threshold) + required.iter().map(rows).sum::<u64>()
            }
            _ => {
                let unscanned = self.frontier.unscanned(view.prepared, view.stats);
                unscanned.iter().filter(|unscanned| unscanned.lower_bound <= self.pool.cutoff()).map(rows).sum()
            }
        }
    }

    fn start(&mut self, view: IndexView, store: &mut impl Store) -> Result<Step, Superseded> {
        self.rows_scanned += self.pool.offer_whole(store, List::Uncoded)?;
        let cluster = self.frontier.take_own(view.prepared);
        // Only a calibration can be misled by drift, and where one covers the query the margins are not certain.
        let is_calibrated = self.query.margin() != Margin::Certain;
        let required = if is_calibrated { drifted_clusters(view, &self.frontier) } else { Vec::new() };
        self.state = State::Ranked { required };
        Ok(Step { cluster, probability: Some(1.0) })
    }

    fn decide_ranked(&mut self, view: IndexView) -> Decision {
        if self.pool.has_exact_matches() {
            return Decision::Stop(Stop { reason: StopReason::ExactMatches, confidence: 1.0 });
        }
        let forecast = self.forecast(view);
        if forecast.allows_stop() {
            let stop = Stop { reason: StopReason::TargetMet, confidence: forecast.confidence * self.code_confidence() };
            return self.take_required().map_or(Decision::Stop(stop), Decision::Scan);
        }
        if self.is_ranking_worthwhile(view, forecast.threshold)
            && let Some((cluster, rate)) = self.frontier.take_likeliest(view.prepared, view.stats)
        {
            if let State::Ranked { required } = &mut self.state {
                required.retain(|unscanned| unscanned.cluster != cluster);
            }
            return Decision::Scan(Step { cluster, probability: Some(-f64::from(-rate).exp_m1()) });
        }
        let mut required = self.frontier.unscanned(view.prepared, view.stats);
        required.reverse();
        self.state = State::Exhaustive { required };
        self.decide_exhaustive()
    }

    fn decide_exhaustive(&mut self) -> Decision {
        let stop = |confidence| Decision::Stop(Stop { reason: StopReason::Exhausted, confidence });
        if self.pool.has_exact_matches() {
            return stop(1.0);
        }
        self.take_required().map_or(stop(self.code_confidence()), Decision::Scan)
    }

    /// Ends the search, unless the rule has a second calibration to satisfy.
    fn stop(&mut self, view: IndexView, mut stop: Stop) {
        if self.rule.hand_over(&self.pool) {
            return;
        }
        // Either calibration may be the one that speaks for this query, so the lower confidence counts.
        if let Some(first) = self.rule.before_hand_over() {
            let second = std::mem::replace(&mut self.rule, first);
            stop.confidence = stop.confidence.min(self.confidence(view));
            self.rule = second;
        }
        self.state = State::Stopped(stop);
    }

    /// A budget never cuts a search short of k rows.
    fn has_spent_budget(&self) -> bool {
        self.request.max_rows.is_some_and(|budget| self.rows_scanned >= budget)
            && (self.pool.has_cutoff() || self.pool.ball().is_some())
    }

    /// Ranking stops paying once the search is going to read most clusters anyway.
    fn is_ranking_worthwhile(&self, view: IndexView, threshold: Option<f32>) -> bool {
        /// The question costs a sort, so it is asked once in so many clusters. By then the ball is near its final size.
        const INTERVAL: usize = 32;
        /// A search with a threshold must have read the first share of the rows, and expect to read the second.
        const READ_SHARE: f64 = 0.25;
        const EXPECTED_SHARE: f64 = 0.9;
        let needs_order = self.is_papers() || self.request.max_rows.is_some();
        if needs_order || !self.scanned.len().is_multiple_of(INTERVAL) || !self.pool.has_cutoff() {
            return true;
        }
        let (read, all) = (self.rows_present as f64, view.stats.present as f64);
        threshold.is_some_and(|threshold| {
            read <= READ_SHARE * all
                || read + self.frontier.rows_left(view.stats, threshold) as f64 <= EXPECTED_SHARE * all
        })
    }

    fn is_papers(&self) -> bool {
        matches!(self.rule, StoppingRule::Paper { .. })
    }

    /// The index, among the required clusters, of the next that the ball reaches.
    fn next_required(&self) -> Option<usize> {
        let (State::Ranked { required } | State::Exhaustive { required }) = &self.state else { return None };
        let cutoff = self.pool.cutoff();
        required.iter().rposition(|unscanned| unscanned.lower_bound <= cutoff)
    }

    fn take_required(&mut self) -> Option<Step> {
        let next = self.next_required()?;
        let (State::Ranked { required } | State::Exhaustive { required }) = &mut self.state else { return None };
        let cluster = required.remove(next).cluster;
        self.frontier.take(cluster);
        Some(Step { cluster, probability: None })
    }

    fn forecast(&mut self, view: IndexView) -> Forecast {
        let progress = Progress {
            ball: self.pool.ball(),
            rows_in_ball: self.pool.rows_in_ball(),
            growth: self.rows_present.max(1) as f32 / self.rows_calibrated.max(1) as f32,
        };
        self.rule.forecast(view, &mut self.frontier, progress)
    }

    /// The probability that the answer so far is exact.
    fn confidence(&mut self, view: IndexView) -> f64 {
        let has_required = self.next_required().is_some();
        let may_have_drifted_left = match self.state {
            State::Stopped(stop) => return stop.confidence,
            _ if self.pool.has_exact_matches() => return 1.0,
            State::Exhaustive { .. } if !has_required => return self.code_confidence(),
            State::Exhaustive { .. } => !view.stats.drifted.is_empty(),
            State::Start | State::Ranked { .. } => has_required,
        };
        if may_have_drifted_left { 0.0 } else { self.forecast(view).confidence * self.code_confidence() }
    }

    /// The probability that no code has ruled out one of the k nearest rows.
    fn code_confidence(&self) -> f64 {
        match self.query.margin() {
            Margin::Certain => 1.0,
            Margin::StandardErrors(_) => 1.0 - self.request.target.code_allowance(),
        }
    }

    /// Offers the pool a cluster's rows. Returns the number whose codes were scored.
    fn scan(&mut self, view: IndexView, store: &mut impl Store, cluster: usize) -> Result<u64, Superseded> {
        let (skips_shells, quantizer) = (!self.is_papers(), &view.prepared.quantizer);
        let Self { query, pool, point, .. } = self;
        let from_centroid = query.quantize(quantizer, point, view.prepared.model.mixture.centroid(cluster));
        let mut rows = 0;
        store.scan(List::Cluster(cluster), &mut |mut block| {
            if skips_shells {
                let reach = pool.cutoff().sqrt() + NORM_SLACK * from_centroid;
                block = block.shells(from_centroid - reach, from_centroid + reach, quantizer.code_size());
            }
            rows += block.rows() as u64;
            query.score(quantizer, block, pool.cutoff(), |tid, estimate| pool.offer(tid, Some(estimate)));
        })?;
        Ok(rows)
    }

    fn rerank(&mut self, view: IndexView, store: &mut impl Store) -> Result<(), Superseded> {
        if let Reranked::PrunedTooMany = self.pool.rerank(store) {
            self.pool.restart_verified();
            self.rows_scanned = self.pool.offer_whole(store, List::Uncoded)?;
            for cluster in self.scanned.clone() {
                self.rows_scanned += self.scan(view, store, cluster)?;
                self.pool.rerank(store);
            }
        }
        Ok(())
    }
}
