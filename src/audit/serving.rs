//! The audit's part in a search: it applies the correction, counts the search, and now and then samples it.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use dbin_core::audit::Sampling;
use dbin_core::calibration::Calibration;
use dbin_core::search::{Answer, Correction, Neighbour, Request, Superseded};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;

use super::learning::calibration_file;
use super::ledger::Trouble;
use super::ledgers::LedgerRef;
use super::memory::LEDGERS;
use super::queue::Envelope;
use super::sample::{Sample, SampleHeader};
use crate::index::open::Index;
use crate::index::scan::{self, Part};
use crate::index::store::Tables;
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
            current.trusted = ledger.trusts_learned(index.meta.model_id());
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

/// Answers a user's search, as [`scan::search`] does with each part's correction. `snapshot` is the one that the `tables` are read under.
pub fn search(
    parts: &[Part],
    query: &[f64],
    request: Request,
    snapshot: Snapshot,
    tables: &mut dyn Tables,
) -> Result<Vec<Answer>, Superseded> {
    let start = Instant::now();
    let corrections: Vec<CurrentCorrection> = parts.iter().map(|part| CurrentCorrection::of(part.index)).collect();
    let corrected = parts.iter().zip(&corrections).map(|(&part, own)| Part { correction: own.correction(), ..part });
    let answers = scan::search(&corrected.collect::<Vec<_>>(), query, request, tables)?;
    let seconds = start.elapsed().as_secs_f64() / parts.len() as f64;
    for ((&part, answer), correction) in parts.iter().zip(&answers).zip(&corrections) {
        part.index.check_age(snapshot);
        if request.makes_promise() && part.uses_codes {
            let request = Request { parts: parts.len(), ..request };
            enter(Served { part, query, request, snapshot, answer }, correction.period, seconds);
        }
    }
    Ok(answers)
}

/// The same for a [batch](crate::index::batch) of queries to one index, whose `search` passes its answers on by itself.
pub fn search_batch(
    index: &Index,
    queries: &[&[f64]],
    request: Request,
    snapshot: Snapshot,
    search: impl FnOnce(Part) -> Result<Vec<Answer>, Superseded>,
) -> Result<(), Superseded> {
    let (start, current, part) = (Instant::now(), CurrentCorrection::of(index), Part::new(index));
    let answers = search(Part { correction: current.correction(), ..part })?;
    let seconds = start.elapsed().as_secs_f64() / queries.len() as f64;
    index.check_age(snapshot);
    for (query, answer) in queries.iter().zip(&answers).filter(|_| request.makes_promise()) {
        enter(Served { part, query, request, snapshot, answer }, current.period, seconds);
    }
    Ok(())
}

/// One index's part in a search.
struct Served<'a> {
    part: Part<'a>,
    query: &'a [f64],
    request: Request,
    snapshot: Snapshot<'a>,
    answer: &'a Answer,
}

/// Counts a search that began in this `period`, and may sample it.
fn enter(served: Served, mut period: Timestamp, seconds: f64) {
    let Served { part: Part { index, mask, .. }, request, answer, .. } = served;
    let Some(ledger_ref) = LedgerRef::of(index.file.relation.oid()) else { return };
    let (rate, target) = (settings::audit_rate(), request.target.split((request.parts as f64).recip()));
    let sampling = ledger_ref.with(|ledger| {
        // The automatic rate changes with the searches, and verdicts drawn at different rates cannot be pooled.
        if ledger.controller.served(index.meta.model_id(), request, answer, seconds) && rate == AuditRate::Automatic {
            ledger.begin_period();
            period = ledger.period;
        }
        ledger.enter_search(target, answer, period);
        ledger.may_sample().then(|| ledger.controller.sampling())
    });
    // No worker can read a temporary table, nor learn what another index found or which of very many rows were rejected.
    let can_be_checked = answer.confidence == 1.0 || mask.tids.is_none() && answer.report.rejected.is_some();
    let sampling = sampling.filter(|_| can_be_checked && !index.file.relation.is_temporary()).map(|own| match rate {
        AuditRate::Automatic => own,
        AuditRate::Fixed(rate) => Sampling::Steady(rate),
    });
    let eager = match sampling {
        Some(Sampling::Eager) => true,
        Some(Sampling::Steady(rate)) if random_share() < rate => false,
        _ => return,
    };
    send(ledger_ref, &sample(served, period, eager));
}

fn sample(Served { part, query, request, snapshot, answer }: Served, period: Timestamp, eager: bool) -> Sample {
    let (Request { k, .. }, exact) = (request, answer.confidence == 1.0);
    // A part is judged by the share of the allowance that it took, so that a partition that most queries go to may have most.
    let target = answer.report.share.map_or(request.target, |share| request.target.split(share));
    let flags = [
        (SampleHeader::RECALL, target.is_recall()),
        (SampleHeader::FILTERED, request.filtered),
        (SampleHeader::UNFAMILIAR, answer.report.unfamiliar),
        (SampleHeader::INSTRUCTIVE, answer.report.profile.is_some()),
        (SampleHeader::EXACT, exact),
        (SampleHeader::EAGER, eager),
    ];
    let header = SampleHeader {
        model_id: part.index.meta.model_id(),
        period,
        asked: target.value(),
        precision: request.precision,
        rows_scanned: answer.rows_scanned,
        k: k as u64,
        gained: answer.report.gained as u32,
        flags: flags.into_iter().filter_map(|(flag, set)| set.then_some(flag)).sum(),
    };
    let (mut rows, rejected, keys) = if exact {
        Default::default()
    } else {
        (answer.rows.clone(), answer.report.rejected.clone().unwrap_or_default(), part.mask.keys.clone())
    };
    // Any row within the radius would have been in a short answer, as if that went on with rows just there.
    if let Some(radius) = answer.report.radius.filter(|_| !exact) {
        rows.resize(k, Neighbour { distance: radius, tid: 0 });
    }
    Sample { header, query: query.to_vec(), answer: rows, rejected, keys, snapshot: SavedSnapshot::of(snapshot) }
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
