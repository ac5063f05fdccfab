//! What a sampled search leaves for the worker.

use bytemuck::{Pod, Zeroable};
use dbin_core::format::bytes::{Reader, Writer};
use dbin_core::format::code::Tid;
use dbin_core::host::Standalone;
use dbin_core::mask::KeySet;
use dbin_core::search::Neighbour;
use dbin_core::target::Target;

use crate::index::sampling::{pack, unpack};
use crate::pg::process::Timestamp;
use crate::pg::saved_snapshot::SavedSnapshot;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct SampleHeader {
    /// The id of the index's generation, and the period in which the search began.
    pub model_id: u64,
    pub period: Timestamp,
    pub asked: f64,
    /// The relative precision of the answer's distances.
    pub precision: f64,
    pub rows_scanned: u64,
    pub k: u64,
    pub gained: u32,
    pub flags: u32,
}

impl SampleHeader {
    pub const RECALL: u32 = 1;
    pub const FILTERED: u32 = 1 << 1;
    /// The query is not typical of the table's calibration.
    pub const UNFAMILIAR: u32 = 1 << 2;
    /// A calibration on queries like this one could be of use.
    pub const INSTRUCTIVE: u32 = 1 << 3;
    /// The search was the very one that would check it, so the sample has no rows.
    pub const EXACT: u32 = 1 << 4;
    /// It was sampled only because little was known, and may go unchecked.
    pub const EAGER: u32 = 1 << 5;

    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn target(&self) -> Target {
        if self.has(Self::RECALL) { Target::Recall(self.asked) } else { Target::Tolerance(self.asked) }
    }
}

pub struct Sample {
    pub header: SampleHeader,
    pub query: Vec<f64>,
    pub answer: Vec<Neighbour>,
    /// Rows in the ball that the search saw and could not return.
    pub rejected: Vec<Tid>,
    /// Those of its mask.
    pub keys: Vec<(usize, KeySet)>,
    pub snapshot: SavedSnapshot,
}

impl Sample {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.value(self.header);
        out.value(self.query.len());
        out.array(pack(&self.query, &mut Vec::new()));
        out.array(&self.answer);
        out.array(&self.rejected);
        out.value(self.keys.len());
        for (column, set) in &self.keys {
            out.value(*column);
            out.array(set.ranges());
        }
        out.array(self.snapshot.words());
        out.finish()
    }

    pub fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        let mut input = Reader::new(&mut bytes, &Standalone);
        let (header, dimensions) = (input.value().ok()?, input.value().ok()?);
        let query = unpack(&input.array().ok()?, dimensions);
        let (answer, rejected) = (input.array().ok()?, input.array().ok()?);
        let keys = (0..input.value::<usize>().ok()?)
            .map(|_| Some((input.value().ok()?, KeySet::from_ranges(input.array().ok()?))));
        let keys = keys.collect::<Option<_>>()?;
        Some(Self { header, query, answer, rejected, keys, snapshot: SavedSnapshot::from_words(input.array().ok()?)? })
    }

    /// About the bytes that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&self.query[..])
            + size_of_val(&self.answer[..])
            + size_of_val(&self.rejected[..])
            + self.keys.iter().map(|(_, set)| size_of_val(set.ranges())).sum::<usize>()
    }
}
