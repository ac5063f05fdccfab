//! Carries out the steps that an index's controller asks for, of which the long one is to calibrate on the kept queries.

use dbin_core::audit::{MIN_LEARNED, Step};
use dbin_core::calibration::Calibration;
use dbin_core::encoder::Encoder;
use dbin_core::search::Superseded;
use dbin_core::training::{GroundTruth, Origin};
use dbin_core::workers::Workers;
use pgrx::pg_sys::Oid;

use super::kept;
use super::ledgers::LedgerRef;
use crate::index::open::Index;
use crate::index::source::{IndexedRows, Source};
use crate::pg::background::files::IndexFile;
use crate::pg::build_scan::BuildScan;
use crate::pg::error::log;
use crate::pg::host::workers;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;

pub fn calibration_file(index: Oid) -> IndexFile {
    IndexFile::new(index, "calibration")
}

/// Returns whether there was a step to take. The caller saves the ledger.
pub fn take_step(
    ledger_ref: LedgerRef,
    table: &Relation,
    index: &Index,
    snapshot: Snapshot,
) -> Result<bool, Superseded> {
    let generation = index.meta.model_id();
    let step = ledger_ref.with(|ledger| {
        let step = ledger.controller.step(generation);
        step.filter(|step| *step != Step::Learn).inspect(|step| ledger.note_correction(*step == Step::Tightened));
        step
    });
    let done = match step {
        None => return Ok(false),
        Some(Step::Tightened) => Some("delivered less than was asked, and has been tightened".into()),
        Some(Step::Eased) => Some("needs less correction than it did".into()),
        Some(Step::Learn) => learn(ledger_ref, table, index, snapshot)?
            .map(|count| format!("has been calibrated on {count} of its queries")),
    };
    if !ledger_ref.with(|ledger| ledger.controller.has_learned()) {
        calibration_file(ledger_ref.index).remove();
    }
    done.into_iter().for_each(|done| log(format!("dbin index {} {done}", index.file.relation.sql_name())));
    Ok(true)
}

/// Returns the number of queries, unless they were too few.
fn learn(
    ledger_ref: LedgerRef,
    table: &Relation,
    index: &Index,
    snapshot: Snapshot,
) -> Result<Option<usize>, Superseded> {
    let (generation, queries) = (index.meta.model_id(), kept::read(ledger_ref, index.meta.dimensions as usize));
    let count = queries.len();
    let Some(calibration) = calibrate(table, index, snapshot, queries)? else {
        ledger_ref.with(|ledger| ledger.controller.could_not_learn(generation).then(|| ledger.note_correction(false)));
        return Ok(None);
    };
    calibration_file(ledger_ref.index).replace(&calibration.to_bytes());
    ledger_ref.with(|ledger| {
        ledger.controller.learned(generation);
        ledger.note_correction(true);
    });
    Ok(Some(count))
}

/// Reads the table once, on one thread.
fn calibrate(
    table: &Relation,
    index: &Index,
    snapshot: Snapshot,
    queries: Vec<Vec<f64>>,
) -> Result<Option<Calibration>, Superseded> {
    let Some(prepared) = index.fitted_model().filter(|_| queries.len() >= MIN_LEARNED as usize) else {
        return Ok(None);
    };
    let (transform, workers) = (&prepared.model.transform, Workers { threads: 1, ..workers() });
    let mut encoder =
        Encoder::new(prepared, GroundTruth::new(transform, queries.into_iter(), Origin::Outside), &workers);
    let mut rows = IndexedRows::new(BuildScan::under(snapshot, table, index.file.relation));
    rows.show_to(&mut encoder, transform);
    Ok(Some(encoder.calibrate(&*index.stats()?)))
}
