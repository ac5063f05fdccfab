//! The queries that `dbin_calibrate` is given, and that maintenance reads again.

use dbin_core::fit::FitOptions;
use dbin_core::metric::Metric;
use dbin_core::mixture::Covariance;
use dbin_core::summary::{MAX_QUERIES, MIN_QUERIES};
use serde_json::json;

use super::arguments;
use super::indexed_table::Partition;
use crate::index::open::Index;
use crate::index::query::QueryReader;
use crate::index::sampling::{Purpose, Queries, Sampled};
use crate::index::source::{Source, SourceRow, Visit};
use crate::pg::encoding::quote_name;
use crate::pg::expression::load_for_planner;
use crate::pg::guard::attempt;
use crate::pg::owner::as_owner;
use crate::pg::relation::{Lock, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::syscache::has_rights_of;
use crate::pg::vector::check;
use crate::pg::{catalog, spi};

/// A table or view of the user's own queries.
pub struct QueryTable {
    pub table: Relation,
    pub columns: Vec<String>,
}

/// Rows from a statement, each of which is a query.
struct Selected(String, QueryReader);

impl Source for Selected {
    fn scan(&mut self, metric: &Metric, dimensions: Option<usize>, visit: &mut Visit) {
        spi::select(&self.0, &[], None, |fields| {
            let read = self.1.read_fields(fields);
            let checked = read.and_then(|own| own.map(|own| check(&own, dimensions).map(|()| own)).transpose());
            let vector = checked.unwrap_or_else(|error| error.raise("one of the queries"));
            visit(SourceRow { vector: vector.as_deref().filter(|own| metric.admits(own)), ..SourceRow::default() });
        });
    }
}

impl QueryTable {
    /// As the index option `calibrated_on`.
    pub fn note(&self) -> String {
        json!([[self.table.sql_name()].as_slice(), &self.columns].concat()).to_string()
    }

    /// The queries that `note` names, as the index's owner reads them; or why they are out of reach.
    pub fn read_again(note: &str, partition: &Partition) -> Result<Queries, String> {
        // Cancels, deadlocks, timeouts, a want of resources and damage say nothing of the queries.
        let is_lasting =
            |sqlstate: &str| !["57", "58", "53", "40", "55P03", "XX"].iter().any(|class| sqlstate.starts_with(class));
        let owner = partition.table.owner();
        let read = || {
            // The name of a temporary relation passes from session to session, and a view there would run as the owner.
            let is_trusted = |own: &Self| {
                !own.table.is_temporary()
                    || !own.table.is_foreign_temporary() && has_rights_of(own.table.owner(), owner)
            };
            let own = Self::recall(note).ok_or("are gone")?;
            is_trusted(&own).then_some(()).ok_or("are out of reach, in a temporary table")?;
            Ok(own.sample(partition).ok_or("are gone")?)
        };
        attempt(is_lasting, || as_owner(owner, read)).unwrap_or_else(|fault| Err(format!("are out of reach ({fault})")))
    }

    fn recall(note: &str) -> Option<Self> {
        let names: Vec<String> = serde_json::from_str(note).ok()?;
        let (table, columns) = names.split_first()?;
        let table = Relation::try_open(catalog::relation_named(table)?, Lock::Read)?;
        columns.iter().all(|name| table.column_named(name).is_some()).then(|| Self { table, columns: columns.to_vec() })
    }

    /// `None` if there are too few.
    pub fn sample(&self, partition: &Partition) -> Option<Queries> {
        /// More rows are read than are needed, since some may be equal or NULL.
        const ROWS: usize = 2 * MAX_QUERIES;
        let columns = arguments::columns(&self.table, &self.columns);
        let key = columns.iter().map(|column| quote_name(&column.name)).collect::<Vec<_>>().join(", ");
        let order = format!("pg_catalog.hashtext(ROW({key})::pg_catalog.text)");
        let statement = format!("SELECT {key} FROM {} ORDER BY {order} LIMIT {ROWS}", self.table.sql_name());
        let mut source = Selected(statement, QueryReader::new(&partition.index));
        let index = Index::open(&partition.index);
        let metric = index.generation.metric().clone();
        let options = FitOptions { clusters: None, metric, covariance: Covariance::Shared, seed: 0 };
        load_for_planner(&self.table);
        let scan =
            |_: Snapshot| Sampled::scan(&mut source, &options, index.dimensions(), Purpose::Calibration).into_queries();
        Some(Snapshot::for_reading([&self.table], scan)).filter(|queries| queries.len() >= MIN_QUERIES)
    }
}
