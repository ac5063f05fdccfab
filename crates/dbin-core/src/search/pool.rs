//! The rows that may be in the answer: candidates known by their codes, and rows confirmed in the table.
//!
//! A visit to the table is dear, so the pool starts out *trusting*: it takes candidates to be visible, prunes by
//! their upper bounds, and confirms only when the search wants to stop. If too many turn out dead or filtered, it
//! may have pruned rows that it needs; the search then scans again, confirming as it goes.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::{Request, Store};
use crate::codes::{Candidate, RowId};
use crate::space::Gauge;

/// Many times the most that a search can reject without being exact.
const MAX_TURNED_DOWN: usize = 16_384;

/// A row and its true distance.
#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Found {
    pub distance: f64,
    pub row: RowId,
}

impl Eq for Found {}

impl Ord for Found {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.distance + 0.0).total_cmp(&(other.distance + 0.0)).then(self.row.cmp(&other.row))
    }
}

impl PartialOrd for Found {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The `size` least items offered.
#[derive(Clone)]
struct Least<T> {
    heap: BinaryHeap<T>,
    size: usize,
}

impl<T: Ord + Copy> Least<T> {
    fn new(size: usize) -> Self {
        Self { heap: BinaryHeap::with_capacity(size.min(1_024)), size }
    }

    fn offer(&mut self, item: T) {
        if self.heap.len() < self.size {
            self.heap.push(item);
        } else if let Some(mut top) = self.heap.peek_mut().filter(|top| item < **top) {
            *top = item;
        }
    }

    /// The greatest of them, once there are `size`.
    fn edge(&self) -> Option<T> {
        self.heap.peek().copied().filter(|_| self.heap.len() == self.size)
    }
}

/// Squared distances order as their bits do. NaN sorts last.
fn key(squared: f32) -> u32 {
    if squared < 0.0 { 0 } else { squared.abs().to_bits().min(f32::INFINITY.to_bits()) }
}

fn value(key: Option<u32>) -> f32 {
    key.map_or(f32::INFINITY, f32::from_bits)
}

#[derive(Clone)]
pub struct Pool {
    gauge: Gauge,
    /// No distance is smaller.
    floor: f64,
    confirmed: Least<Found>,
    pending: Vec<Candidate>,
    trusting: bool,
    /// Sorted.
    left_out: Vec<RowId>,
    upper_bounds: Least<u32>,
    estimates: Least<u32>,
    /// The estimates of rows that were dead or filtered out.
    rejected: BinaryHeap<u32>,
    /// Those rows, inside the ball or not, until there are too many.
    turned_down: Vec<Candidate>,
    /// The squared radius of the ball around the confirmed rows, or of the request's if that is smaller.
    sure: f32,
}

impl Pool {
    pub fn new(Request { k, filtered, radius, .. }: Request, gauge: Gauge, floor: f64, left_out: Vec<RowId>) -> Self {
        Self {
            gauge,
            floor,
            confirmed: Least::new(k),
            pending: Vec::with_capacity(256),
            trusting: !filtered,
            left_out,
            // A few to spare, so that the odd dead row does not force a second scan.
            upper_bounds: Least::new(k + k / 4 + 2),
            estimates: Least::new(k),
            rejected: BinaryHeap::new(),
            turned_down: Vec::new(),
            sure: radius.map_or(f32::INFINITY, |radius| gauge.squared_radius(radius)),
        }
    }

    /// An empty pool for the same query that does not trust.
    pub fn wary(&self, request: Request) -> Self {
        Self::new(Request { filtered: true, ..request }, self.gauge, self.floor, self.left_out.clone())
    }

    /// Rows beyond this squared distance are of no interest.
    pub fn limit(&self) -> f32 {
        self.sure.min(value(self.upper_bounds.edge()))
    }

    /// The best guess at the squared radius of the query ball.
    pub fn squared_radius(&self) -> f32 {
        if self.pending.is_empty() { self.sure } else { self.sure.min(value(self.estimates.edge())) }
    }

    /// Returns the new limit.
    pub fn offer(&mut self, candidate: Candidate) -> f32 {
        if self.left_out.binary_search(&candidate.row).is_ok() {
            return self.limit();
        }
        if self.pending.len() == self.pending.capacity() {
            self.prune();
            self.pending.reserve(self.pending.len());
        }
        self.pending.push(candidate);
        if self.trusting {
            // The last term covers the slack that the gauge will add to this row's true distance.
            self.upper_bounds.offer(key((candidate.estimate + candidate.margin) * (1.0 + 1e-4)));
            self.estimates.offer(key(candidate.estimate));
        }
        self.limit()
    }

    fn prune(&mut self) {
        let limit = self.limit();
        self.pending.retain(|candidate| !is_beyond(candidate, limit));
    }

    /// Whether candidates should be confirmed now and not when the search wants to stop.
    pub fn is_due(&self) -> bool {
        !self.trusting || self.pending.len() > 4 * self.confirmed.size + 65_536
    }

    pub fn is_confirmed(&self) -> bool {
        self.pending.is_empty()
    }

    /// Looks the candidates up in the table, likeliest first. False if trust proved misplaced.
    pub fn confirm(&mut self, store: &mut impl Store) -> bool {
        self.prune();
        let mut pending = std::mem::take(&mut self.pending);
        pending.sort_unstable_by_key(|candidate| key(candidate.estimate));
        for candidate in pending.drain(..) {
            if is_beyond(&candidate, self.sure) || self.is_unbeatable() {
                continue;
            }
            let Some(distance) = store.distance(candidate.row) else {
                self.rejected.push(key(candidate.estimate));
                self.estimates.size += 1;
                if self.turned_down.len() <= MAX_TURNED_DOWN {
                    self.turned_down.push(candidate);
                }
                continue;
            };
            self.confirmed.offer(Found { distance, row: candidate.row });
            self.sure = self
                .confirmed
                .edge()
                .map_or(self.sure, |found| self.sure.min(self.gauge.squared_radius(found.distance)));
        }
        self.pending = pending;
        while self.rejected.peek().is_some_and(|&farthest| farthest > key(self.sure)) {
            self.rejected.pop();
        }
        self.sure <= value(self.upper_bounds.edge()) || self.is_unbeatable()
    }

    /// Whether k rows lie at the least possible distance.
    pub fn is_unbeatable(&self) -> bool {
        self.confirmed.edge().is_some_and(|found| found.distance <= self.floor)
    }

    /// Rows inside the ball that were dead or filtered out.
    pub fn rejected(&self) -> usize {
        self.rejected.len()
    }

    /// The addresses of those, and of a few just outside it. `None` if too many rows were turned down to remember.
    pub fn rejected_rows(&self) -> Option<Vec<RowId>> {
        let inside = self.turned_down.iter().filter(|candidate| !is_beyond(candidate, self.sure));
        (self.turned_down.len() <= MAX_TURNED_DOWN).then(|| inside.map(|candidate| candidate.row).collect())
    }

    /// The confirmed rows, nearest first.
    pub fn answer(&self) -> Vec<Found> {
        self.confirmed.heap.clone().into_sorted_vec()
    }
}

fn is_beyond(candidate: &Candidate, limit: f32) -> bool {
    candidate.estimate - candidate.margin > limit
}
