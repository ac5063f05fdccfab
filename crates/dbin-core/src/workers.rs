//! Runs pure computation on several threads while the calling thread stays open to cancellation.
//!
//! Helper threads live for one call and never reach the host. They pause while it acts on an interrupt.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Scope};

use crate::host::{Host, Standalone};

#[derive(Clone, Copy)]
pub struct Workers {
    /// Threads to use, the caller's included.
    pub threads: usize,
    pub host: &'static dyn Host,
}

impl Workers {
    /// For callers that cannot be cancelled.
    pub fn standalone(threads: usize) -> Self {
        Self { threads, host: &Standalone }
    }

    /// Applies `work` to every item, each of which should take a few milliseconds.
    pub fn for_each<T: Send>(&self, items: impl IntoIterator<Item = T>, work: impl Fn(T) + Sync) {
        let queue = Mutex::new(items.into_iter().collect::<Vec<_>>().into_iter());
        let queue = || queue.lock().expect("the queue is never locked across work");
        loop {
            self.host.check_interrupts();
            let waiting = queue().len();
            if waiting == 0 {
                return;
            }
            let pause = AtomicBool::new(false);
            let take = || if pause.load(Ordering::Relaxed) { None } else { queue().next() };
            let help = || std::iter::from_fn(take).for_each(&work);
            thread::scope(|scope| {
                self.start_helpers(scope, waiting, &help);
                while let Some(item) = take() {
                    work(item);
                    pause.store(self.host.is_interrupted(), Ordering::Relaxed);
                }
            });
        }
    }

    /// As many as are allowed, and as so many `items` can occupy beside the caller.
    pub(crate) fn start_helpers<'s>(&self, scope: &'s Scope<'s, '_>, items: usize, help: &'s (dyn Fn() + Sync)) {
        for _ in (1..self.threads.min(items)).take(self.host.spare_processors()) {
            self.host.spawn(scope, Box::new(help));
        }
    }

    /// Like [`Self::for_each`], with the results in the items' order.
    pub fn map<T: Send, R: Send>(&self, items: impl IntoIterator<Item = T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
        let items: Vec<T> = items.into_iter().collect();
        let mut results: Vec<Option<R>> = items.iter().map(|_| None).collect();
        self.for_each(items.into_iter().zip(&mut results), |(item, slot)| *slot = Some(work(item)));
        results.into_iter().flatten().collect()
    }
}
