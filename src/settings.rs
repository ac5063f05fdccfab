//! The settings `dbin.tolerance`, `dbin.recall`, `dbin.rule` and `dbin.audit_rate`.

use dbin_core::search::Request;
use dbin_core::target::Target;
use pgrx::guc::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum};

#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
enum Rule {
    #[name = c"calibrated"]
    Calibrated,
    #[name = c"paper"]
    Paper,
}

static TOLERANCE: GucSetting<f64> = GucSetting::<f64>::new(0.95);
static RECALL: GucSetting<f64> = GucSetting::<f64>::new(0.0);
static AUDIT_RATE: GucSetting<f64> = GucSetting::<f64>::new(-1.0);
static RULE: GucSetting<Rule> = GucSetting::<Rule>::new(Rule::Calibrated);

/// `GUC_ALLOW_IN_PARALLEL`. Without it, a value that was set before the library loaded is lost if that happens in a
/// parallel query. Releases from before August 2024 lack the flag, and ignore its bit.
const ALLOW_IN_PARALLEL: GucFlags = GucFlags::from_bits_retain(if cfg!(feature = "pg15") { 0x40_0000 } else { 0x8000 });

pub fn register() {
    GucRegistry::define_float_guc(
        c"dbin.tolerance",
        c"The share of searches that must return exactly the nearest rows.",
        c"1 is an exact search. A lower value applies unless dbin.recall is set.",
        &TOLERANCE,
        0.001,
        1.0,
        GucContext::Userset,
        ALLOW_IN_PARALLEL,
    );
    GucRegistry::define_float_guc(
        c"dbin.recall",
        c"The share of the nearest rows that a search must return on average.",
        c"0 leaves the target to dbin.tolerance.",
        &RECALL,
        0.0,
        1.0,
        GucContext::Userset,
        ALLOW_IN_PARALLEL,
    );
    GucRegistry::define_enum_guc(
        c"dbin.rule",
        c"How a search orders clusters and when it stops.",
        c"'paper' is the published rule, which does not keep its tolerance on most real data.",
        &RULE,
        GucContext::Userset,
        ALLOW_IN_PARALLEL,
    );
    GucRegistry::define_float_guc(
        c"dbin.audit_rate",
        c"The share of searches whose answers are checked against exact ones in the background.",
        c"-1 lets each index choose it. 0 turns the audit off.",
        &AUDIT_RATE,
        -1.0,
        1.0,
        GucContext::Userset,
        ALLOW_IN_PARALLEL,
    );
    crate::pg::process::reserve_settings(c"dbin");
}

/// The target for a search that names none.
pub fn target() -> Target {
    if RECALL.get() > 0.0 && TOLERANCE.get() < 1.0 {
        Target::Recall(RECALL.get())
    } else {
        Target::Tolerance(TOLERANCE.get())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum AuditRate {
    Automatic,
    Fixed(f64),
}

pub fn audit_rate() -> AuditRate {
    if AUDIT_RATE.get() < 0.0 { AuditRate::Automatic } else { AuditRate::Fixed(AUDIT_RATE.get()) }
}

/// A request under the rule that is set.
pub fn request(k: usize, target: Target) -> Request {
    Request { paper_rule: RULE.get() == Rule::Paper, ..Request::new(k, target) }
}
