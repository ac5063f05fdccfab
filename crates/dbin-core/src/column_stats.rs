//! The mean and the spread of each column of some rows, and the values of the categories among them.

use multiversion::multiversion;

use crate::categories::{Mixed, NULL_CODE, ValueCounts};
use crate::limits::MAX_MAGNITUDE;
use crate::metric::Metric;

/// Means and weights keep so many bits, so that the order in which the rows were summed does not show.
const KEPT_BITS: u32 = 30;

#[derive(Default)]
pub struct ColumnStats {
    /// Each column's first value. Sums are taken relative to it, which keeps a large offset out of them.
    origin: Vec<f64>,
    counts: Vec<f64>,
    means: Vec<f64>,
    squares: Vec<f64>,
    /// Each with its column.
    categories: Vec<(usize, ValueCounts)>,
}

impl ColumnStats {
    pub fn new(metric: &Metric) -> Self {
        let columns = (0..metric.dimensions().unwrap_or(0)).filter(|&column| metric.is_category(column));
        Self { categories: columns.map(|column| (column, ValueCounts::default())).collect(), ..Self::default() }
    }

    /// NaN stands for a missing number, which does not count.
    pub fn observe(&mut self, row: &[f64]) {
        if self.origin.is_empty() {
            [self.origin, self.counts, self.means, self.squares] = [(); 4].map(|()| vec![0.0; row.len()]);
        }
        add_row(row, &mut self.origin, &mut self.counts, &mut self.means, &mut self.squares);
        self.categories.iter_mut().for_each(|(column, counts)| counts.add(row[*column]));
    }

    /// 0 until it has seen a row.
    pub fn dimensions(&self) -> usize {
        self.origin.len()
    }

    fn category(&self, column: usize) -> Option<&ValueCounts> {
        self.categories.iter().find_map(|(own, counts)| (*own == column).then_some(counts))
    }

    fn variance(&self, column: usize) -> f64 {
        self.category(column).map_or(self.squares[column] / self.counts[column].max(1.0), ValueCounts::variance)
    }

    /// What stands in for a NULL in each column.
    pub fn means(&self) -> Vec<f64> {
        let mean = |column: usize| {
            let exponent = self.variance(column).sqrt().log2().floor() - f64::from(KEPT_BITS);
            let (mean, step) = (self.origin[column] + self.means[column], exponent.exp2());
            let rounded = Some((mean / step).round() * step).filter(|own| own.is_finite()).unwrap_or(mean);
            if self.category(column).is_some() { NULL_CODE } else { rounded.clamp(-MAX_MAGNITUDE, MAX_MAGNITUDE) }
        };
        (0..self.dimensions()).map(mean).collect()
    }

    /// The `metric` with each weight divided by its column's variance. Categories and constant columns keep theirs.
    pub fn standardized(&self, metric: &Metric) -> Metric {
        const DROPPED_BITS: u32 = f64::MANTISSA_DIGITS - 1 - KEPT_BITS;
        let round =
            |value: f64| f64::from_bits((value.to_bits() + (1 << (DROPPED_BITS - 1))) >> DROPPED_BITS << DROPPED_BITS);
        let weight = |column: usize| {
            let is_scaled = self.category(column).is_none() && self.squares[column] > 0.0;
            let factor = if is_scaled { round(self.counts[column] / self.squares[column]) } else { 1.0 };
            (metric.weight(column) * factor.min(MAX_MAGNITUDE)).min(MAX_MAGNITUDE)
        };
        let weights = (0..self.dimensions()).map(weight).collect();
        match metric {
            Metric::Mixed(mixed) => Metric::Mixed(Mixed { weights, known: mixed.known.clone() }),
            _ => Metric::Weighted(weights),
        }
    }

    /// The `metric`, knowing the values of these rows' categories and no others.
    pub fn taught(&self, metric: &Metric) -> Metric {
        let mut metric = metric.clone();
        if let Metric::Mixed(mixed) = &mut metric {
            let most = mixed.most_values();
            self.categories.iter().for_each(|(column, counts)| mixed.known[*column] = Some(counts.commonest(most)));
        }
        metric
    }

    /// The coordinates that its points would then have for them.
    pub(crate) fn known_values(&self, most: usize) -> usize {
        self.categories.iter().map(|(_, counts)| counts.distinct().min(most)).sum()
    }

    /// The first category with more than the `most` values.
    pub fn too_varied(&self, most: usize) -> Option<usize> {
        self.categories.iter().find_map(|(column, counts)| (counts.distinct() > most).then_some(*column))
    }

    /// A column whose units leave most of the others no say in the distance, and how many times their spread it has. It is none
    /// that the weights have raised to that place.
    pub fn swamping(&self, metric: &Metric) -> Option<(usize, f64)> {
        /// Those with a tenth of the spread have a hundredth of the say.
        const MIN_RATIO: f64 = 10.0;
        let counts = |&column: &usize| metric.weight(column) * self.variance(column) > 0.0;
        let widest = |weight: &dyn Fn(usize) -> f64| {
            let spread = |column: usize| (column, (weight(column) * self.variance(column)).sqrt());
            let mut spreads: Vec<(usize, f64)> = (0..self.dimensions()).filter(counts).map(spread).collect();
            spreads.sort_by(|a, b| a.1.total_cmp(&b.1));
            let (column, greatest) = spreads.pop()?;
            let typical = spreads.get(spreads.len().checked_sub(1)? / 2)?.1;
            (greatest >= MIN_RATIO * typical && self.category(column).is_none()).then_some((column, greatest / typical))
        };
        matches!(metric, Metric::L2 | Metric::Weighted(_) | Metric::Mixed(_)).then_some(())?;
        let (by_units, _) = widest(&|_| 1.0)?;
        widest(&|column| metric.weight(column)).filter(|(column, _)| *column == by_units)
    }
}

/// Welford's update.
#[multiversion(targets = "simd")]
fn add_row(row: &[f64], origin: &mut [f64], counts: &mut [f64], means: &mut [f64], squares: &mut [f64]) {
    for ((((&value, origin), count), mean), square) in row.iter().zip(origin).zip(counts).zip(means).zip(squares) {
        let is_given = !value.is_nan();
        *origin = if *count == 0.0 && is_given { value } else { *origin };
        *count += f64::from(is_given);
        let (step, share) = (if is_given { value - *origin - *mean } else { 0.0 }, count.max(1.0).recip());
        *mean += step * share;
        *square += step * step * (1.0 - share);
    }
}
