//! Where a fit or a build gets its vectors, with errors that name the column and the row.

use dbin_core::codes::RowId;
use dbin_core::loading::Loader;
use dbin_core::metric::Metric;
use dbin_core::space::Space;

use crate::pg::build_scan::{BuildScan, index_types};
use crate::pg::datum::{Value, quote_name, type_name};
use crate::pg::error::{Code, fail};
use crate::pg::expression::Getter;
use crate::pg::heap::{self, Row, show_row};
use crate::pg::relation::{Column, Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::vector::{Flaw, Number, VectorType, check};

/// Receives a row's address, its vector unless it has none that the metric admits, and its cluster if known.
pub type Visit<'a> = dyn FnMut(RowId, Option<&[f64]>, Option<usize>) + 'a;

pub trait Source {
    /// Every vector must have `dimensions` elements, or if that is not given, as many as the first.
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit);

    /// Passes the rows through a loader for the sake of its calibration alone.
    fn show_to(&mut self, loader: &mut Loader, space: &Space) {
        self.scan(space.metric(), Some(space.dimensions()), &mut |row, values, _| {
            values.into_iter().for_each(|values| loader.add(row, values, None, &mut |_, _, _| {}));
        });
    }
}

fn wrong_type(what: String, kind: pgrx::pg_sys::Oid) -> ! {
    fail(
        Code::ERRCODE_DATATYPE_MISMATCH,
        format!("{what} has type {}", type_name(kind)),
        "Use one column of a numeric array, vector or halfvec, or several numeric columns.",
    )
}

/// With several columns, each is one element.
fn blame(flaw: Flaw, names: &[String], row: Option<RowId>) -> ! {
    let column = if names.len() > 1 { flaw.place().and_then(|place| names.get(place)) } else { names.first() };
    let what = column.map_or("the indexed vector".into(), |name| format!("column \"{name}\""));
    flaw.raise(&row.map_or(format!("{what} of the new row"), |row| format!("{what} of row {}", show_row(row))))
}

/// Reads the values of an index's key.
pub struct KeyReader<'a> {
    index: &'a Relation,
    pub kind: VectorType,
    pub dimensions: Option<usize>,
    values: Vec<f64>,
}

impl<'a> KeyReader<'a> {
    pub fn new(index: &'a Relation, dimensions: Option<usize>) -> Self {
        let key = index_types(index)[0].expect("an index has a key");
        let kind =
            VectorType::of(key).unwrap_or_else(|| wrong_type(format!("the key of index \"{}\"", index.name()), key));
        Self { index, kind, dimensions, values: Vec::new() }
    }

    /// `None` for NULL and for a vector that `metric` does not admit.
    pub fn read(&mut self, key: Option<Value>, metric: &Metric, row: Option<RowId>) -> Option<&[f64]> {
        if let Err(flaw) = self.kind.read(key?, &mut self.values).and_then(|()| check(&self.values, self.dimensions)) {
            self.blame(flaw, row);
        }
        self.dimensions = Some(self.values.len());
        metric.admits(&self.values).then_some(&self.values)
    }

    pub fn blame(&self, flaw: Flaw, row: Option<RowId>) -> ! {
        let table = Relation::open(self.index.table(), Lock::Read);
        let names: Vec<_> =
            self.index.key_columns().into_iter().filter_map(|number| Some(table.column(number)?.name)).collect();
        blame(flaw, &names, row)
    }
}

/// The rows that an index must cover.
pub struct IndexedRows<'a> {
    pub scan: BuildScan<'a>,
    /// The included column is the table's `cluster_id`.
    pub labelled: bool,
    /// The live rows of the table, as of the last scan.
    pub live: f64,
}

impl Source for IndexedRows<'_> {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        let mut reader = KeyReader::new(self.scan.index, dimensions);
        self.live = self.scan.run(&mut |row, [key, included]| {
            let label = included.filter(|_| self.labelled).and_then(Value::to_integer);
            visit(row, reader.read(key, metric, Some(row)), label.and_then(|label| label.try_into().ok()));
        });
    }
}

#[derive(Clone)]
enum Form {
    Whole(VectorType),
    Spread(Vec<Number>),
}

/// Reads a vector from one column of a table, or from several numeric ones.
#[derive(Clone)]
pub struct ColumnReader {
    pub columns: Vec<Column>,
    form: Form,
    pub dimensions: Option<usize>,
    values: Vec<f64>,
}

impl ColumnReader {
    pub fn new(columns: Vec<Column>) -> Self {
        let number = |column: &Column| {
            Number::of(column.kind).unwrap_or_else(|| wrong_type(format!("column \"{}\"", column.name), column.kind))
        };
        let form = match VectorType::of(columns[0].kind) {
            Some(kind) if columns.len() == 1 => Form::Whole(kind),
            _ => Form::Spread(columns.iter().map(number).collect()),
        };
        Self { columns, form, dimensions: None, values: Vec::new() }
    }

    pub fn if_readable(columns: Vec<Column>) -> Option<Self> {
        let is_readable = match &columns[..] {
            [] => false,
            [only] if VectorType::of(only.kind).is_some() => true,
            several => several.iter().all(|column| Number::of(column.kind).is_some()),
        };
        is_readable.then(|| Self::new(columns))
    }

    /// The same columns in a partition, where they may have other numbers.
    pub fn in_table(&self, table: &Relation) -> Self {
        let own = |column: &Column| table.column_named(&column.name).expect("a partition has its parent's columns");
        Self { columns: self.columns.iter().map(own).collect(), ..self.clone() }
    }

    /// The vector as SQL, given the extension's `schema`.
    pub fn expression(&self, schema: &str) -> String {
        let names = self.columns.iter().map(|column| quote_name(&column.name));
        match self.form {
            Form::Whole(_) => names.collect(),
            Form::Spread(_) => {
                let elements: Vec<String> = names.map(|name| format!("{name}::pg_catalog.float8")).collect();
                format!("{schema}.dbin_row(ARRAY[{}])", elements.join(", "))
            }
        }
    }

    pub fn numbers(&self) -> Vec<i16> {
        self.columns.iter().map(|column| column.number).collect()
    }

    pub fn names(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    /// For the stored rows of `table`.
    pub fn getters(&self, table: &Relation) -> Vec<Getter> {
        self.columns.iter().map(|column| Getter::column(table, column.number)).collect()
    }

    /// `None` if a column is NULL, and for a vector that `metric` does not admit. There is a getter for each column.
    pub fn read(&mut self, getters: &[Getter], row: Row, metric: &Metric, stored: bool) -> Option<&[f64]> {
        let read = match &self.form {
            Form::Whole(kind) => kind.read(getters[0].get(row)?, &mut self.values),
            Form::Spread(numbers) => {
                self.values.clear();
                for (getter, number) in getters.iter().zip(numbers) {
                    self.values.push(number.read(getter.get(row)?));
                }
                Ok(())
            }
        };
        if let Err(flaw) = read.and_then(|()| check(&self.values, self.dimensions)) {
            blame(flaw, &self.names(), stored.then(|| row.id()));
        }
        self.dimensions = Some(self.values.len());
        metric.admits(&self.values).then_some(&self.values)
    }
}

/// The rows of some tables that a snapshot sees.
pub struct TableRows<'a> {
    pub tables: &'a [Relation],
    pub reader: &'a ColumnReader,
    pub snapshot: Snapshot,
}

impl Source for TableRows<'_> {
    fn scan(&mut self, metric: &Metric, mut dimensions: Option<usize>, visit: &mut Visit) {
        for table in self.tables {
            let mut reader = ColumnReader { dimensions, ..self.reader.in_table(table) };
            let getters = reader.getters(table);
            heap::scan(table, self.snapshot, |row| visit(row.id(), reader.read(&getters, row, metric, true), None));
            dimensions = reader.dimensions;
        }
    }
}
