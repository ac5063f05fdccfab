//! Answers `ORDER BY column <-> query` and `WHERE column <-> query < radius` with a custom scan, which unlike an index scan knows
//! the LIMIT and the filter.
//!
//! | When | Modules |
//! | --- | --- |
//! | Reading the query | `formula`, `condition`, `demand`, `groups`, `windows` |
//! | Planning | `path`, `cost`, `joins`, `shards`; `plan` is what passes to the executor |
//! | Running | `executor` takes a pass's `inputs`, and returns the rows of a `stream` over one `source` for each table |
//! | Above a join | `retry`, `fallback` |
//!
//! The planner loads this library when it opens a dbin index, which is before it calls the hook, so nothing needs
//! preloading.

#[allow(unsafe_code)]
mod callbacks;
mod condition;
mod cost;
mod demand;
mod executor;
mod explain;
mod fallback;
#[allow(unsafe_code)]
mod fallback_callbacks;
mod formula;
mod groups;
mod inputs;
mod joins;
mod measurer;
mod nearest;
mod other_index;
mod path;
mod plan;
mod retry;
mod row_distance;
mod shards;
mod source;
mod stream;
mod sweep;
mod windows;

pub use self::callbacks::register;
pub use self::shards::ShardSearch;
