//! Seeded properties of the codes, the search, the fit and the decoders, against plain arithmetic.

mod common;

use common::MemoryIndex;
use dbin_core::calibration::Calibration;
use dbin_core::categories::code_of;
use dbin_core::fit::FitOptions;
use dbin_core::format::code::{CodeBlock, Quantizer};
use dbin_core::format::json::Document;
use dbin_core::format::model::Extent;
use dbin_core::host::Standalone;
use dbin_core::metric::Metric;
use dbin_core::mixture::Covariance;
use dbin_core::quantized_query::{Margin, QuantizedQuery};

use dbin_core::model::Model;
use dbin_core::prepared::PreparedModel;
use dbin_core::search::Request;
use dbin_core::target::Target;
use ndarray::Array2;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus as Random;
use serde_json::{Value, json};

fn normal(random: &mut Random, length: usize) -> Vec<f64> {
    (0..length).map(|_| random.sample(StandardNormal)).collect()
}

/// Blobs of very different spread, with some rows repeated, rounded or far out.
fn awkward_rows(random: &mut Random, count: usize, dimensions: usize) -> Vec<Vec<f64>> {
    let (offset, unit) = ([0.0, 1e9][random.random_range(0..2)], 10_f64.powi(random.random_range(-3..6)));
    let blobs: Vec<_> =
        (0..6).map(|_| (normal(random, dimensions), 10_f64.powf(random.random_range(-4.0..0.5)))).collect();
    let mut rows: Vec<Vec<f64>> = Vec::new();
    while rows.len() < count {
        let ((mean, spread), kind) = (&blobs[random.random_range(0..6)], random.random_range(0..200));
        let coordinate = |(mean, noise): (&f64, f64)| match kind {
            0 => offset + unit * noise * 1e12,
            1..20 => offset + unit * (mean + noise).round(),
            _ => offset + unit * (mean + spread * noise),
        };
        let row: Vec<f64> = mean.iter().zip(normal(random, dimensions)).map(coordinate).collect();
        rows.extend(std::iter::repeat_n(row, if kind > 190 { 12 } else { 1 }));
    }
    rows
}

fn any_options(random: &mut Random, dimensions: usize) -> FitOptions {
    let factor = Array2::from_shape_vec(
        (dimensions.div_ceil(2), dimensions),
        normal(random, dimensions.div_ceil(2) * dimensions),
    )
    .unwrap();
    let metric = match random.random_range(0..5) {
        0 => Metric::L2,
        1 => Metric::Cosine,
        2 => Metric::InnerProduct,
        3 => Metric::Weighted(normal(random, dimensions).iter().map(|x| x.powi(4)).collect()),
        _ => Metric::new("l2", None, Some(factor.t().dot(&factor))).unwrap(),
    };
    let covariance = [Covariance::Shared, Covariance::Diagonal, Covariance::Full][random.random_range(0..3)];
    FitOptions { clusters: Some(random.random_range(1..70)), metric, covariance, seed: random.random::<u32>().into() }
}

#[test]
fn margins_hold_always_when_certain_and_as_often_as_promised_otherwise() {
    let mut random = Random::seed_from_u64(1);
    for width in [1, 2, 7, 32, 33, 100, 784, 3_001] {
        let (quantizer, mean) = (Quantizer::new(width, random.random()), vec![0.5; width]);
        let (mut outside, trials) = (0, 1_500);
        for trial in 0..trials {
            // Sparse vectors are the hardest for a fast rotation to spread.
            let mut draw = || {
                let mut values = normal(&mut random, width);
                let kept = random.random_range(0..width);
                values
                    .iter_mut()
                    .enumerate()
                    .for_each(|(i, x)| *x = 0.5 + if trial % 2 == 0 || i == kept { *x } else { 0.0 });
                values
            };
            let (row, query, mut code) = (draw(), draw(), vec![0; quantizer.code_size()]);
            let entry = quantizer.encode(7, &row, &mean, &mut code, &mut Vec::new());
            assert!(quantizer.decodes_to(entry, &code, &row, &mean));
            let truth: f64 = row.iter().zip(&query).map(|(a, b)| (a - b).powi(2)).sum();
            let is_outside = |margin: Margin| {
                let (mut quantized, mut found) = (QuantizedQuery::new(&quantizer, query.clone(), margin), None);
                quantized.quantize(&quantizer, &mean);
                let block = CodeBlock {
                    keys: &[],
                    key_stride: 0,
                    headers: &[entry.header],
                    norms: &[entry.norm],
                    scales: &[entry.scale],
                    codes: &code,
                };
                quantized.score(block, f32::INFINITY, |_, estimate| found.insert(estimate).margin + f32::INFINITY);
                let found = found.expect("nothing is ruled out by an infinite cutoff");
                (f64::from(found.squared_distance) - truth).abs() > f64::from(found.margin)
            };
            assert!(!is_outside(Margin::Certain), "width {width}, trial {trial}");
            outside += usize::from(is_outside(Margin::StandardErrors(2.0)));
        }
        // A normal error passes two standard errors 4.6% of the time.
        assert!(outside < trials * 6 / 100, "width {width}: {outside} of {trials}");
    }
}

#[test]
fn an_exact_search_equals_brute_force_for_any_metric_model_and_filter() {
    for seed in 0..60 {
        let mut random = Random::seed_from_u64(seed);
        let dimensions = [1, 2, 5, 17, 40][seed as usize % 5];
        let (count, options) = (random.random_range(30..1_200), any_options(&mut random, dimensions));
        let mut rows = awkward_rows(&mut random, count, dimensions);
        rows.retain(|row| options.metric.admits(row));
        let (queries, rows) = rows.split_at(15);
        let index = MemoryIndex::build(rows, &options, 1 << 16, 1);
        for query in queries {
            let (k, every) = ([1, 10, 2_000][random.random_range(0..3)], [1, 1, 2, 50][random.random_range(0..4)]);
            let mut truth: Vec<f64> =
                rows.iter().step_by(every).map(|row| options.metric.distance(row, query)).collect();
            truth.sort_by(f64::total_cmp);
            truth.truncate(k);
            let search = |target| {
                index.search(query, Request { filtered: k == 1, ..Request::new(k, target) }, &|row| row % every == 0)
            };
            let answer = search(Target::EXACT);
            assert_eq!(answer.rows.iter().map(|found| found.distance).collect::<Vec<_>>(), truth, "seed {seed}, k {k}");
            assert_eq!(answer.confidence, 1.0);
            assert_eq!(search(Target::Recall(0.1)).rows.len(), truth.len(), "seed {seed}, k {k}");
        }
    }
}

#[test]
fn with_categories_an_exact_search_finds_the_nearest_rows_whichever_values_the_model_knows() {
    for seed in 0..12 {
        let mut random = Random::seed_from_u64(seed);
        let are_categories = [false, true, false, true];
        let weights = normal(&mut random, 4).iter().map(|x| x * x).collect::<Vec<_>>();
        let metric = Metric::Weighted(weights.clone()).with_categories(&are_categories).unwrap();
        // The larger number is past the limit, so some rows' values have no coordinate.
        let values = [5, 1_400][seed as usize % 2];
        let mut row = |values: u64| {
            let [a, b] = [values, 3].map(|values| code_of(random.random_range(0..values) << 20));
            vec![random.sample(StandardNormal), a, random.sample(StandardNormal), b]
        };
        let rows: Vec<Vec<f64>> = (0..3_000).map(|_| row(values)).collect();
        let options = FitOptions { clusters: Some(12), metric, covariance: Covariance::Shared, seed };
        let mut index = MemoryIndex::build(&rows, &options, 1 << 22, 1);
        let read = Model::from_bytes(&index.prepared.model.to_bytes()[..], Extent::Whole, &Standalone).unwrap();
        index.prepared = PreparedModel::new(read, &Standalone);
        for query in (0..40).map(|_| row(values + 2)) {
            let term = |row: &[f64], i: usize| match are_categories[i] {
                true => 2.0 * weights[i] * f64::from(row[i] != query[i]),
                false => weights[i] * (row[i] - query[i]).powi(2),
            };
            let mut truth: Vec<f64> = rows.iter().map(|row| (0..4).map(|i| term(row, i)).sum::<f64>().sqrt()).collect();
            truth.sort_by(f64::total_cmp);
            let is_known = index.prepared.model.transform.metric().knows(&query);
            let target = if is_known { Target::EXACT } else { Target::Tolerance(0.5) };
            let answer = index.search(&query, Request::new(10, target), &|_| true);
            assert_eq!((answer.rows.len(), answer.confidence), (10, 1.0));
            assert!(
                answer.rows.iter().zip(&truth).all(|(row, truth)| (row.distance - truth).abs() < 1e-12),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn the_model_depends_on_neither_the_order_of_the_rows_nor_the_threads() {
    let mut random = Random::seed_from_u64(2);
    let (mut rows, options) = (awkward_rows(&mut random, 5_000, 6), any_options(&mut random, 6));
    let first = MemoryIndex::build(&rows, &options, 1 << 16, 1).prepared.model;
    rows.sort_by(|a, b| a[0].total_cmp(&b[0]));
    assert_eq!(MemoryIndex::build(&rows, &options, 1 << 16, 3).prepared.model, first);
}

#[test]
fn no_cluster_is_empty() {
    for seed in 0..20 {
        let mut random = Random::seed_from_u64(seed);
        let (rows, options) = (awkward_rows(&mut random, 2_000, 3), any_options(&mut random, 3));
        let index = MemoryIndex::build(&rows, &options, 1 << 20, 1);
        assert!(index.stats.clusters.iter().all(|cluster| cluster.present > 0), "seed {seed}");
    }
}

fn small_index(seed: u64, check: impl FnOnce(&mut Random, &MemoryIndex, &FitOptions)) {
    let mut random = Random::seed_from_u64(seed);
    let rows: Vec<_> = (0..400).map(|_| normal(&mut random, 3)).collect();
    let options = FitOptions { clusters: Some(3), ..any_options(&mut random, 3) };
    check(&mut random, &MemoryIndex::build(&rows, &options, 1 << 20, 1), &options);
}

/// Damages `bytes`, and half the time mends their checksum so that the decoder's other checks are reached.
fn damaged(random: &mut Random, bytes: &[u8]) -> (Vec<u8>, bool) {
    let mut bytes = bytes.to_vec();
    let (offset, resealed) = (random.random_range(0..bytes.len().min(200)), random.random());
    match random.random_range(0..3) {
        0 => bytes[offset] ^= 1 << random.random_range(0..8),
        1 => bytes.truncate(offset),
        _ => bytes.insert(offset, random.random()),
    }
    if let Some((body, sum)) = bytes.split_last_chunk_mut().filter(|_| resealed) {
        *sum = xxhash_rust::xxh3::xxh3_64(body).to_ne_bytes();
    }
    (bytes, resealed)
}

#[test]
fn stored_bytes_read_back_whole_and_damaged_ones_are_refused_without_a_panic() {
    for seed in 0..15 {
        small_index(seed, |random, index, _| {
            let (model, calibration) = (index.prepared.model.to_bytes(), index.calibration.to_bytes());
            assert_eq!(Model::from_bytes(&model[..], Extent::Whole, &Standalone).as_ref(), Ok(&index.prepared.model));
            assert_eq!(Calibration::from_bytes(&calibration[..]).as_ref(), Ok(&index.calibration));
            let for_search = Model::from_bytes(&model[..], Extent::ForSearch, &Standalone).unwrap();
            assert_eq!(for_search.mixture.centroids, index.prepared.model.mixture.centroids);
            for _ in 0..500 {
                let (bytes, resealed) = damaged(random, &model);
                assert!(Model::from_bytes(&bytes[..], Extent::Whole, &Standalone).is_err() || resealed);
                assert!(
                    Model::from_bytes(&bytes[..], Extent::ForSearch, &Standalone)
                        .ok()
                        .is_none_or(|read| read == for_search)
                        || resealed
                );
                let (bytes, resealed) = damaged(random, &calibration);
                assert!(Calibration::from_bytes(&bytes[..]).is_err() || resealed);
            }
        });
    }
}

#[test]
fn an_image_searches_as_its_model_does_and_one_that_is_cut_short_is_refused() {
    /// As a mapped file is.
    struct Aligned(Vec<dbin_core::kernels::layout::Slice>, usize);
    impl AsRef<[u8]> for Aligned {
        fn as_ref(&self) -> &[u8] {
            &bytemuck::cast_slice(&self.0)[..self.1]
        }
    }
    for (seed, dimensions) in [3, 32, 33, 170].into_iter().enumerate() {
        let mut random = Random::seed_from_u64(seed as u64);
        let options = FitOptions { covariance: Covariance::Shared, ..any_options(&mut random, dimensions) };
        let rows: Vec<_> = (0..1_500).map(|_| normal(&mut random, dimensions)).collect();
        let (mut index, mut image) = (MemoryIndex::build(&rows[20..], &options, 1 << 20, 1), Vec::new());
        let search = |index: &MemoryIndex| {
            let answers =
                rows[..20].iter().map(|query| index.search(query, Request::new(5, Target::Tolerance(0.6)), &|_| true));
            answers.map(|answer| (answer.rows, answer.confidence, answer.rows_scanned)).collect::<Vec<_>>()
        };
        let before = search(&index);
        index.prepared.write_image(&mut image).unwrap();
        let read = |length| {
            PreparedModel::from_image(
                bytes::Bytes::from_owner(Aligned(bytemuck::pod_collect_to_vec(&image), length)),
                &Standalone,
            )
        };
        assert!((0..200).all(|_| read(random.random_range(0..image.len())).is_none()));
        let shared = read(image.len()).unwrap();
        assert_eq!(shared.model, index.prepared.model);
        index.prepared = shared;
        assert_eq!(search(&index), before);
    }
}

/// Replaces one value somewhere inside `json`.
fn spoil(random: &mut Random, json: &mut Value) {
    let mut children: Vec<&mut Value> = match json {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    if !children.is_empty() && random.random_range(0..5) > 0 {
        let child = children.swap_remove(random.random_range(0..children.len()));
        return spoil(random, child);
    }
    let others =
        [json!(null), json!(0), json!(-1), json!(1e199), json!(1e-300), json!("x"), json!([]), json!([[]]), json!({})];
    *json = others[random.random_range(0..others.len())].clone();
}

#[test]
fn model_json_reads_back_and_spoiled_json_is_refused_or_usable() {
    for seed in 0..15 {
        small_index(seed, |random, index, options| {
            let (model, FitOptions { metric, covariance, seed, .. }) = (&index.prepared.model, options.clone());
            let (columns, means, categories) = (vec!["v".into()], None, Vec::new());
            let json = Document { columns, metric, covariance, seed, means, categories, model: Some(model.clone()) }
                .to_json(&Standalone);
            let from_json = |json: &Value| Document::head_from_json(json)?.with_model(json, &Standalone);
            let read = from_json(&json).unwrap().model.unwrap();
            assert_eq!(read.transform, model.transform);
            assert!(
                (&read.mixture.centroids.view() - &model.mixture.centroids.view())
                    .iter()
                    .all(|difference| difference.abs() < 1e-5)
            );
            let mut refused = 0;
            for _ in 0..300 {
                let mut json = json.clone();
                spoil(random, &mut json);
                match from_json(&json) {
                    Ok(Document { model: Some(model), .. }) => {
                        assert!(
                            model
                                .mixture
                                .centroids
                                .view()
                                .iter()
                                .chain(model.mixture.variances.view())
                                .all(|x| x.is_finite()),
                            "{json}"
                        );
                    }
                    _ => refused += 1,
                }
            }
            assert!(refused > 100);
        });
    }
}
