//! The distance between rows that have categories among their columns, and their points.
//!
//! In a vector a category is one *code*, which says only whether two values are equal. In a point each value that the fit has seen
//! has a coordinate of its own, after those of the columns, and all others share the column's. So two points are as far apart as
//! their rows, but for two unknown values that differ: those points are nearer.

use rustc_hash::FxHashMap;

use crate::limits::{MAX_CATEGORY_VALUES, MAX_DIMENSIONS};

/// What two different values add to the squared distance, before their weight.
const UNEQUAL: f64 = 2.0;

/// That of NULL, where that is a value of its own.
pub const NULL_CODE: f64 = 0.0;

/// For a value with this hash.
pub fn code_of(hash: u64) -> f64 {
    ((hash >> (u64::BITS - f64::MANTISSA_DIGITS)) + 1) as f64
}

/// Two are equal if they give the same distances, whichever values they know.
#[derive(Clone, Debug)]
pub struct Mixed {
    pub weights: Vec<f64>,
    /// By column: `None` for a number, and for a category the codes of the values that have coordinates.
    pub known: Vec<Option<Vec<f64>>>,
}

impl PartialEq for Mixed {
    fn eq(&self, other: &Self) -> bool {
        self.weights == other.weights && self.are_categories().eq(other.are_categories())
    }
}

impl Mixed {
    pub fn are_categories(&self) -> impl Iterator<Item = bool> {
        self.known.iter().map(Option::is_some)
    }

    /// Each with its column.
    fn categories(&self) -> impl Iterator<Item = (usize, &[f64])> {
        self.known.iter().enumerate().filter_map(|(column, codes)| Some((column, codes.as_deref()?)))
    }

    pub fn known_values(&self) -> usize {
        self.categories().map(|(_, codes)| codes.len()).sum()
    }

    /// The most values of one column that can have coordinates.
    pub fn most_values(&self) -> usize {
        MAX_CATEGORY_VALUES.min(MAX_DIMENSIONS.saturating_sub(self.weights.len()) / self.categories().count().max(1))
    }

    pub(crate) fn squared_distance(&self, a: &[f64], b: &[f64]) -> f64 {
        let square = |((a, b), is_category): ((&f64, &f64), bool)| {
            if is_category { UNEQUAL * f64::from(a != b) } else { (a - b) * (a - b) }
        };
        a.iter()
            .zip(b)
            .zip(self.are_categories())
            .map(square)
            .zip(&self.weights)
            .map(|(own, weight)| weight * own)
            .sum()
    }

    /// Whether the point of this row is as far from every other as the row is.
    pub(crate) fn knows(&self, row: &[f64]) -> bool {
        self.categories().all(|(column, codes)| self.weights[column] == 0.0 || codes.contains(&row[column]))
    }

    /// Those of a point's coordinates.
    pub(crate) fn coordinate_weights(&self) -> impl Iterator<Item = f64> {
        let of_values =
            self.categories().flat_map(|(column, codes)| std::iter::repeat_n(self.weights[column], codes.len()));
        self.weights.iter().copied().chain(of_values)
    }

    /// `out` is empty.
    pub(crate) fn expand(&self, row: &[f64], out: &mut Vec<f64>) {
        out.extend_from_slice(row);
        for (column, codes) in self.categories() {
            out[column] = f64::from(!codes.contains(&row[column]));
            out.extend(codes.iter().map(|code| f64::from(*code == row[column])));
        }
    }
}

/// How often each value of one category has occurred.
#[derive(Clone, Default)]
pub struct ValueCounts(FxHashMap<u64, u64>);

impl ValueCounts {
    pub fn add(&mut self, code: f64) {
        /// A value that first comes after so many others is taken to be rare.
        const MAX_COUNTED: usize = 8 * MAX_CATEGORY_VALUES;
        if self.0.len() < MAX_COUNTED || self.0.contains_key(&(code as u64)) {
            *self.0.entry(code as u64).or_default() += 1;
        }
    }

    /// At least so many.
    pub fn distinct(&self) -> usize {
        self.0.len()
    }

    /// The codes of the `most` frequent, in their own order.
    pub(crate) fn commonest(&self, most: usize) -> Vec<f64> {
        let mut codes: Vec<u64> = self.0.keys().copied().collect();
        codes.sort_unstable_by_key(|code| (std::cmp::Reverse(self.0[code]), *code));
        codes.truncate(most);
        codes.sort_unstable();
        codes.into_iter().map(|code| code as f64).collect()
    }

    /// Half the mean squared distance between two rows, as a number's variance is.
    pub(crate) fn variance(&self) -> f64 {
        let rows = self.0.values().sum::<u64>().max(1) as f64;
        UNEQUAL / 2.0 * (1.0 - self.0.values().map(|&count| (count as f64 / rows).powi(2)).sum::<f64>())
    }
}
