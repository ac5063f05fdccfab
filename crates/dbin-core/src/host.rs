//! What the core asks of the process that it runs in.

use std::ops::Range;
use std::thread::Scope;

/// Only the thread that called into the core calls these.
pub trait Host: Sync {
    /// Whether an interrupt is waiting.
    fn is_interrupted(&self) -> bool {
        false
    }

    /// Acts on an interrupt, which may unwind, or end the process.
    fn check_interrupts(&self) {}

    /// The memory at these addresses is about to be written in full.
    fn prefault(&self, _addresses: Range<usize>) {}

    /// A stage of a build has just freed its memory.
    fn release_freed(&self) {}

    /// The most helper threads to start just now.
    fn spare_processors(&self) -> usize {
        usize::MAX
    }

    /// Starts a helper thread, or drops `work` if it cannot.
    fn spawn<'scope>(&self, scope: &'scope Scope<'scope, '_>, work: Box<dyn FnOnce() + Send + 'scope>) {
        scope.spawn(work);
    }
}

/// A host that is never interrupted: a test, or a helper thread.
pub struct Standalone;

impl Host for Standalone {}

/// Appends `count` zeros that are about to be overwritten.
pub(crate) fn extend_zeroed<T: bytemuck::Pod>(values: &mut Vec<T>, count: usize, host: &dyn Host) {
    values.reserve_exact(count);
    let added = values.spare_capacity_mut()[..count].as_ptr_range();
    host.prefault(added.start.addr()..added.end.addr());
    values.resize(values.len() + count, T::zeroed());
}
