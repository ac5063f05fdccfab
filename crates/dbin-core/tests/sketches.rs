//! Seeded properties of the sketches, against plain arithmetic.

mod common;

use common::{MemoryIndex, Rows};
use dbin_core::fit::FitOptions;
use dbin_core::format::code::Quantizer;
use dbin_core::metric::Metric;
use dbin_core::mixture::Covariance;
use dbin_core::quantized_query::{Margin, QuantizedQuery};
use dbin_core::search::Request;
use dbin_core::sketch_query::SketchQuery;
use dbin_core::target::Target;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus as Random;

fn normal(random: &mut Random, length: usize) -> Vec<f64> {
    (0..length).map(|_| random.sample(StandardNormal)).collect()
}

fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum()
}

/// Whether each of the `rows`, which are residuals, survives the ball that `squared_radius` gives for it.
fn survivors(
    quantizer: &Quantizer,
    rows: &[Vec<f64>],
    query: &[f64],
    errors: f32,
    squared_radius: impl Fn(f64) -> f64,
) -> Vec<bool> {
    let (layout, centroid, mut list) = (quantizer.sketch_layout().unwrap(), vec![0.0; query.len()], Rows::default());
    for (tid, row) in (0..).zip(rows) {
        let mut code = vec![0; quantizer.code_size()];
        list.push(quantizer.encode(tid, row, &centroid, &mut code, &mut Vec::new()), code);
    }
    list.sketch(layout);
    let (mut scorer, mut screen) =
        (QuantizedQuery::new(quantizer, query.to_vec(), Margin::Certain), SketchQuery::new(layout, errors));
    scorer.quantize(quantizer, &centroid);
    screen.follow(&scorer);
    let survives = |(place, row): (usize, &Vec<f64>)| {
        let (cutoff, mut is_found) = (squared_radius(squared_distance(row, query)) as f32, false);
        list.runs(layout).for_each(|run| {
            screen.screen(&run, None, cutoff, |own, _| is_found |= run.address(own).block as usize == place)
        });
        is_found
    };
    rows.iter().enumerate().map(survives).collect()
}

/// A row on the ball's edge is the likeliest to be lost.
#[test]
fn a_row_in_the_ball_is_ruled_out_no_more_often_than_promised() {
    /// A normal error passes so many standard errors on one side so often.
    const TAILS: [(f32, f64); 2] = [(1.5, 0.0668), (3.0, 0.00135)];
    const ROWS: usize = 40;
    let mut random = Random::seed_from_u64(1);
    for (width, trials) in [(33, 300), (100, 300), (161, 300), (768, 150), (4_097, 30)] {
        // How far the rows lie from the query, beside its distance from the centroid; and whether all are sparse.
        for (spread, is_sparse) in [(0.0, false), (0.02, false), (0.8, false), (30.0, false), (0.8, true)] {
            let mut lost = [0; 2];
            for _ in 0..trials {
                let (quantizer, unit) =
                    (Quantizer::new(width, random.random()), 10_f64.powi(random.random_range(-9..6)));
                let mut draw = |size: f64| {
                    let (kept, values) = (random.random_range(0..width), normal(&mut random, width));
                    (0..width)
                        .map(|i| if is_sparse && i != kept { 0.0 } else { unit * size * values[i] })
                        .collect::<Vec<_>>()
                };
                let query = draw(1.0);
                let mut rows: Vec<Vec<f64>> =
                    (0..ROWS).map(|_| draw(spread).iter().zip(&query).map(|(a, b)| a + b).collect()).collect();
                // One row at the centroid, and now and then one that dwarfs the others.
                rows[0].fill(0.0);
                let factor = if random.random_range(0..8) == 0 { 1e4 } else { 1.0 };
                rows[1].iter_mut().for_each(|x| *x *= factor);
                for ((errors, _), lost) in TAILS.into_iter().zip(&mut lost) {
                    *lost +=
                        survivors(&quantizer, &rows, &query, errors, |own| own).iter().filter(|kept| !**kept).count();
                }
            }
            for ((errors, chance), lost) in TAILS.into_iter().zip(lost) {
                // The rows of a trial share its query, and fare alike if they are near it.
                let (expected, together) =
                    (chance * (trials * ROWS) as f64, if spread < 0.1 { ROWS as f64 } else { 2.0 });
                let most = expected + 4.0 * (expected * together).sqrt();
                assert!(
                    lost as f64 <= most,
                    "width {width}, spread {spread}, sparse {is_sparse}, {errors} errors: {lost} for {expected}"
                );
            }
        }
    }
}

#[test]
fn most_rows_that_lie_well_beyond_the_ball_are_ruled_out() {
    let mut random = Random::seed_from_u64(2);
    for width in [50, 160, 161, 1_000] {
        let (quantizer, query) = (Quantizer::new(width, 7), normal(&mut random, width));
        let rows: Vec<_> = (0..250).map(|_| normal(&mut random, width)).collect();
        let kept = survivors(&quantizer, &rows, &query, 3.0, |own| 0.65 * own).iter().filter(|kept| **kept).count();
        assert!(kept < 12, "width {width}: {kept}");
    }
}

#[test]
fn a_search_by_sketches_keeps_its_target_with_any_share_of_rows_rejected() {
    for (seed, dimensions) in [40, 200, 600].into_iter().enumerate() {
        let mut random = Random::seed_from_u64(seed as u64);
        let bends: Vec<_> = (0..dimensions).map(|_| normal(&mut random, 6)).collect();
        let mut draw = |_| {
            let place = normal(&mut random, 6);
            bends
                .iter()
                .map(|bend| bend.iter().zip(&place).map(|(a, b)| 0.4 * a * b).sum::<f64>().sin())
                .collect::<Vec<_>>()
        };
        let (rows, queries): (Vec<_>, Vec<_>) =
            ((0..6_000).map(&mut draw).collect(), (0..300).map(&mut draw).collect());
        let options = FitOptions { clusters: None, metric: Metric::L2, covariance: Covariance::Shared, seed: 3 };
        let index = MemoryIndex::build(&rows, &options, 1 << 26, 2);
        for (k, every) in [(1, 1), (10, 1), (10, 3), (60, 1)] {
            let (mut exact, mut scanned) = (0, 0);
            for query in &queries {
                let mut truth: Vec<(f64, usize)> =
                    (0..rows.len()).step_by(every).map(|id| (squared_distance(&rows[id], query), id)).collect();
                truth.sort_by(|a, b| a.0.total_cmp(&b.0));
                let answer = index.search(query, Request::new(k, Target::Tolerance(0.9)), &|id| id % every == 0);
                exact +=
                    usize::from(answer.rows.iter().map(|row| row.tid as usize).eq(truth[..k].iter().map(|row| row.1)));
                scanned += answer.rows_scanned as usize;
            }
            assert!(exact >= 255, "{dimensions} dimensions, k {k}, one in {every}: {exact} of 300");
            assert!(2 * scanned < queries.len() * rows.len(), "the searches were exhaustive");
        }
    }
}
