//! A *ledger* is all that the audit knows of one index: its figures, and the state of its correction.

use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use dbin_core::audit::{Controller, Score, Verdict};
use dbin_core::search::Answer;
use dbin_core::target::Target;

use crate::pg::process::Timestamp;

/// Verdicts after which those that `dbin_accuracy` shows begin to fade.
const SHOWN_MEMORY: f64 = 20_000.0;
/// After this long without a worker, the audit's calibration is no longer trusted alone.
const TRUST_WITHOUT_AUDITS: Duration = Duration::from_secs(3_600);

/// The database and the index.
pub(super) type Key = [u32; 2];

/// Sums over searches.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Served {
    pub count: f64,
    pub asked: f64,
    pub confidence: f64,
    pub exhaustive: f64,
}

/// The figures for one kind of target.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Figures {
    pub searches: u64,
    pub audited: u64,
    /// Each covers the last period in which there was anything to count, which the timestamps name.
    pub served: Served,
    pub score: Score,
    served_in: Timestamp,
    scored_in: Timestamp,
}

/// Why searches are going unaudited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    NoWorker,
    WorkerFailed,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ledger {
    pub(super) key: Key,
    pub controller: Controller,
    /// For tolerances and for recalls.
    pub figures: [Figures; 2],
    /// When the correction last changed, which also names it.
    pub corrected_at: Timestamp,
    /// When the period began that the figures cover: with a correction, or with a change in the searches.
    pub period: Timestamp,
    /// When it last became stricter or learned more.
    tightened_at: Timestamp,
    /// The queries that have been [kept](super::kept), and their length.
    pub kept: u64,
    pub kept_dimensions: u64,
    /// Zero while all is well.
    troubled_since: Timestamp,
    /// Nothing is sampled before this.
    retry_at: Timestamp,
    /// Workers that have failed in a row.
    failures: u64,
}

impl Ledger {
    pub(super) fn new(key: Key) -> Self {
        Self { key, controller: Controller::default(), ..Self::zeroed() }
    }

    /// For a search that began in `period`.
    pub fn enter_search(&mut self, target: Target, answer: &Answer, period: Timestamp) {
        let figures = &mut self.figures[usize::from(target.is_recall())];
        if period > figures.served_in {
            (figures.served, figures.served_in) = (Served::default(), period);
        }
        figures.searches += 1;
        figures.served.count += 1.0;
        figures.served.asked += target.value();
        figures.served.confidence += answer.confidence;
        figures.served.exhaustive += f64::from(u8::from(answer.was_exhaustive));
    }

    /// For a search that began in `period`.
    pub fn enter_verdict(&mut self, verdict: Verdict, period: Timestamp) {
        let figures = &mut self.figures[usize::from(verdict.target.is_recall())];
        figures.audited += 1;
        if period > figures.scored_in {
            (figures.score, figures.scored_in) = (Score::default(), period);
        }
        if period == figures.scored_in {
            figures.score.add(verdict, SHOWN_MEMORY);
        }
        if period == self.period {
            self.controller.checked(verdict);
        }
    }

    pub fn begin_period(&mut self) {
        self.period = Timestamp::now().max(self.period + Duration::from_micros(1));
    }

    pub fn note_correction(&mut self, tightened: bool) {
        self.begin_period();
        self.corrected_at = self.period;
        self.tightened_at = if tightened { self.period } else { self.tightened_at };
    }

    /// `None` unless a correction is in force.
    pub fn tightened_at(&self) -> Option<Timestamp> {
        self.controller.is_corrected().then_some(self.tightened_at)
    }

    pub fn trusts_learned(&self, generation: u64) -> bool {
        self.controller.has_learned_for(generation)
            && (self.trouble().is_none() || Timestamp::now() < self.troubled_since + TRUST_WITHOUT_AUDITS)
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let trouble = if self.failures > 0 { Trouble::WorkerFailed } else { Trouble::NoWorker };
        (self.troubled_since != Timestamp::default()).then_some(trouble)
    }

    pub fn may_sample(&self) -> bool {
        self.trouble().is_none() || Timestamp::now() >= self.retry_at
    }

    pub fn note_trouble(&mut self, trouble: Trouble) {
        /// A free worker is looked for each second. Failures are tried again after 10 seconds, doubling up to 43 minutes.
        const FIRST_WAIT: u64 = 10;
        const MAX_DOUBLINGS: u64 = 8;
        let now = Timestamp::now();
        self.failures = if trouble == Trouble::WorkerFailed { self.failures + 1 } else { 0 };
        self.troubled_since = if self.trouble().is_none() { now } else { self.troubled_since };
        self.retry_at = now
            + Duration::from_secs(if self.failures > 0 {
                FIRST_WAIT << (self.failures - 1).min(MAX_DOUBLINGS)
            } else {
                1
            });
    }

    pub fn note_success(&mut self) {
        (self.troubled_since, self.failures) = (Timestamp::default(), 0);
    }
}
