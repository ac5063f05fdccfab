//! Quantiles and Wilson's interval.

/// The value with this `share` of the others below it, or 0 if there are none.
pub fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    if values.is_empty() {
        return 0.0;
    }
    let rank = ((values.len() as f64 * share) as usize).min(values.len() - 1);
    *values.select_nth_unstable_by(rank, f64::total_cmp).1
}

pub fn median(values: Vec<f64>) -> f64 {
    quantile(values, 0.5)
}

/// The upper end of Wilson's score interval of `z` standard errors, for the probability of an event.
pub fn wilson_upper(events: f64, trials: f64, z: f64) -> f64 {
    let variance = events * (1.0 - events / trials.max(f64::MIN_POSITIVE)).max(0.0);
    (events + z * z / 2.0 + z * (variance + z * z / 4.0).sqrt()) / (trials + z * z)
}
