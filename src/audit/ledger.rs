//! What the audit knows of each index: in shared memory, and in a file from which it comes back after a restart.

use std::cell::RefCell;
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use dbin_core::audit::{Account, Score, Verdict};
use dbin_core::search::Answer;
use dbin_core::target::Target;
use dbin_core::wire::{Reader, Writer};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::memory::Memory;
use crate::pg::background::files::IndexFile;
use crate::pg::background::segment::Contents;
use crate::pg::process::{Timestamp, database};

/// Ledgers in memory. With more indexes in use than this, they take turns, and lose the counts that were not saved.
pub const LEDGERS: usize = 2_048;
/// Verdicts after which those that `dbin_accuracy` shows begin to fade.
const SHOWN_MEMORY: f64 = 20_000.0;
/// After this long without a worker, the audit's calibration is no longer trusted alone.
const TRUST_WITHOUT_AUDITS: Duration = Duration::from_secs(3_600);

/// The database and the index.
type Key = [u32; 2];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Directory {
    keys: [Key; LEDGERS],
    /// The ledger to use next.
    next: usize,
}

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
    key: Key,
    pub account: Account,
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
        figures.served.exhaustive += f64::from(u8::from(answer.course.exhaustive));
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
            self.account.checked(verdict);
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
        self.account.is_corrected().then_some(self.tightened_at)
    }

    pub fn trusts_learned(&self, generation: u64) -> bool {
        self.account.has_learned_for(generation)
            && (self.trouble().is_none() || Timestamp::now() < self.troubled_since + TRUST_WITHOUT_AUDITS)
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let trouble = if self.failures > 0 { Trouble::WorkerFailed } else { Trouble::NoWorker };
        (self.troubled_since != Timestamp::default()).then_some(trouble)
    }

    pub fn may_sample(&self) -> bool {
        self.trouble().is_none() || Timestamp::now() >= self.retry_at
    }

    /// A free worker is looked for each second. Failures are tried again after 10 seconds, doubling up to 43 minutes.
    pub fn note_trouble(&mut self, trouble: Trouble) {
        let now = Timestamp::now();
        self.failures = if trouble == Trouble::WorkerFailed { self.failures + 1 } else { 0 };
        self.troubled_since = if self.trouble().is_none() { now } else { self.troubled_since };
        self.retry_at = now + Duration::from_secs(if self.failures > 0 { 5 << self.failures.min(9) } else { 1 });
    }

    pub fn note_success(&mut self) {
        (self.troubled_since, self.failures) = (Timestamp::default(), 0);
    }
}

thread_local! {
    /// Where this backend last found each ledger.
    static PLACES: RefCell<FxHashMap<Key, usize>> = RefCell::default();
}

/// The way to one index's ledger.
#[derive(Clone, Copy)]
pub struct Entry {
    pub(super) memory: &'static Memory,
    pub(super) index: Oid,
}

impl Entry {
    /// `None` if there is no shared memory.
    pub fn of(index: Oid) -> Option<Self> {
        Memory::get().map(|memory| Self { memory, index })
    }

    /// `work` runs under the ledger's lock: it must be brief, and must not call PostgreSQL.
    pub fn with<R>(self, work: impl FnOnce(&mut Ledger) -> R) -> R {
        let (key, mut work) = ([database(), self.index.to_u32()], Some(work));
        let mut known = PLACES.with_borrow(|places| places.get(&key).copied());
        loop {
            let place = known.take().unwrap_or_else(|| self.find(key));
            let apply = |ledger: &mut Ledger| work.take_if(|_| ledger.key == key).map(|work| work(ledger));
            if let Some(result) = self.memory.ledgers[place].with(apply) {
                return result;
            }
        }
    }

    fn find(self, key: Key) -> usize {
        let listed = |directory: &mut Directory| directory.keys.iter().position(|other| *other == key);
        let place = self.memory.directory.with(listed).unwrap_or_else(|| {
            let ledger = self.load(key).unwrap_or(Ledger { key, account: Account::default(), ..Ledger::zeroed() });
            self.memory.directory.with(|directory| {
                listed(directory).unwrap_or_else(|| {
                    let place = directory.next;
                    (directory.keys[place], directory.next) = (key, (place + 1) % LEDGERS);
                    self.memory.ledgers[place].with(|slot| *slot = ledger);
                    place
                })
            })
        });
        PLACES.with_borrow_mut(|places| {
            if places.len() >= LEDGERS {
                places.clear();
            }
            places.insert(key, place)
        });
        place
    }

    fn file(self) -> IndexFile {
        IndexFile::new(self.index, "ledger")
    }

    fn load(self, key: Key) -> Option<Ledger> {
        let bytes = self.file().read()?;
        let mut bytes = &bytes[..];
        let mut input = Reader::new(&mut bytes);
        let (version, mut ledger) = (input.value::<u32>().ok()?, input.value::<Ledger>().ok()?);
        ledger.note_success();
        (input.finish().is_ok() && version == Memory::VERSION && ledger.key == key).then_some(ledger)
    }

    pub(super) fn save(self) {
        let mut out = Writer::default();
        out.value(Memory::VERSION);
        out.value(self.with(|ledger| *ledger));
        self.file().replace(&out.finish());
    }
}

/// Notes a worker's failure in the ledger of an index, if that is in memory. The worker may have no database.
pub(super) fn note_failure(memory: &Memory, key: Key) {
    let place = memory.directory.with(|directory| directory.keys.iter().position(|other| *other == key));
    let note = |ledger: &mut Ledger| (ledger.key == key).then(|| ledger.note_trouble(Trouble::WorkerFailed));
    place.and_then(|place| memory.ledgers[place].with(note));
}
