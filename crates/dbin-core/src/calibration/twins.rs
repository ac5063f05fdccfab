//! Finds a row's *twins*: its copies, its variants, the overlapping chunks of its document, the frames of its clip.
//!
//! A query for a new item has no twins in the table, so a row stands for such a query only once its twins are left out
//! with it. They show as an excess: among unrelated rows, the count within a radius grows as a power of that radius.

/// Neighbours among which small groups are looked for. The power changes with the radius, so these are the better guide.
pub const NEAR_DEPTH: usize = 128;
/// A group of this many rows is looked for among all the known neighbours.
pub const LARGE_GROUP: usize = NEAR_DEPTH / 4;
/// How many times nearer a twin is than an unrelated row of its rank would be: in a small group, and in a large one.
const NEARER: [f32; 2] = [1.25, 1.5];
/// In few dimensions chance alone brings rows that near, so a twin's ball must also hold this many times too many rows.
const CLEAR_EXCESS: f32 = 4.0;
/// A group without a sharp edge ends where the excess has fallen to this.
const EDGE_EXCESS: f32 = 3.0;

/// The groups that count as twins of one item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Groups {
    Any,
    /// For a table that is a few large groups. Those are its kinds of row, and a query from another kind is an outlier.
    Small,
}

/// The *separation* of a row's farthest twin, given those of its neighbours, or `None` if it has no twin. A separation
/// is a squared distance, in any unit. Under the inner product, by which a row need not be near itself, it is 1 − cosine.
pub fn farthest(mut separations: Vec<f32>, groups: Groups) -> Option<f32> {
    separations.sort_by(f32::total_cmp);
    if groups == Groups::Small {
        separations.truncate(NEAR_DEPTH);
    }
    let small = count(&separations[..separations.len().min(NEAR_DEPTH)], NEARER[0]);
    let large = Some(count(&separations, NEARER[1])).filter(|twins| *twins >= LARGE_GROUP);
    Some(separations[small.max(large.unwrap_or(0)).checked_sub(1)?])
}

/// How many of the rising separations belong to twins. The outer half gives the power, unless it has an edge.
fn count(separations: &[f32], nearer: f32) -> usize {
    const FEWEST: usize = 16;
    let (length, half, nearer) = (separations.len(), separations.len() / 2, nearer * nearer);
    if length < FEWEST {
        return 0;
    }
    if let Some(edge) = (half + 1..length).rev().find(|&place| separations[place - 1] * nearer < separations[place]) {
        return edge;
    }
    let (middle, last) = (separations[half], separations[length - 1]);
    if middle == 0.0 {
        return 0;
    }
    // The squared radius that holds so many unrelated rows, where a twin at `place` makes it hold `excess` times that.
    let power = (last / middle).log2();
    let radius = |place: usize, excess: f32| last * ((place + 1) as f32 / (excess * length as f32)).powf(power);
    let is_clear = |&place: &usize| {
        separations[place] * nearer < last
            && separations[place] < (radius(place, 1.0) / nearer).min(radius(place, CLEAR_EXCESS))
    };
    let Some(clear) = (0..half).rev().find(is_clear) else { return 0 };
    (clear + 1..half).find(|&place| separations[place] >= radius(place, EDGE_EXCESS)).unwrap_or(half)
}

/// How the clusters would lie had a group of twins never been in the table: a factor on the squared distance from the
/// group to each mean that it drew toward itself. A cluster that is mostly the group would not be there at all.
#[derive(Clone, Debug, Default)]
pub struct Displacement {
    pub(crate) moved: Vec<(usize, f32)>,
    pub(crate) removed: Vec<usize>,
}

impl Displacement {
    /// `clusters` has the cluster of each twin that took part in the fit, and `rows` gives a cluster's size.
    pub fn new(clusters: impl Iterator<Item = usize>, rows: impl Fn(usize) -> u32) -> Self {
        let (mut clusters, mut displacement) = (clusters.collect::<Vec<_>>(), Self::default());
        clusters.sort_unstable();
        for group in clusters.chunk_by(|a, b| a == b) {
            match group.len() as f32 / rows(group[0]).max(1) as f32 {
                share if share < 0.5 => displacement.moved.push((group[0], (1.0 - share).powi(-2))),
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
