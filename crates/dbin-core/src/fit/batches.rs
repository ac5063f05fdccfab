//! Turns a sample of rows into batches of points.

use ndarray::Array2;

use super::options::FitOptions;
use crate::rows::{row_of, rows_from};
use crate::summary::TableSummary;
use crate::transform::{Transform, to_f32};

/// Distinct rows in random order.
pub trait Sample {
    /// Writes the next row and returns how often the table holds it.
    fn next(&mut self, row: &mut Vec<f64>) -> Option<u64>;
}

/// Points and how many rows each stands for.
pub struct Batch {
    pub points: Array2<f32>,
    pub weights: Vec<f64>,
}

impl Batch {
    pub fn select(&self, members: &[usize]) -> Self {
        let mut points = Vec::with_capacity(members.len() * self.points.ncols());
        members.iter().for_each(|&i| points.extend_from_slice(row_of(self.points.view(), i)));
        let points = rows_from(points, self.points.ncols());
        Self { points, weights: members.iter().map(|&i| self.weights[i]).collect() }
    }
}

/// About the most values that are held to find the centre, 4 MB. The rows stay within a range whose ends are odd, so that a
/// median is one of them.
const CENTRING_VALUES: usize = 1 << 19;
const CENTRING_ROWS: [usize; 2] = [101, 1_001];

pub struct Batches<'a, S> {
    sample: &'a mut S,
    pub transform: Transform,
    /// The rows that were read to find the centre, made Euclidean.
    ahead: std::vec::IntoIter<(Vec<f64>, u64)>,
}

impl<'a, S: Sample> Batches<'a, S> {
    pub fn new(sample: &'a mut S, summary: &TableSummary, options: &FitOptions) -> Self {
        // Blends of rows are told from rows by their nearness to the centre, which a rough centre would blur.
        let centring_rows =
            (CENTRING_VALUES / summary.expanded_dimensions().max(1)).clamp(CENTRING_ROWS[0], CENTRING_ROWS[1]);
        let metric = summary.columns.taught(&options.metric);
        let transform = Transform::uncentred(metric, summary.dimensions(), summary.max_norm());
        let (mut row, mut euclidean, mut counts) = (Vec::new(), Vec::new(), Vec::new());
        while euclidean.len() < centring_rows
            && let Some(count) = sample.next(&mut row)
        {
            euclidean.push(Vec::new());
            transform.make_euclidean(&row, euclidean.last_mut().expect("just pushed"));
            counts.push(count);
        }
        let transform = transform.centred_on(&euclidean, 0.0);
        Self { sample, transform, ahead: euclidean.into_iter().zip(counts).collect::<Vec<_>>().into_iter() }
    }

    pub fn under(transform: Transform, sample: &'a mut S) -> Self {
        Self { sample, transform, ahead: Vec::new().into_iter() }
    }

    pub fn take(&mut self, rows: usize) -> Batch {
        let (mut points, mut weights) = (Vec::with_capacity(rows * self.transform.width()), Vec::new());
        let (mut row, mut point) = (Vec::new(), Vec::new());
        while weights.len() < rows {
            let (count, has_point) = if let Some((euclidean, count)) = self.ahead.next() {
                point = euclidean;
                (count, self.transform.centre_and_scale(&mut point))
            } else if let Some(count) = self.sample.next(&mut row) {
                (count, self.transform.row_to_point(&row, &mut point))
            } else {
                break;
            };
            if has_point {
                points.extend(to_f32(&point));
                weights.push(count as f64);
            }
        }
        Batch { points: rows_from(points, self.transform.width()), weights }
    }
}
