//! Keeps the least of many distances.

use std::collections::BinaryHeap;

/// A squared distance as its bits, which order as it does and faster.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SortKey(u32);

impl SortKey {
    pub const LAST: Self = Self(f32::INFINITY.to_bits());

    /// An estimate may be negative, and one from a damaged page may not be a number.
    #[inline]
    pub fn of(squared_distance: f32) -> Self {
        if squared_distance < 0.0 { Self(0) } else { Self(squared_distance.abs().to_bits()).min(Self::LAST) }
    }
}

/// The `size` least items offered.
#[derive(Clone)]
pub struct Least<T> {
    pub heap: BinaryHeap<T>,
    pub size: usize,
}

impl<T: Ord + Copy> Least<T> {
    pub fn new(size: usize) -> Self {
        /// A LIMIT may be far larger than its table.
        const MAX_RESERVED: usize = 1_024;
        Self { heap: BinaryHeap::with_capacity(size.min(MAX_RESERVED)), size }
    }

    pub fn offer(&mut self, item: T) {
        if self.heap.len() < self.size {
            self.heap.push(item);
        } else if let Some(mut top) = self.heap.peek_mut().filter(|top| item < **top) {
            *top = item;
        }
    }

    /// The greatest of them, once there are `size`.
    pub fn greatest(&self) -> Option<T> {
        self.heap.peek().copied().filter(|_| self.heap.len() == self.size)
    }
}

impl Least<SortKey> {
    /// A squared distance within which `size` of them lie.
    pub fn bound(&self) -> f32 {
        f32::from_bits(self.greatest().unwrap_or(SortKey::LAST).0)
    }
}
