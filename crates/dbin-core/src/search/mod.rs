//! The search (the paper's section 4): the query's own cluster first, then the others by their chance of holding a nearer
//! row, until the target is met.
//!
//! Start at [`Search`], which is the loop and its states. It asks three others:
//!
//! | Question | Who answers |
//! | --- | --- |
//! | Which rows may be in the answer, and how large is the *query ball* round the k nearest? | `pool` |
//! | Which unscanned cluster has the highest λ, the rows expected in that ball, and what is their sum Λ? | `frontier` |
//! | Is Λ low enough to stop? | `stopping`, and for the calibrated rule `calibrated` |

mod calibrated;
mod drift;
mod frontier;
mod full_scan;
mod interface;
mod pool;
mod states;
mod stopping;
mod tournament;

pub(crate) use self::frontier::{Frontier, Predictor};
pub use self::full_scan::full_scan;
pub use self::interface::{
    Answer, AuditReport, Correction, IndexView, LeftOut, Neighbour, Request, RuleKind, ScannedCluster, StopReason,
    Store, Superseded,
};
pub use self::states::Search;
