//! Adds one row to its list.

use dbin_core::codes::{Entry, RowId};

use super::dimensions;
use super::layout::{END, Page};
use super::open::{Index, settled};
use super::source::KeyReader;
use crate::pg::datum::Value;
use crate::pg::error::OrRaise;
use crate::pg::process::check_interrupts;
use crate::pg::relation::Relation;
use crate::pg::vector::Flaw;

pub fn insert(relation: &Relation, row: RowId, key: Option<Value>) {
    let mut reader = KeyReader::new(relation, None);
    // The gate keeps maintenance from replacing the generation between here and the write.
    let mut add_or_ask_for_length = || {
        relation.with_gate(false, || {
            let index = Index::open(relation);
            let metric = index.generation.metric();
            reader.dimensions = index.fitted_dimensions();
            let values = reader.read(key, metric, None);
            if let Some(length) = values.map(<[f64]>::len).filter(|length| Some(*length) != index.dimensions()) {
                metric.check_dimensions(length).or_raise();
                return Some(length);
            }
            add(&index, row, values);
            None
        })
    };
    while let Some(found) = add_or_ask_for_length() {
        let expected = dimensions::adopt(relation, found);
        if found != expected {
            KeyReader::new(relation, None).blame(Flaw::Length { found, expected }, None);
        }
    }
}

/// `values` is `None` for a row without a vector.
pub fn add(index: &Index, row: RowId, values: Option<&[f64]>) {
    let Some(values) = values else { return append(index, index.meta.unplaced(), Entry::bare(row), &[]) };
    let mut point = Vec::new();
    match index.generation.engine.as_ref().filter(|engine| engine.model.space.place_row(values, &mut point)) {
        Some(engine) => {
            let (cluster, mut code) = (index.generation.assign(values), vec![0; engine.codec.stride()]);
            let entry =
                engine.codec.encode(row, &point, engine.model.mixture.mean(cluster), &mut code, &mut Vec::new());
            append(index, cluster, entry, &code);
        }
        None => append(index, index.meta.strays(), Entry::bare(row), &[]),
    }
}

fn append(index: &Index, list: usize, entry: Entry, code: &[u8]) {
    let listing = settled(index.listing(list));
    // Exact searches rely on the radius, so it is logged before the row.
    if entry.norm > listing.tally.radius {
        index.edit_listing(list, |listing| listing.tally.radius = listing.tally.radius.max(entry.norm));
    }
    // The directory hears of rows in small batches, so that writers do not queue on its pages.
    let batch = (listing.tally.added as usize / 8).clamp(1, 32);
    let (pages, mut block, mut steps) = (index.list(list), listing.open, 0);
    let unreported = loop {
        check_interrupts();
        pages.count_step(&mut steps, block);
        let page = pages.exclusive(block);
        let (count, next) = (usize::from(page.image().trailer().count), page.image().trailer().next);
        if count < pages.room {
            break index.file.edit(&page, |image| {
                image.put_row(count, entry, code);
                image.seal(|trailer| trailer.count += 1);
                let waiting = &image.shelf(code.len()).norms[image.trailer().reported.into()..];
                let due = (waiting.len() >= batch || count + 1 == pages.room).then(|| Added::of(waiting));
                image.seal(|trailer| trailer.reported = if due.is_some() { trailer.count } else { trailer.reported });
                due
            });
        }
        if next == END {
            let mut image = pages.blank();
            image.put_row(0, entry, code);
            image.seal(|trailer| (trailer.count, trailer.reported) = (1, 1));
            block = pages.append(Some(&page), &image);
            break Some(Added::of(&[entry.norm]));
        }
        block = next;
    };
    if unreported.is_some() || block != listing.open {
        index.edit_listing(list, |now| {
            unreported.unwrap_or_default().enter(&mut now.tally);
            // VACUUM may have pointed it back at a page with room meanwhile.
            now.open = if now.open == listing.open { block } else { now.open };
        });
    }
}

/// Rows that the directory has not been told of.
#[derive(Clone, Copy, Default)]
pub struct Added {
    rows: u32,
    squares: f32,
}

impl Added {
    pub fn of(norms: &[f32]) -> Self {
        Self { rows: norms.len() as u32, squares: norms.iter().map(|norm| norm * norm).sum() }
    }

    pub fn enter(self, tally: &mut dbin_core::population::Tally) {
        tally.present = tally.present.saturating_add(self.rows);
        tally.added = tally.added.saturating_add(self.rows);
        tally.added_squares += self.squares;
    }
}
