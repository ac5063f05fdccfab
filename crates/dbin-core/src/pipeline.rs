//! Work of two stages, of which only the first can be left to helper threads.
//!
//! Unlike those of [`Workers::for_each`], these helpers go on while the caller is in the host. They touch only what the caller has
//! lent them, and an unwinding waits for them. If the host ends the process instead, nothing that they have borrowed is freed.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::workers::Workers;

struct Queues<T, R> {
    /// For the first stage, and for the second.
    waiting: VecDeque<T>,
    worked: VecDeque<R>,
    /// The caller has left, or a helper has panicked.
    is_closed: bool,
}

struct Shared<T, R> {
    queues: Mutex<Queues<T, R>>,
    changed: Condvar,
}

impl<T, R> Shared<T, R> {
    fn change(&self, change: impl FnOnce(&mut Queues<T, R>)) {
        change(&mut self.queues.lock().unwrap_or_else(PoisonError::into_inner));
        self.changed.notify_all();
    }

    /// `None` once it is closed.
    fn when(&self, is_ready: impl Fn(&Queues<T, R>) -> bool) -> Option<MutexGuard<'_, Queues<T, R>>> {
        let queues = self.changed.wait_while(self.queues.lock().ok()?, |own| !own.is_closed && !is_ready(own));
        queues.ok().filter(|queues| !queues.is_closed)
    }
}

/// Whichever way a thread leaves, it leaves no other waiting for it.
struct Closer<'a, T, R>(&'a Shared<T, R>);

impl<T, R> Drop for Closer<'_, T, R> {
    fn drop(&mut self) {
        self.0.change(|queues| queues.is_closed = true);
    }
}

impl Workers {
    /// Passes each item through `work`, on any thread, and then through `follow_up`, on the caller's, which may call the host. An
    /// item that `follow_up` gives back goes round again, ahead of the others. The first error ends it all.
    pub fn pipeline<T: Send, R: Send, E>(
        &self,
        items: impl IntoIterator<Item = T>,
        work: impl Fn(T) -> R + Sync,
        mut follow_up: impl FnMut(R) -> Result<Option<T>, E>,
    ) -> Result<(), E> {
        let waiting: VecDeque<T> = items.into_iter().collect();
        let mut left = waiting.len();
        let queues = Queues { waiting, worked: VecDeque::with_capacity(left), is_closed: false };
        let shared = Shared { queues: Mutex::new(queues), changed: Condvar::new() };
        let help = || {
            let _closer = Closer(&shared);
            let take = || shared.when(|own| !own.waiting.is_empty())?.waiting.pop_front();
            for worked in std::iter::from_fn(take).map(&work) {
                shared.change(|queues| queues.worked.push_back(worked));
            }
        };
        thread::scope(|scope| {
            let _closer = Closer(&shared);
            self.start_helpers(scope, left, &help);
            while left > 0 {
                self.host.check_interrupts();
                // Had a helper closed it, the end of the scope would panic in its turn.
                let Some(mut queues) = shared.when(|own| !own.worked.is_empty() || !own.waiting.is_empty()) else {
                    break;
                };
                let worked = queues.worked.pop_front();
                let waiting = if worked.is_none() { queues.waiting.pop_front() } else { None };
                drop(queues);
                let worked = worked.or_else(|| waiting.map(&work)).expect("one of the queues had an item");
                match follow_up(worked)? {
                    Some(item) => shared.change(|queues| queues.waiting.push_front(item)),
                    None => left -= 1,
                }
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn each_item_goes_round_as_often_as_it_is_given_back_and_ends_with_the_caller() {
        for (threads, count) in [(1, 50), (2, 0), (2, 1), (2, 500), (5, 500)] {
            let (caller, mut ended) = (thread::current().id(), Vec::new());
            let follow_up = |(number, rounds): (usize, usize)| {
                assert_eq!(thread::current().id(), caller);
                ended.extend((rounds > number % 4).then_some((number, rounds)));
                Ok::<_, ()>((rounds <= number % 4).then_some((number, rounds)))
            };
            let items = (0..count).map(|number| (number, 0));
            Workers::standalone(threads).pipeline(items, |(number, rounds)| (number, rounds + 1), follow_up).unwrap();
            ended.sort_unstable();
            assert_eq!(ended, (0..count).map(|number| (number, number % 4 + 1)).collect::<Vec<_>>());
        }
    }

    #[test]
    fn an_error_or_a_panic_on_either_side_ends_it() {
        let (workers, caller) = (Workers::standalone(3), thread::current().id());
        let endless = |item: usize| Ok::<_, usize>(Some(item));
        assert_eq!(workers.pipeline(0..9, |item| item, |item| if item == 0 { Err(item) } else { Ok(None) }), Err(0));
        let in_caller = || workers.pipeline(0..9, |item| item, |_| -> Result<_, ()> { resume_unwind(Box::new(())) });
        assert!(catch_unwind(AssertUnwindSafe(in_caller)).is_err());

        let has_failed = AtomicBool::new(false);
        let fail_once = |item| {
            let fails = thread::current().id() != caller && !has_failed.swap(true, Relaxed);
            if fails { resume_unwind(Box::new(())) } else { item }
        };
        assert!(catch_unwind(AssertUnwindSafe(|| workers.pipeline(0..9, fail_once, endless))).is_err());
    }
}
