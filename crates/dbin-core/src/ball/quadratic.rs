//! The squared distance as a weighted sum of chi-squares, which is what each method is given.

#[derive(Clone, Debug)]
pub struct ChiSquares {
    /// In order of increasing variance.
    pub groups: Vec<Group>,
    /// Entry k is Σ δ² over the point masses and the first k groups.
    pub squared_offsets: Vec<SquareSum>,
}

/// The coordinates that share one variance.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    /// λ.
    pub variance: f64,
    /// n/2.
    pub shape: f64,
    /// ν/2.
    pub shift: f64,
}

/// A sum of squares in twice the working precision.
///
/// When the ball's edge passes through a narrow Gaussian, the answer rests on the last digits of r² − Σ δ².
#[derive(Clone, Copy, Debug, Default)]
pub struct SquareSum {
    pub high: f64,
    low: f64,
}

impl SquareSum {
    pub fn plus(self, other: SquareSum) -> SquareSum {
        let high = self.high + other.high;
        let absorbed = high - self.high;
        let rounding = (self.high - (high - absorbed)) + (other.high - absorbed);
        SquareSum { high, low: self.low + other.low + rounding }
    }

    pub fn plus_square(self, x: f64) -> SquareSum {
        let high = x * x;
        self.plus(SquareSum { high, low: x.mul_add(x, -high) })
    }

    pub fn minus(self, other: SquareSum) -> f64 {
        (self.high - other.high) + (self.low - other.low)
    }

    pub fn value(self) -> f64 {
        self.high + self.low
    }
}
