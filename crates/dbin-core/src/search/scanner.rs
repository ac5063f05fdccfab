//! Scores a cluster's rows, and offers the pool those that pass the mask.
//!
//! The calibration for a ball depends on how many rows lie in it, wanted or not. So under a mask all rows are scored at first,
//! and those that fail are counted. Once they are many, only the rows that pass are read, and the ball counts as *wide*.

use super::frontier::NORM_SLACK;
use super::interface::{IndexView, Request, Store, Superseded};
use super::least::{Least, SortKey};
use super::pool::Pool;
use super::stopping::ScanPolicy;
use crate::format::code::CodeBlock;
use crate::format::page::List;
use crate::quantized_query::QuantizedQuery;

/// What is known of the rows that are not wanted.
#[derive(Clone)]
struct Count {
    /// The estimates of those within the cutoff that failed the mask.
    masked: Vec<f32>,
    /// For a request with a radius: the least estimates of all. The calibration knows no ball with fewer rows than were
    /// asked for, so a smaller one is searched as if it reached to these.
    least: Option<Least<SortKey>>,
}

impl Count {
    fn new(request: Request) -> Self {
        Self { masked: Vec::new(), least: request.radius.map(|_| Least::new(request.k.div_ceil(request.parts))) }
    }

    fn reach(&self, squared_radius: f32) -> f32 {
        self.least.as_ref().map_or(squared_radius, |least| least.bound().max(squared_radius))
    }
}

/// Which of a cluster's rows are scanned.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    Whole,
    Tail,
}

#[derive(Clone)]
pub struct Scanner {
    point: Vec<f64>,
    scorer: QuantizedQuery,
    skips_shells: bool,
    /// `None` once only the rows that pass are scored.
    count: Option<Count>,
}

impl Scanner {
    pub fn new(point: Vec<f64>, request: Request, policy: ScanPolicy) -> Self {
        let count = policy.counts_rows.then(|| Count::new(request));
        Self { point, scorer: QuantizedQuery::new(policy.margin), skips_shells: policy.skips_shells, count }
    }

    pub fn set_policy(&mut self, request: Request, policy: ScanPolicy) {
        *self = Self::new(std::mem::take(&mut self.point), request, policy);
    }

    pub fn scores_all(&self) -> bool {
        self.count.is_some()
    }

    /// For when the clusters are to be scanned once more.
    pub fn restart(&mut self, request: Request) {
        self.count.iter_mut().for_each(|count| *count = Count::new(request));
    }

    pub fn stop_counting(&mut self) {
        self.count = None;
    }

    /// The squared radius that λ goes by.
    pub fn ball(&self, pool: &Pool) -> Option<f32> {
        pool.ball().map(|own| self.count.as_ref().map_or(own, |count| count.reach(own))).filter(|ball| ball.is_finite())
    }

    /// The rows in the ball that failed the mask. `None` if they are not counted.
    pub fn masked_in_ball(&self, pool: &Pool) -> Option<usize> {
        let ball = || pool.ball().unwrap_or(f32::INFINITY);
        self.count.as_ref().map(|count| count.masked.iter().filter(|masked| **masked <= ball()).count())
    }

    /// Returns the number of rows whose codes were scored.
    pub fn scan(
        &mut self,
        view: IndexView,
        store: &mut impl Store,
        (cluster, extent): (usize, Extent),
        pool: &mut Pool,
    ) -> Result<u64, Superseded> {
        let (Self { point, scorer, skips_shells, count }, quantizer) = (self, &view.prepared.quantizer);
        let (scores_all, mut from_centroid, mut rows) = (count.is_some() || extent == Extent::Tail, None, 0);
        let cutoff =
            |pool: &Pool, count: &Option<Count>| count.as_ref().map_or(pool.cutoff(), |own| own.reach(pool.cutoff()));
        let visit = &mut |mut block: CodeBlock| {
            let centroid = || view.prepared.model.mixture.centroid(cluster);
            let from_centroid = *from_centroid.get_or_insert_with(|| scorer.quantize(quantizer, point, centroid()));
            if *skips_shells {
                let radius = cutoff(pool, count).sqrt() + NORM_SLACK * from_centroid;
                block = block.shells(from_centroid - radius, from_centroid + radius, quantizer.code_size());
            }
            rows += block.rows() as u64;
            scorer.score(quantizer, block, cutoff(pool, count), |slot, estimate| {
                if let Some(Count { least: Some(least), .. }) = count {
                    least.offer(SortKey::of(estimate.squared_distance));
                }
                if !scores_all || view.mask.passes(&block, slot) {
                    pool.offer(block.headers[slot].tid(), Some(estimate));
                } else if let Some(count) = count {
                    count.masked.push(estimate.squared_distance);
                }
                cutoff(pool, count)
            });
        };
        let list = List::Cluster(cluster);
        match extent {
            Extent::Tail => store.scan_tail(list, visit)?,
            Extent::Whole if scores_all => store.scan(list, visit)?,
            Extent::Whole => store.scan_passing(list, view.mask, visit)?,
        }
        count.iter_mut().for_each(|count| count.masked.retain(|masked| *masked <= pool.cutoff()));
        Ok(rows)
    }
}
