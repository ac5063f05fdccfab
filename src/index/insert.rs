//! Adds one row to its list.

use dbin_core::format::code::{IndexEntry, Tid};
use dbin_core::format::directory::ClusterStats;
use dbin_core::format::keys::Key;
use dbin_core::format::page::{List, NO_BLOCK, Page};

use super::open::{Index, under_lock};
use super::pages::edit_meta;
use super::source::{KeyReader, SourceRow};
use super::{dimensions, switch_lock};
use crate::pg::datum::Value;
use crate::pg::error::OrRaise;
use crate::pg::process::check_interrupts;
use crate::pg::relation::Relation;
use crate::pg::vector::VectorError;

enum Attempt {
    Added,
    /// The index has no model, and this is not the length that its vectors have had so far.
    OtherLength(usize),
}

/// `values` are those of the index's columns.
pub fn insert(relation: &Relation, tid: Tid, values: &[Option<Value>]) {
    let mut reader = KeyReader::new(relation, None);
    while let Attempt::OtherLength(found) =
        switch_lock::shared(relation, || attempt(relation, &mut reader, tid, values))
    {
        let expected = dimensions::adopt(relation, found);
        if found != expected {
            reader.raise(VectorError::Length { found, expected }, None);
        }
    }
}

fn attempt(relation: &Relation, reader: &mut KeyReader, tid: Tid, values: &[Option<Value>]) -> Attempt {
    let index = Index::open(relation);
    let metric = index.generation.metric();
    reader.dimensions = index.fitted_dimensions();
    let vector = reader.read(values[0], metric, None);
    if let Some(length) = vector.map(<[f64]>::len).filter(|length| Some(*length) != index.dimensions()) {
        metric.check_dimensions(length).or_raise();
        return Attempt::OtherLength(length);
    }
    let changed = under_lock(index.filters()).changed();
    if changed & !index.meta.stale_filters != 0 {
        edit_meta(index.file, |meta| meta.stale_filters |= changed);
    }
    add(&index, SourceRow { tid, vector, cluster: None, values });
    Attempt::Added
}

/// Chooses the row's list, and codes it.
pub fn add(index: &Index, row: SourceRow) {
    let (tid, keys) = (row.tid, under_lock(index.filters()).keys(row.values));
    let Some(vector) = row.vector else { return append(index, List::Null, row.entry_without_distance(), &[], &keys) };
    let mut point = Vec::new();
    match index
        .generation
        .prepared
        .as_ref()
        .filter(|prepared| prepared.model.transform.row_to_point(vector, &mut point))
    {
        Some(prepared) => {
            let (cluster, mut code) = (index.generation.assign(vector), vec![0; prepared.quantizer.code_size()]);
            let centroid = prepared.model.mixture.centroid(cluster);
            let entry = prepared.quantizer.encode(tid, &point, centroid, &mut code, &mut Vec::new());
            append(index, List::Cluster(cluster), entry, &code, &keys);
        }
        None => append(index, List::Uncoded, IndexEntry::without_code(tid), &[], &keys),
    }
}

fn append(index: &Index, list: List, entry: IndexEntry, code: &[u8], keys: &[Key]) {
    /// The directory hears of rows in batches, so that writers do not queue on its pages. A batch is at most so many rows,
    /// and one part in so many of those that the list has gained.
    const MAX_BATCH: usize = 32;
    const MAX_LAG: usize = 8;
    let before = under_lock(index.directory().entry(list));
    // Searches rely on these three, so they are logged before the row.
    if entry.norm > before.stats.radius
        || !before.covers(keys)
        || before.stripes.exist() && before.stripes.tail().is_none()
    {
        index.directory().edit(list, |now| {
            (now.stats.radius, now.stripes.has_tail) = (now.stats.radius.max(entry.norm), 1);
            now.widen_ahead(keys);
        });
    }
    let batch = (before.stats.added as usize / MAX_LAG).clamp(1, MAX_BATCH);
    let (pages, mut block, mut steps) = (index.pages(list), before.insert_block, 0);
    let to_report = loop {
        check_interrupts();
        pages.count_step(&mut steps, block);
        let mut page = pages.exclusive(block);
        let (count, next) = (usize::from(page.image().opaque().count), page.image().opaque().next);
        if count < pages.capacity {
            break index.file.edit(&mut page, |image| {
                image.put_row(count, entry, code, keys);
                image.edit_opaque(|opaque| opaque.count += 1);
                let waiting = &image.code_block(pages.layout()).norms[image.opaque().reported.into()..];
                let due = (waiting.len() >= batch || count + 1 == pages.capacity).then(|| Unreported::of(waiting));
                if due.is_some() {
                    image.edit_opaque(|opaque| opaque.reported = opaque.count);
                }
                due
            });
        }
        if next == NO_BLOCK {
            let mut image = pages.blank();
            image.put_row(0, entry, code, keys);
            image.edit_opaque(|opaque| (opaque.count, opaque.reported) = (1, 1));
            block = pages.append(Some(&mut page), &image);
            break Some(Unreported::of(&[entry.norm]));
        }
        block = next;
    };
    if to_report.is_some() || block != before.insert_block {
        index.directory().edit(list, |now| {
            to_report.unwrap_or_default().add_to(&mut now.stats);
            // VACUUM may have pointed it back at a page with room meanwhile.
            if now.insert_block == before.insert_block {
                now.insert_block = block;
            }
        });
    }
}

/// Rows that the directory has not been told of.
#[derive(Clone, Copy, Default)]
pub struct Unreported {
    rows: u32,
    squares: f32,
}

impl Unreported {
    pub fn of(norms: &[f32]) -> Self {
        Self { rows: norms.len() as u32, squares: norms.iter().map(|norm| norm * norm).sum() }
    }

    pub fn add_to(self, stats: &mut ClusterStats) {
        stats.present = stats.present.saturating_add(self.rows);
        stats.added = stats.added.saturating_add(self.rows);
        stats.added_squares += self.squares;
    }
}
