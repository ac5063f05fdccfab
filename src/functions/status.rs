//! The views `dbin_status` and `dbin_accuracy`.

use dbin_core::audit::Score;
use dbin_core::format::page::Meta;
use dbin_core::upkeep::Pace;
use pgrx::pg_sys::Oid;

use super::fitting::TYPICAL_K;
use super::indexed_table::Partition;
use super::upkeep::{describe, rewrite_reason};
use crate::audit::ledger::{self, Ledger};
use crate::audit::ledgers::LedgerRef;
use crate::audit::serving::CurrentCorrection;
use crate::index::definition::{access_method, has_other_metric};
use crate::index::health::{Health, Remedy, expected_share};
use crate::index::needs::{Unattended, next_task};
use crate::index::open::Index;
use crate::pg::access::{hides_rows, unreadable};
use crate::pg::call::{Call, required};
use crate::pg::datum::fields;
use crate::pg::process::Timestamp;
use crate::pg::relation::{Kind, Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::syscache::table_of;
use crate::pg::usable::Unusable;
use crate::requests::{self, Request, Requests, Trouble};
use crate::settings::{self, AuditRate};

/// Dead rows count as filtered ones do, and slow a search. This share is also autovacuum's default.
const MAX_DEAD_SHARE: f64 = 0.2;

/// `None` for an index that is gone or that the caller may not read.
fn visible(index: Option<Oid>) -> Option<Partition> {
    let oid = required(index, "index");
    let table = Relation::try_open(table_of(oid)?, Lock::Read)?;
    let index = Relation::try_open(oid, Lock::Read)
        .filter(|index| index.kind() == Kind::Index && index.access_method() == access_method())?;
    let hidden = unreadable(&table, &index.revealed_columns()).is_some() || hides_rows(&table, true);
    let unusable =
        Unusable::to(&table, &index).is_some_and(|reason| reason != Unusable::Unpopulated || !index.is_valid());
    (!hidden && !unusable).then_some(Partition { table, index })
}

fn ledger(index: Oid) -> Option<Ledger> {
    LedgerRef::of(index).map(|own| own.with(|ledger| *ledger))
}

/// What keeps the audit from working, and what to do about it.
fn hindrance(ledger: Option<&Ledger>) -> Option<(&'static str, &'static str)> {
    match ledger.map(Ledger::trouble) {
        _ if settings::audit_rate() == AuditRate::Fixed(0.0) => None,
        None => Some(("the audit has no shared memory", "See the server's log")),
        Some(Some(ledger::Trouble::NoWorker)) => {
            Some(("no background worker was free for the audit", "Raise max_worker_processes"))
        }
        Some(Some(ledger::Trouble::WorkerFailed)) => {
            Some(("the audit's worker failed, and will try again", "See the server's log"))
        }
        Some(None) => None,
    }
}

/// What keeps the maintenance worker from an index.
enum Obstacle {
    Unattended(Unattended),
    NoMemory,
    Trouble(Trouble, Box<Request>),
}

impl Obstacle {
    /// To look at the status is also to call the worker, if work `is_due`.
    fn of(relation: &Relation, is_due: bool) -> Option<Self> {
        if let Some(why) = Unattended::of(relation) {
            return Some(Self::Unattended(why));
        }
        let Some(requests) = Requests::get() else { return Some(Self::NoMemory) };
        is_due.then(|| requests::call(relation.oid()))?;
        let request = requests.with(relation.oid(), |request| *request)?;
        Some(Self::Trouble(request.trouble()?, request.into()))
    }

    fn describe(self) -> String {
        match self {
            Self::Unattended(Unattended::Setting) => {
                "Off: dbin.auto_maintain is off. Turn it on, or run dbin_maintain.".into()
            }
            Self::Unattended(Unattended::Option) => {
                "Off: the index has auto_maintain = off. Turn it on, or run dbin_maintain.".into()
            }
            Self::Unattended(Unattended::Temporary) => {
                "Off: no worker can read a temporary table. Run dbin_maintain.".into()
            }
            Self::Unattended(Unattended::Standby) => {
                "Off: this is a standby, and the primary maintains the index.".into()
            }
            Self::NoMemory => "Waiting: there is no shared memory. See the server's log, or run dbin_maintain.".into(),
            Self::Trouble(Trouble::NoWorker, _) => {
                "Waiting: no background worker was free. Raise max_worker_processes, or run dbin_maintain.".into()
            }
            Self::Trouble(Trouble::Locked, _) => "Waiting: the table is locked, or being vacuumed.".into(),
            Self::Trouble(Trouble::Failed, request) => {
                let wait = request.not_before.since(Timestamp::now()).as_secs();
                format!("Failed: {}. It is tried again in {wait} s or more; or run dbin_maintain.", request.message())
            }
        }
    }
}

pub fn dbin_index_maintenance(call: &Call, index: Option<Oid>) {
    let (results, Some(Partition { index, .. })) = (call.rows(), visible(index)) else { return };
    let (meta, task) = Index::with(&index, |index| Ok((index.meta, next_task(index, Pace::Still, 0)?)));
    let obstacle = Obstacle::of(&index, task.is_some());
    let last = Some(meta.maintenance).filter(|own| own.work != 0);
    let is_running = || Requests::get()?.with(index.oid(), |request| request.is_running != 0).filter(|own| *own);
    let pending = task.map(|(_, why)| is_running().map_or(format!("Pending: {why}."), |_| "Running.".into()));
    let now = obstacle.map(Obstacle::describe).or(pending);
    let sentences: Vec<String> = now.into_iter().chain(last.map(|own| format!("Last {}.", describe(own)))).collect();
    let text = if sentences.is_empty() { "None has been needed.".into() } else { sentences.join(" ") };
    results.push(&fields![last.map(|own| Timestamp::from_microseconds(own.at)), text, meta.version as i32]);
}

pub fn dbin_index_status(call: &Call, index: Option<Oid>) {
    let (results, Some(partition)) = (call.rows(), visible(index)) else { return };
    let (Index { meta, generation, .. }, health, share) = Index::with(&partition.index, |index| {
        let current = CurrentCorrection::of(index);
        let calibration = current.correction().learned.unwrap_or(&index.generation.calibration);
        Ok((
            index.clone(),
            Snapshot::for_reading([&partition.table], |snapshot| Health::of(&partition.table, index, snapshot))?,
            expected_share(index, calibration, TYPICAL_K, settings::target())?,
        ))
    });
    let mut advice: Vec<String> = Vec::new();
    let is_due = || Index::with(&partition.index, |index| next_task(index, Pace::Still, 0)).is_some();
    let is_left_to_the_user =
        || !matches!(Obstacle::of(&partition.index, is_due()), None | Some(Obstacle::Unattended(Unattended::Standby)));
    advice.extend(health.need.iter().filter(|_| is_left_to_the_user()).map(|(remedy, why)| match remedy {
        Remedy::Refit => format!("Run dbin_maintain to refit: {why}."),
        Remedy::Repack => format!("Run dbin_maintain to pack and recalibrate: {why}."),
    }));
    advice.extend(
        (health.dead > MAX_DEAD_SHARE)
            .then(|| format!("Run VACUUM: about {:.0}% of the rows are dead.", 100.0 * health.dead)),
    );
    advice.extend(
        rewrite_reason(&partition, &meta, &health).map(|why| format!("Run dbin_maintain with rewrite => true: {why}.")),
    );
    let is_altered = has_other_metric(&partition.index, generation.metric());
    advice.extend(is_altered.then(|| "Run REINDEX: it was built with other weights than its options now give.".into()));
    advice.extend(meta.has(Meta::SWAMPED).then(|| {
        "Replace it by dbin_build with standardize => true: one column swamps the others. dbin_advise names it.".into()
    }));
    advice.extend(hindrance(ledger(partition.index.oid()).as_ref()).map(|(why, remedy)| format!("{remedy}: {why}.")));
    let advice: String = if advice.is_empty() { "Nothing to do.".into() } else { advice.join(" ") };
    results.push(&fields![
        health.rows,
        meta.fitted_clusters(),
        health.change,
        health.dead,
        health.order,
        share,
        advice
    ]);
}

/// Says what the index knows of the queries that it serves.
pub fn dbin_index_audit(_: &Call, index: Option<Oid>) -> Option<String> {
    let partition = visible(index)?;
    let ledger = ledger(partition.index.oid());
    let audited = ledger.map_or(0, |ledger| ledger.figures.iter().map(|figures| figures.audited).sum());
    let basis = if ledger.is_some_and(|ledger| ledger.controller.has_learned()) {
        "It is calibrated on the queries that it serves."
    } else if ledger.is_some_and(|ledger| ledger.controller.is_corrected()) {
        "It has been tightened for the queries that it serves."
    } else if Index::open(&partition.index).meta.has(Meta::OWN_QUERIES) {
        "It is calibrated on the queries given to dbin_calibrate."
    } else if audited == 0 {
        "It knows only the table's own rows."
    } else {
        "It is calibrated on the table's own rows."
    };
    let progress = match hindrance(ledger.as_ref()) {
        Some((why, _)) => format!("Searches are going unchecked: {why}."),
        None if partition.table.is_temporary() => "A temporary table cannot be audited.".into(),
        None if settings::audit_rate() == AuditRate::Fixed(0.0) => "The audit is off.".into(),
        None if audited == 0 => "No search has been audited yet.".into(),
        None => format!("Searches audited: {audited}."),
    };
    Some(format!("{basis} {progress}"))
}

pub fn dbin_index_accuracy(call: &Call, index: Option<Oid>) {
    let results = call.rows();
    let Some(ledger) = visible(index).and_then(|partition| ledger(partition.index.oid())) else { return };
    for (target, figures) in ["tolerance", "recall"].into_iter().zip(ledger.figures).filter(|kind| kind.1.searches > 0)
    {
        let (served, score) = (figures.served, Some(figures.score).filter(|score| score.count() > 0.0));
        // A mean of many equal targets should read as that target.
        let rounded = |mean: f64| (mean * 1e9).round() / 1e9;
        let bound = |end: usize| score.map(|score| score.interval()[end]);
        results.push(&fields![
            target,
            figures.searches,
            figures.audited,
            rounded(score.map_or(served.asked / served.count, |score| score.asked())),
            score.as_ref().map(Score::delivered),
            bound(0),
            bound(1),
            served.confidence / served.count,
            served.exhaustive / served.count,
            ledger.tightened_at()
        ]);
    }
}
