//! The clusters that a search has not scanned: which comes next, and how many neighbours they should still hold.

use multiversion::multiversion;

use super::Engine;
use super::rates::Rates;
use crate::calibration::outlook::{Coefficients, Outlook};
use crate::lanes::{squared_gaps, sum1};
use crate::mixture::flat;
use crate::population::Population;

/// Clusters are considered nearest first, this many at the start.
const FIRST_BLOCK: usize = 48;
/// The last considered clusters stand for those beyond.
const TAIL_SAMPLE: usize = 24;
/// More clusters are considered when those beyond may hold this share of Λ.
const TAIL_SHARE: f32 = 0.15;

#[derive(Clone)]
pub struct Frontier {
    outlook: Outlook,
    blur: f32,
    /// `None` takes λ from the Gaussians alone, as the paper does.
    coefficients: Option<Coefficients>,
    /// By cluster.
    scanned: Vec<bool>,
    /// The cluster to scan first.
    own: Option<usize>,
    squared_radius: f32,
    /// By rank, for the considered clusters: the factor on λ, or 0 once scanned.
    factors: Vec<f32>,
    /// The squared distance within which the cluster certainly has no row.
    clearances: Vec<f32>,
    /// λ. It is 0 only for a cluster that is scanned or out of reach.
    rates: Rates,
    /// The part of Λ put down to clusters that are not considered yet.
    tail: f32,
}

impl Frontier {
    pub fn new(outlook: Outlook) -> Self {
        let (scanned, factors, clearances, rates) =
            (vec![false; outlook.clusters()], Vec::new(), Vec::new(), Rates::EMPTY);
        Self {
            blur: sum1(outlook.point(), |x| x * x).sqrt() * f32::EPSILON,
            outlook,
            coefficients: None,
            scanned,
            own: None,
            squared_radius: f32::INFINITY,
            factors,
            clearances,
            rates,
            tail: 0.0,
        }
    }

    pub fn outlook(&self) -> &Outlook {
        &self.outlook
    }

    /// Starts over, with nothing scanned.
    pub fn restart(&mut self, engine: &Engine, population: &Population, coefficients: Option<Coefficients>) {
        self.scanned.fill(false);
        self.outlook.displacement().removed.iter().for_each(|&cluster| self.scanned[cluster] = true);
        self.factors.clear();
        (self.coefficients, self.squared_radius) = (coefficients, f32::INFINITY);
        self.own = Some(engine.own_cluster(&self.outlook));
        self.consider(engine, population, if coefficients.is_some() { FIRST_BLOCK } else { usize::MAX });
    }

    pub fn set_coefficients(&mut self, coefficients: Coefficients) {
        if self.coefficients.replace(coefficients) != Some(coefficients) {
            self.squared_radius = f32::NAN;
        }
    }

    fn consider(&mut self, engine: &Engine, population: &Population, count: usize) {
        let count = count.min(self.outlook.clusters());
        self.outlook.rank(count, &engine.model.mixture, &engine.spreads, &population.tallies);
        let known = self.clearances.len();
        if count > known {
            let blur = self.blur();
            let clearance = |rank| {
                let cluster = self.outlook.cluster(rank);
                let gap = self.outlook.gap(rank) / self.outlook.displacement().factor(cluster);
                clearance(engine.bayes.means.at_least(gap), population.tallies[cluster].radius, blur)
            };
            self.clearances.extend((known..count).map(clearance));
        }
        let factor = |cluster: usize| if self.scanned[cluster] { 0.0 } else { population.inflation(cluster) };
        self.factors.extend((self.factors.len()..count).map(|rank| factor(self.outlook.cluster(rank))));
        self.update(engine, population);
    }

    /// How far narrowing to `f32` may have moved the query.
    pub fn blur(&self) -> f32 {
        self.blur
    }

    fn update(&mut self, engine: &Engine, population: &Population) {
        let mut rates = std::mem::replace(&mut self.rates, Rates::EMPTY);
        rates.rewrite(self.factors.len(), |rates| self.predict(engine, population, rates));
        self.rates = rates;
    }

    fn predict(&mut self, engine: &Engine, population: &Population, rates: &mut [f32]) {
        let (considered, mut squared_radius) = (rates.len(), self.squared_radius);
        if squared_radius == f32::INFINITY {
            // Until k rows are found there is no ball, and the nearest means come first.
            (1_u64..).zip(&mut *rates).for_each(|(rank, rate)| *rate = 1e20 / (rank * rank) as f32);
        } else if let Some(coefficients) = &self.coefficients {
            self.outlook.predict(coefficients, squared_radius, rates);
        } else {
            self.apply_paper(engine, population, rates);
            squared_radius = f32::INFINITY;
        }
        // λ falls at least as fast as 1 / rank², so all beyond holds no more than as many again at the last rate.
        let sample = &rates[considered.saturating_sub(TAIL_SAMPLE)..];
        self.tail = sum1(sample, |rate| rate) / sample.len() as f32
            * considered.min(self.outlook.clusters() - considered) as f32;
        mask(rates, &self.factors, &self.clearances, squared_radius);
    }

    /// The paper's equation 4: the ball misses a cluster of n rows with probability (1 − P)ⁿ = e^−λ.
    fn apply_paper(&self, engine: &Engine, population: &Population, rates: &mut [f32]) {
        let point: Vec<f64> = self.outlook.point().iter().map(|&x| x.into()).collect();
        for rank in (0..rates.len()).filter(|&rank| self.factors[rank] > 0.0) {
            (engine.checkpoint)();
            let cluster = self.outlook.cluster(rank);
            let inside =
                engine.model.mixture.ball(cluster, &point).log_probability(f64::from(self.squared_radius).sqrt());
            let rate = -f64::from(population.tallies[cluster].present) * (-inside.exp()).ln_1p().max(-1e10);
            rates[rank] = (rate as f32 / self.factors[rank]).max(1e-35);
        }
    }

    /// Λ for the ball of this squared radius, which from now on also orders the clusters.
    pub fn expected(&mut self, engine: &Engine, population: &Population, mut squared_radius: f32) -> f32 {
        if self.coefficients.is_some() {
            // Rounding up by less than 1% spares a prediction for each small change of the ball.
            squared_radius = f32::from_bits(squared_radius.to_bits().next_multiple_of(1 << 16));
        }
        if squared_radius != self.squared_radius {
            self.squared_radius = squared_radius;
            self.update(engine, population);
        }
        self.rates.sum() + self.tail
    }

    /// Takes the next cluster, with its λ. `None` when the ball reaches no other.
    pub fn take(&mut self, engine: &Engine, population: &Population) -> Option<(usize, f32)> {
        if let Some(own) = self.own.take() {
            self.close(own);
            return Some((own, f32::INFINITY));
        }
        while self.factors.len() < self.outlook.clusters() && self.tail >= TAIL_SHARE * self.rates.sum() {
            self.consider(engine, population, self.factors.len() * 3 / 2);
        }
        let rank = self.rates.best()?;
        let (cluster, rate) = (self.outlook.cluster(rank), self.rates.values()[rank]);
        self.scanned[cluster] = true;
        self.strike(rank);
        Some((cluster, rate))
    }

    /// Marks a cluster as scanned out of turn.
    pub fn close(&mut self, cluster: usize) {
        self.scanned[cluster] = true;
        if let Some(rank) = (0..self.factors.len()).find(|&rank| self.outlook.cluster(rank) == cluster) {
            self.strike(rank);
        }
    }

    fn strike(&mut self, rank: usize) {
        self.factors[rank] = 0.0;
        self.rates.clear(rank);
    }

    pub fn is_scanned(&self, cluster: usize) -> bool {
        self.scanned[cluster]
    }

    /// Whether the ball is known to reach no unscanned cluster.
    pub fn is_exhausted(&self) -> bool {
        self.factors.len() == self.outlook.clusters() && self.rates.sum() == 0.0
    }

    /// Every unscanned cluster, with the squared distance within which it certainly has no row.
    pub fn unscanned(&self, engine: &Engine, population: &Population) -> Vec<(usize, f32)> {
        let (blur, mut gaps) = (self.blur(), vec![0.0; self.scanned.len()]);
        squared_gaps(self.outlook.point(), flat(engine.model.mixture.means.view()), &mut gaps);
        let entry = |cluster: usize| (cluster, clearance(gaps[cluster], population.tallies[cluster].radius, blur));
        (0..gaps.len()).filter(|&cluster| !self.scanned[cluster]).map(entry).collect()
    }

    /// The rows in the clusters that would bring Λ down to `threshold`, were the ball to stay as it is.
    pub fn rows_left(&self, population: &Population, threshold: f32) -> u64 {
        let mut open: Vec<usize> = (0..self.factors.len()).filter(|&rank| self.rates.values()[rank] > 0.0).collect();
        open.sort_unstable_by(|&a, &b| self.rates.values()[a].total_cmp(&self.rates.values()[b]));
        let mut spared = self.tail;
        let needed = open.into_iter().skip_while(|&rank| {
            spared += self.rates.values()[rank];
            spared <= threshold
        });
        needed.map(|rank| u64::from(population.tallies[self.outlook.cluster(rank)].present)).sum()
    }
}

/// By the triangle inequality, with room for `f32` sums.
fn clearance(gap: f32, radius: f32, blur: f32) -> f32 {
    (gap.sqrt() * (1.0 - 1e-4) - radius * (1.0 + 1e-5) - blur).max(0.0).powi(2)
}

#[multiversion(targets = "simd")]
fn mask(rates: &mut [f32], factors: &[f32], clearances: &[f32], squared_radius: f32) {
    for ((rate, factor), clearance) in rates.iter_mut().zip(factors).zip(clearances) {
        *rate = if *clearance > squared_radius { 0.0 } else { *rate * factor };
    }
}
