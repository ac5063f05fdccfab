//! The verdict on one sampled search.

use dbin_core::audit::Verdict;
use dbin_core::search::{Correction, LeftOut, Request, Superseded};
use dbin_core::target::Target;

use super::sample::{Facts, Sample};
use crate::index::open::Index;
use crate::index::scan::{self, Vectors};

/// Searches the sample's ball exactly, for rows that its search should have seen and did not. Rows that were written
/// since do not count, and those that have been deleted since cannot. The sample is of the index's generation.
pub fn verdict(index: &Index, vectors: &mut Vectors, sample: Sample) -> Result<Verdict, Superseded> {
    let Sample { facts, query, answer, rejected, horizon } = sample;
    let (k, metric) = (facts.k as usize, index.generation.metric());
    let mut missed = 0;
    if let (Some(last), Some(engine)) = (answer.last(), &index.generation.engine) {
        let mut seen =
            LeftOut { rows: answer.iter().map(|found| found.row).chain(rejected).collect(), ..LeftOut::default() };
        seen.rows.sort_unstable();
        let request = Request { radius: Some(last.distance), filtered: true, ..Request::new(k, Target::EXACT) };
        vectors.horizon = Some(horizon);
        let judge = &mut |row| vectors.distance(row, metric, &query);
        let others = scan::search(index, &query, request, Correction::NONE, &seen, judge)?.rows;
        let uncertainty = engine.model.space.gauge(&query, facts.rounding).uncertainty(last.distance, facts.rounding);
        missed = Verdict::missed(&answer, &others, uncertainty);
    }
    Ok(Verdict::new(facts.target(), k, missed, facts.gained as usize, facts.has(Facts::FILTERED)))
}
