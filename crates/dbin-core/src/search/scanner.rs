//! Scores a cluster's rows, and offers the pool those that pass the mask.
//!
//! Where it can, it scores their sketches, and the codes of only the *survivors*, which those do not rule out. It reads at once
//! the ones that seem to lie in the ball. The rest wait for the end, when the ball is smallest and most can be dropped.
//!
//! The calibration for a ball depends on how many rows lie in it, wanted or not. So under a mask all rows are scored at first,
//! and those that fail are counted. Once they are many, only the rows that pass are read, and the ball counts as *wide*.

use super::interface::{Access, IndexView, Request, Sketched, Store, Superseded};
use super::least::{Least, SortKey};
use super::pool::Pool;
use super::stopping::ScanPolicy;
use crate::format::code::CodeBlock;
use crate::format::page::List;
use crate::format::sketch::RowAddress;
use crate::mask::Mask;
use crate::prepared::PreparedModel;
use crate::quantized_query::{Estimate, Margin, QuantizedQuery};
use crate::sketch_query::SketchQuery;

/// Where more than one row in so many survives, it is quicker to score all the codes.
const MAX_SURVIVING_ONE_IN: u64 = 3;
/// With no cutoff all rows survive, and the best are read first. That pays only if those are few.
const MAX_K_WITHOUT_CUTOFF: usize = 32;
/// So many survivors may wait, from clusters whose quantized queries take so many bytes.
const MAX_WAITING: usize = 8_192;
const MAX_KEPT_BYTES: usize = 1 << 20;

/// Room for so many, which is enough for most searches.
const FIRST_WAITING: usize = 512;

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
}

/// Where scored rows go.
struct Sink<'a> {
    pool: &'a mut Pool,
    count: Option<&'a mut Count>,
    /// That which they have yet to be tested against.
    mask: &'a Mask,
}

impl Sink<'_> {
    fn cutoff(&self) -> f32 {
        reach(self.count.as_deref(), self.pool.cutoff())
    }

    #[inline]
    fn offer(&mut self, block: &CodeBlock, slot: usize, estimate: Estimate) {
        if let Some(Count { least: Some(least), .. }) = &mut self.count {
            least.offer(SortKey::of(estimate.squared_distance));
        }
        if self.mask.passes(block, slot) {
            self.pool.offer(block.headers[slot].tid(), Some(estimate));
        } else if let Some(count) = &mut self.count {
            count.masked.push(estimate.squared_distance);
        }
    }
}

fn reach(count: Option<&Count>, squared_radius: f32) -> f32 {
    count.and_then(|count| count.least.as_ref()).map_or(squared_radius, |least| least.bound().max(squared_radius))
}

#[derive(Clone, Copy)]
struct Survivor {
    cluster: u32,
    /// Under which the scorer has kept that cluster.
    number: u32,
    address: RowAddress,
    estimate: Estimate,
}

/// What the sketches of one cluster have dealt with.
#[derive(Clone, Copy)]
struct Screened {
    sketched: Sketched,
    rows: u64,
    /// Those that were written on the page with which the tail begins; and those of them that are known to count among the `rows`.
    in_tail: usize,
    counted_in_tail: u64,
}

impl Screened {
    const NOTHING: Self = Self { sketched: Sketched::None, rows: 0, in_tail: 0, counted_in_tail: 0 };
}

/// Which of a cluster's rows are scanned.
#[derive(Clone, Copy, PartialEq)]
pub enum Portion {
    Whole,
    Tail,
}

#[derive(Clone)]
pub struct Scanner {
    scorer: QuantizedQuery,
    /// `None` if the margins must be certain, or the codes have no sketches.
    screen: Option<SketchQuery>,
    skips_shells: bool,
    k: usize,
    /// `None` once only the rows that pass are scored.
    count: Option<Count>,
    waiting: Vec<Survivor>,
    /// Those that are being read.
    rows: Vec<(List, RowAddress)>,
    numbers: Vec<u32>,
}

impl Scanner {
    pub fn new(prepared: &PreparedModel, point: Vec<f64>, request: Request, policy: ScanPolicy) -> Self {
        let mut scanner = Self {
            scorer: QuantizedQuery::new(&prepared.quantizer, point, policy.margin),
            screen: None,
            skips_shells: false,
            k: request.k,
            count: None,
            waiting: Vec::with_capacity(FIRST_WAITING),
            rows: Vec::new(),
            numbers: Vec::new(),
        };
        scanner.set_policy(prepared, request, policy);
        scanner
    }

    /// Before it has scanned.
    pub fn set_policy(
        &mut self,
        PreparedModel { quantizer, .. }: &PreparedModel,
        request: Request,
        policy: ScanPolicy,
    ) {
        self.scorer.set_margin(quantizer, policy.margin);
        self.screen = match policy.margin {
            Margin::Certain => None,
            Margin::StandardErrors(count) => quantizer.sketch_layout().map(|layout| SketchQuery::new(layout, count)),
        };
        (self.skips_shells, self.count) = (policy.skips_shells, policy.counts_rows.then(|| Count::new(request)));
    }

    pub fn access(&self, view: IndexView) -> Access {
        Access { by_sketches: self.screen.is_some(), is_masked: self.count.is_none() && !view.mask.passes_all() }
    }

    /// Where codes are long, it pays to find the first rows by their sketches too.
    pub fn screens_without_cutoff(&self) -> bool {
        const MIN_COLUMNS: usize = 64;
        self.k <= MAX_K_WITHOUT_CUTOFF
            && self.count.is_some()
            && self.screen.as_ref().is_some_and(|screen| screen.columns() >= MIN_COLUMNS)
    }

    /// For when the clusters are to be scanned once more.
    pub fn restart(&mut self, request: Request) {
        self.count.iter_mut().for_each(|count| *count = Count::new(request));
        self.waiting.clear();
        self.scorer.forget_kept();
    }

    pub fn stop_counting(&mut self) {
        self.count = None;
    }

    /// The squared radius that λ goes by.
    pub fn ball(&self, pool: &Pool) -> Option<f32> {
        pool.ball().map(|own| reach(self.count.as_ref(), own)).filter(|ball| ball.is_finite())
    }

    /// The rows in the ball that failed the mask. `None` if they are not counted.
    pub fn masked_in_ball(&self, pool: &Pool) -> Option<usize> {
        let ball = || pool.ball().unwrap_or(f32::INFINITY);
        self.count.as_ref().map(|count| count.masked.iter().filter(|masked| **masked <= ball()).count())
    }

    /// Returns the number of rows whose sketches or codes were scored.
    pub fn scan(
        &mut self,
        view: IndexView,
        store: &mut impl Store,
        (cluster, portion): (usize, Portion),
        pool: &mut Pool,
    ) -> Result<u64, Superseded> {
        let (mut is_entered, first) = (false, self.waiting.len());
        let Screened { sketched, mut rows, in_tail, counted_in_tail } = match portion {
            Portion::Whole => self.scan_sketches(view, store, cluster, pool, &mut is_entered)?,
            Portion::Tail => Screened::NOTHING,
        };
        let (Self { scorer, skips_shells, count, waiting, .. }, list) = (&mut *self, List::Cluster(cluster));
        let is_tail = portion == Portion::Tail || sketched != Sketched::None;
        let scores_all = is_tail || count.is_some();
        let mut sink = Sink { pool, count: count.as_mut(), mask: if scores_all { view.mask } else { Mask::NONE } };
        let visit = &mut |mut block: CodeBlock| {
            if !std::mem::replace(&mut is_entered, true) {
                scorer.enter(view.prepared, cluster);
            }
            if *skips_shells {
                block = scorer.shells(block, sink.cutoff());
            }
            rows += block.rows() as u64;
            scorer.score(block, sink.cutoff(), |slot, estimate| {
                sink.offer(&block, slot, estimate);
                sink.cutoff()
            });
        };
        match sketched {
            Sketched::All => {}
            Sketched::UpToTail(tail) => {
                if !store.scan_tail(list, in_tail, visit)? {
                    waiting.truncate(first + waiting[first..].partition_point(|row| row.address.block != tail));
                    rows -= counted_in_tail;
                }
            }
            _ if is_tail => _ = store.scan_tail(list, 0, visit)?,
            _ if scores_all => store.scan(list, visit)?,
            _ => store.scan_passing(list, view.mask, visit)?,
        }
        if !pool.has_cutoff() && self.waiting.len() > first + 2 * self.k {
            /// Enough for a cutoff, and for the estimates' errors: one for so many of the k, and so many more.
            const SPARE: (usize, usize) = (2, 2);
            let mut best = Least::new(self.k + self.k / SPARE.0 + SPARE.1);
            self.waiting[first..].iter().for_each(|row| best.offer(SortKey::of(row.estimate.squared_distance)));
            self.read(view, store, pool, first, |estimate| estimate.squared_distance > best.bound())?;
        }
        let ball = self.ball(pool).unwrap_or(f32::INFINITY);
        self.read(view, store, pool, first, |estimate| estimate.squared_distance > ball)?;
        if self.waiting.len() > MAX_WAITING || self.scorer.kept_bytes() > MAX_KEPT_BYTES {
            self.read_all(view, store, pool)?;
        }
        Ok(rows)
    }

    /// Adds the survivors to those that wait.
    fn scan_sketches(
        &mut self,
        view: IndexView,
        store: &mut impl Store,
        cluster: usize,
        pool: &Pool,
        is_entered: &mut bool,
    ) -> Result<Screened, Superseded> {
        let is_eager = self.screens_without_cutoff();
        let Self { scorer, screen, count, waiting, .. } = self;
        let (cutoff, first, mut rows) = (reach(count.as_ref(), pool.cutoff()), waiting.len(), 0);
        let Some(screen) = screen.as_mut().filter(|_| cutoff.is_finite() || is_eager) else {
            return Ok(Screened::NOTHING);
        };
        let mask = if count.is_some() { Mask::NONE } else { view.mask };
        let mut last = None;
        let sketched = store.scan_sketches(List::Cluster(cluster), mask, &mut |run, wanted| {
            if !std::mem::replace(is_entered, true) {
                scorer.enter(view.prepared, cluster);
                screen.follow(scorer);
            }
            rows += wanted.map_or(run.rows() as u64, |bits| bits.iter().map(|word| u64::from(word.count_ones())).sum());
            screen.screen(run, wanted, cutoff, |row, estimate| {
                waiting.push(Survivor {
                    cluster: cluster as u32,
                    number: scorer.keep() as u32,
                    address: run.address(row),
                    estimate,
                });
            });
            last = (!run.continues).then(|| (run.address(run.rows() - 1), wanted.is_none()));
        })?;
        if cutoff.is_finite() && MAX_SURVIVING_ONE_IN * (waiting.len() - first) as u64 > rows {
            waiting.truncate(first);
            return Ok(Screened::NOTHING);
        }
        let last = last.filter(|(row, _)| sketched == Sketched::UpToTail(row.block));
        let (in_tail, are_counted) =
            last.map_or((0, false), |(row, are_counted)| (usize::from(row.slot) + 1, are_counted));
        Ok(Screened {
            sketched,
            rows,
            in_tail,
            counted_in_tail: if are_counted { rows.min(in_tail as u64) } else { 0 },
        })
    }

    pub fn survivor_bytes(&self) -> usize {
        self.waiting.capacity() * size_of::<Survivor>()
            + self.rows.capacity() * size_of::<(List, RowAddress)>()
            + self.numbers.capacity() * size_of::<u32>()
    }

    pub fn has_none_waiting(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Reads the survivors that may lie in the ball, as it is now guessed.
    pub fn read_likely(&mut self, view: IndexView, store: &mut impl Store, pool: &mut Pool) -> Result<(), Superseded> {
        let ball = self.ball(pool).unwrap_or(f32::INFINITY);
        self.read(view, store, pool, 0, |estimate| estimate.is_beyond(ball))
    }

    /// Reads all that may lie within the cutoff, and drops the rest.
    pub fn read_all(&mut self, view: IndexView, store: &mut impl Store, pool: &mut Pool) -> Result<(), Superseded> {
        self.read(view, store, pool, 0, |_| false)?;
        self.scorer.forget_kept();
        Ok(())
    }

    /// Scores the codes of the survivors from the `first` on, but for those that may wait.
    fn read(
        &mut self,
        view: IndexView,
        store: &mut impl Store,
        pool: &mut Pool,
        first: usize,
        may_wait: impl Fn(Estimate) -> bool,
    ) -> Result<(), Superseded> {
        let Self { scorer, count, waiting, rows, numbers, .. } = self;
        let cutoff = reach(count.as_ref(), pool.cutoff());
        rows.clear();
        numbers.clear();
        for row in waiting.extract_if(first.., |row| !may_wait(row.estimate) || row.estimate.is_beyond(cutoff)) {
            if !row.estimate.is_beyond(cutoff) {
                rows.push((List::Cluster(row.cluster as usize), row.address));
                numbers.push(row.number);
            }
        }
        let mut sink = Sink { pool, count: count.as_mut(), mask: view.mask };
        if !rows.is_empty() {
            store.scan_rows(rows, &mut |row, block, slot| {
                let cutoff = sink.cutoff();
                let estimate = scorer.estimate(numbers[row] as usize, block, slot, cutoff);
                if !estimate.is_beyond(cutoff) {
                    sink.offer(block, slot, estimate);
                }
            })?;
        }
        count.iter_mut().for_each(|count| count.masked.retain(|masked| *masked <= pool.cutoff()));
        Ok(())
    }
}
