//! What the mixture says about one query: the inputs from which λⱼ(r), the expected number of cluster j's rows
//! within r of the query, is predicted. Once a cluster is ranked, any r costs O(1).

use multiversion::multiversion;

use super::twins::Displacement;
use crate::lanes::{exp, ln, sum1, sum3};
use crate::mixture::{Mixture, NARROW};
use crate::population::Tally;
use crate::search::Engine;

pub const FEATURES: usize = 18;
pub type Coefficients = [f32; FEATURES];
/// See [`Outlook::position`].
pub type Position = [f32; 2];

/// The sums over each cluster's variances that do not depend on the query.
pub struct Spreads {
    /// Σ σ² and Σ σ⁴.
    sums: Vec<[f32; 2]>,
    typical: f32,
}

impl Spreads {
    pub fn new(mixture: &Mixture) -> Self {
        let sums = mixture.variance_sums.clone();
        let typical = crate::space::quantile(sums.iter().map(|sums| f64::from(sums[0])).collect(), 0.5) as f32;
        Self { sums, typical }
    }

    pub fn total(&self, cluster: usize) -> f32 {
        self.sums[cluster][0]
    }
}

/// One cluster, seen from the query.
#[derive(Clone, Copy)]
pub struct Sight {
    /// The distance to the plane halfway between its mean and the nearest mean.
    plane: f32,
    ln_gap: f32,
    ln_rank: f32,
    ln_spread: f32,
    ln_rows: f32,
    /// The squared distance to one of its rows is taken to be a gamma variable with the Gaussian's first two
    /// moments. By Wilson and Hilferty, P(within r) = Φ(slope · r^⅔ − offset).
    slope: f32,
    offset: f32,
}

/// The terms of one radius that all clusters share.
#[derive(Clone, Copy)]
pub struct Reach {
    inverse: f32,
    two_thirds: f32,
    ln_squared: f32,
    /// ln(squared distance to the nearest mean / r²).
    nearest: f32,
}

const TINY: f32 = 1e-30;

#[inline(always)]
fn ln_ratio(difference: f32) -> f32 {
    difference.clamp(-8.0, 8.0)
}

impl Reach {
    pub fn new(squared_radius: f32, nearest_gap: f32) -> Self {
        let squared = squared_radius.max(TINY);
        let ln_squared = squared.ln();
        let nearest = ln_ratio(nearest_gap.max(TINY).ln() - ln_squared);
        Self { inverse: squared.sqrt().recip(), two_thirds: squared.cbrt(), ln_squared, nearest }
    }
}

impl Sight {
    #[inline(always)]
    pub fn features(&self, reach: &Reach) -> Coefficients {
        let z = self.slope * reach.two_thirds - self.offset;
        // A smooth stand-in for ln(1 + √(−ln Φ(z))), which it meets in both tails.
        let gaussian = ln(1.0 + 0.354 * ((z * z + 5.5).sqrt() - z));
        let plane = (self.plane * reach.inverse).min(1.5);
        let (gap, spread) = (ln_ratio(self.ln_gap - reach.ln_squared), ln_ratio(self.ln_spread - reach.ln_squared));
        let (nearest, rank) = (reach.nearest, self.ln_rank);
        [
            1.0,
            gaussian,
            plane,
            plane * plane,
            gap,
            nearest,
            rank,
            spread,
            self.ln_rows - 5.0,
            plane * nearest,
            plane * rank,
            plane * spread,
            rank * nearest,
            rank * rank,
            // These let one regression serve both the small ball of a row among its twins and that of a new query.
            nearest * nearest,
            nearest * plane * plane,
            nearest * gaussian,
            nearest * gap,
        ]
    }
}

/// The clusters in order of their means' distance from a query, ranked only as far as a search needs them.
#[derive(Clone)]
pub struct Outlook {
    point: Vec<f32>,
    /// The squared distance's bits above the cluster's number. The first `ranked()` are sorted.
    order: Vec<u64>,
    /// By cluster, the squared distance between its mean and the nearest mean.
    separations: Vec<f32>,
    /// The fields of [`Sight`], a column each.
    sights: [Vec<f32>; 7],
    displacement: Displacement,
}

impl Outlook {
    /// `displacement` is empty but for a row that stands for a new query. It must leave a cluster.
    pub fn new(point: Vec<f32>, engine: &Engine, displacement: Displacement) -> Self {
        /// Ranks a removed cluster last, and keeps its features finite.
        const OUT_OF_SIGHT: f32 = 1e18;
        let (mixture, sketch) = (&engine.model.mixture, &engine.bayes.means);
        let mut gaps = sketch.gaps(mixture.means.view(), &point);
        displacement.moved.iter().for_each(|&(cluster, factor)| gaps[cluster] *= factor);
        displacement.removed.iter().for_each(|&cluster| gaps[cluster] = OUT_OF_SIGHT);
        let mut order: Vec<u64> =
            (0..).zip(gaps).map(|(cluster, gap)| u64::from(gap.to_bits()) << 32 | cluster).collect();
        let nearest = *order.iter().min().expect("a mixture has a cluster") as u32 as usize;
        order.swap(0, nearest);
        let separations = sketch.gaps(mixture.means.view(), mixture.mean(nearest));
        Self { point, order, separations, sights: Default::default(), displacement }
    }

    pub fn displacement(&self) -> &Displacement {
        &self.displacement
    }

    pub fn point(&self) -> &[f32] {
        &self.point
    }

    pub fn clusters(&self) -> usize {
        self.order.len()
    }

    pub fn ranked(&self) -> usize {
        self.sights[0].len()
    }

    /// Places past `ranked()` hold the other clusters in no order, though the first is always the nearest.
    pub fn cluster(&self, place: usize) -> usize {
        self.order[place] as u32 as usize
    }

    /// The squared distance to the mean: exact for the nearest, and otherwise to about 1%.
    pub fn gap(&self, place: usize) -> f32 {
        f32::from_bits((self.order[place] >> 32) as u32)
    }

    /// How far the query lies from the nearest mean, against how far rows do.
    pub fn novelty(&self, spreads: &Spreads) -> f32 {
        self.gap(0) / (spreads.total(self.cluster(0)) + spreads.typical)
    }

    /// The logarithms of the novelty and of the squared distance from the table's centre, by which kinds of query are
    /// told apart.
    pub fn position(&self, spreads: &Spreads) -> Position {
        [self.novelty(spreads), sum1(&self.point, |x| x * x) / spreads.typical]
            .map(|ratio| ratio.clamp(1e-4, 1e20).ln())
    }

    /// ln(r² / squared distance to the nearest mean), within the range that the regression sees.
    pub fn ball_size(&self, squared_radius: f32) -> f32 {
        ln_ratio(squared_radius.max(TINY).ln() - self.gap(0).max(TINY).ln())
    }

    /// Ranks the nearest `count` clusters.
    pub fn rank(&mut self, count: usize, mixture: &Mixture, spreads: &Spreads, tallies: &[Tally]) {
        let (done, count) = (self.ranked(), count.min(self.clusters()));
        if count <= done {
            return;
        }
        if count < self.clusters() {
            self.order[done..].select_nth_unstable(count - done);
        }
        self.order[done..count].sort_unstable();
        self.sights.iter_mut().for_each(|column| column.resize(count, 0.0));
        take_sights(self, done, mixture, spreads, tallies);
    }

    #[inline(always)]
    pub fn sight(&self, place: usize) -> Sight {
        sight_in(self.sights.each_ref().map(Vec::as_slice), place)
    }

    /// Writes λ for the nearest `rates.len()` clusters, which must be ranked.
    pub fn predict(&self, coefficients: &Coefficients, squared_radius: f32, rates: &mut [f32]) {
        predict(&self.sights, coefficients, &Reach::new(squared_radius, self.gap(0)), rates);
    }
}

#[inline(always)]
fn sight_in(columns: [&[f32]; 7], place: usize) -> Sight {
    let [plane, ln_gap, ln_rank, ln_spread, ln_rows, slope, offset] = columns;
    Sight {
        plane: plane[place],
        ln_gap: ln_gap[place],
        ln_rank: ln_rank[place],
        ln_spread: ln_spread[place],
        ln_rows: ln_rows[place],
        slope: slope[place],
        offset: offset[place],
    }
}

#[multiversion(targets = "simd")]
fn take_sights(outlook: &mut Outlook, from: usize, mixture: &Mixture, spreads: &Spreads, tallies: &[Tally]) {
    let (count, nearest_gap) = (outlook.ranked(), outlook.gap(0));
    // The first loop gathers each cluster's inputs into the columns, so that the second can be vectorised.
    for place in from..count {
        let (cluster, gap) = (outlook.cluster(place), outlook.gap(place));
        let [spread, fourth] = spreads.sums[cluster];
        let along = if outlook.point.len() <= NARROW {
            let (mean, variance) = (mixture.mean(cluster), mixture.variance(cluster));
            sum3(&outlook.point, mean, variance, |q, mean, variance| variance * (q - mean) * (q - mean))
        } else {
            gap * (fourth / spread)
        };
        let (separation, rows) = (outlook.separations[cluster], tallies[cluster].calibrated as f32);
        let inputs = [separation, gap, place as f32, spread, rows, 2.0 * fourth + 4.0 * along];
        outlook.sights.iter_mut().zip(inputs).for_each(|(column, input)| column[place] = input);
    }
    let [a, b, c, d, e, f, g] = &mut outlook.sights;
    let [a, b, c, d, e, f, g] = [a, b, c, d, e, f, g].map(|column| &mut column[from..count]);
    let length = [a.len(), b.len(), c.len(), d.len(), e.len(), f.len(), g.len()].into_iter().fold(count, usize::min);
    for i in 0..length {
        let (separation, gap, rank, spread, rows, variance) = (a[i], b[i], c[i], d[i], e[i], f[i]);
        let expected = gap + spread;
        // The gamma's shape is the squared mean over the variance.
        let shape = (expected * expected / (variance + TINY)).clamp(0.5, 1e10);
        let sharpness = 3.0 * shape.sqrt();
        a[i] = (gap - nearest_gap) / (2.0 * separation.sqrt() + TINY);
        (b[i], c[i], d[i], e[i]) = (ln(gap + TINY), ln(rank + 1.0), ln(spread), ln(rows + 1.0));
        (f[i], g[i]) = (sharpness * exp(-ln(expected) / 3.0), sharpness * (1.0 - 1.0 / (9.0 * shape)));
    }
}

#[multiversion(targets = "simd")]
fn predict(sights: &[Vec<f32>; 7], coefficients: &Coefficients, reach: &Reach, rates: &mut [f32]) {
    let (count, coefficients, reach) = (rates.len(), *coefficients, *reach);
    let [a, b, c, d, e, f, g] = sights;
    let columns = [&a[..count], &b[..count], &c[..count], &d[..count], &e[..count], &f[..count], &g[..count]];
    for (place, rate) in rates.iter_mut().enumerate() {
        let features = sight_in(columns, place).features(&reach);
        let mut sum = 0.0;
        for i in 0..FEATURES {
            sum += features[i] * coefficients[i];
        }
        *rate = exp(sum);
    }
}
