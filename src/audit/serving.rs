//! The audit's part in a search: it applies the correction, counts the search, and now and then samples it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use dbin_core::audit::Sampling;
use dbin_core::calibration::Calibration;
use dbin_core::search::{Answer, Correction, LeftOut, Request, Superseded};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::learning::calibration_file;
use super::ledger::{Entry, LEDGERS, Trouble};
use super::queue::Envelope;
use super::sample::{Facts, Sample};
use crate::index::open::Index;
use crate::index::scan::{self, Judge};
use crate::pg::horizon::Horizon;
use crate::pg::process::{Timestamp, database, random_share};
use crate::pg::snapshot::Snapshot;
use crate::settings::{self, AuditRate};

thread_local! {
    /// The audit's calibrations that this backend has read, each with the correction that it belongs to.
    static LEARNED: RefCell<FxHashMap<Oid, (Timestamp, Rc<Calibration>)>> = RefCell::default();
}

/// The correction that is in force for an index.
#[derive(Clone)]
pub struct Standing {
    period: Timestamp,
    strictness: f32,
    learned: Option<Rc<Calibration>>,
    trusted: bool,
}

impl Standing {
    pub fn of(index: &Index) -> Self {
        let mut standing = Self { period: Timestamp::default(), strictness: 1.0, learned: None, trusted: false };
        let Some(entry) = Entry::of(index.file.relation.oid()) else { return standing };
        let learned_at = entry.with(|ledger| {
            (standing.period, standing.strictness) = (ledger.period, ledger.account.strictness());
            standing.trusted = ledger.trusts_learned(index.meta.stamp);
            ledger.account.has_learned().then_some(ledger.corrected_at)
        });
        Self { learned: learned_at.and_then(|corrected_at| learned(entry, corrected_at)), ..standing }
    }

    pub fn correction(&self) -> Correction<'_> {
        Correction { strictness: self.strictness, learned: self.learned.as_deref(), trusted: self.trusted }
    }
}

fn learned(entry: Entry, corrected_at: Timestamp) -> Option<Rc<Calibration>> {
    LEARNED.with_borrow_mut(|known| {
        if known.get(&entry.index).is_none_or(|known| known.0 != corrected_at) {
            let Some(read) =
                calibration_file(entry.index).read().and_then(|bytes| Calibration::from_bytes(&bytes[..]).ok())
            else {
                entry.with(|ledger| ledger.account.lost_calibration());
                return None;
            };
            if known.len() >= LEDGERS {
                known.clear();
            }
            known.insert(entry.index, (corrected_at, Rc::new(read)));
        }
        Some(known[&entry.index].1.clone())
    })
}

/// Answers a user's search, as [`scan::search`] does. `snapshot` is the one that `judge` goes by.
pub fn search(
    index: &Index,
    query: &[f64],
    request: Request,
    snapshot: Snapshot,
    judge: &mut Judge,
) -> Result<Answer, Superseded> {
    let (start, standing) = (Instant::now(), Standing::of(index));
    let answer = scan::search(index, query, request, standing.correction(), &LeftOut::default(), judge)?;
    index.check_age(snapshot);
    let Some(entry) = Entry::of(index.file.relation.oid()).filter(|_| request.makes_promise()) else {
        return Ok(answer);
    };

    let (seconds, Request { k, target, .. }) = (start.elapsed().as_secs_f64(), request);
    let rate = settings::audit_rate();
    let (period, sampling) = entry.with(|ledger| {
        let mut period = standing.period;
        // The automatic rate changes with the searches, and verdicts drawn at different rates cannot be pooled.
        if ledger.account.served(index.meta.stamp, request, &answer, seconds) && rate == AuditRate::Automatic {
            ledger.begin_period();
            period = ledger.period;
        }
        ledger.enter_search(target, &answer, period);
        (period, ledger.may_sample().then(|| ledger.account.sampling()))
    });
    // No worker can read a temporary table.
    let sampling = sampling.filter(|_| !index.file.relation.is_temporary()).map(|own| match rate {
        AuditRate::Automatic => own,
        AuditRate::Fixed(rate) => Sampling::Steady(rate),
    });
    let eager = match sampling {
        Some(Sampling::Eager) => true,
        Some(Sampling::Steady(rate)) if random_share() < rate => false,
        _ => return Ok(answer),
    };
    // A search that rejects that many rows is exhaustive.
    let exact = answer.confidence == 1.0 || answer.course.rejected.is_none();
    let flags = [
        (Facts::RECALL, target.is_recall()),
        (Facts::FILTERED, request.filtered),
        (Facts::UNFAMILIAR, answer.course.unfamiliar),
        (Facts::INSTRUCTIVE, answer.course.position.is_some()),
        (Facts::EXACT, exact),
        (Facts::EAGER, eager),
    ];
    let facts = Facts {
        generation: index.meta.stamp,
        period,
        asked: target.value(),
        rounding: request.rounding,
        rows_scanned: answer.rows_scanned,
        k: k as u64,
        gained: answer.course.gained as u32,
        flags: flags.into_iter().filter_map(|(flag, set)| set.then_some(flag)).sum(),
    };
    let (rows, rejected) = if exact {
        Default::default()
    } else {
        (answer.rows.clone(), answer.course.rejected.clone().unwrap_or_default())
    };
    send(entry, &Sample { facts, query: query.to_vec(), answer: rows, rejected, horizon: Horizon::of(snapshot) });
    Ok(answer)
}

fn send(entry: Entry, sample: &Sample) {
    let bytes = sample.to_bytes();
    let envelope =
        Envelope { sent_at: Timestamp::now(), database: database(), index: entry.index.to_u32(), length: bytes.len() };
    entry.memory.queue.with(|queue| queue.push(envelope, &bytes));
    if !entry.memory.job().call(envelope.database) {
        entry.with(|ledger| ledger.note_trouble(Trouble::NoWorker));
    }
}
