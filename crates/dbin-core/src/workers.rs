//! Runs pure computation on several threads while the calling thread stays open to cancellation.
//!
//! Helper threads live for one call and never reach the host. They pause while it acts on an interrupt.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Scope};
use std::time::{Duration, Instant};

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

/// On a busy machine, to wait for a helper's turn on a processor can take many times as long as a short job does. After a job in
/// which the caller was kept waiting, it works alone for so long that such waits stay a small share of the time.
#[derive(Clone, Copy, Default)]
pub struct Backoff {
    alone_until: Option<Instant>,
}

impl Backoff {
    pub fn allows_helpers(self, now: Instant) -> bool {
        self.alone_until.is_none_or(|until| now >= until)
    }

    /// For a `job` with helpers, in which the caller had a processor for the time `worked`.
    pub fn note(&mut self, job: Range<Instant>, worked: Duration) {
        /// A helper that has a processor of its own keeps the caller for under one part in so many of its work.
        const WAIT_ONE_IN: u32 = 2;
        const ALONE_PER_WAIT: u32 = 16;
        let waited = (job.end - job.start).saturating_sub(worked);
        self.alone_until = (WAIT_ONE_IN * waited > worked).then(|| job.end + ALONE_PER_WAIT * waited);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time for a thousand jobs that take the caller 1 ms alone, and half that with helpers, for which it must `wait`.
    fn time_with(wait: impl Fn(u32) -> Duration) -> Duration {
        let (mut backoff, start, job) = (Backoff::default(), Instant::now(), Duration::from_millis(1));
        let end = (0..1_000).fold(start, |now, number| {
            if !backoff.allows_helpers(now) {
                return now + job;
            }
            let end = now + job / 2 + wait(number);
            backoff.note(now..end, job / 2);
            end
        });
        end - start
    }

    #[test]
    fn helpers_are_used_while_they_have_processors_and_cost_little_while_they_have_none() {
        let (short, long) = (Duration::from_micros(100), Duration::from_millis(4));
        assert_eq!(time_with(|_| short), Duration::from_millis(600));
        assert!(time_with(|_| long) < Duration::from_millis(1_070));
        assert!(time_with(|number| if number < 100 { long } else { short }) < Duration::from_millis(670));
    }
}
