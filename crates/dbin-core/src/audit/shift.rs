//! Notices that the searches have changed, from two numbers that each yields at no cost.

/// Searches that are compared with the earlier ones at a time.
const WINDOW: f64 = 256.0;
/// A change of the mean by this many standard deviations is a shift. Chance gives one once in 10⁵ windows.
const SHIFT: f64 = 0.4;
/// The least standard deviation. The numbers are logarithms or probabilities, and some never vary.
const LEAST_SPREAD: f64 = 0.01;
/// Shifts that may be reported in quick succession.
const BURST: f64 = 4.0;
/// The reference stops growing at so many windows, so that it does not follow a slow shift.
const REFERENCE_WINDOWS: f64 = 8.0;

#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Moments {
    count: f64,
    sums: [f64; 2],
    squares: [f64; 2],
}

impl Moments {
    fn merge(&mut self, other: Self) {
        self.count += other.count;
        for axis in 0..2 {
            self.sums[axis] += other.sums[axis];
            self.squares[axis] += other.squares[axis];
        }
    }

    fn mean_and_variance(&self, axis: usize) -> (f64, f64) {
        let mean = self.sums[axis] / self.count;
        (mean, self.squares[axis] / self.count - mean * mean)
    }

    fn differs_from(&self, other: &Self) -> bool {
        (0..2).any(|axis| {
            let [own, other] = [self, other].map(|moments| moments.mean_and_variance(axis));
            (own.0 - other.0).abs() > SHIFT * ((own.1 + other.1) / 2.0).max(0.0).sqrt().max(LEAST_SPREAD)
        })
    }
}

#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Monitor {
    /// The first searches since the last shift.
    reference: Moments,
    window: Moments,
    /// Reported shifts that have not been paid for.
    debt: f64,
}

impl Monitor {
    /// For a change that is known of already.
    pub fn restart(&mut self) {
        *self = Self { debt: self.debt, ..Self::default() };
    }

    /// True if this search ends a window that differs from the reference. Looking into a shift has a cost, of which each
    /// search pays off the share `repayment`, so searches that never stop changing cannot keep the audit busy.
    pub fn observe(&mut self, values: [f64; 2], repayment: f64) -> bool {
        self.debt = (self.debt - repayment).max(0.0);
        self.window.merge(Moments { count: 1.0, sums: values, squares: values.map(|value| value * value) });
        if self.window.count < WINDOW {
            return false;
        }
        let window = std::mem::take(&mut self.window);
        if self.reference.count == 0.0 || !window.differs_from(&self.reference) {
            if self.reference.count < REFERENCE_WINDOWS * WINDOW {
                self.reference.merge(window);
            }
            return false;
        }
        let affordable = self.debt <= BURST - 1.0;
        if affordable {
            (self.reference, self.debt) = (Moments::default(), self.debt + 1.0);
        }
        affordable
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn steady_searches_raise_no_alarm_and_a_shift_does_within_two_windows() {
        let (mut random, mut monitor) = (Xoshiro256PlusPlus::seed_from_u64(1), Monitor::default());
        assert!(!(0..200_100).any(|_| monitor.observe([random.random(), 3.0], 0.0)));
        assert!((0..512).any(|_| monitor.observe([random.random::<f64>() + 0.2, 3.0], 0.0)));
    }

    #[test]
    fn searches_that_keep_changing_are_reported_no_faster_than_is_paid_for() {
        let mut monitor = Monitor::default();
        let reports = (0..100_000).filter(|search| monitor.observe([f64::from(search / 1_000), 0.0], 1e-4)).count();
        assert!((12..=14).contains(&reports), "{reports}");
    }
}
