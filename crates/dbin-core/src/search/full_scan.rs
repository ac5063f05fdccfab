//! The search for an index without a model, and for a query without a point.

use super::interface::{Answer, LeftOut, Request, Store, Superseded};
use super::pool::Pool;
use crate::format::page::List;
use crate::mask::Mask;

/// Compares the query with every row that has a vector, in an index of so many clusters.
pub fn full_scan(
    store: &mut impl Store,
    clusters: usize,
    mask: &Mask,
    request: Request,
    left_out: &LeftOut,
) -> Result<Answer, Superseded> {
    let (mut pool, mut rows_scanned) = (Pool::without_ball(request, left_out), 0);
    for list in List::with_vectors(clusters) {
        rows_scanned += pool.offer_without_codes(store, list, mask)?;
        pool.rerank(store)?;
    }
    Ok(Answer { clusters_scanned: clusters as u64, ..Answer::exact(pool.answer(), rows_scanned) })
}
