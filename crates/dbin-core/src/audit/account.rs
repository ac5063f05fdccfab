//! What the audit knows of one index, and its next step.

use super::score::{Score, Verdict};
use super::shift::Monitor;
use crate::search::{Answer, Request};
use crate::survey::MAX_QUERIES;

/// The fewest distinct queries that are calibrated on.
pub const MIN_LEARNED: u32 = 300;
/// Queries gathered when little is known: as many as a calibration takes.
const GATHERED: u32 = MAX_QUERIES as u32;
/// The most searches checked then, and after each change to the correction. They show a shortfall of 0.01 at 0.95.
const CHECKS: u32 = 2_000;
/// The share of the time spent searching that steady auditing takes. Looking into shifts may take as much again.
const BUDGET: f64 = 0.01;
const MAX_RATE: f64 = 0.1;
/// Verdicts after which those that decisions rest on begin to fade.
const MEMORY: f64 = 4_000.0;
/// Verdicts on which a correction may be made, and on which it may be eased.
const FEWEST: f64 = 50.0;
const ENOUGH: f64 = 1_000.0;
/// Past this, a threshold lies under all that the calibration has seen, and searches are as good as exact.
const MAX_STRICTNESS: f32 = 65_536.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sampling {
    /// Little is known. Every search is sampled, and the account says which are worth a check.
    Eager,
    /// This share is sampled and checked.
    Steady(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Calibrate on the kept queries, then call [`Account::learned`] or [`Account::could_not_learn`].
    Learn,
    /// The thresholds have been lowered.
    Tightened,
    /// They have been raised again, or the audit's calibration has lapsed.
    Eased,
}

/// The sampled searches whose queries were not typical of the table's calibration, beside all.
#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Unfamiliar {
    searches: [f32; 2],
    rows_scanned: [f32; 2],
}

impl Unfamiliar {
    /// Twice as many as the table's own sample had.
    fn are_common(&self) -> bool {
        self.searches[0] >= (0.025 * self.searches[1]).max(30.0)
    }

    fn are_costly(&self) -> bool {
        self.are_common() && self.rows_scanned[0] >= 0.2 * self.rows_scanned[1]
    }
}

/// Plain data, which the host keeps in shared memory and on disk.
#[derive(Clone, Copy, Debug, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Account {
    /// For tolerances and for recalls, since the correction or the searches last changed.
    recent: [Score; 2],
    positions: Monitor,
    requests: Monitor,
    outcomes: Monitor,
    /// Running means, in seconds. The second is 0 until a search has been checked.
    search_time: f64,
    check_time: f64,
    /// The generation that the searches ran on, and the one that the audit's calibration was made for, or 0.
    generation: u64,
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

impl Default for Account {
    fn default() -> Self {
        let mut account = Self { strictness: 1.0, ..bytemuck::Zeroable::zeroed() };
        account.start_over();
        account
    }
}

impl Account {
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

    pub fn has_learned_for(&self, generation: u64) -> bool {
        self.learned_for == generation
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
    pub fn served(&mut self, generation: u64, request: Request, answer: &Answer, seconds: f64) -> bool {
        let weight = if self.search_time > 0.0 { 1.0 / 256.0 } else { 1.0 };
        self.search_time += (seconds - self.search_time) * weight;
        let mut changed = std::mem::replace(&mut self.generation, generation) != generation;
        if let Some(position) = answer.course.position {
            let (Request { k, target, .. }, repayment) = (request, self.steady_rate() / f64::from(2 * CHECKS));
            let asked = [(k as f64).ln(), (1.0 - target.value()).ln() + f64::from(u8::from(target.is_recall()))];
            let outcome = [answer.confidence, (answer.rows_scanned as f64).ln_1p()];
            if self.positions.observe(position.map(f64::from), repayment) {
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
        let fade = if searches[1] >= MEMORY as f32 { 0.5 } else { 1.0 };
        for (sums, amount) in [(searches, 1.0), (rows, rows_scanned as f32)] {
            *sums = [sums[0] * fade + if unfamiliar { amount } else { 0.0 }, sums[1] * fade + amount];
        }
        self.fresh = self.fresh.saturating_add(kept.into());
        self.to_gather = self.to_gather.saturating_sub(1);
    }

    /// Enters the verdict on a search that ran under the present correction.
    pub fn checked(&mut self, verdict: Verdict) {
        self.recent[usize::from(verdict.target.is_recall())].add(verdict, MEMORY);
        self.to_check = self.to_check.saturating_sub(1);
        let fewest = if self.is_corrected() { ENOUGH } else { ENOUGH / 2.0 };
        let is_near_enough = |score: &Score| score.delivered_bound(-2.0) >= score.asked() - (1.0 - score.asked()) / 4.0;
        if self.all_show(fewest, is_near_enough) {
            self.to_check = 0;
        }
    }

    /// Enters the processor time that a worker took for some checks, its own start included.
    pub fn spent(&mut self, seconds: f64, checks: u32) {
        let weight = if self.check_time > 0.0 { 0.5 } else { 1.0 };
        self.check_time += (seconds.max(1e-6) / f64::from(checks.max(1)) - self.check_time) * weight;
    }

    /// Takes or asks for the next step, if one is due. `generation` is the index's.
    pub fn step(&mut self, generation: u64) -> Option<Step> {
        let shortfall = self.recent.iter().filter_map(|score| self.shortfall(score)).reduce(f32::max);
        let falls_short = shortfall.is_some();
        let wastes = !self.has_learned() && self.repetitive == 0 && self.unfamiliar.are_costly();
        let has_queries = self.fresh >= self.patience;
        if self.has_learned() && self.learned_for != generation
            || has_queries && (falls_short || wastes || self.is_corrected())
        {
            return Some(Step::Learn);
        }
        if (falls_short || wastes) && self.to_gather == 0 {
            self.gather();
            self.provisional = u16::from(!self.has_learned());
        }
        if let Some(excess) = shortfall.filter(|_| self.strictness < MAX_STRICTNESS) {
            // Misses are about in proportion to the threshold.
            self.strictness *= (1.25 * excess).clamp(1.5, 16.0);
            self.check_afresh();
            return Some(Step::Tightened);
        }
        self.ease().then_some(Step::Eased)
    }

    /// How many times its allowance a score has spent, if it has surely spent more.
    fn shortfall(&self, score: &Score) -> Option<f32> {
        // A score is looked at again and again, so the early looks need strong evidence. So does doubting a calibration
        // that was made on these very queries.
        let errors = if score.count() < ENOUGH { 3.0 } else { 1.5 } + if self.has_learned() { 0.5 } else { 0.0 };
        (score.count() >= FEWEST && score.delivered_bound(errors) < score.asked())
            .then(|| ((1.0 - score.delivered_bound(1.0)) / (1.0 - score.asked())) as f32)
    }

    fn ease(&mut self) -> bool {
        if self.strictness > 1.0 {
            let factor = self.strictness.min(2.0);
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
    pub fn learned(&mut self, generation: u64) {
        if self.provisional == 1 {
            self.strictness = 1.0;
        }
        (self.learned_for, self.repetitive) = (generation, 0);
        self.wait_for_queries();
        self.check_afresh();
    }

    /// There were fewer than [`MIN_LEARNED`] distinct ones. Returns whether an earlier calibration has lapsed.
    pub fn could_not_learn(&mut self, generation: u64) -> bool {
        self.repetitive = u16::from(self.to_gather == 0);
        self.wait_for_queries();
        let lapsed = self.has_learned() && self.learned_for != generation;
        if lapsed {
            self.learned_for = 0;
            self.start_over();
        }
        lapsed
    }

    /// The audit's calibration cannot be read, and must be made again.
    pub fn lost_calibration(&mut self) {
        if self.has_learned() {
            self.learned_for = u64::MAX;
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
        let total: f64 = self.recent.iter().map(Score::count).sum();
        total >= verdicts && self.recent.iter().filter(|score| score.count() >= total / 4.0).all(test)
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
