//! `row_number() OVER (ORDER BY distance) AS r … ORDER BY r LIMIT n`, as hybrid search is written.

use super::demand::sorts_by_row_number;
use crate::pg::paths::Path;
use crate::pg::planner::{Rel, Root};

/// The planner does not know that a window numbers its rows in order, and would sort them all. `rel` has the windows' paths.
pub fn mark_sorted<'n>(root: Root<'n>, rel: Rel<'n>, is_ours: impl Fn(Path) -> bool) {
    if let Some(&by_number) = root.sort_pathkeys().first().filter(|_| sorts_by_row_number(root.query())) {
        rel.paths()
            .into_iter()
            .filter(|path| path.streams_from().into_iter().any(&is_ours))
            .for_each(|path| path.set_order(by_number));
    }
}
