//! Calibrates an index as it is, or checks its calibration on the clusters that a repair has made. No row moves.

use dbin_core::calibration::Calibration;
use dbin_core::encoder::Encoder;
use dbin_core::format::directory::{ClusterStats, Standing};
use dbin_core::format::page::{Chain, Meta};
use dbin_core::index_stats::IndexStats;
use dbin_core::prepared::PreparedModel;
use dbin_core::upkeep::Check;
use dbin_core::workers::Workers;

use super::reading::RowsByRange;
use super::revision::Revision;
use crate::index::definition::fit_options;
use crate::index::open::{Index, under_lock};
use crate::index::sampling::{Purpose, Queries, Sampled};
use crate::index::source::Source;
use crate::index::vacuum_lock;
use crate::pg::host::workers;
use crate::pg::relation::Relation;

/// Rows that no fit has seen: a fit of all the clusters, or of any of them, holds out the same ones.
fn held_out(prepared: &PreparedModel, mut rows: RowsByRange) -> Queries {
    let (mut options, transform) = (fit_options(rows.index.file.relation), &prepared.model.transform);
    (options.metric, options.seed) = (transform.metric().clone(), prepared.model.seed);
    Sampled::scan(&mut rows, &options, Some(transform.dimensions()), Purpose::Calibration).held_out(rows.clusters.len())
}

/// On `own_queries`, if they are given.
pub fn calibrate(table: &Relation, index: &Index, own_queries: Option<Queries>) {
    let (prepared, workers) = (index.fitted_model().expect("it was surveyed"), workers());
    let clusters: Vec<usize> = (0..index.meta.clusters as usize).collect();
    let (transform, rows) = (&prepared.model.transform, || RowsByRange { table, index, clusters: &clusters });
    let own_flag = if own_queries.is_some() { Meta::OWN_QUERIES } else { 0 };
    let queries = own_queries.unwrap_or_else(|| held_out(prepared, rows()));
    let mut encoder = Encoder::new(prepared, queries.into_ground_truth(transform), &workers);
    let before = under_lock(index.stats());
    rows().show_to(&mut encoder, transform);
    let (seen, calibration) = encoder.finish();
    vacuum_lock::for_worker(table, index.file.relation, |_| store(index, &calibration, own_flag, &before, &seen));
}

/// `before` is how the directory stood when the calibration began, and `seen` what that then saw.
fn store(index: &Index, calibration: &Calibration, own_flag: u32, before: &IndexStats, seen: &[ClusterStats]) {
    let mut revision = Revision::start(index);
    revision.meta.calibration = revision.store(Chain::Calibration, &calibration.to_bytes());
    let meta = &mut revision.meta;
    (meta.refit_strictness, meta.flags) = (0.0, meta.flags & !Meta::OWN_QUERIES | own_flag);
    meta.added_before += before.added;
    revision.switch_with(|list, entry| {
        let Some(cluster) = list.cluster() else { return };
        let (ClusterStats { calibrated, spread, .. }, before) = (seen[cluster], before.clusters[cluster]);
        let added = entry.stats.added.saturating_sub(before.added);
        let added_squares = if added > 0 { (entry.stats.added_squares - before.added_squares).max(0.0) } else { 0.0 };
        entry.stats = ClusterStats { calibrated, spread, added, added_squares, ..entry.stats };
        entry.upkeep.has_packed_additions = 0;
        entry.upkeep.set_standing(Standing::Calibrated);
    });
    revision.finish(&[]);
}

/// `clusters` are those that are unchecked.
pub fn check(table: &Relation, index: &Index, clusters: &[usize]) {
    let (prepared, workers) = (index.fitted_model().expect("it was surveyed"), workers());
    let (transform, queries) = (&prepared.model.transform, held_out(prepared, RowsByRange { table, index, clusters }));
    let mut check = start_check(prepared, queries, &workers);
    while let Some(round) = check.next_round() {
        RowsByRange { table, index, clusters: &round }.show_to(&mut check.encoder, transform);
    }
    let stats = under_lock(index.stats());
    let strictness = check.finish(&index.generation.calibration, &stats);
    index.directory().edit_all(|_, entry| {
        if entry.upkeep.standing() == Standing::Unchecked {
            entry.upkeep.set_standing(Standing::Checked(strictness));
        }
    });
}

/// The strictness with which the calibration will hold while a repair turns the model into the `planned` one. A fit of all the
/// clusters has found the `queries` already.
pub fn check_ahead(table: &Relation, index: &Index, planned: &PreparedModel, queries: Option<Queries>) -> f32 {
    let (clusters, workers): (Vec<usize>, _) = ((0..index.meta.clusters as usize).collect(), workers());
    let (transform, rows) = (&planned.model.transform, || RowsByRange { table, index, clusters: &clusters });
    let mut check = start_check(planned, queries.unwrap_or_else(|| held_out(planned, rows())), &workers);
    rows().scan(transform.metric(), Some(transform.dimensions()), &mut |row| {
        row.vector.into_iter().for_each(|vector| check.encoder.show(vector, None));
    });
    check.finish_ahead(&index.generation.calibration)
}

fn start_check<'a>(prepared: &'a PreparedModel, mut queries: Queries, workers: &'a Workers) -> Check<'a> {
    queries.truncate(Check::QUERIES);
    Check::new(prepared, queries.into_ground_truth(&prepared.model.transform), workers)
}
