//! Arguments that several functions share.

use dbin_core::limits::{MAX_K, checked_count};
use dbin_core::search::Request;
use dbin_core::target::Target;
use pgrx::pg_sys;

use crate::index::definition::label_column;
use crate::index::filters::check_columns;
use crate::index::query::QueryReader;
use crate::pg::call::{Arguments, Call, required};
use crate::pg::catalog;
use crate::pg::datum::{Value, fields};
use crate::pg::error::{Code, OrRaise, fail, invalid};
use crate::pg::memory::Memory;
use crate::pg::relation::{Column, Kind, Lock, Relation};
use crate::pg::syscache::has_catalog;
use crate::pg::vector_text::trim;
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
    if has_catalog(c"pg_dist_partition") && catalog::exists(listed, &fields![table.oid()]) {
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
pub fn column_names(columns: Option<Value>, table: &Relation) -> Vec<String> {
    let value = required(columns, "columns");
    if value.type_oid() == pg_sys::TEXTARRAYOID {
        all_named(value.to_texts())
    } else {
        names_in(value.to_text(), table)
    }
}

/// An untyped '{a,b}' arrives as text, and so do 'a, b' and '["a", "b"]'.
fn names_in(text: String, table: &Relation) -> Vec<String> {
    let list = trim(&text);
    if find_column(table, &text).is_some() {
        vec![text]
    } else if list.starts_with('{') {
        all_named(Memory::with_current(|memory| Value::parse(list, pg_sys::TEXTARRAYOID, memory).to_texts()))
    } else {
        let listed = || list.split(',').map(|name| trim(name).to_owned()).collect();
        serde_json::from_str(list).unwrap_or_else(|_| listed())
    }
}

fn all_named(names: Vec<Option<String>>) -> Vec<String> {
    names.into_iter().map(|name| required(name, "a column's name")).collect()
}

/// A name is taken as it is stored, or failing that, as SQL would read it.
fn find_column(table: &Relation, name: &str) -> Option<Column> {
    let quoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
    let as_sql = quoted.map_or_else(|| name.to_ascii_lowercase(), |inner| inner.replace("\"\"", "\""));
    table.column_named(name).or_else(|| table.column_named(&as_sql))
}

pub fn column(table: &Relation, name: &str) -> Column {
    find_column(table, name).unwrap_or_else(|| no_column(table, name))
}

/// The argument `filters`.
pub struct FilterNames(Vec<Option<String>>);

impl Arguments<'_> for FilterNames {
    fn take(call: &Call) -> Self {
        Self(call.next_if_declared::<Value>().map(Value::to_texts).unwrap_or_default())
    }
}

impl FilterNames {
    /// Each once.
    pub fn columns(self, table: &Relation) -> Vec<Column> {
        let mut found: Vec<Column> = Vec::new();
        for own in self.0.into_iter().map(|name| column(table, &required(name, "a filter's name"))) {
            if found.iter().all(|seen| seen.number != own.number) && Some(own.number) != label_column(table) {
                found.push(own);
            }
        }
        check_columns(table, &found.iter().map(|own| own.number).collect::<Vec<_>>());
        found
    }
}

/// The argument `rewrite`.
pub struct Rewrites(pub Option<bool>);

impl Arguments<'_> for Rewrites {
    fn take(call: &Call) -> Self {
        Self(call.next_if_declared())
    }
}

pub fn columns(table: &Relation, names: &[String]) -> Vec<Column> {
    if names.is_empty() {
        invalid("columns is empty", "Name one vector column, or several plain columns.");
    }
    let found: Vec<Column> = names.iter().map(|name| column(table, name)).collect();
    if let Some(twice) =
        found.iter().enumerate().find(|(i, column)| found[..*i].iter().any(|seen| seen.number == column.number))
    {
        invalid(
            format!("column \"{}\" is named twice", twice.1.name),
            "Name it once, and use weights to make it count for more.",
        );
    }
    found
}

fn no_column(table: &Relation, name: &str) -> ! {
    let similar = table.columns().find(|column| column.name.to_lowercase() == name.trim().to_lowercase());
    let hint = similar.map_or("Give one column's name, or several as ARRAY['a', 'b'].".into(), |column| {
        format!("Did you mean \"{}\"?", column.name)
    });
    fail(Code::ERRCODE_UNDEFINED_COLUMN, format!("column \"{name}\" of \"{}\" does not exist", table.name()), hint)
}

#[derive(Clone, Copy)]
pub struct KAndTarget {
    k: Option<i32>,
    tolerance: Option<f64>,
    recall: Option<f64>,
}

impl Arguments<'_> for KAndTarget {
    fn take(call: &Call) -> Self {
        Self { k: call.next(), tolerance: call.next(), recall: call.next() }
    }
}

impl KAndTarget {
    pub fn request(self) -> Request {
        let k = checked_count("k", required(self.k, "k").into(), MAX_K).or_raise();
        let target = Target::from_arguments(self.tolerance, self.recall).or_raise();
        settings::request(k, target.unwrap_or_else(settings::target))
    }
}

/// The arguments of a search that follow the relation.
#[derive(Clone, Copy)]
pub struct SearchArguments<'c> {
    query: Option<Value<'c>>,
    k_and_target: KAndTarget,
    max_rows: Option<i64>,
    radius: Option<f64>,
}

impl<'c> Arguments<'c> for SearchArguments<'c> {
    fn take(call: &Call<'c>) -> Self {
        Self { query: call.next(), k_and_target: call.next(), max_rows: call.next(), radius: call.next_if_declared() }
    }
}

impl SearchArguments<'_> {
    pub fn request(self) -> Request {
        let max_rows = self.max_rows.map(|rows| checked_count("max_rows", rows, i64::MAX as usize).or_raise() as u64);
        Request { max_rows, radius: checked_radius(self.radius), ..self.k_and_target.request() }
    }

    /// `None` if it has no vector.
    pub fn query(self, mut reader: QueryReader) -> Option<Vec<f64>> {
        reader.read(self.query?).unwrap_or_else(|error| error.raise("the query"))
    }
}

pub fn checked_radius(radius: Option<f64>) -> Option<f64> {
    if radius.is_some_and(f64::is_nan) {
        invalid("radius is NaN", "Give the greatest distance that a row may have, or NULL for no limit.");
    }
    radius
}
