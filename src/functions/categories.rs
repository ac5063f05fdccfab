//! The values of categories in a model's JSON, which has them as text where the model has their codes.

use dbin_core::categories::NULL_CODE;
use dbin_core::format::json::Document;
use dbin_core::metric::Metric;
use rustc_hash::FxHashMap;

use crate::index::columns::{ColumnReader, TableRows};
use crate::pg::error::invalid;
use crate::pg::heap;

/// For each column, the values that the `metric` knows. It reads the rows once more.
pub fn labels(source: &TableRows, metric: &Metric) -> Vec<Vec<Option<String>>> {
    let Some((mixed, spread)) = metric.mixed().zip(source.reader.form.spread()) else { return Vec::new() };
    let mut labels = vec![FxHashMap::<u64, String>::default(); mixed.known.len()];
    for table in source.tables {
        let mut getters = source.reader.in_table(table).getters(table);
        heap::scan(table, source.snapshot, |row| {
            for (column, known) in
                mixed.known.iter().enumerate().filter_map(|(column, own)| Some((column, own.as_ref()?)))
            {
                let Some(value) = getters[column].get(row) else { continue };
                let code = spread.coordinates[column].read(value);
                if !labels[column].contains_key(&code.to_bits()) && known.contains(&code) {
                    labels[column].insert(code.to_bits(), value.to_text());
                }
            }
        });
    }
    let of_column = |(known, mut labels): (&Option<Vec<f64>>, FxHashMap<_, _>)| {
        known.iter().flatten().map(|code| labels.remove(&code.to_bits())).collect()
    };
    mixed.known.iter().zip(labels).map(of_column).collect()
}

/// The `document`'s metric for these columns, knowing the values that it lists.
pub fn metric_of(document: &Document, reader: &ColumnReader) -> Metric {
    const HINT: &str = "The result of dbin_fit shows the form of a model.";
    let mut metric = reader.form.measured_by(document.metric.clone());
    for (column, labels) in document.categories.iter().enumerate().filter(|(_, labels)| !labels.is_empty()) {
        let field = format!("model field \"categories.{}\"", document.columns[column]);
        let (Metric::Mixed(mixed), Some(spread)) =
            (&mut metric, reader.form.spread().filter(|own| own.coordinates[column].is_category()))
        else {
            invalid(format!("{field} is for a column that is not a category"), HINT)
        };
        if labels.len() > mixed.most_values() {
            invalid(
                format!("{field} has {} values, more than the limit of {}", labels.len(), mixed.most_values()),
                HINT,
            );
        }
        let code = |label: &Option<String>| {
            label.as_ref().map_or(Ok(NULL_CODE), |text| spread.coordinates[column].parse(text))
        };
        let codes: Vec<f64> = labels
            .iter()
            .map(code)
            .collect::<Result<_, _>>()
            .unwrap_or_else(|why| invalid(format!("{field} has a bad value: {why}"), HINT));
        if let Some(twice) = (1..codes.len()).find(|&place| codes[..place].contains(&codes[place])) {
            invalid(format!("{field} has \"{}\" twice", labels[twice].as_deref().unwrap_or("null")), HINT);
        }
        mixed.known[column] = Some(codes);
    }
    metric
}
