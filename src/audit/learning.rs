//! Carries out the steps that an index's account asks for, of which the long one is to calibrate on the kept queries.

use dbin_core::audit::{MIN_LEARNED, Step};
use dbin_core::calibration::{Calibration, Origin, Truth};
use dbin_core::loading::Loader;
use dbin_core::search::Superseded;
use dbin_core::workers::Workers;
use pgrx::pg_sys::Oid;

use super::kept;
use super::ledger::Entry;
use crate::index::open::Index;
use crate::index::source::{IndexedRows, Source};
use crate::pg::background::files::IndexFile;
use crate::pg::build_scan::BuildScan;
use crate::pg::error::log;
use crate::pg::process::workers;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;

pub fn calibration_file(index: Oid) -> IndexFile {
    IndexFile::new(index, "calibration")
}

/// Returns whether there was a step to take. The caller saves the ledger.
pub fn take_step(entry: Entry, table: &Relation, index: &Index, snapshot: Snapshot) -> Result<bool, Superseded> {
    let generation = index.meta.stamp;
    let step = entry.with(|ledger| {
        let step = ledger.account.step(generation);
        step.filter(|step| *step != Step::Learn).inspect(|step| ledger.note_correction(*step == Step::Tightened));
        step
    });
    let done = match step {
        None => return Ok(false),
        Some(Step::Tightened) => Some("delivered less than was asked, and has been tightened".into()),
        Some(Step::Eased) => Some("needs less correction than it did".into()),
        Some(Step::Learn) => {
            learn(entry, table, index, snapshot)?.map(|count| format!("has been calibrated on {count} of its queries"))
        }
    };
    if !entry.with(|ledger| ledger.account.has_learned()) {
        calibration_file(entry.index).remove();
    }
    done.into_iter().for_each(|done| log(format!("dbin index {} {done}", index.file.relation.sql_name())));
    Ok(true)
}

/// Returns the number of queries, unless they were too few.
fn learn(entry: Entry, table: &Relation, index: &Index, snapshot: Snapshot) -> Result<Option<usize>, Superseded> {
    let (generation, queries) = (index.meta.stamp, kept::read(entry, index.meta.dimensions as usize));
    let count = queries.len();
    let Some(calibration) = calibrate(table, index, snapshot, queries)? else {
        entry.with(|ledger| ledger.account.could_not_learn(generation).then(|| ledger.note_correction(false)));
        return Ok(None);
    };
    calibration_file(entry.index).replace(&calibration.to_bytes());
    entry.with(|ledger| {
        ledger.account.learned(generation);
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
    let Some(engine) = index.generation.engine.as_ref().filter(|_| queries.len() >= MIN_LEARNED as usize) else {
        return Ok(None);
    };
    let (space, workers) = (&engine.model.space, Workers { threads: 1, ..workers() });
    let mut loader = Loader::new(engine, Truth::new(space, queries.into_iter(), Origin::Outside), &workers);
    let mut rows =
        IndexedRows { scan: BuildScan::under(snapshot, table, index.file.relation), labelled: false, live: 0.0 };
    rows.show_to(&mut loader, space);
    Ok(Some(loader.calibrate(&*index.population()?)))
}
