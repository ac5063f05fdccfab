//! Reads vectors from a table's columns, before there is an index on them.

use dbin_core::metric::Metric;

use super::source::{Source, SourceRow, Visit, raise_in_columns, wrong_type};
use crate::pg::encoding::quote_name;
use crate::pg::expression::Getter;
use crate::pg::heap::{self, Row};
use crate::pg::relation::{Column, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::vector::{Number, VectorType, check};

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
            Number::of(column.type_oid)
                .unwrap_or_else(|| wrong_type(format!("column \"{}\"", column.name), column.type_oid))
        };
        let form = match VectorType::of(columns[0].type_oid) {
            Some(vector_type) if columns.len() == 1 => Form::Whole(vector_type),
            _ => Form::Spread(columns.iter().map(number).collect()),
        };
        Self { columns, form, dimensions: None, values: Vec::new() }
    }

    pub fn if_readable(columns: Vec<Column>) -> Option<Self> {
        let is_readable = match &columns[..] {
            [] => false,
            [only] if VectorType::of(only.type_oid).is_some() => true,
            several => several.iter().all(|column| Number::of(column.type_oid).is_some()),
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
    /// A row that is not `stored` yet has no TID for an error to name.
    pub fn read(&mut self, getters: &mut [Getter], row: Row, metric: &Metric, stored: bool) -> Option<&[f64]> {
        let read = match &self.form {
            Form::Whole(vector_type) => vector_type.read(getters[0].get(row)?, &mut self.values),
            Form::Spread(numbers) => {
                self.values.clear();
                for (getter, number) in getters.iter_mut().zip(numbers) {
                    self.values.push(number.read(getter.get(row)?));
                }
                Ok(())
            }
        };
        if let Err(error) = read.and_then(|()| check(&self.values, self.dimensions)) {
            raise_in_columns(error, &self.names(), stored.then(|| row.tid()));
        }
        self.dimensions = Some(self.values.len());
        metric.admits(&self.values).then_some(&self.values)
    }
}

/// The rows of some tables that a snapshot sees.
pub struct TableRows<'a> {
    pub tables: &'a [Relation],
    pub reader: &'a ColumnReader,
    pub snapshot: Snapshot<'a>,
}

impl Source for TableRows<'_> {
    fn scan(&mut self, metric: &Metric, mut dimensions: Option<usize>, visit: &mut Visit) {
        for table in self.tables {
            let mut reader = ColumnReader { dimensions, ..self.reader.in_table(table) };
            let mut getters = reader.getters(table);
            heap::scan(table, self.snapshot, |row| {
                visit(SourceRow {
                    tid: row.tid(),
                    vector: reader.read(&mut getters, row, metric, true),
                    ..SourceRow::default()
                })
            });
            dimensions = reader.dimensions;
        }
    }
}
