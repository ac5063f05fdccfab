//! Samples on their way from the backends to a worker.

use std::time::Duration;

use bytemuck::{Pod, Zeroable};

use crate::pg::process::Timestamp;

/// A few seconds of a busy server's searches. A worker empties it about twenty times a second.
const BYTES: usize = 8 << 20;
/// A sample that no worker has come for in this time makes room for new ones.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Envelope {
    pub sent_at: Timestamp,
    pub database: u32,
    pub index: u32,
    pub length: usize,
}

/// Each sample follows its envelope.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Queue {
    used: usize,
    bytes: [u8; BYTES],
}

impl Queue {
    /// The sample is lost if there is no room.
    pub fn push(&mut self, envelope: Envelope, sample: &[u8]) {
        let size = size_of::<Envelope>() + sample.len();
        let is_stale = |other: Envelope| envelope.sent_at > other.sent_at + PATIENCE;
        if self.used + size > BYTES && self.used > 0 && is_stale(self.envelope_at(0)) {
            self.remove(is_stale);
        }
        if let Some(room) = self.bytes.get_mut(self.used..self.used + size) {
            let (head, body) = room.split_at_mut(size_of::<Envelope>());
            head.copy_from_slice(bytemuck::bytes_of(&envelope));
            body.copy_from_slice(sample);
            self.used += size;
        }
    }

    /// Removes a database's samples, and returns each with its index, oldest first.
    pub fn take(&mut self, database: u32) -> Vec<(u32, Vec<u8>)> {
        // They are copied first, so that the queue is whole if memory runs out.
        let own = self.samples().filter(|(envelope, _)| envelope.database == database);
        let taken = own.map(|(envelope, sample)| (envelope.index, sample.to_vec())).collect();
        self.remove(|envelope| envelope.database == database);
        taken
    }

    /// Of the sample that has waited longest, other than those of the database `except`.
    pub fn first(&self, except: u32) -> Option<Envelope> {
        self.samples().map(|(envelope, _)| envelope).find(|envelope| envelope.database != except)
    }

    fn samples(&self) -> impl Iterator<Item = (Envelope, &[u8])> {
        let mut start = 0;
        std::iter::from_fn(move || {
            let envelope = (start < self.used).then(|| self.envelope_at(start))?;
            start += size_of::<Envelope>() + envelope.length;
            Some((envelope, &self.bytes[start - envelope.length..start]))
        })
    }

    fn envelope_at(&self, offset: usize) -> Envelope {
        bytemuck::pod_read_unaligned(&self.bytes[offset..][..size_of::<Envelope>()])
    }

    fn remove(&mut self, chosen: impl Fn(Envelope) -> bool) {
        let (mut start, mut kept) = (0, 0);
        while start < self.used {
            let envelope = self.envelope_at(start);
            let end = start + size_of::<Envelope>() + envelope.length;
            if !chosen(envelope) {
                if kept < start {
                    self.bytes.copy_within(start..end, kept);
                }
                kept += end - start;
            }
            start = end;
        }
        self.used = kept;
    }
}
