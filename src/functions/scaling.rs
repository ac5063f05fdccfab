//! The options of a fit, and those parts of them that follow from the rows: the weights of `standardize`, and the means that
//! stand in for NULLs. They are found once for a whole table, since distances from its partitions are compared.

use dbin_core::categories::NULL_CODE;
use dbin_core::column_stats::ColumnStats;
use dbin_core::fit::FitOptions;
use dbin_core::limits::{MAX_CLUSTERS, checked_count};
use dbin_core::metric::Metric;
use dbin_core::mixture::Covariance;
use ndarray::Array2;
use pgrx::pg_sys;
use serde_json::{Map, Value as Json};

use crate::index::columns::{ColumnReader, TableRows};
use crate::index::source::Source;
use crate::pg::call::{Arguments, Call, required};
use crate::pg::datum::Value;
use crate::pg::error::{Code, OrRaise, fail, invalid};
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::pg::vector;
use crate::pg::vector_text::excerpt;

/// The options of `dbin_build`, `dbin_fit` and `dbin_advise`.
pub struct FitArguments<'c> {
    clusters: Option<i32>,
    metric: Option<String>,
    weights: Option<Value<'c>>,
    matrix: Option<Value<'c>>,
    standardize: Option<bool>,
    covariance: Option<String>,
    seed: Option<i32>,
    missing: Option<String>,
}

impl<'c> Arguments<'c> for FitArguments<'c> {
    fn take(call: &Call<'c>) -> Self {
        Self {
            clusters: call.next(),
            metric: call.next(),
            weights: call.next(),
            matrix: call.next(),
            standardize: call.next(),
            covariance: call.next(),
            seed: call.next(),
            missing: call.next_if_declared(),
        }
    }
}

/// Those options, before the rows have been read.
pub struct Scaling {
    options: FitOptions,
    standardizes: bool,
    fills: bool,
}

impl FitArguments<'_> {
    pub fn checked(self, reader: &ColumnReader) -> Scaling {
        let numbers = |value, name| vector::read_doubles(value).unwrap_or_else(|error| error.raise(name));
        let weights = self.weights.map(|value| {
            if value.type_oid() != pg_sys::FLOAT8ARRAYOID {
                return weights_in_json(&value.to_text(), reader);
            }
            match numbers(value, "weights") {
                (values, shape) if shape.len() == 1 => values,
                (_, shape) => invalid(
                    format!("weights has the shape {shape:?}"),
                    "Give a one-dimensional array, with one weight for each dimension.",
                ),
            }
        });
        let matrix = self.matrix.map(|value| numbers(value, "matrix")).map(|(values, shape)| match shape[..] {
            [rows, columns] => Array2::from_shape_vec((rows, columns), values).expect("the array's own shape"),
            _ => invalid(
                format!("matrix has the shape {shape:?}"),
                "Give a square two-dimensional array, such as '{{2,1},{1,2}}'.",
            ),
        });
        let metric = Metric::new(&required(self.metric, "metric"), weights, matrix).or_raise();
        let standardizes = required(self.standardize, "standardize");
        if standardizes && !matches!(metric, Metric::L2 | Metric::Weighted(_)) {
            let other = if metric.name() == "l2" { "a matrix" } else { metric.name() };
            invalid(
                format!("standardize cannot be combined with {other}"),
                "It scales the weights of metric 'l2'; leave one of the two out.",
            );
        }
        let fills = match self.missing.as_deref().map_or("skip".into(), |own| own.trim().to_lowercase()).as_str() {
            "skip" => false,
            "mean" if reader.form.spread().is_some() => true,
            "mean" => invalid(
                format!(
                    "missing cannot be 'mean' for column \"{}\", which holds whole vectors",
                    reader.columns[0].name
                ),
                "Leave it out: a row whose vector is NULL is kept, and is never a neighbour.",
            ),
            other => invalid(format!("missing is \"{}\"", excerpt(other)), "Use 'skip' or 'mean'."),
        };
        let options = FitOptions {
            clusters: self.clusters.map(|clusters| checked_count("clusters", clusters.into(), MAX_CLUSTERS).or_raise()),
            metric: reader.form.measured_by(metric),
            covariance: Covariance::parse(&required(self.covariance, "covariance")).or_raise(),
            seed: u64::from(required(self.seed, "seed") as u32),
        };
        Scaling { options, standardizes, fills }
    }
}

fn weights_in_json(text: &str, reader: &ColumnReader) -> Vec<f64> {
    const FORM: &str =
        "Write them as '{\"age\": 2, \"income\": 0.5}'::jsonb. A column that is left out has the weight 1.";
    let number = |(what, json): (String, &Json)| {
        json.as_f64().filter(|own| *own >= 0.0).unwrap_or_else(|| {
            invalid(format!("{what} is {}, not a number from 0 up", excerpt(&json.to_string())), FORM)
        })
    };
    let by_name = |named: Map<String, Json>| {
        let names = reader.names();
        if let Some(unknown) = named.keys().find(|name| !names.contains(name) || reader.form.spread().is_none()) {
            let message =
                format!("weights has the name \"{}\", which is not one of the plain columns", excerpt(unknown));
            let hint = reader
                .form
                .spread()
                .map_or("Give an array, with one weight for each element of the vector.".into(), |_| {
                    format!("They are {}.", names.join(", "))
                });
            fail(Code::ERRCODE_UNDEFINED_COLUMN, message, hint);
        }
        names
            .iter()
            .map(|name| named.get(name).map_or(1.0, |own| number((format!("the weight of \"{name}\""), own))))
            .collect()
    };
    match serde_json::from_str(text) {
        Ok(Json::Object(named)) => by_name(named),
        Ok(Json::Array(items)) => {
            (1..).zip(&items).map(|(place, own)| number((format!("element {place} of weights"), own))).collect()
        }
        _ => invalid(format!("weights is {}, not an object or an array", excerpt(text)), FORM),
    }
}

impl Scaling {
    /// The option that has no meaning for a table without vectors.
    pub fn needs_rows(&self) -> Option<&'static str> {
        [(self.standardizes, "standardize"), (self.fills, "missing => 'mean'")]
            .into_iter()
            .find_map(|(is_on, name)| is_on.then_some(name))
    }

    /// Reads the `tables` if it must, and gives the `reader` any means. Also returns false if it has found no vector.
    pub fn settle(self, reader: &mut ColumnReader, tables: &[Relation], snapshot: Snapshot) -> (FitOptions, bool) {
        let most_values = self.options.metric.mixed().map(|mixed| mixed.most_values());
        if self.needs_rows().is_none() && most_values.is_none() {
            return (self.options, true);
        }
        let Self { mut options, standardizes, fills } = self;
        let mut stats = ColumnStats::new(&options.metric);
        if fills {
            let unknown = |column| if options.metric.is_category(column) { NULL_CODE } else { f64::NAN };
            reader.set_means(Some((0..reader.columns.len()).map(unknown).collect()));
        }
        // Under cosine a mean must not depend on which rows it would make zero.
        TableRows { tables, reader, snapshot }.scan(&Metric::L2, None, &mut |row| {
            let Some(row) = row.vector else { return };
            options.metric.check_dimensions(row.len()).or_raise();
            stats.observe(row);
            if let Some((column, most)) = most_values.and_then(|most| Some((stats.too_varied(most)?, most))) {
                fail(
                    Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                    format!("column \"{}\" has more distinct values than the limit of {most} for a category", reader.columns[column].name),
                    "Leave it out, or group its rare values. To keep to rows with one value, name it in filters and use WHERE.",
                );
            }
        });
        let has_rows = stats.dimensions() > 0;
        reader.set_means((fills && has_rows).then(|| stats.means()));
        if standardizes && has_rows {
            options.metric = stats.standardized(&options.metric);
        }
        (options, has_rows)
    }
}
