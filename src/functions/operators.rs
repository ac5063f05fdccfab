//! Functions of plain values: the distances between `real[]`, the names of their metrics, and the ball probability.

use dbin_core::ball::Ball;
use dbin_core::metric::Metric;

use crate::pg::call::Call;
use crate::pg::datum::Value;
use crate::pg::error::invalid;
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
