//! How many rows each cluster holds now, and how far that has moved from what was calibrated.

use crate::format::directory::{ClusterStats, Standing, Upkeep};
use crate::statistics::quantile;

impl ClusterStats {
    /// Counts a row that the calibration sees.
    pub fn count(&mut self, norm: f32) {
        self.calibrated += 1;
        self.present += 1;
        self.spread += (norm * norm - self.spread) / self.calibrated as f32;
        self.radius = self.radius.max(norm);
    }

    /// The same cluster with so many rows, those that came or went being like the others.
    pub fn resized(self, present: u32) -> Self {
        let factor = f64::from(present) / f64::from(self.present.max(1));
        let scale = |rows: u32| (f64::from(rows) * factor).round() as u32;
        let added_squares = self.added_squares * scale(self.added) as f32 / self.added.max(1) as f32;
        Self { calibrated: scale(self.calibrated), present, added: scale(self.added), added_squares, ..self }
    }

    /// The most rows that it may have gained, where a typical cluster has gained `rate` for each calibrated one.
    fn most_added(&self, rate: f64) -> f64 {
        /// The cluster's true share may exceed its count by so many Poisson standard errors, and as many rows.
        const COUNT_ERRORS: f64 = 3.0;
        /// Over the expected rows, a cluster may gain this factor, since the rate is a low quantile;
        const RATE_SLACK: f64 = 1.5;
        /// so many standard errors and so many rows, for chance;
        const CHANCE_ERRORS: f64 = 4.0;
        const CHANCE_ROWS: f64 = 8.0;
        /// and this share of its size, which changes its λ little.
        const HARMLESS_SHARE: f64 = 0.1;
        let calibrated = f64::from(self.calibrated);
        let expected = rate * (calibrated + COUNT_ERRORS * calibrated.sqrt() + COUNT_ERRORS);
        RATE_SLACK * expected + CHANCE_ERRORS * expected.sqrt() + CHANCE_ROWS + HARMLESS_SHARE * calibrated
    }

    /// Whether the added rows lie much nearer the centroid than the calibrated ones, or much farther from it.
    fn has_changed_spread(&self) -> bool {
        /// Fewer rows say nothing of their spread.
        const MIN_ADDED: u32 = 8;
        /// The mean squared distances may differ by this factor, plus so many standard errors for chance.
        const HARMLESS_RATIO: f64 = 1.5;
        const CHANCE_ERRORS: f64 = 4.0;
        let ratio = f64::from(self.added_squares) / (f64::from(self.added) * f64::from(self.spread));
        let allowed = HARMLESS_RATIO + CHANCE_ERRORS / f64::from(self.added.min(self.calibrated)).sqrt();
        self.added >= MIN_ADDED && (ratio > allowed || ratio < allowed.recip())
    }
}

pub struct IndexStats {
    pub clusters: Vec<ClusterStats>,
    /// By cluster. It is empty while an index is being built.
    pub upkeep: Vec<Upkeep>,
    /// The strictness of every search, for a calibration that was made before many clusters were refitted.
    refitted_strictness: f32,
    /// The clusters that have *drifted*, in order: they hold rows of a new kind, which the calibration does not cover.
    pub drifted: Vec<u32>,
    /// The rows that a typical cluster has gained for each calibrated one.
    rate: f64,
    /// Sums over the clusters.
    pub calibrated: u64,
    pub present: u64,
    pub added: u64,
    /// Rows that belong to no cluster, and that every search checks.
    pub uncoded: u64,
}

impl IndexStats {
    pub fn new(clusters: Vec<ClusterStats>, uncoded: u64) -> Self {
        /// Low, so that rows of a new kind do not set the typical rate even when they reach most clusters.
        const TYPICAL_QUANTILE: f64 = 0.3;
        let total = |count: fn(&ClusterStats) -> u32| clusters.iter().map(|own| u64::from(count(own))).sum::<u64>();
        let (calibrated, present, added) =
            (total(|own| own.calibrated), total(|own| own.present), total(|own| own.added));
        let (mut drifted, mut rate) = (Vec::new(), 0.0);
        if added > 0 {
            let rates = clusters.iter().map(|own| f64::from(own.added) / f64::from(own.calibrated.max(1)));
            rate = quantile(rates.collect(), TYPICAL_QUANTILE);
            let has_drifted =
                |own: &ClusterStats| f64::from(own.added) > own.most_added(rate) || own.has_changed_spread();
            drifted.extend((0..).zip(&clusters).filter(|(_, own)| has_drifted(own)).map(|(cluster, _)| cluster));
        }
        Self {
            clusters,
            upkeep: Vec::new(),
            refitted_strictness: 1.0,
            drifted,
            rate,
            calibrated,
            present,
            added,
            uncoded,
        }
    }

    /// Heeds the repairs since the calibration. See [`Meta::refit_strictness`](crate::format::page::Meta).
    pub fn after_repairs(mut self, upkeep: Vec<Upkeep>, refit_strictness: f32) -> Self {
        let unchecked = (0..).zip(&upkeep).filter(|(_, own)| own.standing() == Standing::Unchecked);
        self.drifted.extend(unchecked.map(|(cluster, _)| cluster));
        self.drifted.sort_unstable();
        self.drifted.dedup();
        Self { upkeep, refitted_strictness: refit_strictness.max(1.0), ..self }
    }

    pub fn standing(&self, cluster: usize) -> Standing {
        self.upkeep.get(cluster).map_or(Standing::Calibrated, |own| own.standing())
    }

    /// What repairs add to the strictness of a search that starts in this cluster. If that is infinite, it must be exact.
    pub(crate) fn strictness(&self, cluster: usize) -> f32 {
        self.refitted_strictness * if let Standing::Checked(own) = self.standing(cluster) { own } else { 1.0 }
    }

    /// A cluster that has grown since the calibration as those that have not drifted have, as a model for a new one.
    pub fn typical_cluster(&self) -> ClusterStats {
        let steady = || (0..self.clusters.len()).filter(|&own| !self.has_drifted(own)).map(|own| &self.clusters[own]);
        let mean = |count: fn(&ClusterStats) -> u32| {
            steady().map(|own| u64::from(count(own))).sum::<u64>().div_ceil(steady().count().max(1) as u64) as u32
        };
        let calibrated = mean(|own| own.calibrated).max(1);
        let (present, added) = (mean(|own| own.present).max(calibrated), mean(|own| own.added));
        ClusterStats { calibrated, present, added, ..ClusterStats::default() }
    }

    pub fn has_drifted(&self, cluster: usize) -> bool {
        self.drifted.binary_search(&(cluster as u32)).is_ok()
    }

    /// Whether the calibration speaks for all of a cluster's rows but those in its list's tail.
    pub(crate) fn is_calibrated_up_to_tail(&self, cluster: usize) -> bool {
        self.upkeep
            .get(cluster)
            .is_some_and(|own| own.standing() != Standing::Unchecked && own.has_packed_additions == 0)
    }

    /// The counts lag by up to an eighth, and catch up as a repair moves rows. Whether that could make it drift.
    pub(crate) fn has_nearly_drifted(&self, cluster: usize) -> bool {
        const NEARLY: f64 = 0.85;
        f64::from(self.clusters[cluster].added) > NEARLY * self.clusters[cluster].most_added(self.rate)
    }

    pub fn rows_with_vectors(&self) -> u64 {
        self.present + self.uncoded
    }

    /// The factor on a cluster's λ, for the rows that it has gained.
    ///
    /// Of the growth that all clusters share, this has the square root. A threshold from the table's calibration is made
    /// stricter by about as much again. One from the audit's is not, since that has seen the denser table.
    pub(crate) fn growth_factor(&self, cluster: usize) -> f32 {
        if self.added == 0 {
            return 1.0;
        }
        let own = &self.clusters[cluster];
        let growth = (self.present as f32 / self.calibrated.max(1) as f32).max(1.0);
        (own.present as f32 / (own.calibrated.max(1) as f32 * growth)).max(1.0) * growth.sqrt()
    }
}
