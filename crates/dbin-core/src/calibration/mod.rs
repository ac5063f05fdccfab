//! Lets the table correct the mixture.
//!
//! Real rows lie on thin sheets inside a cluster, so a Gaussian finds near neighbours far less likely than they
//! are. A Poisson regression turns its ball probability, and some geometry, into λⱼ: the expected number of cluster
//! j's rows inside the query ball. A search stops when Λ, the sum of λ over the unscanned clusters, falls under a
//! threshold, and the thresholds come from replaying searches whose true answers are known (split-conformal).
//!
//! [`crate::training`] makes a calibration, and this module reads a [`Threshold`] from it. It *covers* a query and a target if
//! its sample can show that some threshold keeps that target for such queries. Any other search is exact.

pub(crate) mod coverage;
pub(crate) mod levels;
pub(crate) mod strata;
mod threshold;
pub mod twins;

pub use self::levels::MAX_REPLAYED_K;
pub use self::threshold::WhyExact;
pub(crate) use self::threshold::{Threshold, Thresholds};
pub use crate::format::calibration::Calibration;
