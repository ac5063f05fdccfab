//! How many rows each cluster holds now, and how far that has moved from what was calibrated.

use crate::space::quantile;

/// One cluster's running statistics.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Tally {
    /// Rows when the index was last calibrated.
    pub calibrated: u32,
    /// Their mean squared distance from the mean.
    pub spread: f32,
    /// Rows now, dead ones included until they are vacuumed.
    pub present: u32,
    /// Rows added since the calibration.
    pub added: u32,
    /// The sum of their squared distances from the mean.
    pub added_squares: f32,
    /// No row is farther from the mean. Unlike the counts, this never lags.
    pub radius: f32,
}

impl Tally {
    /// Counts a row that the calibration sees.
    pub fn count(&mut self, norm: f32) {
        self.calibrated += 1;
        self.present += 1;
        self.spread += (norm * norm - self.spread) / self.calibrated as f32;
        self.radius = self.radius.max(norm);
    }

    /// Whether the added rows are too many, or lie too near or too far, to be of the kind that was calibrated.
    /// `rate` is the rows added for each calibrated one, in a typical cluster.
    fn has_drifted(&self, rate: f64) -> bool {
        let (added, calibrated) = (f64::from(self.added), f64::from(self.calibrated));
        let expected = rate * (calibrated + 3.0 * calibrated.sqrt() + 3.0);
        if added > 1.5 * expected + 4.0 * expected.sqrt() + 8.0 + 0.1 * calibrated {
            return true;
        }
        let ratio = f64::from(self.added_squares) / (added * f64::from(self.spread));
        let allowed = 1.5 + 4.0 / added.min(calibrated).sqrt();
        self.added >= 8 && (ratio > allowed || ratio < allowed.recip())
    }
}

pub struct Population {
    pub tallies: Vec<Tally>,
    /// Clusters that hold rows of a new kind, for which the calibration does not speak.
    pub drifted: Vec<u32>,
    pub calibrated: u64,
    pub present: u64,
    pub added: u64,
    /// Rows that belong to no cluster, and that every search checks.
    pub strays: u64,
}

impl Population {
    pub fn new(tallies: Vec<Tally>, strays: u64) -> Self {
        let total = |part: fn(&Tally) -> u32| tallies.iter().map(|tally| u64::from(part(tally))).sum::<u64>();
        let (calibrated, present, added) = (total(|t| t.calibrated), total(|t| t.present), total(|t| t.added));
        let mut drifted = Vec::new();
        if added > 0 {
            let rates = tallies.iter().map(|tally| f64::from(tally.added) / f64::from(tally.calibrated.max(1)));
            // A low quantile, so that rows of a new kind do not set the norm even when they reach most clusters.
            let rate = quantile(rates.collect(), 0.3);
            drifted
                .extend((0..).zip(&tallies).filter(|(_, tally)| tally.has_drifted(rate)).map(|(cluster, _)| cluster));
        }
        Self { tallies, drifted, calibrated, present, added, strays }
    }

    /// The factor on a cluster's expected count of neighbours, for the rows that it has gained.
    ///
    /// Of the growth that all clusters share, this has the square root. The table's calibration adds the rest. The
    /// audit's does not, since it has seen the denser table.
    pub fn inflation(&self, cluster: usize) -> f32 {
        if self.added == 0 {
            return 1.0;
        }
        let tally = &self.tallies[cluster];
        let growth = (self.present as f32 / self.calibrated.max(1) as f32).max(1.0);
        (tally.present as f32 / (tally.calibrated.max(1) as f32 * growth)).max(1.0) * growth.sqrt()
    }
}
