//! What a fitted index needs, judged by its directory alone.
//!
//! Each kind of work waits until the rows that have changed are a fixed share of those that it will read, so that all of it
//! together stays in proportion to the changes. Only a table that stands still gets the small repairs too.

use std::fmt;

use crate::format::directory::Standing;
use crate::index_stats::IndexStats;
use crate::model::Model;
use crate::summary::{MIN_CLUSTER_ROWS, MIN_QUERIES, ROWS_PER_QUERY, default_clusters};

/// Below this a table cannot be calibrated, and is searched exactly whatever is done.
pub const SMALL_TABLE: u64 = (ROWS_PER_QUERY * MIN_QUERIES) as u64;
/// During a load nothing is done until the table has grown so many times over, or this share of it is of a new kind.
const LOADED_GROWTH: u64 = 4;
const LOADED_DRIFT: f64 = 0.5;
/// Clusters are refitted when they are typically this factor off their sizes. Then those are that are off by the second.
const TYPICAL_MISFIT: f64 = 1.7;
const LEAST_MISFIT: f64 = 1.2;
/// No one cluster counts as farther off, and a size is taken to be so many rows more, for chance.
const MAX_MISFIT: f64 = 4.0;
const CHANCE_ROWS: f64 = 16.0;
/// A cluster with so many times its due has rows of a new kind, even if a calibration has seen them.
const OVERRUN: f64 = 3.0;
/// Rows of a new kind are enough for a repair when they are these shares of the table, and of their clusters.
const DRIFT_OF_TABLE: f64 = 0.005;
const DRIFT_OF_CLUSTERS: f64 = 0.25;
/// The rows, over those at the calibration, for which a search scans about a tenth more at most than a new one would need.
const CALIBRATED_SIZES: std::ops::Range<f64> = 0.6..1.75;
/// The share of the rows from which a repair is followed by a calibration, and not only by a check.
const CHECKED_SHARE: f64 = 0.15;
/// Lists are packed once one row in so many has come or gone in those that hold this share of the table. Then those are in
/// which one in the second has.
const UNPACKED_ONE_IN: [u64; 2] = [10, 24];
const UNPACKED_SHARE: f64 = 0.25;

/// How fast the table is changing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Still,
    Changing,
    /// So fast that work would be out of date by the time it was done.
    Loading,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Drifted { clusters: usize },
    Resized { clusters: usize },
    Changed { added: u64, calibrated: u64, present: u64 },
    Repaired,
    Unpacked { lists: usize },
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Drifted { clusters } => write!(out, "{clusters} of its clusters have gained rows of a new kind"),
            Self::Resized { clusters } => write!(out, "{clusters} of its clusters have grown or shrunk"),
            Self::Changed { added, calibrated, present } => {
                write!(out, "it was calibrated with {calibrated} rows, and after {added} more has {present}")
            }
            Self::Repaired => write!(out, "it has clusters that the calibration has not seen"),
            Self::Unpacked { lists } => write!(out, "many rows have come or gone in {lists} of its clusters"),
        }
    }
}

/// The rows of the average cluster that a build would make for a table of so many.
pub fn usual_size(model: &Model, rows: u64) -> f64 {
    (rows as f64 / default_clusters(rows, model.transform.expanded_dimensions(), model.mixture.covariance) as f64)
        .max(MIN_CLUSTER_ROWS)
}

pub struct Survey<'a> {
    pub model: &'a Model,
    pub stats: &'a IndexStats,
    pub pace: Pace,
}

impl Survey<'_> {
    fn rows_in(&self, clusters: impl IntoIterator<Item = usize>) -> f64 {
        clusters.into_iter().map(|cluster| f64::from(self.stats.clusters[cluster].present)).sum()
    }

    fn share_in(&self, clusters: impl IntoIterator<Item = usize>) -> f64 {
        self.rows_in(clusters) / self.stats.present.max(1) as f64
    }

    fn all(&self) -> std::ops::Range<usize> {
        0..self.stats.clusters.len()
    }

    /// Those with rows of a new kind. An unchecked cluster fits its rows already, unless it has been overrun since.
    fn drifted(&self) -> Vec<usize> {
        let usual = usual_size(self.model, self.stats.present);
        let is_overrun = |cluster: usize, factor: f64| {
            let due = f64::from(self.stats.upkeep[cluster].fitted_size) * usual;
            f64::from(self.stats.clusters[cluster].present) > factor * due.max(usual)
        };
        let has_new_kind = |&cluster: &usize| match self.stats.standing(cluster) {
            Standing::Unchecked => is_overrun(cluster, TYPICAL_MISFIT),
            _ => self.stats.has_drifted(cluster) || is_overrun(cluster, OVERRUN),
        };
        self.all().filter(has_new_kind).collect()
    }

    fn new_rows_in(&self, clusters: &[usize]) -> f64 {
        clusters.iter().map(|&own| &self.stats.clusters[own]).map(|own| f64::from(own.added.min(own.present))).sum()
    }

    /// The factor by which a cluster is off its size or its spread, and the rows that it has or should have.
    fn misfit(&self, cluster: usize, usual: f64) -> (f64, f64) {
        let (stats, upkeep) = (&self.stats.clusters[cluster], &self.stats.upkeep[cluster]);
        let (rows, due) = (f64::from(stats.present), f64::from(upkeep.fitted_size) * usual);
        let (size, spread) = ((rows + CHANCE_ROWS) / (due + CHANCE_ROWS), stats.spread / upkeep.fitted_spread);
        (size.max(size.recip()).max(spread.into()).min(MAX_MISFIT), rows.max(due))
    }

    /// Whether all work is to wait.
    pub fn is_premature(&self) -> bool {
        let IndexStats { present, calibrated, .. } = *self.stats;
        present.max(calibrated) < SMALL_TABLE
            || self.pace == Pace::Loading
                && present < LOADED_GROWTH * calibrated
                && self.new_rows_in(&self.drifted()) < LOADED_DRIFT * present as f64
    }

    /// The clusters to refit.
    pub fn to_refit(&self) -> Option<(Vec<usize>, Cause)> {
        let usual = usual_size(self.model, self.stats.present);
        let misfits: Vec<(f64, f64)> = self.all().map(|cluster| self.misfit(cluster, usual)).collect();
        let squares: f64 = misfits.iter().map(|(factor, rows)| rows * factor.ln().powi(2)).sum();
        let is_resized = squares > TYPICAL_MISFIT.ln().powi(2) * misfits.iter().map(|own| own.1).sum::<f64>();
        let drifted = self.drifted();
        if is_resized {
            let is_due = |cluster: &usize| misfits[*cluster].0 > LEAST_MISFIT || drifted.binary_search(cluster).is_ok();
            let clusters: Vec<usize> = self.all().filter(is_due).collect();
            let cause = Cause::Resized { clusters: clusters.len() };
            return Some((clusters, cause));
        }
        let least = (DRIFT_OF_TABLE * self.stats.present as f64).max(DRIFT_OF_CLUSTERS * self.rows_in(drifted.clone()));
        // A calibration would take rows of a new kind for granted, and leave them in clusters that do not fit them.
        let is_due = self.pace == Pace::Still || self.new_rows_in(&drifted) >= least || self.has_changed();
        let cause = Cause::Drifted { clusters: drifted.len() };
        let is_included =
            |&cluster: &usize| drifted.binary_search(&cluster).is_ok() || self.stats.has_nearly_drifted(cluster);
        (is_due && !drifted.is_empty()).then(|| (self.all().filter(is_included).collect(), cause))
    }

    /// Whether to refit these is to refit so much that a calibration follows: of the rows as they are, or of those that it saw.
    pub fn is_extensive(&self, clusters: &[usize]) -> bool {
        let calibrated: f64 = clusters.iter().map(|&cluster| f64::from(self.stats.clusters[cluster].calibrated)).sum();
        self.share_in(clusters.iter().copied()).max(calibrated / self.stats.calibrated.max(1) as f64) >= CHECKED_SHARE
    }

    /// For an index that can only be fitted whole.
    pub fn is_worth_a_fit(&self, clusters: &[usize]) -> bool {
        /// Of the table. Fewer rows of a new kind are left where they are, and calibrated.
        const NEW_SHARE: f64 = 0.02;
        // A calibration ends only drift.
        !clusters.iter().all(|&cluster| self.stats.has_drifted(cluster) || self.stats.has_nearly_drifted(cluster))
            || self.new_rows_in(clusters) > NEW_SHARE * self.stats.calibrated as f64
    }

    fn has_changed(&self) -> bool {
        let IndexStats { present, calibrated, added, .. } = *self.stats;
        // Dead rows are present but were not calibrated.
        let size = present.min(calibrated + added) as f64 / calibrated.max(1) as f64;
        !CALIBRATED_SIZES.contains(&size) || added >= calibrated.max(SMALL_TABLE)
    }

    pub fn to_calibrate(&self) -> Option<Cause> {
        const MAX_WEIGHT: f64 = 5.0;
        let IndexStats { present, calibrated, added, .. } = *self.stats;
        // Rows whose searches a check has made much slower count as several.
        let weight = |cluster: usize| match self.stats.standing(cluster) {
            Standing::Calibrated => 0.0,
            Standing::Unchecked => 1.0,
            Standing::Checked(strictness) => f64::from(strictness).log(4.0).clamp(1.0, MAX_WEIGHT),
        };
        let unseen: f64 = self.all().map(|cluster| weight(cluster) * self.share_in([cluster])).sum();
        (self.has_changed().then_some(Cause::Changed { added, calibrated, present }))
            .or((unseen >= CHECKED_SHARE).then_some(Cause::Repaired))
    }

    pub fn to_check(&self) -> Vec<usize> {
        self.all().filter(|&cluster| self.stats.standing(cluster) == Standing::Unchecked).collect()
    }

    pub fn to_pack(&self) -> Option<(Vec<usize>, Cause)> {
        let [many, some] = UNPACKED_ONE_IN.map(|one_in| {
            let rows = |cluster: usize| u64::from(self.stats.clusters[cluster].present);
            self.all().filter(move |&cluster| one_in * u64::from(self.stats.upkeep[cluster].unpacked) > rows(cluster))
        });
        let clusters: Vec<usize> = some.collect();
        let cause = Cause::Unpacked { lists: clusters.len() };
        (self.pace != Pace::Loading && self.share_in(many) >= UNPACKED_SHARE).then_some((clusters, cause))
    }
}
