//! Seeded properties of a repair's plan and borders, and of searches while it moves rows.

mod common;

use common::MemoryIndex;
use dbin_core::fit::FitOptions;
use dbin_core::format::page::List;
use dbin_core::host::Standalone;
use dbin_core::metric::Metric;
use dbin_core::mixture::{Covariance, Mixture};
use dbin_core::model::Model;
use dbin_core::prepared::PreparedModel;
use dbin_core::search::Request;
use dbin_core::target::Target;
use dbin_core::upkeep::{Border, Plan};
use dbin_core::workers::Workers;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus as Random;

fn cloud(random: &mut Random, count: usize, dimensions: usize) -> Vec<Vec<f64>> {
    let mut row = |_| (1..=dimensions).map(|i| random.sample::<f64, _>(StandardNormal) / (i as f64).sqrt()).collect();
    (0..count).map(&mut row).collect()
}

fn index(rows: &[Vec<f64>], clusters: usize) -> MemoryIndex<'_> {
    let options = FitOptions { clusters: Some(clusters), metric: Metric::L2, covariance: Covariance::Shared, seed: 0 };
    MemoryIndex::build(rows, &options, 1 << 24, 1)
}

fn centroids(mixture: &Mixture, clusters: impl Iterator<Item = usize>) -> Vec<Vec<u32>> {
    clusters.map(|cluster| mixture.centroid(cluster).iter().map(|x| x.to_bits()).collect()).collect()
}

#[test]
fn a_plan_ends_with_the_kept_clusters_and_the_new_and_renumbers_only_the_last() {
    let (mut random, workers) = (Random::seed_from_u64(1), Workers::standalone(1));
    let rows = cloud(&mut random, 250, 5);
    for case in 0..60 {
        let (mut model, fitted): (Model, _) = (
            index(&rows, random.random_range(2..60)).prepared.model,
            index(&rows[..200], random.random_range(1..60)).prepared.model.mixture,
        );
        let (count, share) = (model.mixture.clusters(), random.random::<f64>());
        let (replaced, kept): (Vec<usize>, Vec<_>) = (0..count).partition(|&own| own == 0 || random.random_bool(share));
        let mut expected = centroids(&model.mixture, kept.into_iter());
        expected.extend(centroids(&fitted, 0..fitted.clusters()));
        let step_clusters = random.random_range(1..20);
        let mut plan =
            Plan::new(&model.mixture, &vec![10; count], &replaced, Some(fitted), 10 * step_clusters, &workers);
        while let Some(step) = plan.take_step(&model, &vec![10; model.mixture.clusters()]) {
            let (before, after) = (&model.mixture, &step.model.mixture);
            for (cluster, from) in step.origins.iter().enumerate().filter_map(|(own, from)| Some((own, (*from)?))) {
                assert_eq!(after.centroid(cluster), before.centroid(from), "case {case}");
                assert!(cluster == from || from >= after.clusters(), "case {case}");
            }
            let gone = before.clusters() - step.origins.iter().flatten().count();
            assert!(gone as u64 <= step_clusters + 2, "case {case}: {gone} in one step");
            assert!((after.weights.iter().sum::<f64>() - 1.0).abs() < 1e-9);
            model = step.model;
        }
        let mut found = centroids(&model.mixture, 0..model.mixture.clusters());
        found.sort();
        expected.sort();
        assert_eq!(found, expected, "case {case}");
    }
}

#[test]
fn a_border_yields_nearly_all_the_rows_that_a_new_centroid_takes_and_few_others() {
    let (mut random, workers) = (Random::seed_from_u64(2), Workers::standalone(1));
    for dimensions in [3, 20, 100] {
        let rows = cloud(&mut random, 8_000, dimensions);
        let (old, mut point) = (index(&rows, 100), Vec::new());
        let (model, count) = (&old.prepared.model, old.stats.clusters.len());
        let mut fitted = index(&rows, 20).prepared.model.mixture;
        fitted.centroids = (&fitted.centroids.view() * 1.1).into();
        let mut plan = Plan::new(&model.mixture, &vec![80; count], &[0], Some(fitted), 1_000, &workers);
        let step = plan.take_step(model, &vec![80; count]).unwrap();
        let stats: Vec<_> = step.origins.iter().map(|from| from.map(|from| old.stats.clusters[from])).collect();
        let prepared = PreparedModel::new(step.model, &Standalone);
        let (mut border, mut found) = (Border::new(&prepared, &stats, &workers), Vec::new());
        while let Some(cluster) = border.next_cluster() {
            found.extend(border.crossing(cluster, &[old.lists[List::Cluster(cluster).number()].block()]));
        }
        let mut crosses = |cluster: usize, row: u64| {
            model.transform.row_to_point(&rows[row as usize], &mut point);
            let squared = |to: usize| -> f64 {
                point.iter().zip(prepared.model.mixture.centroid(to)).map(|(x, &c)| (x - f64::from(c)).powi(2)).sum()
            };
            (0..stats.len()).any(|new| stats[new].is_none() && squared(new) < squared(cluster))
        };
        let listed = (1..count).flat_map(|own| {
            old.lists[List::Cluster(own).number()].block().headers.iter().map(move |row| (own, row.tid()))
        });
        let truth: Vec<u64> = listed.filter(|&(cluster, row)| crosses(cluster, row)).map(|(_, row)| row).collect();
        let common = truth.iter().filter(|row| found.contains(row)).count() as f64;
        assert!(truth.len() > 300, "{dimensions} dimensions");
        assert!(common > 0.9 * truth.len().max(found.len()) as f64, "{common} of {} and {}", truth.len(), found.len());
    }
}

#[test]
fn a_row_that_is_in_two_lists_counts_once() {
    let mut random = Random::seed_from_u64(3);
    let rows = cloud(&mut random, 2_000, 40);
    let mut index = index(&rows, 12);
    (1..12).for_each(|cluster| index.copy_rows(cluster, cluster - 1));
    for (case, query) in cloud(&mut random, 60, 40).iter().enumerate() {
        let mut truth: Vec<(f64, u64)> = rows.iter().map(|row| Metric::L2.distance(row, query)).zip(0..).collect();
        truth.sort_by(|a, b| a.0.total_cmp(&b.0));
        let request = Request { filtered: case % 2 == 0, ..Request::new([1, 10, 3_000][case % 3], Target::EXACT) };
        let found = index.search(query, request, &|_| true).rows.into_iter().map(|row| (row.distance, row.tid));
        assert!(found.eq(truth.into_iter().take(request.k)), "case {case}");
    }
}
