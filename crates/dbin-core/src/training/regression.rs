//! Ridge-penalised Poisson or logistic regression, by Newton's method.

use multiversion::multiversion;
use ndarray::{Array1, Array2, ArrayView1};
use ndarray_linalg::SolveC;

use crate::calibration::levels::prior;
use crate::format::features::{Coefficients, FEATURES};
use crate::simd::{exp, sum2, sum3};

/// The weight of the penalty, which pulls toward the [`prior`]. Tied and discrete data make the features collinear.
const RIDGE: f64 = 0.5;

/// Most steps are taken on one observation in so many, which leaves a few for them all.
const ROUGH_ONE_IN: usize = 8;
/// Bounds on the work, where a fit does not converge.
const MAX_STEPS: usize = 40;
const MAX_HALVINGS: usize = 20;
/// Newton's decrement, squared, is twice the log-likelihood that is still to be had. Under this it is noise.
const CONVERGED: f64 = 0.5;
/// Observations in a block, whose columns then stay in the processor's cache.
const ROWS: usize = 256;

/// Observations by column. Rows that are not filled have no weight.
#[derive(Clone, Copy, bytemuck::Zeroable)]
struct Block {
    features: [[f32; ROWS]; FEATURES],
    counts: [f32; ROWS],
    weights: [f32; ROWS],
}

/// What the exponential of the linear predictor is.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Family {
    /// The mean of a count.
    #[default]
    Poisson,
    /// The odds of a 1 against a 0.
    Logistic,
}

#[derive(Default)]
pub struct Observations {
    pub family: Family,
    /// Boxed, because growing one large array would double the peak of a build's memory.
    blocks: Vec<Box<Block>>,
    rows: usize,
}

impl Observations {
    pub fn push(&mut self, features: Coefficients, count: f32, weight: f32) {
        if features.iter().all(|feature| feature.is_finite()) {
            self.blocks.resize_with(self.rows / ROWS + 1, bytemuck::zeroed_box);
            let (block, row) = (&mut self.blocks[self.rows / ROWS], self.rows % ROWS);
            block.features.iter_mut().zip(features).for_each(|(column, feature)| column[row] = feature);
            (block.counts[row], block.weights[row]) = (count, weight);
            self.rows += 1;
        }
    }

    pub fn fit(&self) -> Coefficients {
        let prior = ArrayView1::from(&prior()).mapv(f64::from);
        let rough = descend(self.family, &self.blocks[..self.blocks.len() / ROUGH_ONE_IN], [prior.clone()]);
        // An outlier among the rest may make the rough fit the worse start.
        let at = descend(self.family, &self.blocks, [rough, prior]);
        std::array::from_fn(|i| at[i] as f32)
    }
}

/// The penalised negative log-likelihood, its gradient and its Hessian.
fn assess(family: Family, blocks: &[Box<Block>], at: &Array1<f64>) -> (f64, Array1<f64>, Array2<f64>) {
    let away = at - &ArrayView1::from(&prior()).mapv(f64::from);
    let (loss, gradient, hessian) = sums(family, blocks, &std::array::from_fn(|i| at[i]));
    (
        loss + 0.5 * RIDGE * away.dot(&away),
        away * RIDGE + ArrayView1::from(&gradient),
        Array2::eye(FEATURES) * RIDGE
            + Array2::from_shape_fn((FEATURES, FEATURES), |(i, j)| hessian[i.max(j)][i.min(j)]),
    )
}

/// Descends from the best of `starts`.
fn descend<const N: usize>(family: Family, blocks: &[Box<Block>], starts: [Array1<f64>; N]) -> Array1<f64> {
    let starts = starts.into_iter().map(|at| (assess(family, blocks, &at), at));
    let ((mut loss, mut gradient, mut hessian), mut at) =
        starts.min_by(|a, b| a.0.0.total_cmp(&b.0.0)).expect("there is a start");
    'newton: for _ in 0..MAX_STEPS {
        let Ok(mut step) = hessian.solvec(&gradient) else { break };
        if step.dot(&gradient) < CONVERGED {
            break;
        }
        for _ in 0..MAX_HALVINGS {
            let trial = &at - &step;
            let found = assess(family, blocks, &trial);
            if found.0 < loss {
                (at, (loss, gradient, hessian)) = (trial, found);
                continue 'newton;
            }
            step *= 0.5;
        }
        break;
    }
    at
}

/// The negative log-likelihood, its gradient and the lower half of its Hessian. General matrix products are slow on so
/// few columns.
#[multiversion(targets = "simd")]
fn sums(
    family: Family,
    blocks: &[Box<Block>],
    at: &[f64; FEATURES],
) -> (f64, [f64; FEATURES], [[f64; FEATURES]; FEATURES]) {
    let (mut loss, mut gradient, mut hessian) = (0.0, [0.0; FEATURES], [[0.0; FEATURES]; FEATURES]);
    let mut columns = [[0.0; ROWS]; FEATURES];
    for Block { features, counts, weights } in blocks.iter().map(Box::as_ref) {
        let [mut predictors, mut rates, mut seen, mut weighted] = [[0.0; ROWS]; 4];
        for ((column, features), at) in columns.iter_mut().zip(features).zip(at) {
            for ((x, &feature), predictor) in column.iter_mut().zip(features).zip(&mut predictors) {
                *x = f64::from(feature);
                *predictor += *x * at;
            }
        }
        for row in 0..ROWS {
            rates[row] = f64::from(exp(predictors[row] as f32) * weights[row]);
            seen[row] = f64::from(counts[row] * weights[row]);
        }
        let (mut partitions, mut variances) = (rates, rates);
        if family == Family::Logistic {
            for row in 0..ROWS {
                let (weight, lesser_odds) = (f64::from(weights[row]), (-predictors[row].abs()).exp());
                let chance = if predictors[row] > 0.0 { 1.0 } else { lesser_odds } / (1.0 + lesser_odds);
                partitions[row] = weight * (predictors[row].max(0.0) + lesser_odds.ln_1p());
                (rates[row], variances[row]) = (weight * chance, weight * chance * (1.0 - chance));
            }
        }
        loss += sum3(&partitions, &seen, &predictors, |partition, seen, predictor| partition - seen * predictor);
        for (i, column) in columns.iter().enumerate() {
            gradient[i] += sum3(&rates, &seen, column, |rate, seen, x| (rate - seen) * x);
            weighted
                .iter_mut()
                .zip(&variances)
                .zip(column)
                .for_each(|((weighted, variance), x)| *weighted = variance * x);
            for (entry, other) in hessian[i].iter_mut().zip(&columns[..=i]) {
                *entry += sum2(&weighted, other, |a, b| a * b);
            }
        }
    }
    (loss, gradient, hessian)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn the_coefficients_behind_the_counts_are_recovered() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        let truth: Coefficients = std::array::from_fn(|_| random.random_range(-0.5..0.5));
        let mut observations = Observations::default();
        for _ in 0..5_000 {
            let features = std::array::from_fn(|i| if i == 0 { 1.0 } else { random.random_range(-1.0..1.0) });
            observations.push(features, sum2(&features, &truth, |x, b| x * b).exp(), random.random_range(1.0..9.0));
        }
        let fitted = observations.fit();
        assert!(fitted.iter().zip(truth).all(|(fitted, truth)| (fitted - truth).abs() < 0.01), "{fitted:?}");
    }
}
