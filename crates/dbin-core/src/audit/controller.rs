//! Decides, for one index, how often to sample its searches and when to correct it.

use super::score::{Score, Verdict};
use super::shift::Monitor;
use crate::search::{Answer, Request};
use crate::summary::MAX_QUERIES;

/// The fewest distinct queries that are calibrated on.
pub const MIN_LEARNED: u32 = 300;
/// Queries gathered when little is known: as many as a calibration takes.
const GATHERED: u32 = MAX_QUERIES as u32;
/// The most searches checked then, and after each change to the correction. They show a shortfall of 0.01 at 0.95.
const CHECKS: u32 = 2_000;
/// The share of the time spent searching that steady auditing takes. Looking into shifts may take as much again.
const BUDGET: f64 = 0.01;
/// The most that are then sampled, however cheap a check is.
const MAX_RATE: f64 = 0.1;
/// Verdicts after which those that decisions rest on begin to fade.
const MEMORY: f64 = 4_000.0;
/// Verdicts on which a correction may be made, and on which it may be eased.
const FEWEST: f64 = 50.0;
const ENOUGH: f64 = 1_000.0;
/// Past this, a threshold lies under all that the calibration has seen, and searches are as good as exact.
const MAX_STRICTNESS: f32 = 65_536.0;
/// The `learned_for` of a calibration that cannot be read. As good as no generation has this id.
const LOST: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sampling {
    /// Little is known. Every search is sampled, and the controller says which are worth a check.
    Eager,
    /// This share is sampled and checked.
    Steady(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Calibrate on the kept queries, then call [`Controller::learned`] or [`Controller::could_not_learn`].
    Learn,
    /// The thresholds have been lowered.
    Tightened,
    /// They have been raised again, or the audit's calibration has lapsed.
    Eased,
}

/// A sum over the sampled searches, and over those whose queries were not typical of the table's calibration.
#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Sums {
    unfamiliar: f32,
    all: f32,
}

#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Unfamiliar {
    searches: Sums,
    rows_scanned: Sums,
}

impl Unfamiliar {
    fn are_common(&self) -> bool {
        /// Twice the share that the table's own sample had, and more searches than chance would give.
        const SHARE: f32 = 0.025;
        const SEARCHES: f32 = 30.0;
        self.searches.unfamiliar >= (SHARE * self.searches.all).max(SEARCHES)
    }

    fn are_costly(&self) -> bool {
        /// Of the rows scanned. To save less is not worth a calibration.
        const SHARE: f32 = 0.2;
        self.are_common() && self.rows_scanned.unfamiliar >= SHARE * self.rows_scanned.all
    }
}

/// Plain data, which the host keeps in shared memory and on disk.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Controller {
    /// For tolerances and for recalls, since the correction or the searches last changed.
    recent: [Score; 2],
    profiles: Monitor,
    requests: Monitor,
    outcomes: Monitor,
    /// Running means, in seconds. The second is 0 until a search has been checked.
    search_time: f64,
    check_time: f64,
    /// The generation that the searches ran on, and the one that the audit's calibration was made for, or 0.
    generation_id: u64,
    learned_for: u64,
    unfamiliar: Unfamiliar,
    strictness: f32,
    /// Samples still to gather and to check eagerly.
    to_gather: u32,
    to_check: u32,
    /// Queries kept since the last calibration, and how many more the next one waits for.
    fresh: u32,
    patience: u32,
    /// 1 while any strictness only stands in for a calibration on the queries being gathered.
    provisional: u16,
    /// 1 if the queries were too few distinct ones to calibrate on.
    repetitive: u16,
}

impl Default for Controller {
    fn default() -> Self {
        let mut controller = Self { strictness: 1.0, ..bytemuck::Zeroable::zeroed() };
        controller.start_over();
        controller
    }
}

impl Controller {
    pub fn sampling(&self) -> Sampling {
        if self.to_gather > 0 || self.to_check > 0 { Sampling::Eager } else { Sampling::Steady(self.steady_rate()) }
    }

    fn steady_rate(&self) -> f64 {
        if self.check_time > 0.0 { (BUDGET * self.search_time / self.check_time).min(MAX_RATE) } else { 0.0 }
    }

    pub fn strictness(&self) -> f32 {
        self.strictness
    }

    pub fn has_learned(&self) -> bool {
        self.learned_for != 0
    }

    pub fn has_learned_for(&self, generation_id: u64) -> bool {
        self.learned_for == generation_id
    }

    pub fn is_corrected(&self) -> bool {
        self.has_learned() || self.strictness > 1.0
    }

    pub fn wants_checks(&self) -> bool {
        self.to_check > 0
    }

    /// Whether sampled queries are of any use.
    pub fn wants_queries(&self) -> bool {
        self.sampling() == Sampling::Eager || self.is_corrected()
    }

    /// Whether the kept queries should be discarded, which they are then taken to be.
    pub fn lets_go_of_queries(&mut self) -> bool {
        self.fresh = if self.wants_queries() { self.fresh } else { 0 };
        !self.wants_queries()
    }

    /// Enters every search that is served. Returns whether the searches, or the index, have just been found to have changed.
    pub fn served(&mut self, generation_id: u64, request: Request, answer: &Answer, seconds: f64) -> bool {
        /// The running mean is over about so many searches.
        const TIMED: f64 = 256.0;
        let weight = if self.search_time > 0.0 { 1.0 / TIMED } else { 1.0 };
        self.search_time += (seconds - self.search_time) * weight;
        let mut changed = std::mem::replace(&mut self.generation_id, generation_id) != generation_id;
        if let Some(profile) = answer.report.profile {
            let (Request { k, target, .. }, repayment) = (request, self.steady_rate() / f64::from(2 * CHECKS));
            let asked = [(k as f64).ln(), (1.0 - target.value()).ln() + f64::from(u8::from(target.is_recall()))];
            let outcome = [answer.confidence, (answer.rows_scanned as f64).ln_1p()];
            if self.profiles.observe(profile.map(f64::from), repayment) {
                self.start_over();
                changed = true;
            }
            changed |= self.requests.observe(asked, repayment);
            changed |= self.outcomes.observe(outcome, repayment);
        }
        if changed {
            self.check_afresh();
        }
        changed
    }

    /// Enters a sample that has reached the worker. `kept` says whether its query has been stored.
    pub fn received(&mut self, unfamiliar: bool, rows_scanned: u64, kept: bool) {
        let Unfamiliar { searches, rows_scanned: rows } = &mut self.unfamiliar;
        let fade = if searches.all >= MEMORY as f32 { 0.5 } else { 1.0 };
        for (sums, amount) in [(searches, 1.0), (rows, rows_scanned as f32)] {
            sums.unfamiliar = sums.unfamiliar * fade + if unfamiliar { amount } else { 0.0 };
            sums.all = sums.all * fade + amount;
        }
        self.fresh = self.fresh.saturating_add(kept.into());
        self.to_gather = self.to_gather.saturating_sub(1);
    }

    /// Enters the verdict on a search that ran under the present correction.
    pub fn checked(&mut self, verdict: Verdict) {
        /// Eager checks end early once the score, less so many standard errors, is within this share of the allowance.
        const ERRORS: f64 = 2.0;
        const SLACK: f64 = 0.25;
        self.recent[usize::from(verdict.target.is_recall())].add(verdict, MEMORY);
        self.to_check = self.to_check.saturating_sub(1);
        let fewest = if self.is_corrected() { ENOUGH } else { ENOUGH / 2.0 };
        let is_near_enough =
            |score: &Score| score.delivered_bound(-ERRORS) >= score.asked() - (1.0 - score.asked()) * SLACK;
        if self.all_show(fewest, is_near_enough) {
            self.to_check = 0;
        }
    }

    /// Enters the processor time that a worker took for some checks, its own start included.
    pub fn spent(&mut self, seconds: f64, checks: u32) {
        /// The weight of the latest batch in the running mean, and the least time that the clock shows.
        const LATEST: f64 = 0.5;
        const RESOLUTION: f64 = 1e-6;
        let weight = if self.check_time > 0.0 { LATEST } else { 1.0 };
        self.check_time += (seconds.max(RESOLUTION) / f64::from(checks.max(1)) - self.check_time) * weight;
    }

    /// Takes or asks for the next step, if one is due. `generation_id` is the index's.
    pub fn step(&mut self, generation_id: u64) -> Option<Step> {
        let shortfall = self.recent.iter().filter_map(|score| self.shortfall(score)).reduce(f32::max);
        let falls_short = shortfall.is_some();
        let wastes = !self.has_learned() && self.repetitive == 0 && self.unfamiliar.are_costly();
        let has_queries = self.fresh >= self.patience;
        if self.has_learned() && self.learned_for != generation_id
            || has_queries && (falls_short || wastes || self.is_corrected())
        {
            return Some(Step::Learn);
        }
        if (falls_short || wastes) && self.to_gather == 0 {
            self.gather();
            self.provisional = u16::from(!self.has_learned());
        }
        if let Some(excess) = shortfall.filter(|_| self.strictness < MAX_STRICTNESS) {
            /// Misses are about in proportion to the threshold. A step goes a little farther than that asks, and is neither too
            /// small to show nor, on few verdicts, very large.
            const OVERSHOOT: f32 = 1.25;
            const STEP_RANGE: [f32; 2] = [1.5, 16.0];
            self.strictness *= (OVERSHOOT * excess).clamp(STEP_RANGE[0], STEP_RANGE[1]);
            self.check_afresh();
            return Some(Step::Tightened);
        }
        self.ease().then_some(Step::Eased)
    }

    /// How many times its allowance a score has spent, if it has surely spent more.
    fn shortfall(&self, score: &Score) -> Option<f32> {
        /// Standard errors of evidence. A score is looked at again and again, so the early looks need more. So does doubting a
        /// calibration that was made on these very queries.
        const EARLY: f64 = 3.0;
        const LATE: f64 = 1.5;
        const EXTRA_IF_LEARNED: f64 = 0.5;
        let errors =
            if score.count() < ENOUGH { EARLY } else { LATE } + if self.has_learned() { EXTRA_IF_LEARNED } else { 0.0 };
        (score.count() >= FEWEST && score.delivered_bound(errors) < score.asked())
            .then(|| ((1.0 - score.delivered_bound(1.0)) / (1.0 - score.asked())) as f32)
    }

    fn ease(&mut self) -> bool {
        if self.strictness > 1.0 {
            /// Each step is borne out before the next.
            const MAX_STEP: f32 = 2.0;
            let factor = self.strictness.min(MAX_STEP);
            let has_room =
                |score: &Score| (1.0 - score.delivered_bound(-1.0)) * f64::from(factor) <= 1.0 - score.asked();
            if !self.all_show(ENOUGH, has_room) {
                return false;
            }
            self.strictness /= factor;
        } else if self.has_learned()
            && !self.unfamiliar.are_common()
            && self.all_show(ENOUGH, |score| score.uncorrected_bound(-1.0) >= score.asked())
        {
            self.learned_for = 0;
        } else {
            return false;
        }
        self.check_afresh();
        true
    }

    /// The kept queries have been calibrated on.
    pub fn learned(&mut self, generation_id: u64) {
        if self.provisional == 1 {
            self.strictness = 1.0;
        }
        (self.learned_for, self.repetitive) = (generation_id, 0);
        self.wait_for_queries();
        self.check_afresh();
    }

    /// There were fewer than [`MIN_LEARNED`] distinct ones. Returns whether an earlier calibration has lapsed.
    pub fn could_not_learn(&mut self, generation_id: u64) -> bool {
        self.repetitive = u16::from(self.to_gather == 0);
        self.wait_for_queries();
        let lapsed = self.has_learned() && self.learned_for != generation_id;
        if lapsed {
            self.learned_for = 0;
            self.start_over();
        }
        lapsed
    }

    /// The audit's calibration cannot be read, and must be made again.
    pub fn lost_calibration(&mut self) {
        if self.has_learned() {
            self.learned_for = LOST;
            self.check_afresh();
        }
    }

    /// Calibrations come at growing intervals, and one comes as the gathering ends.
    fn wait_for_queries(&mut self) {
        self.patience = if self.to_gather > 0 { self.to_gather.min(2 * self.fresh.max(MIN_LEARNED)) } else { GATHERED };
        self.provisional &= u16::from(self.to_gather > 0);
        self.fresh = 0;
    }

    /// Whether there are so many verdicts, and each kind of target with a fair share of them passes the `test`.
    fn all_show(&self, verdicts: f64, test: impl Fn(&Score) -> bool) -> bool {
        const FAIR_SHARE: f64 = 0.25;
        let total: f64 = self.recent.iter().map(Score::count).sum();
        total >= verdicts && self.recent.iter().filter(|score| score.count() >= total * FAIR_SHARE).all(test)
    }

    fn check_afresh(&mut self) {
        (self.recent, self.to_check) = (Default::default(), CHECKS);
        self.outcomes.restart();
    }

    fn gather(&mut self) {
        (self.to_gather, self.fresh, self.patience) = (GATHERED, 0, MIN_LEARNED);
    }

    fn start_over(&mut self) {
        (self.unfamiliar, self.provisional, self.repetitive) = (Unfamiliar::default(), 1, 0);
        self.gather();
        self.check_afresh();
    }
}
