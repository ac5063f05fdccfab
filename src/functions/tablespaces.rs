//! Keeps an index in its tablespace, on each partition, when `dbin_cluster` replaces it.

use pgrx::pg_sys::Oid;

use crate::pg::datum::fields;
use crate::pg::{catalog, spi};

/// For an index and those of its partitions, the first being its own: the table, the index and the tablespace, as SQL.
#[derive(Default)]
pub struct Tablespaces(Vec<[String; 3]>);

impl Tablespaces {
    pub fn of(index: Oid) -> Self {
        let query = "SELECT indrelid, indexrelid::regclass, quote_ident(spcname)
                     FROM (SELECT $1 AS relid UNION SELECT relid FROM pg_partition_tree($1)) family
                     JOIN pg_index ON indexrelid = relid JOIN pg_class c ON c.oid = relid
                     JOIN pg_database ON datname = current_database()
                     JOIN pg_tablespace t ON t.oid = coalesce(nullif(reltablespace, 0), dattablespace)
                     ORDER BY relid <> $1";
        Self(catalog::query(query, &fields![index]))
    }

    /// For CREATE INDEX, which does not take the database's own tablespace for a partitioned table.
    pub fn clause(&self) -> String {
        let query = "SELECT quote_ident(spcname) FROM pg_tablespace t JOIN pg_database ON dattablespace = t.oid
                     WHERE datname = current_database()";
        let usual = catalog::query::<1>(query, &[]).concat();
        let own = self.0.first().map(|[_, _, tablespace]| tablespace).filter(|own| !usual.contains(own));
        own.map(|own| format!("TABLESPACE {own}")).unwrap_or_default()
    }

    /// Moves the parts of the new `index` that are not where the old ones were.
    pub fn restore(&self, index: Oid) {
        for [table, name, now] in Self::of(index).0 {
            if let Some([_, _, before]) = self.0.iter().find(|old| old[0] == table && old[2] != now) {
                spi::run(&format!("ALTER INDEX {name} SET TABLESPACE {before}"));
            }
        }
    }
}
