//! Where a fit or a build gets its vectors, with errors that name the column and the row.

use dbin_core::encoder::Encoder;
use dbin_core::format::code::{IndexEntry, Tid};
use dbin_core::metric::Metric;
use dbin_core::transform::Transform;

use super::filters::{FilterSample, Filters};
use super::key::{Form, Key};
use crate::pg::build_scan::BuildScan;
use crate::pg::datum::Value;
use crate::pg::relation::{Lock, Relation};
use crate::pg::tid::show_tid;
use crate::pg::toast::Detoaster;
use crate::pg::vector::VectorError;

#[derive(Clone, Copy, Default)]
pub struct SourceRow<'r> {
    pub tid: Tid,
    /// `None` if it has none that the metric admits.
    pub vector: Option<&'r [f64]>,
    /// If that is known.
    pub cluster: Option<usize>,
    /// Those of the index's columns, where the source is an index's.
    pub values: &'r [Option<Value<'r>>],
}

impl SourceRow<'_> {
    /// For a row of the null list.
    pub fn entry_without_distance(&self) -> IndexEntry {
        IndexEntry::without_distance(self.tid, matches!(self.values, [None, ..]))
    }
}

pub type Visit<'a> = dyn FnMut(SourceRow) + 'a;

pub trait Source {
    /// Every vector must have `dimensions` elements, or if that is not given, as many as the first.
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit);

    /// Passes the rows through an encoder for the sake of its calibration alone.
    fn show_to(&mut self, encoder: &mut Encoder, transform: &Transform) {
        self.scan(transform.metric(), Some(transform.dimensions()), &mut |row| {
            row.vector.into_iter().for_each(|vector| encoder.show(vector, row.cluster));
        });
    }
}

/// With several columns, each is one element.
pub(super) fn raise_in_columns(error: VectorError, names: &[String], tid: Option<Tid>) -> ! {
    let column = if names.len() > 1 { error.element().and_then(|i| names.get(i)) } else { names.first() };
    let what = column.map_or("the indexed vector".into(), |name| format!("column \"{name}\""));
    let subject = tid.map_or(format!("{what} of the new row"), |tid| format!("{what} of row {}", show_tid(tid)));
    match error {
        VectorError::Value(_, value) if names.len() > 1 && !value.is_finite() => VectorError::Column(value),
        other => other,
    }
    .raise(&subject)
}

/// Reads the values of an index's key.
pub struct KeyReader<'a> {
    index: &'a Relation,
    form: Form,
    pub dimensions: Option<usize>,
    values: Vec<f64>,
}

impl<'a> KeyReader<'a> {
    pub fn new(index: &'a Relation, dimensions: Option<usize>) -> Self {
        Self { index, form: Form::stored(index), dimensions, values: Vec::new() }
    }

    pub fn detoaster(&self) -> Detoaster {
        Detoaster::new(self.form.vector_type())
    }

    /// `values` begin with those of the key. `None` if the row has no vector.
    pub fn read_any<'v>(
        &mut self,
        values: impl Iterator<Item = Option<Value<'v>>>,
        tid: Option<Tid>,
    ) -> Option<&[f64]> {
        if let Err(error) = self.form.read(values, self.dimensions, &mut self.values)? {
            self.raise(error, tid);
        }
        self.dimensions = Some(self.values.len());
        Some(&self.values)
    }

    /// The same, and `None` too for a vector that `metric` does not admit.
    pub fn read(&mut self, values: &[Option<Value>], metric: &Metric, tid: Option<Tid>) -> Option<&[f64]> {
        self.read_any(values.iter().copied(), tid).filter(|vector| metric.admits(vector))
    }

    pub fn raise(&self, error: VectorError, tid: Option<Tid>) -> ! {
        let mut names = self.index.key_names(&Relation::open(self.index.table(), Lock::Read));
        // An expression among plain columns may have any number of them.
        names.retain(|_| self.form.spread().is_none() || Key::of(self.index).columns.is_some());
        match error {
            VectorError::Length { found, expected } => {
                raise_in_columns(VectorError::RowLength { found, expected }, &names, tid)
            }
            other => raise_in_columns(other, &names, tid),
        }
    }
}

/// The rows that an index must cover.
pub struct IndexedRows<'a> {
    pub scan: BuildScan<'a>,
    /// The first included column is the table's `cluster_id`.
    pub labelled: bool,
    /// The live rows of the table, as of the last scan.
    pub live: f64,
    /// Is shown each row.
    pub filter_sample: Option<FilterSample>,
}

impl<'a> IndexedRows<'a> {
    pub fn new(scan: BuildScan<'a>) -> Self {
        Self { scan, labelled: false, live: 0.0, filter_sample: None }
    }

    /// Ends the sample.
    pub fn take_filters(&mut self) -> Filters {
        self.filter_sample.take().map(FilterSample::finish).unwrap_or_default()
    }
}

impl Source for IndexedRows<'_> {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        let mut reader = KeyReader::new(self.scan.index, dimensions);
        self.live = self.scan.run(&mut |tid, values| {
            self.filter_sample.iter_mut().for_each(|sample| sample.observe(tid, values));
            let cluster =
                self.labelled.then(|| values[self.scan.index.key_width()]?.to_integer()?.try_into().ok()).flatten();
            visit(SourceRow { tid, vector: reader.read(values, metric, Some(tid)), cluster, values });
        });
    }
}
