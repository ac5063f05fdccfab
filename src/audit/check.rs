//! The verdict on one sampled search.

use dbin_core::audit::Verdict;
use dbin_core::mask::Mask;
use dbin_core::search::{LeftOut, Request, Superseded};
use dbin_core::target::Target;

use super::sample::{Sample, SampleHeader};
use crate::index::open::Index;
use crate::index::scan::{self, Part};
use crate::index::vectors::Vectors;

/// Searches the sample's ball exactly, for rows that its search should have seen and did not. Rows that were written
/// since do not count, and those that have been deleted since cannot. The sample is of the index's model.
pub fn verdict(index: &Index, vectors: &mut Vectors, sample: Sample) -> Result<Verdict, Superseded> {
    let Sample { header, query, answer, rejected, keys, snapshot } = sample;
    let (k, metric) = (header.k as usize, index.generation.metric());
    let mut missed = 0;
    if let (Some(last), Some(prepared)) = (answer.last(), index.generation.model_of_length(query.len())) {
        let mut seen =
            LeftOut { rows: answer.iter().map(|found| found.tid).chain(rejected).collect(), ..LeftOut::default() };
        seen.rows.sort_unstable();
        let request = Request { radius: Some(last.distance), filtered: true, ..Request::new(k, Target::EXACT) };
        vectors.earlier = Some(snapshot);
        let distance = &mut |_, tid| Ok(vectors.distance(tid, metric, &query));
        let part = Part { mask: &Mask { keys, tids: None }, left_out: Some(&seen), ..Part::new(index) };
        let others = scan::search(&[part], &query, request, distance)?.swap_remove(0).rows;
        let rounding_error = prepared
            .model
            .transform
            .radius_converter(&query, header.precision)
            .rounding_error(last.distance, header.precision);
        missed = Verdict::missed(&answer, &others, rounding_error);
    }
    Ok(Verdict::new(header.target(), k, missed, header.gained as usize, header.has(SampleHeader::FILTERED)))
}
