//! The λ of each considered cluster, in a tournament tree that keeps their sum and the highest of them at its root.

use multiversion::multiversion;

/// Rates are never negative. A sum is always added up afresh, because the rates span too many powers of ten to subtract.
///
/// The level of h nodes starts at index h, and its node i joins nodes i and i + h of the level below. A level is
/// then the sum of the two halves of the next, which vectorises.
#[derive(Clone)]
pub struct Tournament {
    count: usize,
    sums: Vec<f32>,
    /// The highest rate's bits, above the complement of its rank.
    leaders: Vec<u64>,
}

impl Tournament {
    pub const EMPTY: Self = Self { count: 0, sums: Vec::new(), leaders: Vec::new() };

    pub fn values(&self) -> &[f32] {
        &self.sums[self.sums.len() / 2..][..self.count]
    }

    pub fn sum(&self) -> f32 {
        self.sums[1]
    }

    /// Makes room for `count` rates, which `write` must all set.
    pub fn rewrite(&mut self, count: usize, write: impl FnOnce(&mut [f32])) {
        let leaves = count.next_power_of_two();
        self.count = count;
        self.sums.resize(2 * leaves, 0.0);
        self.leaders.resize(2 * leaves, 0);
        let (rates, padding) = self.sums[leaves..].split_at_mut(count);
        write(rates);
        padding.fill(0.0);
        play(&mut self.sums, &mut self.leaders);
    }

    pub fn clear(&mut self, rank: usize) {
        let (mut level, mut sum, mut leader) = (self.sums.len() / 2, 0.0, 0);
        while level > 0 {
            let node = level | rank & (level - 1);
            (self.sums[node], self.leaders[node]) = (sum, leader);
            level /= 2;
            (sum, leader) = (sum + self.sums[node ^ level], leader.max(self.leaders[node ^ level]));
        }
    }

    /// The first rank with the highest rate, unless that is 0.
    pub fn best(&self) -> Option<usize> {
        (self.leaders[1] >> 32 > 0).then_some(!(self.leaders[1] as u32) as usize)
    }
}

/// Fills the tree from the rates in its leaves.
#[multiversion(targets = "simd")]
fn play(sums: &mut [f32], leaders: &mut [u64]) {
    let leaves = sums.len() / 2;
    for (rank, (leader, rate)) in leaders[leaves..].iter_mut().zip(&sums[leaves..]).enumerate() {
        *leader = u64::from(rate.abs().to_bits()) << 32 | u64::from(!(rank as u32));
    }
    for level in (0..leaves.ilog2()).rev() {
        join(sums, 1 << level, |a, b| a + b);
        join(leaders, 1 << level, u64::max);
    }
}

#[inline(always)]
fn join<T: Copy>(tree: &mut [T], level: usize, both: impl Fn(T, T) -> T) {
    let (above, below) = tree.split_at_mut(2 * level);
    for ((node, &a), &b) in above[level..].iter_mut().zip(&below[..level]).zip(&below[level..]) {
        *node = both(a, b);
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn the_root_follows_the_rates_as_they_are_cleared() {
        let (mut random, mut rates) = (Xoshiro256PlusPlus::seed_from_u64(1), Tournament::EMPTY);
        for count in [1, 2, 3, 300, 48, 64, 65] {
            let mut plain: Vec<f32> = (0..count).map(|_| random.random_range(0..20) as f32).collect();
            rates.rewrite(count, |rates| rates.copy_from_slice(&plain));
            for _ in 0..8 * count {
                let most = plain.iter().copied().fold(0.0, f32::max);
                let best = plain.iter().position(|&rate| rate == most && rate > 0.0);
                assert_eq!((rates.values(), rates.sum(), rates.best()), (&plain[..], plain.iter().sum(), best));
                let rank = best.filter(|_| random.random()).unwrap_or_else(|| random.random_range(0..count));
                plain[rank] = 0.0;
                rates.clear(rank);
            }
        }
    }
}
