//! Arguments that several functions share.

use dbin_core::fit::FitOptions;
use dbin_core::limits::{MAX_CLUSTERS, MAX_K, checked_count};
use dbin_core::metric::Metric;
use dbin_core::mixture::Covariance;
use dbin_core::search::Request;
use dbin_core::target::Target;
use ndarray::Array2;
use pgrx::pg_sys::{self, Oid};

use crate::index::source::ColumnReader;
use crate::pg::call::{Call, required};
use crate::pg::datum::{Array, Value, base_type, fields, type_name};
use crate::pg::error::{Code, OrRaise, fail, invalid};
use crate::pg::relation::{Column, Kind, Lock, Relation, has_catalog};
use crate::pg::spi;
use crate::pg::vector::{self, Number, VectorType};
use crate::settings;

/// Refuses a relation whose rows are not stored in it or in its partitions.
pub fn require_table(table: &Relation) {
    if !table.kind().has_rows() && table.kind() != Kind::PartitionedTable {
        fail(
            Code::ERRCODE_WRONG_OBJECT_TYPE,
            format!("\"{}\" is not a table", table.name()),
            "Name the table that holds the rows.",
        );
    }
    refuse_distributed(table);
}

/// Under Citus the table itself is empty or stale, and only SQL reaches its rows.
pub fn refuse_distributed(table: &Relation) {
    let listed = "SELECT FROM pg_dist_partition WHERE logicalrelid = $1";
    if has_catalog(c"pg_dist_partition") && !spi::catalog::<0>(listed, &fields![table.oid()]).is_empty() {
        fail(
            Code::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!("table \"{}\" is distributed by Citus", table.name()),
            "Use CREATE INDEX ... USING dbin, and search with ORDER BY and LIMIT.",
        );
    }
}

/// The tables that hold the rows of `table`, and the foreign tables among its partitions.
pub fn leaves(table: &Relation, lock: Lock) -> (Vec<Relation>, Vec<Relation>) {
    let family = if table.kind() == Kind::PartitionedTable { table.family(lock) } else { vec![table.oid()] };
    let members = family.into_iter().map(|oid| Relation::open(oid, lock));
    members.filter(|member| member.kind() != Kind::PartitionedTable).partition(|member| member.kind().has_rows())
}

/// One name, or an array of names.
pub fn column_names(call: &Call, place: usize, table: &Relation) -> Vec<String> {
    let mut value = required(call.value(place), "columns");
    if value.kind() == pg_sys::TEXTOID {
        let name = value.to_text();
        // An untyped '{a,b}' arrives as text.
        if table.column_named(&name).is_some() || !name.starts_with('{') {
            return vec![name];
        }
        value = Value::parse(&name, pg_sys::TEXTARRAYOID);
    }
    let names = Array::of(value).expect("declared as an array").elements();
    names.into_iter().map(|name| required(name, "a column's name").to_text()).collect()
}

/// A name is taken as it is stored, or failing that, as SQL would read it.
pub fn columns(table: &Relation, names: &[String]) -> ColumnReader {
    if names.is_empty() {
        invalid("columns is empty", "Name one vector column, or several numeric columns.");
    }
    let find = |name: &String| {
        let quoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
        let as_sql = quoted.map_or_else(|| name.to_ascii_lowercase(), |inner| inner.replace("\"\"", "\""));
        table.column_named(name).or_else(|| table.column_named(&as_sql)).unwrap_or_else(|| no_column(table, name))
    };
    let found: Vec<Column> = names.iter().map(find).collect();
    if let Some(twice) =
        found.iter().enumerate().find(|(place, column)| found[..*place].iter().any(|seen| seen.number == column.number))
    {
        invalid(
            format!("column \"{}\" is named twice", twice.1.name),
            "Name it once, and use weights to make it count for more.",
        );
    }
    ColumnReader::new(found)
}

fn no_column(table: &Relation, name: &str) -> ! {
    let similar = table.columns().find(|column| column.name.to_lowercase() == name.trim().to_lowercase());
    let hint = similar.map_or("Give one column's name, or several as ARRAY['a', 'b'].".into(), |column| {
        format!("Did you mean \"{}\"?", column.name)
    });
    fail(Code::ERRCODE_UNDEFINED_COLUMN, format!("column \"{name}\" of \"{}\" does not exist", table.name()), hint)
}

/// The elements and the shape of a `double precision[]`.
fn numbers(call: &Call, place: usize, name: &str) -> Option<(Vec<f64>, Vec<usize>)> {
    let (array, mut values) = (call.array(place, pg_sys::FLOAT8ARRAYOID)?, Vec::new());
    vector::read_numbers(&array, Number::Double, &mut values).unwrap_or_else(|flaw| flaw.raise(name));
    Some((values, array.shape().iter().map(|&length| length as usize).collect()))
}

/// The options of `dbin_build`, `dbin_fit` and `dbin_advise`, which follow the relation and the columns.
pub fn fit_options(call: &Call) -> FitOptions {
    let weights = numbers(call, 4, "weights").map(|(values, shape)| match shape[..] {
        [_] => values,
        _ => invalid(
            format!("weights has the shape {shape:?}"),
            "Give a one-dimensional array, with one weight for each dimension.",
        ),
    });
    let matrix = numbers(call, 5, "matrix").map(|(values, shape)| match shape[..] {
        [rows, columns] => Array2::from_shape_vec((rows, columns), values).expect("the array's own shape"),
        _ => invalid(
            format!("matrix has the shape {shape:?}"),
            "Give a square two-dimensional array, such as '{{2,1},{1,2}}'.",
        ),
    });
    let options = FitOptions {
        clusters: call.integer(2).map(|clusters| checked_count("clusters", clusters.into(), MAX_CLUSTERS).or_raise()),
        metric: Metric::new(&required(call.text(3), "metric"), weights, matrix).or_raise(),
        standardize: required(call.boolean(6), "standardize"),
        covariance: Covariance::parse(&required(call.text(7), "covariance")).or_raise(),
        seed: u64::from(required(call.integer(8), "seed") as u32),
    };
    options.check().or_raise();
    options
}

/// The arguments `k`, `tolerance` and `recall`, which start at `place`.
pub fn request(call: &Call, place: usize) -> Request {
    let k = checked_count("k", required(call.integer(place), "k").into(), MAX_K).or_raise();
    let target = Target::from_arguments(call.float(place + 1), call.float(place + 2)).or_raise();
    settings::request(k, target.unwrap_or_else(settings::target))
}

/// The arguments of a search that follow the relation and the query.
pub fn search_request(call: &Call) -> Request {
    let max_rows = call.bigint(5).map(|rows| checked_count("max_rows", rows, i64::MAX as usize).or_raise() as u64);
    Request { max_rows, ..request(call, 2) }
}

/// The query of a search, for a key of the type `key`. `None` if it is NULL.
pub fn query(call: &Call, key: VectorType) -> Option<Vec<f64>> {
    let (value, mut values) = (call.value(1)?, Vec::new());
    let read = if matches!(base_type(value.kind()), pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::UNKNOWNOID) {
        vector::parse(&value.to_text()).map(|parsed| {
            values = parsed;
            key.round(&mut values);
        })
    } else {
        let Some(kind) = VectorType::of(value.kind()) else {
            let message = format!("the query has type {}", type_name(value.kind()));
            fail(
                Code::ERRCODE_DATATYPE_MISMATCH,
                message,
                "Give a numeric array, a vector, a halfvec, or text such as '[1,2]'.",
            )
        };
        kind.read(value, &mut values)
    };
    read.and_then(|()| vector::check(&values, None)).unwrap_or_else(|flaw| flaw.raise("the query"));
    Some(values)
}

/// The relation of this schema-qualified, quoted name, if there is one.
pub fn relation_named(name: &str) -> Option<Oid> {
    spi::catalog("SELECT to_regclass($1)::oid", &fields![name])
        .first()
        .and_then(|[oid]| oid.parse::<u32>().ok())
        .map(Oid::from)
}
