//! Lets the table correct the mixture.
//!
//! Real rows lie on thin sheets inside a cluster, so a Gaussian finds near neighbours far less likely than they
//! are. A Poisson regression turns its ball probability, and some geometry, into λⱼ: the expected number of cluster
//! j's rows inside the query ball. A search stops when Λ, the sum of λ over the unscanned clusters, falls under a
//! threshold, and the thresholds come from replaying searches whose true answers are known (split-conformal).

mod coverage;
mod curves;
mod lesson;
pub(crate) mod outlook;
mod regression;
mod replay;
mod sample;
mod stored;
mod strata;
mod truth;
pub mod twins;

pub use self::coverage::Coverage;
use self::coverage::NOVELTY_SLACK;
use self::curves::{Level, last_within, place_of, threshold_at, value_at, wilson};
use self::outlook::Coefficients;
pub use self::outlook::Position;
pub(crate) use self::regression::PRIOR;
pub use self::replay::calibrate;
pub use self::truth::{DEEP, Origin, Truth};
use crate::survey::MAX_QUERIES;
use crate::target::Target;

/// The values of k that are replayed. Others are interpolated; larger ones are searched exactly.
const GRID: [usize; 10] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1_000];

/// The default has no levels and vouches for nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Calibration {
    levels: Vec<Level>,
    /// The sample says nothing about a query that lies farther out than all of its own.
    max_novelty: f32,
    /// `None` if there are no levels, or they [are outdated](Self::is_outdated).
    coverage: Option<Coverage>,
}

/// How to order and when to stop, for one k and one target.
#[derive(Clone, Copy)]
pub struct Rule<'a> {
    pub coefficients: Coefficients,
    /// Stop once Λ is at most this.
    pub threshold: f32,
    /// The expected share of the rows in the clusters scanned.
    pub share: f32,
    levels: [&'a Level; 2],
    /// How far k lies from the first level toward the second.
    blend: f32,
    coverage: Option<&'a Coverage>,
    /// Λ is taken to be this many times what is predicted. The threshold has been divided by it.
    inflation: f32,
}

impl Rule<'_> {
    /// The same order, for a search that goes on whatever Λ is.
    pub fn endless(self) -> Self {
        Self { threshold: 0.0, ..self }
    }

    /// The same rule, where Λ may be `factor` times what is predicted.
    pub fn stricter(self, factor: f32) -> Self {
        Self { threshold: self.threshold / factor, inflation: self.inflation * factor, ..self }
    }

    /// The factor for a query with a ball of this [size](outlook::Outlook::ball_size): 1, unless the sample seldom had one.
    pub fn caution(&self, position: Position, ball_size: f32) -> f32 {
        let by_ball = self.levels[0].tail.toward(self.levels[1].tail, self.blend).rarity(ball_size);
        by_ball * self.coverage.map_or(1.0, |coverage| coverage.rarity(position))
    }

    /// The probability that the unscanned clusters hold no nearer row, when Λ is `expected`.
    pub fn confidence(&self, expected: f32) -> f64 {
        let (expected, threshold) = (expected * self.inflation, self.threshold * self.inflation);
        let place = place_of(expected);
        if threshold_at(place) < 0.99 * expected {
            return 0.0;
        }
        let [low, high] = self.levels.map(|level| level.doubt_at(place, place_of(threshold)));
        f64::from(1.0 - (low + (high - low) * self.blend))
    }
}

impl Calibration {
    pub fn coverage(&self) -> Option<&Coverage> {
        self.coverage.as_ref()
    }

    /// Whether release 0.1.0 made it. That took a row's twins for neighbours that a new query would have too.
    pub fn is_outdated(&self) -> bool {
        !self.levels.is_empty() && self.coverage.is_none()
    }

    /// The share of the allowance for a query at this squared distance from the nearest mean: see [`strata`].
    pub(crate) fn allowance(&self, gap: f32) -> f64 {
        self.coverage.map_or(1.0, |coverage| coverage.strata.share(gap))
    }

    pub(crate) fn covers(&self, novelty: f32) -> bool {
        novelty <= self.max_novelty * (1.0 + NOVELTY_SLACK)
    }

    /// The rule for the k nearest rows of a ball that holds `crowd` rows in all, the others being dead or filtered
    /// out. `None` if the sample cannot vouch for the target.
    ///
    /// The rows that count may be just those that a search tends to miss, so the whole crowd is searched for.
    pub fn rule(&self, k: usize, crowd: f32, target: Target) -> Option<Rule<'_>> {
        let above = self.levels.iter().position(|level| level.k as f32 >= crowd)?;
        let levels = [&self.levels[above.saturating_sub(1)], &self.levels[above]];
        let [low, high] = levels.map(|level| level.k as f32);
        let blend = if high > low { (crowd / low).ln() / (high / low).ln() } else { 1.0 };
        let levels = if blend < 1.0 { levels } else { [levels[1]; 2] };
        let budget = target.cluster_budget() as f32;
        let most_doubt = 1.0 - target.least_confidence(k) as f32;
        let place = |level: &Level| {
            // An exact answer has full recall, so the tolerance's threshold serves a recall too.
            let by_recall =
                last_within(&level.loss, budget * (k as f32 / crowd).min(1.0)).filter(|_| target.is_recall());
            let laxest = last_within(&level.miss, budget).into_iter().chain(by_recall).reduce(f32::max);
            let backstop = level.doubt.partition_point(|doubt| *doubt <= most_doubt).checked_sub(1)?;
            laxest.map(|place| level.tightened(place).min(backstop as f32))
        };
        let places = [place(levels[0])?, place(levels[1])?];
        let mix = |low: f32, high: f32| low + (high - low) * blend;
        Some(Rule {
            coefficients: std::array::from_fn(|i| mix(levels[0].coefficients[i], levels[1].coefficients[i])),
            threshold: threshold_at(mix(places[0], places[1])),
            share: mix(value_at(&levels[0].share, places[0]), value_at(&levels[1].share, places[1])),
            levels,
            blend,
            coverage: self.coverage(),
            inflation: 1.0,
        })
    }

    pub fn vouches(&self, k: usize, target: Target) -> bool {
        self.rule(k, k as f32, target).is_some()
    }

    /// The share of the rows that a search is expected to scan.
    pub fn expected_share(&self, k: usize, target: Target) -> f64 {
        self.rule(k, k as f32, target).map_or(1.0, |rule| rule.share.into())
    }

    /// Why there is no rule for this target, if there is none.
    pub fn obstacle(&self, k: usize, target: Target) -> Option<Obstacle> {
        if self.vouches(k, target) {
            return None;
        }
        // A sample without a miss vouches for no more than its size allows.
        let suffices = |searches: f32| wilson(0.0, searches.into()) <= target.cluster_budget();
        let (twinned, independent) = self.coverage.map_or((0.0, 0.0), |known| (known.twinned, known.independent));
        Some(if !suffices(MAX_QUERIES as f32 * 0.75) || k > GRID[GRID.len() - 1] {
            Obstacle::StrictTarget
        } else if suffices(independent) && self.levels.last().is_some_and(|level| level.k as usize >= k) {
            Obstacle::Unpredictable
        } else if twinned > 0.5 {
            Obstacle::FewGroups
        } else {
            Obstacle::FewRows
        })
    }
}

/// What keeps a calibration from vouching for a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// No sample is large enough to show so rare a miss, or is replayed for so large a k.
    StrictTarget,
    FewRows,
    /// The rows are twins of too few items.
    FewGroups,
    /// Too many of the sample's neighbours lay in clusters where none was expected.
    Unpredictable,
}
