//! Searches a partition that lives on another server.
//!
//! The shard is sent an ORDER BY, to which the planner adds k and the shard's share of the target.

use dbin_core::metric::Metric;
use dbin_core::search::Request;

use super::indexed_table::{Hit, IndexedTable, Present};
use crate::index::definition;
use crate::index::source::KeyReader;
use crate::pg::access::hides_rows;
use crate::pg::call::Call;
use crate::pg::catalog::type_schema;
use crate::pg::datum::{Value, fields};
use crate::pg::encoding::quote_name;
use crate::pg::error::{Code, fail};
use crate::pg::relation::Relation;
use crate::pg::syscache::base_type;
use crate::pg::vector::{Layout, Number, VectorType};
use crate::pg::{handover, spi};
use crate::planner::ShardSearch;

fn unsupported(shard: &Relation, reason: &str) -> ! {
    let message = format!("foreign partition \"{}\" cannot be searched {reason}", shard.name());
    fail(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, "Query the table with ORDER BY and LIMIT instead.")
}

pub fn nearest<T>(
    call: &Call,
    indexed: &IndexedTable,
    shard: &Relation,
    query: &[f64],
    Request { k, target, .. }: Request,
    present: &Present<T>,
) -> Vec<Hit<T>> {
    if hides_rows(&indexed.table, false) {
        unsupported(shard, "under row-level security");
    }
    let metric = definition::metric(&indexed.index);
    let operator = match metric {
        Metric::L2 => "<->",
        Metric::Cosine => "<=>",
        Metric::InnerProduct => "<#>",
        Metric::Weighted(_) | Metric::Mixed(_) | Metric::Matrix(_) => {
            unsupported(shard, "with weights, categories or a matrix")
        }
    };
    let key = indexed.index.plain_key().filter(|_| indexed.index.predicate_columns().is_empty());
    let Some(key) = key.and_then(|number| indexed.table.column(number)) else {
        unsupported(shard, "through an index that is partial, or on an expression or several columns")
    };
    let (type_oid, values) =
        (base_type(key.type_oid), query.iter().map(|value| format!("{value:e}")).collect::<Vec<_>>().join(","));
    let (schema, literal) = match VectorType::of(type_oid).map(VectorType::layout) {
        Some(Layout::Array(Number::Real)) => (call.schema(), format!("{{{values}}}")),
        Some(Layout::Vector | Layout::Halfvec) => (type_schema(type_oid), format!("[{values}]")),
        Some(Layout::Array(_)) | None => unsupported(shard, "on a column that is not real[], vector or halfvec"),
    };
    if !metric.admits(query) {
        return Vec::new();
    }

    // The select list follows the numbering of the partitioned table's columns, and the TID comes last.
    let name = |number| indexed.table.column(number).map_or("NULL".into(), |column| quote_name(&column.name));
    let statement = format!(
        "SELECT {}, ctid FROM {} ORDER BY {} OPERATOR({schema}.{operator}) $1",
        (1..=indexed.table.width()).map(name).collect::<Vec<_>>().join(", "),
        shard.sql_name(),
        name(key.number),
    );
    let (mut reader, mut hits) = (KeyReader::new(&indexed.index, Some(query.len())), Vec::new());
    let visit = |fields: &[Option<Value>]| {
        let get = |number: i16| *fields.get(usize::try_from(number - 1).ok()?)?;
        if let Some(values) = reader.read(&[get(key.number)], &metric, None) {
            let tid = get(indexed.table.width() + 1).and_then(Value::to_tid).unwrap_or(0);
            let shown: Vec<_> = present.columns.iter().copied().map(get).collect();
            hits.push(Hit {
                distance: metric.distance(values, query),
                row: (shard.oid(), tid),
                shown: (present.make)(tid, &shown),
            });
        }
    };
    let (search, literal) =
        (ShardSearch { shard: shard.oid(), k, target }, Value::parse(&literal, type_oid, call.memory()));
    handover::give(&search, || spi::select(&statement, &fields![literal], Some(k), visit));
    hits
}
