//! The audit's part in a search: it applies the correction, counts the search, and now and then samples it.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use dbin_core::audit::Sampling;
use dbin_core::calibration::Calibration;
use dbin_core::search::{Answer, Correction, LeftOut, Request, Superseded};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::learning::calibration_file;
use super::ledger::Trouble;
use super::ledgers::LedgerRef;
use super::memory::LEDGERS;
use super::queue::Envelope;
use super::sample::{Sample, SampleHeader};
use crate::index::open::Index;
use crate::index::scan::{self, TrueDistance};
use crate::pg::process::{Timestamp, database, random_share};
use crate::pg::saved_snapshot::SavedSnapshot;
use crate::pg::snapshot::Snapshot;
use crate::settings::{self, AuditRate};

thread_local! {
    /// The audit's calibrations that this backend has read, each with the correction that it belongs to.
    static LEARNED: RefCell<FxHashMap<Oid, (Timestamp, Arc<Calibration>)>> = RefCell::default();
}

/// The correction that is in force for an index.
#[derive(Clone)]
pub struct CurrentCorrection {
    period: Timestamp,
    strictness: f32,
    learned: Option<Arc<Calibration>>,
    trusted: bool,
}

impl CurrentCorrection {
    pub fn of(index: &Index) -> Self {
        let mut current = Self { period: Timestamp::default(), strictness: 1.0, learned: None, trusted: false };
        let Some(ledger_ref) = LedgerRef::of(index.file.relation.oid()) else { return current };
        let learned_at = ledger_ref.with(|ledger| {
            (current.period, current.strictness) = (ledger.period, ledger.controller.strictness());
            current.trusted = ledger.trusts_learned(index.meta.generation_id);
            ledger.controller.has_learned().then_some(ledger.corrected_at)
        });
        Self { learned: learned_at.and_then(|corrected_at| learned(ledger_ref, corrected_at)), ..current }
    }

    pub fn correction(&self) -> Correction<'_> {
        Correction { strictness: self.strictness, learned: self.learned.as_deref(), trusted: self.trusted }
    }
}

fn learned(ledger_ref: LedgerRef, corrected_at: Timestamp) -> Option<Arc<Calibration>> {
    LEARNED.with_borrow_mut(|known| {
        if known.get(&ledger_ref.index).is_none_or(|known| known.0 != corrected_at) {
            let Some(read) =
                calibration_file(ledger_ref.index).read().and_then(|bytes| Calibration::from_bytes(&bytes[..]).ok())
            else {
                ledger_ref.with(|ledger| ledger.controller.lost_calibration());
                return None;
            };
            if known.len() >= LEDGERS {
                known.clear();
            }
            known.insert(ledger_ref.index, (corrected_at, Arc::new(read)));
        }
        Some(known[&ledger_ref.index].1.clone())
    })
}

/// Answers a user's search, as [`scan::search`] does. `snapshot` is the one that `distance` goes by.
pub fn search(
    index: &Index,
    query: &[f64],
    request: Request,
    snapshot: Snapshot,
    distance: &mut TrueDistance,
) -> Result<Answer, Superseded> {
    let (start, current) = (Instant::now(), CurrentCorrection::of(index));
    let answer = scan::search(index, query, request, current.correction(), &LeftOut::default(), distance)?;
    index.check_age(snapshot);
    let Some(ledger_ref) = LedgerRef::of(index.file.relation.oid()).filter(|_| request.makes_promise()) else {
        return Ok(answer);
    };

    let (seconds, Request { k, target, .. }) = (start.elapsed().as_secs_f64(), request);
    let rate = settings::audit_rate();
    let (period, sampling) = ledger_ref.with(|ledger| {
        let mut period = current.period;
        // The automatic rate changes with the searches, and verdicts drawn at different rates cannot be pooled.
        if ledger.controller.served(index.meta.generation_id, request, &answer, seconds) && rate == AuditRate::Automatic
        {
            ledger.begin_period();
            period = ledger.period;
        }
        ledger.enter_search(target, &answer, period);
        (period, ledger.may_sample().then(|| ledger.controller.sampling()))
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
    let exact = answer.confidence == 1.0 || answer.report.rejected.is_none();
    let flags = [
        (SampleHeader::RECALL, target.is_recall()),
        (SampleHeader::FILTERED, request.filtered),
        (SampleHeader::UNFAMILIAR, answer.report.unfamiliar),
        (SampleHeader::INSTRUCTIVE, answer.report.profile.is_some()),
        (SampleHeader::EXACT, exact),
        (SampleHeader::EAGER, eager),
    ];
    let header = SampleHeader {
        generation_id: index.meta.generation_id,
        period,
        asked: target.value(),
        precision: request.precision,
        rows_scanned: answer.rows_scanned,
        k: k as u64,
        gained: answer.report.gained as u32,
        flags: flags.into_iter().filter_map(|(flag, set)| set.then_some(flag)).sum(),
    };
    let (rows, rejected) = if exact {
        Default::default()
    } else {
        (answer.rows.clone(), answer.report.rejected.clone().unwrap_or_default())
    };
    send(
        ledger_ref,
        &Sample { header, query: query.to_vec(), answer: rows, rejected, snapshot: SavedSnapshot::of(snapshot) },
    );
    Ok(answer)
}

fn send(ledger_ref: LedgerRef, sample: &Sample) {
    let bytes = sample.to_bytes();
    let envelope = Envelope {
        sent_at: Timestamp::now(),
        database: database(),
        index: ledger_ref.index.to_u32(),
        length: bytes.len(),
    };
    ledger_ref.memory.queue.with(|queue| queue.push(envelope, &bytes));
    if !ledger_ref.memory.job().call(envelope.database) {
        ledger_ref.with(|ledger| ledger.note_trouble(Trouble::NoWorker));
    }
}
