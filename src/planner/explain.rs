//! What EXPLAIN shows of a scan.

use dbin_core::search::{Answer, StopReason};
use dbin_core::target::Target;

use super::plan::ScanSpec;
use crate::pg::explain::Explain;

/// For a handful of items.
pub struct SortedSet<T>(Vec<T>);

impl<T> Default for SortedSet<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Ord> SortedSet<T> {
    pub fn insert(&mut self, item: T) {
        if let Err(place) = self.0.binary_search(&item) {
            self.0.insert(place, item);
        }
    }

    pub fn extend(&mut self, items: impl IntoIterator<Item = T>) {
        items.into_iter().for_each(|item| self.insert(item));
    }

    fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }
}

/// What a scan has turned to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Switch {
    Masked,
    Listed,
    Table,
}

impl Switch {
    fn name(self) -> &'static str {
        match self {
            Self::Masked => "bitmap as a mask",
            Self::Listed => "all the bitmap's rows",
            Self::Table => "sequential scan",
        }
    }
}

/// Totals over a node's passes, for EXPLAIN ANALYZE.
#[derive(Default)]
pub struct Instrumentation {
    pub passes: u64,
    pub searches: u64,
    pub clusters: u64,
    pub rows: u64,
    /// The sum of the searches' chances of not being exact.
    miss_probability: f64,
    pub stop_reasons: SortedSet<StopReason>,
    pub exact_reasons: SortedSet<&'static str>,
    pub switches: SortedSet<Switch>,
}

impl Instrumentation {
    /// The search was for this `target`.
    pub fn add(&mut self, answer: &Answer, target: Target) {
        self.searches += 1;
        self.clusters += answer.clusters_scanned;
        self.rows += answer.rows_scanned;
        self.miss_probability += answer.miss_probability();
        self.stop_reasons.extend(answer.stop_reason);
        self.exact_reasons.extend(answer.exact_reason.filter(|_| !target.is_exact()).map(|reason| reason.name()));
    }
}

pub struct Report<'a> {
    pub index_name: String,
    pub spec: &'a ScanSpec<'a>,
    pub target: Target,
    /// Why the plan is exact whatever the target is.
    pub exact_reason: Option<&'static str>,
    pub totals: &'a Instrumentation,
    /// Row-level security hides rows, of which counts would tell.
    pub hides_rows: bool,
}

impl Report<'_> {
    pub fn show(&self, explain: &Explain) {
        const CONFIDENCE_DECIMALS: i32 = 4;
        let Self { spec, totals, .. } = self;
        let list = |label, names: Vec<&str>| (!names.is_empty()).then(|| explain.text(label, &names.join(", ")));
        explain.text(c"Index Name", &self.index_name);
        if let Some(order) = spec.order {
            let direction = if order.is_descending { " DESC" } else { "" };
            let nulls = match (order.nulls_first, order.is_descending) {
                (true, false) => " NULLS FIRST",
                (false, true) => " NULLS LAST",
                _ => "",
            };
            explain.text(c"Order By", &format!("{}{direction}{nulls}", explain.deparse(&[order.expression])));
        }
        explain.conjunction(c"Index Cond", &spec.conditions);
        explain.conjunction(c"Radius Cond", &spec.bounds);
        explain.conjunction(c"Bitmap Cond", &spec.bitmap_clauses);
        let target = if self.exact_reason.is_some() { Target::EXACT } else { self.target };
        explain.text(
            c"Target",
            &format!("{} {}", if target.is_recall() { "recall" } else { "tolerance" }, target.value()),
        );
        let (has_run, shows_counts) = (explain.is_analyze() && totals.passes > 0, !self.hides_rows);
        let in_searches = totals.exact_reasons.iter().copied().filter(|_| has_run && shows_counts);
        list(
            c"Exact Because",
            self.exact_reason.filter(|_| !self.target.is_exact()).into_iter().chain(in_searches).collect(),
        );
        if !has_run {
            return;
        }
        // Like a node's row count, the numbers are means over its loops.
        let passes = totals.passes as f64;
        if shows_counts {
            list(c"Switched To", totals.switches.iter().map(|switch| switch.name()).collect());
            explain.number(c"Searches", totals.searches as f64 / passes, 0);
            explain.number(c"Clusters Scanned", totals.clusters as f64 / passes, 0);
            explain.number(c"Rows Scanned", totals.rows as f64 / passes, 0);
            list(c"Stop Reason", totals.stop_reasons.iter().map(|reason| reason.name()).collect());
        }
        explain.number(c"Confidence", (1.0 - totals.miss_probability / passes).max(0.0), CONFIDENCE_DECIMALS);
    }
}
