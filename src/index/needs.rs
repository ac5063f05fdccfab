//! What the background worker should do for an index next. Inserts, searches and VACUUM look now and then, and call it.

use std::time::{Duration, Instant};

use dbin_core::fit::allows_repair;
use dbin_core::format::page::{Maintenance, Meta};
use dbin_core::index_stats::IndexStats;
use dbin_core::search::Superseded;
use dbin_core::upkeep::{Cause, Pace, SMALL_TABLE, Survey};

use super::health::{
    Remedy, has_new_values, has_outdated_pages, has_uneven_labels, has_wrong_calibration, too_many_uncoded,
};
use super::open::Index;
use crate::pg::options::Options;
use crate::pg::process::in_recovery;
use crate::pg::relation::Relation;
use crate::{requests, settings};

/// With fewer clusters an index is written whole, which also chooses its centre and its splitters anew.
const MIN_REPAIRED_CLUSTERS: u32 = 8;

pub enum Task {
    /// Finish what a repair that was cut short has left.
    Settle,
    /// Write it again, whole.
    Renew(Remedy),
    /// Replace these clusters. If that `is_extensive`, a calibration follows, and otherwise a check.
    Refit {
        clusters: Vec<usize>,
        is_extensive: bool,
    },
    Calibrate,
    Check(Vec<usize>),
    Pack(Vec<usize>),
}

impl Task {
    /// As in [`Maintenance::work`].
    pub fn work(&self) -> u32 {
        match self {
            Self::Settle => Maintenance::SETTLED,
            Self::Renew(remedy) => remedy.work(),
            Self::Refit { .. } => Maintenance::REPAIRED,
            Self::Calibrate => Maintenance::CALIBRATED,
            Self::Check(_) => Maintenance::CHECKED,
            Self::Pack(_) => Maintenance::PACKED,
        }
    }
}

/// The most urgent, with the reason in words. Where some work has just been `done`, it is one that follows from that.
pub fn next_task(index: &Index, pace: Pace, done: u32) -> Result<Option<(Task, String)>, Superseded> {
    let (meta, stats) = (&index.meta, index.stats()?);
    let is_first = done & !Maintenance::SETTLED == 0;
    let learning =
        || has_new_values(meta, &stats).filter(|_| is_first && pace != Pace::Loading).map(|why| (Remedy::Refit, why));
    if let Some((remedy, why)) = why_renew(index, &stats)?.or_else(learning) {
        return Ok(is_first.then_some((Task::Renew(remedy), why)));
    }
    let Some(prepared) = index.fitted_model() else { return Ok(None) };
    if meta.has(Meta::UNSETTLED) || meta.last_generation != meta.generation {
        return Ok(Some((Task::Settle, "maintenance was cut short".into())));
    }
    let survey = Survey { model: &prepared.model, stats: &stats, pace };
    let is_unfinished = meta.refit_strictness > 0.0 || !survey.to_check().is_empty();
    if survey.is_premature() && !is_unfinished {
        return Ok(None);
    }
    let is_repairable = meta.clusters >= MIN_REPAIRED_CLUSTERS
        && stats.present >= SMALL_TABLE
        && allows_repair(Options::of(index.file.relation).clusters, prepared.model.mixture.covariance);
    let refitting = is_first.then(|| survey.to_refit()).flatten().map(|(clusters, cause)| {
        let task = match survey.is_extensive(&clusters) {
            is_extensive if is_repairable => Task::Refit { clusters, is_extensive },
            false if !survey.is_worth_a_fit(&clusters) => Task::Calibrate,
            _ => Task::Renew(Remedy::Refit),
        };
        (task, cause.to_string())
    });
    let unseen = || Cause::Repaired.to_string();
    let calibrating = || {
        let why = survey.to_calibrate().map(|cause| cause.to_string());
        let why = why.or_else(|| (meta.refit_strictness > 0.0).then(unseen)).or_else(|| has_wrong_calibration(index));
        why.map(|why| (Task::Calibrate, why))
    };
    let checking = || Some(survey.to_check()).filter(|own| !own.is_empty()).map(|own| (Task::Check(own), unseen()));
    let packing = || survey.to_pack().map(|(clusters, cause)| (Task::Pack(clusters), cause.to_string()));
    let later: [&dyn Fn() -> Option<(Task, String)>; 3] = [&calibrating, &checking, &packing];
    Ok(refitting.or_else(|| later.iter().filter_map(|next| next()).find(|(task, _)| task.work() & done == 0)))
}

/// What no repair can mend.
fn why_renew(index: &Index, stats: &IndexStats) -> Result<Option<(Remedy, String)>, Superseded> {
    let (meta, rows) = (&index.meta, stats.rows_with_vectors());
    if !meta.is_fitted() {
        // A provisional model comes only to an index of this format that has never had clusters.
        let least = if meta.has_model() || meta.awaits_model() { SMALL_TABLE } else { 1 };
        return Ok((rows >= least).then(|| (Remedy::Refit, format!("it was built without rows and now has {rows}"))));
    }
    let refit = too_many_uncoded(index, stats.present as f64)?.or_else(|| has_uneven_labels(meta, stats));
    Ok(refit.map(|why| (Remedy::Refit, why)).or(has_outdated_pages(index)?.map(|why| (Remedy::Repack, why))))
}

/// Why no worker looks after an index.
#[derive(Clone, Copy, PartialEq)]
pub enum Unattended {
    Setting,
    Option,
    Temporary,
    Standby,
}

impl Unattended {
    pub fn of(relation: &Relation) -> Option<Self> {
        let found = [(relation.is_temporary(), Self::Temporary), (!settings::auto_maintain(), Self::Setting)];
        let own = found.into_iter().find_map(|(applies, reason)| applies.then_some(reason));
        own.or_else(|| Options::of(relation).is_manual.then_some(Self::Option))
            .or(in_recovery().then_some(Self::Standby))
    }
}

/// Returns whether it has called the worker.
pub(super) fn call_if_due(index: &Index) -> Result<bool, Superseded> {
    let relation = index.file.relation;
    let is_due = Unattended::of(relation).is_none() && next_task(index, Pace::Still, 0)?.is_some();
    if is_due {
        requests::call(relation.oid());
    }
    Ok(is_due)
}

pub(super) fn after_insert(index: &Index) {
    /// A look takes as long as a few inserts do, and longer with more clusters than this times the second.
    const INTERVAL: u32 = 64;
    const CLUSTERS_PER_INSERT: u32 = 8;
    let left = &index.generation.inserts_left;
    let interval = INTERVAL.max(index.meta.clusters / CLUSTERS_PER_INSERT);
    let is_time = left.replace(left.get().checked_sub(1).unwrap_or(interval)) == 0;
    // The worker may be unable to see the index, or to lock it, until this transaction ends.
    if is_time && call_if_due(index).unwrap_or(false) {
        requests::call_again_at_commit(index.file.relation.oid());
    }
}

pub(super) fn before_search(index: &Index) -> Result<(), Superseded> {
    const INTERVAL: Duration = Duration::from_secs(1);
    let (now, due) = (Instant::now(), &index.generation.search_due);
    if due.get().is_none_or(|due| due <= now) {
        due.set(Some(now + INTERVAL));
        call_if_due(index)?;
    }
    Ok(())
}
