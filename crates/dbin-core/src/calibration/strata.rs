//! Keeps a table's dense parts from spending the allowance of its sparse ones.
//!
//! The frames of a long clip lie far closer together than unrelated rows do, yet show no edge by which to leave them out
//! as twins. Their searches are seldom wrong, and a threshold that is right on average is then too lax for a query of a
//! new item. Such rows show as a void in the sample's distances to the nearest neighbour. If the rows above the void are
//! the share p of the sample, a query among them gets p times the allowance: it then holds even if all misses are theirs.

use crate::format::calibration::{Strata, Stratum};
use crate::statistics::quantile;

/// The width of a void, as a ratio of squared distances. Columns of whole numbers leave such voids too, at some cost in rows
/// scanned, but a wider one would overlook clips that move fast.
const VOID: f32 = 4.0;
/// A void holds at most this share of the rows on its thinner side.
const EMPTY: f64 = 0.1;
/// The least shares of the sample below a void and above it.
const FEWEST_BELOW: f64 = 0.1;
const FEWEST_ABOVE: f64 = 0.02;
/// The share of the queries on each side that may be taken for the other's.
const OVERLAP: f64 = 0.02;

/// A replayed search, as one for a new item.
#[derive(Clone, Copy)]
pub struct Member {
    /// The least [separation](crate::metric::Metric::separation) of a neighbour.
    pub spacing: f32,
    /// The squared distance to the nearest centroid, by which a query is given its stratum before its neighbours are known.
    pub to_nearest: f32,
    pub weight: f64,
}

impl Strata {
    pub(crate) fn of(mut members: Vec<Member>) -> Self {
        members.sort_unstable_by(|a, b| a.spacing.total_cmp(&b.spacing));
        let weight = |members: &[Member]| members.iter().map(|member| member.weight).sum::<f64>();
        let quantile_of = |members: &[Member], share| {
            quantile(members.iter().map(|member| member.to_nearest.into()).collect(), share)
        };
        let (mut strata, mut end) = ([Stratum { least_to_nearest: 0.0, share: 1.0 }; _], members.len());
        for stratum in &mut strata {
            let Some([below, above]) = highest_void(&members, end) else { break };
            let (dense, sparse) =
                (quantile_of(&members[..below], 1.0 - OVERLAP), quantile_of(&members[above..], OVERLAP));
            let share = weight(&members[above..]) / weight(&members);
            *stratum = Stratum { least_to_nearest: sparse.min((dense * sparse).sqrt()) as f32, share: share as f32 };
            end = below;
        }
        Self(strata)
    }

    /// The share of the allowance for a query at this squared distance from the nearest centroid.
    pub(super) fn share(&self, to_nearest: f32) -> f64 {
        self.0.iter().find(|stratum| to_nearest >= stratum.least_to_nearest).map_or(1.0, |stratum| stratum.share.into())
    }

    /// The share of the sample that lies above every void.
    pub fn sparsest_share(&self) -> f64 {
        self.0[0].share.into()
    }
}

/// The indexes in the sorted `members` at which a void begins and ends. Only those between it and `end` count as above it.
fn highest_void(members: &[Member], end: usize) -> Option<[usize; 2]> {
    let count = members.len() as f64;
    (0..end).rev().find_map(|above| {
        let below = members.partition_point(|member| member.spacing * VOID < members[above].spacing);
        let (dense, inside, sparse) = (below as f64, (above - below) as f64, (end - above) as f64);
        (dense >= FEWEST_BELOW * count && sparse >= FEWEST_ABOVE * count && inside <= EMPTY * dense.min(sparse))
            .then_some([below, above])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn around(centre: f32, count: usize) -> impl Iterator<Item = Member> {
        let spacings = (0..count).map(move |i| centre * (1.0 + i as f32 / count as f32));
        spacings.map(|spacing| Member { spacing, to_nearest: 3.0 * spacing, weight: 1.0 })
    }

    #[test]
    fn each_stratum_gets_the_share_of_the_rows_that_are_as_sparse() {
        let strata = Strata::of(around(1e-6, 600).chain(around(1e-3, 300)).chain(around(1.0, 100)).collect());
        let shares = [4e-6, 4e-3, 4.0].map(|to_nearest| strata.share(to_nearest));
        assert!(
            shares.iter().zip([1.0, 0.4, 0.1]).all(|(own, true_share)| own / true_share > 0.9 && *own <= true_share)
        );
    }

    #[test]
    fn a_density_that_varies_smoothly_has_no_strata() {
        let members = (0..20).flat_map(|doubling| around(2.0_f32.powi(doubling), 150));
        assert_eq!(Strata::of(members.collect()).sparsest_share(), 1.0);
    }
}
