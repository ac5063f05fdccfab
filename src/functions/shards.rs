//! Searches a partition that lives on another server.
//!
//! The shard is sent an ORDER BY without a LIMIT, which its own dbin index answers exactly and in order, and only
//! the first rows are fetched. So a shard takes none of the merged answer's allowance for error.

use dbin_core::metric::Metric;

use super::knn::Present;
use super::subject::Subject;
use crate::index::definition;
use crate::index::source::KeyReader;
use crate::pg::access::hides_rows;
use crate::pg::call::Call;
use crate::pg::datum::{Value, base_type, quote_name, type_schema};
use crate::pg::error::{Code, fail};
use crate::pg::relation::Relation;
use crate::pg::spi;
use crate::pg::vector::{Number, VectorType};

fn unsupported(shard: &Relation, reason: &str) -> ! {
    let message = format!("foreign partition \"{}\" cannot be searched {reason}", shard.name());
    fail(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, "Query the table with ORDER BY and LIMIT instead.")
}

pub fn nearest(
    call: &Call,
    subject: &Subject,
    shard: &Relation,
    query: &[f64],
    k: usize,
    present: &Present,
) -> Vec<(f64, Option<Value>)> {
    if hides_rows(&subject.table, false) {
        unsupported(shard, "under row-level security");
    }
    let metric = definition::metric(&subject.index);
    let operator = match metric {
        Metric::L2 => "<->",
        Metric::Cosine => "<=>",
        Metric::InnerProduct => "<#>",
        _ => unsupported(shard, "with weights or a matrix"),
    };
    let key =
        subject.table.column(subject.index.index_columns()[0]).filter(|_| subject.index.predicate_columns().is_empty());
    let Some(key) = key else { unsupported(shard, "through an expression or partial index") };
    let (kind, values) =
        (base_type(key.kind), query.iter().map(|value| format!("{value:e}")).collect::<Vec<_>>().join(","));
    let (schema, literal) = match subject.key_type() {
        VectorType::Array(Number::Real) => (call.schema(), format!("{{{values}}}")),
        VectorType::Vector | VectorType::Halfvec => (type_schema(kind), format!("[{values}]")),
        VectorType::Array(_) => unsupported(shard, "on a column that is not real[], vector or halfvec"),
    };
    if !metric.admits(query) {
        return Vec::new();
    }

    // The select list follows the numbering of the partitioned table's columns, and the address comes last.
    let name = |number| subject.table.column(number).map_or("NULL".into(), |column| quote_name(&column.name));
    let statement = format!(
        "SELECT {}, ctid FROM {} ORDER BY {} OPERATOR({schema}.{operator}) $1",
        (1..=subject.table.width()).map(name).collect::<Vec<_>>().join(", "),
        shard.sql_name(),
        name(key.number),
    );
    let (mut reader, mut hits) = (KeyReader::new(&subject.index, Some(query.len())), Vec::new());
    spi::visit(&statement, &[Some(Value::parse(&literal, kind))], true, k, |fields| {
        let get = |number: i16| fields[number as usize - 1];
        if let Some(values) = reader.read(get(key.number), &metric, None) {
            let address = get(subject.table.width() + 1).and_then(Value::to_address).unwrap_or(0);
            hits.push((metric.distance(values, query), present(address, &get)));
        }
    });
    hits
}
