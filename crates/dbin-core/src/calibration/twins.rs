//! Finds a row's *twins*, or near-duplicates: its copies, its variants, the overlapping chunks of its document, the frames of its clip.
//!
//! A query for a new item has no twins in the table, so a row stands for such a query only once its twins are left out
//! with it. They show as an excess: among unrelated rows, the count within a radius grows as a power of that radius.

use crate::format::calibration::Grouping;

/// Neighbours among which small groups are looked for. The power changes with the radius, so these are the better guide.
pub const NEAR_DEPTH: usize = 128;
/// A group of this many rows is looked for among all the known neighbours.
pub const LARGE_GROUP: usize = NEAR_DEPTH / 4;
/// How many times nearer a twin is than an unrelated row of its rank would be: in a small group, and in a large one.
const NEARER: [f32; 2] = [1.25, 1.5];
/// Rows this many times nearer than the next are plainly twins.
const CLIFF: f32 = 4.0;
/// In few dimensions chance alone brings rows that near, so a twin's ball must also hold this many times too many rows.
const CLEAR_EXCESS: f32 = 4.0;
/// A group without a sharp edge ends where the excess has fallen to this.
const EDGE_EXCESS: f32 = 3.0;

/// The shares of a sample with twins that differ from them at which the other rows begin to be given twins, and all are.
/// Tables of unrelated items stay under the first.
const GROUPED: [f32; 2] = [0.25, 0.45];

impl Grouping {
    pub(crate) fn few_kinds() -> Self {
        Self { few_kinds: 1, ..Self::default() }
    }

    pub fn has_few_kinds(self) -> bool {
        self.few_kinds == 1
    }

    /// `counts` has, for each row of a sample, how many of its twins differ from it. Exact copies are never overlooked.
    pub(crate) fn imputing(self, mut counts: Vec<usize>) -> Self {
        let rows = counts.len().max(1) as f32;
        counts.retain(|count| *count > 0);
        counts.sort_unstable();
        let imputed_share = ((counts.len() as f32 / rows - GROUPED[0]) / (GROUPED[1] - GROUPED[0])).clamp(0.0, 1.0);
        let median_twins = counts.get(counts.len() / 2).map_or(0, |&median| median.min(LARGE_GROUP)) as u32;
        Self { imputed_share, median_twins, ..self }
    }

    pub(crate) fn imputes(self) -> bool {
        self.imputed_share > 0.0
    }

    /// The [separation](crate::metric::Metric::separation) of a row's farthest twin, given those of its neighbours, or `None`
    /// if it has no twin. `number` is the row's index in a random sample.
    pub fn farthest_twin(self, mut separations: Vec<f32>, number: usize) -> Option<f32> {
        /// Of each run of so many rows in the sample, the first get imputed twins.
        const RUN: usize = 64;
        separations.sort_by(f32::total_cmp);
        separations.truncate(if self.has_few_kinds() { NEAR_DEPTH } else { usize::MAX });
        // Copies and the like would make the unrelated rows just beyond them seem part of an excess.
        let is_cliff = |rank: &usize| separations[rank - 1] * CLIFF * CLIFF < separations[*rank];
        let plain = (1..separations.len().min(NEAR_DEPTH / 2)).rev().find(is_cliff).unwrap_or(0);
        let small = count(&separations[plain..separations.len().min(NEAR_DEPTH)], NEARER[0]);
        let large = Some(count(&separations[plain..], NEARER[1])).filter(|twins| *twins >= LARGE_GROUP);
        let twins = match plain + small.max(large.unwrap_or(0)) {
            0 if ((number % RUN) as f32) < RUN as f32 * self.imputed_share => self.median_twins as usize,
            seen => seen,
        };
        separations.get(twins.checked_sub(1)?).copied()
    }
}

/// How many of the rising separations belong to twins. The outer half gives the power, unless it has an edge.
fn count(separations: &[f32], nearer: f32) -> usize {
    /// Fewer neighbours give no estimate of the power.
    const FEWEST: usize = 16;
    let (length, half, nearer) = (separations.len(), separations.len() / 2, nearer * nearer);
    if length < FEWEST {
        return 0;
    }
    if let Some(edge) = (half + 1..length).rev().find(|&rank| separations[rank - 1] * nearer < separations[rank]) {
        return edge;
    }
    // Counts are taken at the ends of runs of ties, which on rounded data can be most of the list.
    let nearer_than = |rank: usize| separations.partition_point(|other| *other < separations[rank]);
    let outer = nearer_than(length - 1);
    let inner = nearer_than(half.min(outer.saturating_sub(1)));
    if inner == 0 || separations[inner - 1] == 0.0 {
        return 0;
    }
    let last = separations[outer - 1];
    let power = (last / separations[inner - 1]).ln() / (outer as f32 / inner as f32).ln();
    // The squared radius that holds so many unrelated rows, where a twin at `rank` makes it hold `excess` times that.
    let radius = |rank: usize, excess: f32| last * ((rank + 1) as f32 / (excess * outer as f32)).powf(power);
    let is_clear = |&rank: &usize| {
        separations[rank] * nearer < last
            && separations[rank] < (radius(rank, 1.0) / nearer).min(radius(rank, CLEAR_EXCESS))
    };
    let Some(clear) = (0..half).rev().find(is_clear) else { return 0 };
    (clear + 1..half).find(|&rank| separations[rank] >= radius(rank, EDGE_EXCESS)).unwrap_or(half)
}

/// Whether a row's known neighbours are all twins, given the squared distances of the middle one, of the last one and of
/// the centroids. They are if they lie as a cloud in many dimensions does, with centroids inside it and then none for a long way.
pub(crate) fn fill_the_list(middle: f32, last: f32, to_centroids: impl FnOnce() -> Vec<f32>) -> bool {
    /// The last neighbour of a list in four dimensions or more is within this many times the middle one.
    const CLOUD: f32 = 1.5;
    /// As multiples of the last neighbour's squared distance: where the void must reach, and how wide it must be.
    const OUTSIDE: f32 = 4.0;
    const VOID: f32 = 2.5;
    if last <= 0.0 || last > CLOUD * middle {
        return false;
    }
    let (inside, outside): (Vec<f32>, Vec<f32>) =
        to_centroids().into_iter().partition(|squared| *squared < OUTSIDE * last);
    // A group that is a single cluster may be just a cluster that lies well apart, unless it is far tighter.
    let least = if inside.len() > 1 { 0.0 } else { CLIFF * CLIFF * last };
    let edges = inside.into_iter().reduce(f32::max).zip(outside.into_iter().reduce(f32::min));
    edges.is_some_and(|(inside, outside)| outside >= least.max(VOID * inside))
}

/// How the clusters would lie had a group of twins never been in the table: a factor on the squared distance from the
/// group to each centroid that it drew toward itself. A cluster that is mostly the group would not be there at all.
#[derive(Clone, Debug, Default)]
pub struct Displacement {
    pub(crate) moved: Vec<(usize, f32)>,
    pub(crate) removed: Vec<usize>,
}

impl Displacement {
    /// `clusters` has the cluster of each twin that took part in the fit, and `rows` gives a cluster's size.
    pub fn new(clusters: impl Iterator<Item = usize>, rows: impl Fn(usize) -> u32) -> Self {
        /// The share of a cluster from which it is taken to be there only for the group.
        const MOSTLY: f32 = 0.5;
        let (mut clusters, mut displacement) = (clusters.collect::<Vec<_>>(), Self::default());
        clusters.sort_unstable();
        for group in clusters.chunk_by(|a, b| a == b) {
            match group.len() as f32 / rows(group[0]).max(1) as f32 {
                share if share < MOSTLY => displacement.moved.push((group[0], (1.0 - share).powi(-2))),
                _ => displacement.removed.push(group[0]),
            }
        }
        displacement
    }

    pub(crate) fn factor(&self, cluster: usize) -> f32 {
        self.moved.iter().find(|moved| moved.0 == cluster).map_or(1.0, |moved| moved.1)
    }

    pub fn removes(&self, cluster: usize) -> bool {
        self.removed.contains(&cluster)
    }
}
