//! Which queries a calibration speaks for: where its sample's queries lay, and how large their balls were.

use crate::format::calibration::{Bounds, Coverage, Grouping, Strata, Tail};
use crate::format::features::Profile;
use crate::statistics::quantile;

/// The share of the sample to which a tail is fitted.
const TAIL_SHARE: f64 = 0.05;
/// The shares of the sample that are taken for rare: by the size of the ball, and by nearness to the table's centre.
/// Both mark a query that is a blend of rows, for which the regression can be far out.
pub const RARE_BALLS: f64 = 0.005;
const RARE_CENTRAL: f64 = 0.02;
/// The share of the sample, at each end of each coordinate of its profiles, that is not typical.
const FRINGE: f64 = 0.0025;
/// A query may lie this much farther out than any of the sample's.
pub const OUTLIER_SLACK: f32 = 0.05;
/// A table in which more than this share of the rows have twins is one of groups.
pub const MOSTLY_TWINNED: f32 = 0.5;

impl Tail {
    pub(crate) fn of(values: &[f32], rare_share: f64) -> Self {
        /// For a sample of like values. Distances are known to about a hundredth.
        const LEAST_SCALE: f32 = 0.02;
        if values.is_empty() {
            return Self { start: -Self::FAR, scale: LEAST_SCALE };
        }
        let start = quantile(values.iter().map(|&value| value.into()).collect(), 1.0 - TAIL_SHARE) as f32;
        let excesses: Vec<f32> = values.iter().map(|value| value - start).filter(|excess| *excess >= 0.0).collect();
        let scale = (excesses.iter().sum::<f32>() / excesses.len().max(1) as f32).max(LEAST_SCALE);
        Self { start: start + scale * (TAIL_SHARE / rare_share).ln() as f32, scale }
    }

    /// The tail `blend` of the way from this one to `other`.
    pub(super) fn toward(self, other: Self, blend: f32) -> Self {
        let mix = |own: f32, other: f32| own + (other - own) * blend;
        Self { start: mix(self.start, other.start), scale: mix(self.scale, other.scale) }
    }

    pub(crate) fn wider(self, other: Self) -> Self {
        if other.start > self.start { other } else { self }
    }

    /// How many times rarer this value is than one at the tail's start; 1 for a smaller value. The sample says that much
    /// less about such a query, so it gets that much less of the allowance.
    pub(super) fn rarity(self, value: f32) -> f32 {
        /// Keeps a product of two rarities finite.
        const MAX_LN_RARITY: f32 = 30.0;
        ((value - self.start) / self.scale).clamp(0.0, MAX_LN_RARITY).exp()
    }
}

impl Bounds {
    /// Around both `sets`, each without the share `fringe` at either end, and with `slack` to spare.
    fn around(sets: [&[Profile]; 2], fringe: f64, slack: f32) -> Self {
        let bound = |share: f64, outer: fn(f32, f32) -> f32, slack: f32| {
            std::array::from_fn(|axis| {
                let sets = sets.iter().filter(|set| !set.is_empty());
                let bounds = sets.map(|set| quantile(set.iter().map(|at| at[axis].into()).collect(), share) as f32);
                bounds.reduce(outer).unwrap_or(0.0) + slack
            })
        };
        Self { least: bound(fringe, f32::min, -slack), greatest: bound(1.0 - fringe, f32::max, slack) }
    }

    pub(crate) fn contain(&self, profile: Profile) -> bool {
        (0..profile.len()).all(|axis| (self.least[axis]..=self.greatest[axis]).contains(&profile[axis]))
    }
}

impl Coverage {
    /// `profiles` are those of the sample's queries as new items, and as rows.
    pub(crate) fn new(
        profiles: [&[Profile]; 2],
        twinned_share: f32,
        independent_searches: f32,
        grouping: Grouping,
        strata: Strata,
    ) -> Self {
        let (typical, seen) = (Bounds::around(profiles, FRINGE, 0.0), Bounds::around(profiles, 0.0, OUTLIER_SLACK));
        let centralities = |set: &[Profile]| set.iter().copied().map(centrality).collect::<Vec<_>>();
        let [one, other] = profiles.map(|set| Tail::of(&centralities(set), RARE_CENTRAL));
        Self { typical, seen, central: one.wider(other), twinned_share, independent_searches, grouping, strata }
    }

    pub fn is_mostly_twinned(&self) -> bool {
        self.twinned_share > MOSTLY_TWINNED
    }

    /// Whether the query is more central than all but 2% of the sample, and all but this `share` of it.
    pub(crate) fn is_central(&self, profile: Profile, share: f64) -> bool {
        f64::from(self.rarity(profile)) > (RARE_CENTRAL / share).max(1.0)
    }

    pub(super) fn rarity(&self, profile: Profile) -> f32 {
        self.central.rarity(centrality(profile))
    }
}

fn centrality([_, from_centre]: Profile) -> f32 {
    -from_centre
}
