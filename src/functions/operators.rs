//! Functions of plain values: the distances between `real[]`, and the ball probability.

use dbin_core::ball::Ball;
use dbin_core::metric::Metric;
use pgrx::pg_sys;

use crate::pg::call::Call;
use crate::pg::datum::{ToSql, Value};
use crate::pg::error::invalid;
use crate::pg::vector::{self, Flaw, Number, VectorType};

fn read(call: &Call, place: usize, number: Number, length: Option<usize>, name: &str) -> Option<Vec<f64>> {
    let mut values = Vec::new();
    let read = VectorType::Array(number).read(call.value(place)?, &mut values);
    read.and_then(|()| vector::check(&values, length)).unwrap_or_else(|flaw: Flaw| flaw.raise(name));
    Some(values)
}

fn distance(call: &Call, metric: Metric) -> Option<Value> {
    let left = read(call, 0, Number::Real, None, "the left vector")?;
    metric.distance(&left, &read(call, 1, Number::Real, Some(left.len()), "the right vector")?).to_sql()
}

pub fn l2_distance(call: &Call) -> Option<Value> {
    distance(call, Metric::L2)
}

pub fn cosine_distance(call: &Call) -> Option<Value> {
    distance(call, Metric::Cosine)
}

pub fn ip_distance(call: &Call) -> Option<Value> {
    distance(call, Metric::InnerProduct)
}

/// Several columns as one vector, which is NULL if any of them is.
pub fn row(call: &Call) -> Option<Value> {
    call.value(0).filter(|_| call.array(0, pg_sys::FLOAT8ARRAYOID).is_some_and(|array| !array.has_nulls()))
}

pub fn ball_log_probability(call: &Call) -> Option<Value> {
    let mean = read(call, 0, Number::Double, None, "mean")?;
    let variance = read(call, 1, Number::Double, Some(mean.len()), "variance")?;
    let (query, radius) = (read(call, 2, Number::Double, Some(mean.len()), "query")?, call.float(3)?);
    if let Some(place) = variance.iter().position(|variance| *variance < 0.0) {
        invalid(format!("element {} of variance is {}", place + 1, variance[place]), "A variance cannot be negative.");
    }
    if radius.is_nan() || radius < 0.0 {
        invalid(format!("radius is {radius}"), "Give a radius of 0 or more.");
    }
    let offsets: Vec<f64> = query.iter().zip(&mean).map(|(query, mean)| query - mean).collect();
    Ball::new(&variance, &offsets).log_probability(radius).to_sql()
}
