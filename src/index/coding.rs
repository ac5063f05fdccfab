//! Turns the rows of a source into what a list stores of them, and sorts that by list.

use std::collections::VecDeque;

use dbin_core::encoder::Encoder;
use dbin_core::format::code::IndexEntry;
use dbin_core::format::keys::Key;
use dbin_core::format::page::{List, Page, RowLayout};
use dbin_core::metric::Metric;

use super::filters::Filters;
use super::sampling::sort_memory;
use super::source::Source;
use crate::pg::buffer::PageImage;
use crate::pg::sorter::Sorter;

#[derive(Clone, Copy)]
pub struct CodedRow<'r> {
    pub entry: IndexEntry,
    pub code: &'r [u8],
    pub keys: &'r [Key],
}

impl CodedRow<'_> {
    /// The caller updates the count.
    pub fn put(self, image: &mut PageImage, slot: usize) {
        image.put_row(slot, self.entry, self.code, self.keys);
    }
}

pub struct Coder<'a, 'e> {
    pub metric: &'a Metric,
    /// With the model's dimensions. Without one, all rows are stored uncoded.
    pub encoder: Option<(&'a mut Encoder<'e>, usize)>,
    pub filters: &'a Filters,
    /// A row stays in the cluster that its source gives, if that is under this number.
    pub kept_clusters: usize,
}

impl Coder<'_, '_> {
    /// Shows `keep` each row's list, the cluster that its source gave, and the row. Returns the vectors' length, if it is known.
    pub fn run(
        mut self,
        source: &mut dyn Source,
        mut keep: impl FnMut(List, Option<usize>, CodedRow),
    ) -> Option<usize> {
        let (mut waiting, mut dimensions) = (VecDeque::new(), self.encoder.as_ref().map(|(_, dimensions)| *dimensions));
        let mut pass_on = |waiting: &mut VecDeque<(Option<usize>, Vec<Key>)>, list: List, entry, code: &[u8]| {
            let own = if list.cluster().is_some() { waiting.pop_front() } else { waiting.pop_back() };
            let (from, keys) = own.expect("each row is passed on once");
            keep(list, from, CodedRow { entry, code, keys: &keys });
        };
        source.scan(self.metric, dimensions, &mut |row| {
            waiting.push_back((row.cluster, self.filters.keys(row.values)));
            let sink = &mut |list, entry, code: &[u8]| pass_on(&mut waiting, list, entry, code);
            match (row.vector, &mut self.encoder) {
                (Some(vector), Some((encoder, _))) => {
                    encoder.add(row.tid, vector, row.cluster.filter(|cluster| *cluster < self.kept_clusters), sink)
                }
                (Some(vector), None) => {
                    dimensions = Some(vector.len());
                    sink(List::Uncoded, IndexEntry::without_code(row.tid), &[]);
                }
                (None, _) => sink(List::Null, row.entry_without_distance(), &[]),
            }
        });
        if let Some((encoder, _)) = self.encoder {
            encoder.flush(&mut |list, entry, code| pass_on(&mut waiting, list, entry, code));
        }
        dimensions
    }
}

/// In order of list, and then of distance from the centroid, which puts each cluster in shells.
pub struct SortedRows {
    sorter: Sorter,
    pub count: u64,
    /// The list of the row that has been read ahead, and its bytes.
    ahead: Option<List>,
    bytes: Vec<u8>,
}

impl SortedRows {
    pub fn new() -> Self {
        Self { sorter: Sorter::new(sort_memory()), count: 0, ahead: None, bytes: Vec::new() }
    }

    pub fn push(&mut self, list: List, CodedRow { entry, code, keys }: CodedRow) {
        let key = (list.number() as u64) << 32 | u64::from(entry.norm.to_bits());
        self.sorter.push(key, &[bytemuck::bytes_of(&entry), code, bytemuck::cast_slice(keys)]);
        self.count += 1;
    }

    /// That of the next row. Nothing can be added after the first call.
    pub fn next_list(&mut self) -> Option<List> {
        if self.ahead.is_none()
            && let Some((key, bytes)) = self.sorter.pop()
        {
            self.ahead = Some(List::with_number((key >> 32) as usize));
            bytes.clone_into(&mut self.bytes);
        }
        self.ahead
    }

    /// Takes the next rows of `list`, at most so many.
    pub fn take(&mut self, list: List, layout: RowLayout, most: usize) -> Batch {
        let mut batch = Batch { layout, entries: Vec::new(), codes: Vec::new(), keys: Vec::new() };
        while batch.entries.len() < most && self.next_list() == Some(list) {
            let (entry, rest) = self.bytes.split_at(size_of::<IndexEntry>());
            let (code, keys) = rest.split_at(layout.code_size);
            batch.entries.push(bytemuck::pod_read_unaligned(entry));
            batch.codes.extend(code);
            batch.keys.extend(keys.as_chunks().0.iter().map(|key| Key::from_ne_bytes(*key)));
            self.ahead = None;
        }
        batch
    }
}

/// Some rows of one list.
pub struct Batch {
    layout: RowLayout,
    entries: Vec<IndexEntry>,
    codes: Vec<u8>,
    keys: Vec<Key>,
}

impl Batch {
    pub fn rows(&self) -> Vec<CodedRow<'_>> {
        let RowLayout { filter_columns, code_size } = self.layout;
        let row = |(i, &entry): (usize, &IndexEntry)| CodedRow {
            entry,
            code: &self.codes[i * code_size..][..code_size],
            keys: &self.keys[i * filter_columns..][..filter_columns],
        };
        self.entries.iter().enumerate().map(row).collect()
    }
}
