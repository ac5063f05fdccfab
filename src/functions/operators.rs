//! Functions of plain values: the distances between `real[]`, the names of their metrics, and the ball probability.

use dbin_core::ball::Ball;
use dbin_core::metric::Metric;

use crate::index::key::{Spread, wrong_type};
use crate::pg::call::Call;
use crate::pg::coordinate::Coordinate;
use crate::pg::datum::Value;
use crate::pg::error::invalid;
use crate::pg::record::{Record, RowType};
use crate::pg::relation::Column;
use crate::pg::vector::{self, VectorType};

fn read(value: Value, vector_type: VectorType, length: Option<usize>, name: &str) -> Vec<f64> {
    let mut values = Vec::new();
    let read = vector_type.read(value, &mut values);
    read.and_then(|()| vector::check(&values, length)).unwrap_or_else(|error| error.raise(name));
    values
}

fn distance(metric: Metric, left: Option<Value>, right: Option<Value>) -> Option<f64> {
    let left = read(left?, VectorType::REAL_ARRAY, None, "the left vector");
    Some(metric.distance(&left, &read(right?, VectorType::REAL_ARRAY, Some(left.len()), "the right vector")))
}

pub fn dbin_l2_distance(_: &Call, left: Option<Value>, right: Option<Value>) -> Option<f64> {
    distance(Metric::L2, left, right)
}

pub fn dbin_cosine_distance(_: &Call, left: Option<Value>, right: Option<Value>) -> Option<f64> {
    distance(Metric::Cosine, left, right)
}

pub fn dbin_ip_distance(_: &Call, left: Option<Value>, right: Option<Value>) -> Option<f64> {
    distance(Metric::InnerProduct, left, right)
}

/// An operator class names its metric by one of these three.
pub fn dbin_l2_metric(_: &Call) -> &'static str {
    Metric::L2.name()
}

pub fn dbin_cosine_metric(_: &Call) -> &'static str {
    Metric::Cosine.name()
}

pub fn dbin_ip_metric(_: &Call) -> &'static str {
    Metric::InnerProduct.name()
}

/// Several columns as one vector, which is NULL if any of them is.
pub fn dbin_row<'c>(_: &Call, columns: Option<Value<'c>>) -> Option<Value<'c>> {
    columns.filter(|array| !array.has_null_element())
}

/// The same for the fields of a row, of any plain types. The `means` stand in for NULLs. The index checks the values.
pub fn dbin_columns(call: &Call, columns: Option<Value>, means: Option<Value>) -> Option<Vec<f64>> {
    let record = Record::of(columns?, call.memory())?;
    call.with_state(|known: &mut Option<(RowType, Vec<i16>, Spread)>| {
        known.take_if(|(row_type, ..)| *row_type != record.row_type);
        let (_, numbers, spread) = known.get_or_insert_with(|| {
            let columns = record.row_type.columns();
            let coordinate = |own: &Column| {
                Coordinate::of(own.type_oid, own.collation)
                    .unwrap_or_else(|| wrong_type(format!("field {} of the row", own.number), own.type_oid))
            };
            let spread = Spread { coordinates: columns.iter().map(coordinate).collect(), means: None };
            (record.row_type, columns.iter().map(|own| own.number).collect(), spread)
        });
        spread.means = means.map(|means| read(means, VectorType::DOUBLE_ARRAY, Some(numbers.len()), "means"));
        let mut vector = Vec::with_capacity(numbers.len());
        spread.read(numbers.iter().map(|&number| record.get(number)), &mut vector).map(|_| vector)
    })
}

pub fn dbin_ball_log_probability(
    _: &Call,
    mean: Option<Value>,
    variance: Option<Value>,
    query: Option<Value>,
    radius: Option<f64>,
) -> Option<f64> {
    let mean = read(mean?, VectorType::DOUBLE_ARRAY, None, "mean");
    let variance = read(variance?, VectorType::DOUBLE_ARRAY, Some(mean.len()), "variance");
    let (query, radius) = (read(query?, VectorType::DOUBLE_ARRAY, Some(mean.len()), "query"), radius?);
    if let Some(i) = variance.iter().position(|variance| *variance < 0.0) {
        invalid(format!("element {} of variance is {}", i + 1, variance[i]), "A variance cannot be negative.");
    }
    if radius.is_nan() || radius < 0.0 {
        invalid(format!("radius is {radius}"), "Give a radius of 0 or more.");
    }
    let offsets: Vec<f64> = query.iter().zip(&mean).map(|(query, mean)| query - mean).collect();
    Some(Ball::new(&variance, &offsets).log_probability(radius))
}
