//! All that one index needs, in steps of one transaction each.

use std::time::{Duration, Instant};

use dbin_core::format::page::Maintenance;
use dbin_core::upkeep::Pace;

use crate::functions::indexed_table::Partition;
use crate::functions::upkeep::{OwnQueries, describe};
use crate::index::health::Remedy;
use crate::index::maintain::{Caller, note_maintenance, renew};
use crate::index::needs::{Task, next_task};
use crate::index::open::Index;
use crate::index::repair::{self, Refit};
use crate::index::vacuum_lock::for_worker;
use crate::pg::error::log;
use crate::pg::process::processor_time;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::pg::syscache::database_name;

/// What is left of a task that takes several steps.
enum Remainder {
    Refit(Box<Refit>),
    Pack(Vec<usize>),
}

pub struct Job {
    pace: Pace,
    /// With the id of the generation that it holds for.
    remainder: Option<(Remainder, u64)>,
    /// The kinds of work so far, and the clusters that they have made.
    work: u32,
    clusters: u32,
    reasons: Vec<String>,
    started: Instant,
    processor_time: Duration,
}

impl Job {
    pub fn new(pace: Pace) -> Self {
        let (started, processor_time) = (Instant::now(), processor_time());
        Self { pace, remainder: None, work: 0, clusters: 0, reasons: Vec::new(), started, processor_time }
    }

    /// Returns false if it has ended instead.
    pub fn take_step(&mut self, partition: Partition) -> bool {
        let Partition { table, index: relation } = &partition;
        let (index, mut queries) = (Index::open(relation), OwnQueries::None);
        let remainder = match self.remainder.take().filter(|(_, id)| *id == index.meta.generation_id) {
            Some((Remainder::Refit(mut refit), _)) => {
                for_worker(table, relation, |snapshot| refit.take_step(table, &index, snapshot));
                (!refit.is_done()).then_some(Remainder::Refit(refit))
            }
            Some((Remainder::Pack(mut clusters), _)) => {
                for_worker(table, relation, |_| repair::pack(&index, &mut clusters));
                (!clusters.is_empty()).then_some(Remainder::Pack(clusters))
            }
            None => {
                let Some(task) = self.next_task(&index) else {
                    self.report(&index);
                    return false;
                };
                self.begin(task, &partition, &index, &mut queries)
            }
        };
        self.remainder = remainder.map(|own| (own, Index::open(relation).meta.generation_id));
        drop(index);
        self.reasons.extend(queries.forget_if_lost(partition));
        true
    }

    /// A job does each kind of work once, so that it ends although the table keeps changing. What it has begun it finishes,
    /// whatever the pace.
    fn next_task(&mut self, index: &Index) -> Option<Task> {
        let (task, why) = Index::with(index.file.relation, |index| next_task(index, self.pace, self.work))?;
        let follows = self.work & (Maintenance::REPAIRED | Maintenance::CALIBRATED) != 0;
        self.reasons.extend((!follows).then_some(why));
        self.work |= task.work();
        Some(task)
    }

    fn begin(
        &mut self,
        task: Task,
        partition: &Partition,
        index: &Index,
        queries: &mut OwnQueries,
    ) -> Option<Remainder> {
        let (table, relation) = (&partition.table, &partition.index);
        let mut own_queries = || {
            *queries = Snapshot::briefly(table, |_| OwnQueries::read(partition));
            queries.take()
        };
        match task {
            Task::Settle => for_worker(table, relation, |_| repair::settle(index)),
            Task::Renew(remedy) => {
                let renew =
                    |snapshot: Snapshot| renew(table, relation, snapshot, remedy, own_queries(), Caller::Worker);
                self.clusters = for_worker(table, relation, renew).clusters
            }
            Task::Refit { clusters, is_extensive } => {
                let Some(refit) = Refit::plan(table, index, &clusters, is_extensive) else {
                    self.work = Task::Renew(Remedy::Refit).work();
                    return self.begin(Task::Renew(Remedy::Refit), partition, index, queries);
                };
                self.clusters = refit.clusters() as u32;
                return Some(Remainder::Refit(refit.into()));
            }
            Task::Calibrate => repair::calibrate(table, index, own_queries()),
            Task::Check(clusters) => repair::check(table, index, &clusters),
            Task::Pack(clusters) => return Some(Remainder::Pack(clusters)),
        }
        None
    }

    fn report(&self, index: &Index) {
        if self.work != 0 {
            let done = describe(note_maintenance(index, self.work, self.clusters));
            let (name, why) = (name_in_log(index.file.relation), self.reasons.join("; "));
            let [elapsed, used] =
                [self.started.elapsed(), processor_time() - self.processor_time].map(|own| own.as_secs_f64());
            log(format!(
                "dbin index {name}: {done}, because {why} ({elapsed:.2} s, and {used:.2} s of processor time)"
            ));
        }
    }
}

/// A worker's lines do not otherwise show its database.
pub fn name_in_log(index: &Relation) -> String {
    format!("{}.{}", database_name(), index.sql_name())
}
