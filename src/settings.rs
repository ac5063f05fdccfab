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

pub fn register() {
    GucRegistry::define_float_guc(
        c"dbin.tolerance",
        c"The share of searches that must return exactly the nearest rows.",
        c"1 is an exact search. It applies unless dbin.recall is set.",
        &TOLERANCE,
        0.001,
        1.0,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"dbin.recall",
        c"The share of the nearest rows that a search must return on average.",
        c"0 leaves the target to dbin.tolerance.",
        &RECALL,
        0.0,
        1.0,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_enum_guc(
        c"dbin.rule",
        c"How a search orders clusters and when it stops.",
        c"'paper' is the published rule, which does not keep its tolerance on most real data.",
        &RULE,
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"dbin.audit_rate",
        c"The share of searches whose answers are checked against exact ones in the background.",
        c"-1 lets each index choose it. 0 turns the audit off.",
        &AUDIT_RATE,
        -1.0,
        1.0,
        GucContext::Userset,
        GucFlags::default(),
    );
    crate::pg::process::reserve_settings(c"dbin");
}

/// The target for a search that names none.
pub fn target() -> Target {
    if RECALL.get() > 0.0 { Target::Recall(RECALL.get()) } else { Target::Tolerance(TOLERANCE.get()) }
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
