//! Ridge-penalised Poisson regression, by Newton's method.

use ndarray::{Array1, Array2, ArrayView1, ArrayView2, Axis};
use ndarray_linalg::SolveC;

use super::outlook::{Coefficients, FEATURES};
use crate::lanes::exp;

/// The coefficients that the penalty pulls toward. They decide the order of the clusters where the sample has
/// nothing to say, as when no query has a neighbour outside its own cluster: near planes and low ranks first.
pub const PRIOR: Coefficients = [0.0, -1.0, -3.0, 0.0, 0.0, 0.0, -1.0, 0.0, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0];
/// Tied and discrete data make the features collinear.
const RIDGE: f64 = 0.5;

#[derive(Default)]
pub struct Observations {
    features: Vec<Coefficients>,
    counts: Vec<f32>,
    weights: Vec<f32>,
}

impl Observations {
    pub fn push(&mut self, features: Coefficients, count: f32, weight: f32) {
        if features.iter().all(|feature| feature.is_finite()) {
            self.features.push(features);
            self.counts.push(count);
            self.weights.push(weight);
        }
    }

    /// The penalised negative log-likelihood, its gradient and its Hessian.
    fn assess(&self, at: &Array1<f64>) -> (f64, Array1<f64>, Array2<f64>) {
        const ROWS: usize = 1_024;
        let away = at - &ArrayView1::from(&PRIOR).mapv(f64::from);
        let (mut loss, mut gradient, mut hessian) =
            (0.5 * RIDGE * away.dot(&away), away * RIDGE, Array2::eye(FEATURES) * RIDGE);
        for ((features, counts), weights) in
            self.features.chunks(ROWS).zip(self.counts.chunks(ROWS)).zip(self.weights.chunks(ROWS))
        {
            let features = ArrayView2::from(features).mapv(f64::from);
            let (mut expected, mut excess) = (features.dot(at), Array1::zeros(counts.len()));
            for (((value, excess), &count), &weight) in expected.iter_mut().zip(&mut excess).zip(counts).zip(weights) {
                let (rate, seen) = (f64::from(exp(*value as f32) * weight), f64::from(count * weight));
                loss += rate - seen * *value;
                (*value, *excess) = (rate, rate - seen);
            }
            gradient += &features.t().dot(&excess);
            hessian += &features.t().dot(&(&features * &expected.insert_axis(Axis(1))));
        }
        (loss, gradient, hessian)
    }

    pub fn fit(&self) -> Coefficients {
        let mut at = ArrayView1::from(&PRIOR).mapv(f64::from);
        let (mut loss, mut gradient, mut hessian) = self.assess(&at);
        'newton: for _ in 0..40 {
            let Ok(mut step) = hessian.solvec(&gradient) else { break };
            // Half of this is the gain in log-likelihood that is still to be had.
            if step.dot(&gradient) < 0.5 {
                break;
            }
            for _ in 0..20 {
                let trial = &at - &step;
                let found = self.assess(&trial);
                if found.0 < loss {
                    (at, (loss, gradient, hessian)) = (trial, found);
                    continue 'newton;
                }
                step *= 0.5;
            }
            break;
        }
        std::array::from_fn(|i| at[i] as f32)
    }
}
