//! Reads vectors from a table's columns, before there is an index on them.

use dbin_core::column_stats::ColumnStats;
use dbin_core::metric::Metric;

use super::key::{Form, Key};
use super::source::{Source, SourceRow, Visit, raise_in_columns};
use crate::pg::encoding::quote_name;
use crate::pg::error::warn;
use crate::pg::expression::Getter;
use crate::pg::heap::{self, Row};
use crate::pg::relation::{Column, Relation};
use crate::pg::snapshot::Snapshot;

/// Reads a vector from one column of a table, or from several plain ones.
#[derive(Clone)]
pub struct ColumnReader {
    pub columns: Vec<Column>,
    pub form: Form,
    pub dimensions: Option<usize>,
    values: Vec<f64>,
}

impl ColumnReader {
    pub fn new(columns: Vec<Column>) -> Self {
        Self { form: Form::of_columns(&columns), columns, dimensions: None, values: Vec::new() }
    }

    /// For the columns behind the key of an index on the `table`. `None` if they do not make a vector.
    pub fn of_key(table: &Relation, index: &Relation) -> Option<Self> {
        let Key { form, columns } = Key::of(index);
        let (form, numbers) = columns.map_or_else(|| (None, index.key_columns()), |numbers| (Some(form), numbers));
        let columns: Vec<Column> = numbers.into_iter().map(|number| table.column(number)).collect::<Option<_>>()?;
        let form = form.or_else(|| Form::try_columns(&columns).ok())?;
        Some(Self { columns, form, dimensions: None, values: Vec::new() })
    }

    pub fn means(&self) -> Option<&[f64]> {
        self.form.spread()?.means.as_deref()
    }

    /// There is one for each column. A whole vector has none.
    pub fn set_means(&mut self, means: Option<Vec<f64>>) {
        if let Form::Spread(spread) = &mut self.form {
            spread.means = means;
        }
    }

    /// Whether its [expression](Self::expression) has a function that release 0.1.0 lacks.
    pub fn needs_conversion(&self) -> bool {
        self.form.spread().is_some_and(|own| own.means.is_some() || !own.coordinates.iter().all(|own| own.is_number()))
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
            Form::Spread(_) if self.needs_conversion() => {
                let means = |means: &[f64]| means.iter().map(|mean| format!("{mean:e}")).collect::<Vec<_>>().join(",");
                let means = self.means().map(|own| format!(", '{{{}}}'::pg_catalog.float8[]", means(own)));
                format!(
                    "{schema}.dbin_columns(ROW({}){})",
                    names.collect::<Vec<_>>().join(", "),
                    means.unwrap_or_default()
                )
            }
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

    /// `None` if the row has no vector that `metric` admits. There is a getter for each column.
    /// A row that is not `stored` yet has no TID for an error to name.
    pub fn read(&mut self, getters: &mut [Getter], row: Row, metric: &Metric, stored: bool) -> Option<&[f64]> {
        let values = getters.iter_mut().map(|getter| getter.get(row));
        if let Err(error) = self.form.read(values, self.dimensions, &mut self.values)? {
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

/// Warns of what will make an index on the plain columns with these `names` useless or slow. Neither may stop a restore.
pub fn warn_of_columns(stats: &ColumnStats, metric: &Metric, names: &[String]) {
    if let Some((column, ratio)) = stats.swamping(metric) {
        warn(
            format!(
                "column \"{}\" swamps the others: its standard deviation is {ratio:.0} times theirs",
                names[column]
            ),
            "It alone will decide which rows are near. Use dbin_build with standardize => true, or give weights.",
        );
    }
    if let Some((column, most)) =
        metric.mixed().map(|own| own.most_values()).and_then(|most| Some((stats.too_varied(most)?, most)))
    {
        warn(
            format!("column \"{}\" has more distinct values than the limit of {most} for a category", names[column]),
            "Distances stay true, but a search for one of the rarer values is exact, and slower.",
        );
    }
}
