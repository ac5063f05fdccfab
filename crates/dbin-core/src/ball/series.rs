//! Ruben's series, the expansion behind Farebrother's algorithm AS 204.
//!
//! With β the smallest variance and γⱼ = 1 − β/λⱼ, the squared distance over β is a mixture of central chi-squares
//! of n + 2k degrees of freedom. The weights cₖ are positive, and their generating function is
//!
//! ```text
//! Π ((1 − γⱼ)/(1 − γⱼy))^(nⱼ/2) · exp(νⱼ/2 · (y − 1)/(1 − γⱼy)).
//! ```
//!
//! Its logarithmic derivative gives (k + 1) cₖ₊₁ = Σₘ gₘ cₖ₋ₘ, where
//! gₘ = Σ [nⱼ/2 · γⱼ + νⱼ/2 · (1 − γⱼ)(m + 1)] γⱼᵐ. Two running sums a group stand in for that convolution. Expanding
//! each chi-square distribution function in turn, with x = t/2β and Cₖ = c₀ + … + cₖ, leaves only positive terms:
//!
//! ```text
//! P = Σₖ Cₖ · exp(−x) x^(n/2 + k) / Γ(n/2 + k + 1).
//! ```
//!
//! No gₘ exceeds G = Σ [nⱼ/2 · γⱼ + νⱼ/2], so term k + 1 is at most ρₖ = (1 + G/(k + 1)) · x/(n/2 + k + 1) times term
//! k. As ρₖ falls with k, a geometric series bounds the truncation error relative to the sum, however small that is.

use statrs::function::gamma::ln_gamma;

use super::quadratic::Group;

/// The terms must be shrinking by this index. Beyond it the contour is cheaper; up to it the sum, in units of its
/// first term, stays below exp(2 · `MAX_PEAK`) or so and cannot overflow.
const MAX_PEAK: f64 = 120.0;
/// Enough for any series that meets `MAX_PEAK`.
const MAX_TERMS: usize = 400;
/// The largest G, which multiplies the terms.
const MAX_GROWTH: f64 = 1e8;
/// The bound on the relative truncation error.
const TOLERANCE: f64 = 1e-14;

/// One group's share of the convolution.
struct Recurrence {
    gamma: f64,
    /// n/2 · γ.
    central: f64,
    /// ν/2 · (1 − γ).
    noncentral: f64,
    /// Σ γᵐ cₖ₋ₘ.
    once: f64,
    /// Σ (m + 1) γᵐ cₖ₋ₘ.
    twice: f64,
}

/// Returns ln P for the squared radius `room`, or `None` if the series would be long.
pub(super) fn log_probability(groups: &[Group], room: f64) -> Option<f64> {
    let smallest = groups.first()?.variance;
    let x = 0.5 * room / smallest;
    let shape: f64 = groups.iter().map(|g| g.shape).sum();
    let growth: f64 = groups.iter().map(|g| g.shape * (1.0 - smallest / g.variance) + g.shift).sum();
    let ratio_bound = |next: f64| (1.0 + growth / next) * x / (shape + next);
    if !(growth <= MAX_GROWTH && ratio_bound(MAX_PEAK) <= 1.0) {
        return None;
    }

    let mut log_first = shape * (room.ln() - (2.0 * smallest).ln()) - x - ln_gamma(shape + 1.0);
    let mut recurrences = Vec::with_capacity(groups.len());
    for group in groups {
        let ratio = smallest / group.variance;
        log_first += group.shape * ratio.ln() - group.shift;
        let gamma = 1.0 - ratio;
        let (central, noncentral) = (group.shape * gamma, group.shift * ratio);
        recurrences.push(Recurrence { gamma, central, noncentral, once: 0.0, twice: 0.0 });
    }

    // `weight` (cₖ), `term` (Cₖ) and the running sums all carry term k's factor x^k/Γ(n/2 + k + 1).
    let (mut weight, mut term, mut sum, mut factor) = (1.0, 1.0, 1.0, 1.0);
    for k in 1..=MAX_TERMS {
        let next = k as f64;
        let bound = ratio_bound(next);
        if term * bound <= TOLERANCE * sum * (1.0 - bound) {
            return Some(log_first + sum.ln());
        }
        let mut convolution = 0.0;
        for r in &mut recurrences {
            let decay = r.gamma * factor;
            r.once = weight + decay * r.once;
            r.twice = r.once + decay * r.twice;
            convolution += r.central * r.once + r.noncentral * r.twice;
        }
        factor = x / (shape + next);
        weight = convolution * (factor / next);
        term = term * factor + weight;
        sum += term;
    }
    None
}
