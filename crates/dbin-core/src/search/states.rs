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

use std::collections::VecDeque;

use super::calibrated::Progress;
use super::drift::drifted_clusters;
use super::frontier::{Frontier, Unscanned};
use super::interface::{
    Access, Answer, AuditReport, IndexView, LeftOut, Request, ScannedCluster, StopReason, Store, Superseded,
};
use super::pool::{Pool, RerankOutcome};
use super::scanner::{Portion, Scanner};
use super::stopping::{Forecast, ScanPolicy, StoppingRule};
use crate::calibration::levels::MAX_REPLAYED_K;
use crate::format::page::List;
use crate::kernels::cache::prefetch_start;
use crate::quantized_query::Margin;
use crate::ranking::{FIRST_SORTED, RankedClusters};
use crate::transform::to_f32;

#[derive(Clone)]
enum State {
    /// Nothing has been read. The uncoded rows and the query's own cluster come first.
    Start,
    /// Clusters are scanned by falling λ, until Λ is under the rule's threshold. Then so are the new rows, for which λ
    /// means nothing, of those `drifted` ones that lie within the cutoff. The last of those comes first.
    Ranked { drifted: VecDeque<Unscanned> },
    /// λ no longer chooses, and no threshold stops the search. Those of the `remaining` clusters that lie within the
    /// cutoff are scanned in the order in which they are stored, which is from the last.
    Exhaustive { remaining: VecDeque<Unscanned> },
    /// Every candidate has been reranked, and the answer is final.
    Stopped { stop: Stop, was_exhaustive: bool },
}

#[derive(Clone, Copy)]
struct Stop {
    reason: StopReason,
    confidence: f64,
}

impl Stop {
    const EXACT_MATCHES: Self = Self { reason: StopReason::ExactMatches, confidence: 1.0 };
}

enum Decision {
    Scan(ScannedCluster, Portion),
    Stop(Stop),
}

/// A search in progress. It holds no borrow, so that a caller can leave it between steps; every call must be
/// given the same view.
#[derive(Clone)]
pub struct Search {
    request: Request,
    state: State,
    rule: StoppingRule,
    policy: ScanPolicy,
    frontier: Frontier,
    pub(super) pool: Pool,
    scanner: Scanner,
    /// Of the threshold. It is less than 1 only for a part of a union.
    pub(super) share: f32,
    /// The whole threshold, and the progress that it holds for. While Λ is above it, the rule need not be asked again.
    last_threshold: Option<(Progress, f32)>,
    /// A cluster that has been taken, and that the store did not hold.
    put_off: Option<(ScannedCluster, Portion)>,
    /// The clusters, in order.
    scanned: Vec<usize>,
    /// Others, of which only the tails have been scanned.
    tails: Vec<usize>,
    /// Those that the mask is known to exclude, which were not read.
    skipped: usize,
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
        // Rows may then be farther than their codes say, which neither a calibration nor an optimistic pool allows for.
        let has_new_value = !transform.metric().knows(query);
        let request = Request { filtered: request.filtered || has_new_value, ..request };
        let (rule, predictor, policy) = StoppingRule::new(view, &ranked, request, has_new_value);
        let mut frontier = Frontier::new(ranked);
        frontier.start(view.prepared, view.stats, predictor);
        Some(Self {
            request,
            state: State::Start,
            rule,
            policy,
            frontier,
            pool: Pool::new(request, transform, query, left_out),
            scanner: Scanner::new(view.prepared, point, request, policy),
            share: 1.0,
            last_threshold: None,
            put_off: None,
            scanned: Vec::with_capacity(FIRST_SORTED),
            tails: Vec::new(),
            skipped: 0,
            rows_calibrated: 0,
            rows_present: 0,
            rows_scanned: 0,
        })
    }

    pub(super) fn is_covered(&self) -> bool {
        self.rule.is_covered()
    }

    /// For a search that has not started: another part of its union covers the query.
    pub(super) fn vouch(&mut self, view: IndexView) {
        if let Some((predictor, policy)) = self.rule.vouch(view, self.frontier.ranked(), self.request) {
            self.frontier.start(view.prepared, view.stats, predictor);
            self.scanner.set_policy(view.prepared, self.request, policy);
            self.policy = policy;
        }
    }

    pub fn run(mut self, view: IndexView, store: &mut impl Store) -> Result<Answer, Superseded> {
        while self.step(view, store)?.is_some() {}
        self.answer(view, store)
    }

    /// Scans one more cluster. `None` if the search has stopped instead.
    pub fn step(&mut self, view: IndexView, store: &mut impl Store) -> Result<Option<ScannedCluster>, Superseded> {
        let (step, portion) = loop {
            match self.decide(view, store)? {
                None => return Ok(None),
                Some(Decision::Scan(step, portion)) => break (step, portion),
                Some(Decision::Stop(stop)) if self.pool.has_no_candidates() && self.scanner.has_none_waiting() => {
                    self.stop_or_hand_over(view, stop)
                }
                Some(Decision::Stop(_)) => self.settle(view, store)?,
            }
        };
        self.scan(view, store, step, portion)?;
        if self.pool.should_rerank_now() || self.policy.reranks_each_cluster {
            self.rerank(view, store)?;
        }
        if !view.mask.passes_all() && self.has_counted_enough(view) {
            self.apply_mask(view, store);
        }
        Ok(Some(step))
    }

    /// The bytes for the rows that it has not ruled out yet. They are many where rows tie.
    pub fn pending_bytes(&self) -> usize {
        self.pool.candidate_bytes() + self.scanner.survivor_bytes()
    }

    /// Takes the steps that need no true distance, for as long as the store `holds` their clusters. Returns some clusters that it
    /// is likely to want, the next first; none if it wants distances. There must be no mask.
    pub fn run_ahead(
        &mut self,
        view: IndexView,
        store: &mut impl Store,
        holds: impl Fn(usize) -> bool,
    ) -> Result<Vec<usize>, Superseded> {
        const WANTED: usize = 8;
        assert!(view.mask.passes_all());
        while !self.pool.should_rerank_now() && !self.policy.reranks_each_cluster {
            match self.decide(view, store)? {
                Some(Decision::Scan(step, portion)) if holds(step.cluster) => self.scan(view, store, step, portion)?,
                Some(Decision::Scan(step, portion)) => {
                    self.put_off = Some((step, portion));
                    return Ok([step.cluster].into_iter().chain(self.likely_after(WANTED)).collect());
                }
                Some(Decision::Stop(_)) | None => {
                    return self.scanner.read_likely(view, store, &mut self.pool).map(|()| Vec::new());
                }
            }
        }
        Ok(Vec::new())
    }

    /// `None` once it has stopped.
    fn decide(&mut self, view: IndexView, store: &mut impl Store) -> Result<Option<Decision>, Superseded> {
        if let Some((step, portion)) = self.put_off.take() {
            return Ok(Some(Decision::Scan(step, portion)));
        }
        Ok(Some(match self.state {
            State::Stopped { .. } => return Ok(None),
            State::Start => Decision::Scan(self.start(view, store)?, Portion::Whole),
            _ if self.has_spent_budget() => {
                Decision::Stop(Stop { reason: StopReason::MaxRows, confidence: self.confidence(view) })
            }
            State::Ranked { .. } => self.decide_ranked(view),
            State::Exhaustive { .. } => self.decide_exhaustive(view),
        }))
    }

    fn scan(
        &mut self,
        view: IndexView,
        store: &mut impl Store,
        step: ScannedCluster,
        portion: Portion,
    ) -> Result<(), Superseded> {
        let access = self.scanner.access(view);
        self.look_ahead(view, store, step.cluster, access);
        if access.is_masked && store.excludes(List::Cluster(step.cluster), view.mask) {
            self.skipped += 1;
        } else {
            self.rows_scanned += self.scanner.scan(view, store, (step.cluster, portion), &mut self.pool)?;
        }
        if portion == Portion::Tail {
            self.tails.push(step.cluster);
        } else {
            self.scanned.push(step.cluster);
            self.tails.retain(|&cluster| cluster != step.cluster);
            self.rows_calibrated += u64::from(view.stats.clusters[step.cluster].calibrated);
            self.rows_present += u64::from(view.stats.clusters[step.cluster].present);
        }
        Ok(())
    }

    /// Tells the store what comes after this `cluster`.
    fn look_ahead(&self, view: IndexView, store: &mut impl Store, cluster: usize, access: Access) {
        if let depth @ 1.. = store.read_ahead_depth() {
            let is_plain = self.scanned.is_empty() && !self.scanner.screens_without_cutoff();
            store.read_ahead(List::Cluster(cluster), Access { by_sketches: access.by_sketches && !is_plain, ..access });
            self.likely_after(depth).into_iter().for_each(|next| store.read_ahead(List::Cluster(next), access));
        }
        if let Some(next) = self.likely_next() {
            store.prefetch(List::Cluster(next), access, view.mask);
            view.prepared.rotated_centroid(next).inspect(|centroid| prefetch_start(centroid));
        }
    }

    /// The best answer so far.
    pub fn answer(&mut self, view: IndexView, store: &mut impl Store) -> Result<Answer, Superseded> {
        self.settle(view, store)?;
        let rows = self.pool.answer();
        let (progress, was_exhaustive) =
            (self.progress(view), matches!(self.state, State::Stopped { was_exhaustive: true, .. }));
        let report = self.rule.report(view, &self.frontier, progress, &rows);
        let is_unasked = was_exhaustive && !self.request.target.is_exact();
        Ok(Answer {
            report: AuditReport { rejected: self.pool.rejected_rows(), radius: self.pool.radius(), ..report },
            rows,
            confidence: self.confidence(view),
            stop_reason: if let State::Stopped { stop, .. } = self.state { Some(stop.reason) } else { None },
            was_exhaustive,
            exact_reason: is_unasked.then(|| self.rule.why_exact(view, &self.frontier, progress)),
            rows_scanned: self.rows_scanned,
            clusters_scanned: (self.scanned.len() + self.tails.len()).saturating_sub(self.skipped) as u64,
        })
    }

    /// An estimate of the rows that the search will still scan.
    pub fn rows_left(&mut self, view: IndexView) -> u64 {
        let forecast = self.update_forecast(view);
        let rows = |unscanned: &Unscanned| u64::from(view.stats.clusters[unscanned.cluster].present);
        match (&self.state, forecast.threshold) {
            (State::Stopped { .. }, _) => 0,
            _ if self.pool.has_exact_matches() || forecast.allows_stop() && self.next_required().is_none() => 0,
            (State::Ranked { drifted }, Some(threshold)) => {
                self.frontier.rows_left(view.stats, threshold) + drifted.iter().map(rows).sum::<u64>()
            }
            _ => {
                let unscanned = self.frontier.unscanned(view.prepared, view.stats);
                unscanned.iter().filter(|unscanned| unscanned.lower_bound <= self.pool.cutoff()).map(rows).sum()
            }
        }
    }

    fn start(&mut self, view: IndexView, store: &mut impl Store) -> Result<ScannedCluster, Superseded> {
        self.rows_scanned += self.pool.offer_without_codes(store, List::Uncoded, view.mask)?;
        let cluster = self.frontier.take_own(view.prepared);
        if !view.mask.passes_all() && !self.policy.counts_rows {
            self.apply_mask(view, store);
        }
        let drifted = if self.policy.scans_drifted { drifted_clusters(view, &self.frontier) } else { Vec::new() };
        self.state = State::Ranked { drifted: drifted.into() };
        Ok(ScannedCluster { cluster, rate: Some(f32::INFINITY) })
    }

    /// Whether so many rows in the ball fail the mask that it no longer pays to score them.
    fn has_counted_enough(&mut self, view: IndexView) -> bool {
        /// So many for each of the k, and so many more for chance. A wide ball takes about twice the clusters.
        const MAX_MASKED: (usize, usize) = (2, 8);
        let Some(masked) = self.scanner.masked_in_ball(&self.pool) else { return false };
        let progress = self.progress(view);
        let are_many = masked > MAX_MASKED.0 * self.request.k.div_ceil(self.request.parts) + MAX_MASKED.1;
        masked > MAX_REPLAYED_K
            || matches!(self.state, State::Exhaustive { .. })
            || are_many && self.rule.covers_wide_balls(view, progress)
    }

    fn apply_mask(&mut self, view: IndexView, store: &impl Store) {
        self.scanner.stop_counting();
        self.last_threshold = None;
        self.frontier.leave_out(view.prepared, view.stats, |cluster| store.excludes(List::Cluster(cluster), view.mask));
    }

    /// The share of its whole threshold that Λ takes now. 0 if nothing but the cutoff decides what is still scanned.
    pub(super) fn load(&mut self, view: IndexView) -> f32 {
        if !matches!(self.state, State::Ranked { .. }) || self.has_spent_budget() {
            return 0.0;
        }
        let progress = self.progress(view);
        if self.last_threshold.is_none_or(|(then, _)| then != progress) {
            self.update_forecast(view);
        }
        let expected = self.frontier.expected();
        self.last_threshold.filter(|_| expected > 0.0).map_or(0.0, |(_, whole)| expected / whole)
    }

    /// The distance to the nearest centroid, in units that the indexes of one table share.
    pub(super) fn remoteness(&self, view: IndexView) -> f64 {
        f64::from(self.frontier.ranked().to_nearest()).sqrt() / view.prepared.model.transform.scale()
    }

    fn decide_ranked(&mut self, view: IndexView) -> Decision {
        if self.pool.has_exact_matches() {
            return Decision::Stop(Stop::EXACT_MATCHES);
        }
        let progress = self.progress(view);
        let known = self
            .last_threshold
            .filter(|(then, whole)| *then == progress && self.frontier.expected() > whole * self.share);
        let threshold = if let Some((_, whole)) = known {
            Some(whole * self.share)
        } else {
            let forecast = self.update_forecast(view);
            if forecast.allows_stop() {
                let stop =
                    Stop { reason: StopReason::TargetMet, confidence: forecast.confidence * self.code_confidence() };
                return self.take_required(view).unwrap_or(Decision::Stop(stop));
            }
            forecast.threshold
        };
        if self.is_ranking_worthwhile(view, threshold)
            && let Some((cluster, rate)) = self.frontier.take_likeliest(view.prepared, view.stats)
        {
            if let State::Ranked { drifted } = &mut self.state {
                drifted.retain(|unscanned| unscanned.cluster != cluster);
            }
            return Decision::Scan(ScannedCluster { cluster, rate: Some(rate) }, Portion::Whole);
        }
        let mut remaining = self.frontier.unscanned(view.prepared, view.stats);
        remaining.reverse();
        self.state = State::Exhaustive { remaining: remaining.into() };
        self.decide_exhaustive(view)
    }

    fn decide_exhaustive(&mut self, view: IndexView) -> Decision {
        if self.pool.has_exact_matches() {
            return Decision::Stop(Stop::EXACT_MATCHES);
        }
        let stop = Stop { reason: StopReason::Exhausted, confidence: self.code_confidence() };
        self.take_required(view).unwrap_or(Decision::Stop(stop))
    }

    /// Ends the search, unless the rule has a second calibration to satisfy.
    fn stop_or_hand_over(&mut self, view: IndexView, mut stop: Stop) {
        if self.rule.hand_over(&self.pool) {
            self.last_threshold = None;
            return;
        }
        // Either calibration may be the one that speaks for this query, so the lower confidence counts.
        if let Some(first) = self.rule.before_hand_over() {
            let second = std::mem::replace(&mut self.rule, first);
            stop.confidence = stop.confidence.min(self.confidence(view));
            self.rule = second;
        }
        let was_exhaustive = matches!(self.state, State::Exhaustive { .. }) && stop.reason != StopReason::MaxRows;
        self.state = State::Stopped { stop, was_exhaustive };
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
        let needs_order = self.policy.always_ranks || self.request.max_rows.is_some();
        if needs_order || !self.scanned.len().is_multiple_of(INTERVAL) || !self.pool.has_cutoff() {
            return true;
        }
        let (read, all) = (self.rows_present as f64, view.stats.present as f64);
        threshold.is_some_and(|threshold| {
            read <= READ_SHARE * all
                || read + self.frontier.rows_left(view.stats, threshold) as f64 <= EXPECTED_SHARE * all
        })
    }

    /// A *required* cluster is one that must be scanned whatever its λ. This gives the next one's index in the state's list.
    fn next_required(&self) -> Option<usize> {
        let (State::Ranked { drifted: required } | State::Exhaustive { remaining: required }) = &self.state else {
            return None;
        };
        let cutoff = self.pool.cutoff();
        required.iter().rposition(|unscanned| unscanned.lower_bound <= cutoff)
    }

    fn likely_next(&self) -> Option<usize> {
        match &self.state {
            State::Exhaustive { remaining } => self.next_required().map(|next| remaining[next].cluster),
            _ => self.frontier.likeliest(),
        }
    }

    /// Up to `count` clusters that are likely to be scanned soon.
    fn likely_after(&self, count: usize) -> Vec<usize> {
        let is_in_reach = |unscanned: &&Unscanned| unscanned.lower_bound <= self.pool.cutoff();
        match &self.state {
            State::Exhaustive { remaining } => {
                remaining.iter().rev().filter(is_in_reach).take(count).map(|own| own.cluster).collect()
            }
            // Without a ball, little is known.
            _ if self.pool.ball().is_none() => self.frontier.likely(count / 2, 0.0),
            _ => self.frontier.likely(count, self.last_threshold.map_or(0.0, |(_, whole)| whole * self.share)),
        }
    }

    fn take_required(&mut self, view: IndexView) -> Option<Decision> {
        let next = self.next_required()?;
        let (State::Ranked { drifted: required } | State::Exhaustive { remaining: required }) = &mut self.state else {
            return None;
        };
        // Those that were passed over are needed only if the cutoff grows again.
        required.rotate_right(required.len() - 1 - next);
        let cluster = required.pop_back()?.cluster;
        let step = ScannedCluster { cluster, rate: None };
        // Its other rows stay in Λ.
        if matches!(self.state, State::Ranked { .. }) && view.stats.is_calibrated_up_to_tail(cluster) {
            return Some(Decision::Scan(step, Portion::Tail));
        }
        self.frontier.take(cluster);
        Some(Decision::Scan(step, Portion::Whole))
    }

    fn update_forecast(&mut self, view: IndexView) -> Forecast {
        let progress = self.progress(view);
        let mut forecast = self.rule.update_forecast(view, &mut self.frontier, progress);
        self.last_threshold = forecast.threshold.map(|whole| (progress, whole));
        forecast.threshold = forecast.threshold.map(|whole| whole * self.share);
        forecast
    }

    fn progress(&mut self, view: IndexView) -> Progress {
        let masked = if view.mask.passes_all() { Some(0) } else { self.scanner.masked_in_ball(&self.pool) };
        let (ball, rows_in_ball) =
            (self.scanner.ball(&self.pool), masked.map(|masked| masked + self.pool.rows_in_ball()));
        let may_be_wide = rows_in_ball.is_none_or(|rows| rows > self.request.k) || !view.mask.passes_all();
        Progress {
            ball,
            rows_in_ball,
            centroids_in_ball: if may_be_wide { self.frontier.centroids_in(ball) } else { 0 },
            scanned_growth: self.scanned_growth(),
        }
    }

    /// It is rounded, by under 2%, since each change of it means a new λ for every cluster.
    fn scanned_growth(&self) -> f32 {
        const STEP: u32 = 1 << 18;
        let growth = self.rows_present.max(1) as f32 / self.rows_calibrated.max(1) as f32;
        f32::from_bits((growth.to_bits() + STEP / 2) / STEP * STEP)
    }

    /// The probability that the answer so far is exact.
    fn confidence(&mut self, view: IndexView) -> f64 {
        let has_required = self.next_required().is_some();
        let may_have_drifted_left = match self.state {
            State::Stopped { stop, .. } => return stop.confidence,
            _ if self.pool.has_exact_matches() => return 1.0,
            State::Exhaustive { .. } if !has_required => return self.code_confidence(),
            State::Exhaustive { .. } => !view.stats.drifted.is_empty(),
            State::Start | State::Ranked { .. } => has_required,
        };
        if may_have_drifted_left { 0.0 } else { self.update_forecast(view).confidence * self.code_confidence() }
    }

    /// The probability that no code has ruled out one of the k nearest rows.
    fn code_confidence(&self) -> f64 {
        match self.policy.margin {
            Margin::Certain => 1.0,
            Margin::StandardErrors(_) => {
                1.0 - self.request.target.code_miss_probability(self.request.k) / self.request.parts as f64
            }
        }
    }

    /// Leaves no survivor waiting, and no candidate. The true distances give the tightest cutoff, so most survivors wait for those.
    fn settle(&mut self, view: IndexView, store: &mut impl Store) -> Result<(), Superseded> {
        self.scanner.read_likely(view, store, &mut self.pool)?;
        self.rerank(view, store)?;
        while !self.scanner.has_none_waiting() {
            self.scanner.read_all(view, store, &mut self.pool)?;
            self.rerank(view, store)?;
        }
        Ok(())
    }

    /// If the pool was too optimistic, this scans all the clusters so far once more. A row still counts once as scanned.
    fn rerank(&mut self, view: IndexView, store: &mut impl Store) -> Result<(), Superseded> {
        if let RerankOutcome::PrunedTooMany = self.pool.rerank(store)? {
            self.pool.restart_verified();
            self.scanner.restart(self.request);
            self.rows_scanned = self.pool.offer_without_codes(store, List::Uncoded, view.mask)?;
            let tails = self.tails.iter().map(|&cluster| (cluster, Portion::Tail));
            for part in self.scanned.iter().map(|&cluster| (cluster, Portion::Whole)).chain(tails) {
                self.rows_scanned += self.scanner.scan(view, store, part, &mut self.pool)?;
                self.pool.rerank(store)?;
            }
        }
        Ok(())
    }
}
