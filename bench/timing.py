"""Times searches in a PL/pgSQL loop inside the server, which leaves out the client's round trip."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from psycopg import sql

from harness.calls import expression
from harness.server import Connection, Settings

PASSES = 3

_LOOP = sql.SQL("""
CREATE OR REPLACE FUNCTION pg_temp.milliseconds() RETURNS float8 LANGUAGE plpgsql AS $loop$
DECLARE
    queries vector[] := ARRAY(SELECT v FROM {queries} ORDER BY id);
    query vector;
    start timestamptz := clock_timestamp();
BEGIN
    FOREACH query IN ARRAY queries LOOP
        PERFORM id FROM {rows};
    END LOOP;
    RETURN 1000 * extract(epoch FROM clock_timestamp() - start) / cardinality(queries);
END $loop$""")


@dataclass(frozen=True)
class Search:
    """What follows `SELECT id FROM` to find the neighbours of the vector `query`, and the settings that it needs."""

    rows: sql.Composable
    settings: Settings = field(default_factory=dict)

    def _apply_settings(self, db: Connection) -> None:
        for name, value in self.settings.items():
            db.execute("SELECT set_config(%s, %s, true)", [name, str(value)])

    def answers(self, db: Connection, queries: str) -> list[list[int]]:
        statement = sql.SQL("SELECT ARRAY(SELECT id::integer FROM {}) FROM {} AS q (position, query) ORDER BY position")
        with db.transaction():
            self._apply_settings(db)
            return [ids for (ids,) in db.execute(statement.format(self.rows, sql.Identifier(queries)))]

    def milliseconds(self, db: Connection, queries: str) -> float:
        """The mean time a query over one pass."""
        with db.transaction():
            self._apply_settings(db)
            db.execute(_LOOP.format(queries=sql.Identifier(queries), rows=self.rows))
            [(mean,)] = db.execute("SELECT pg_temp.milliseconds()").fetchall()
        return float(mean)


def order_by(table: str, k: int, settings: Settings) -> Search:
    return Search(sql.SQL("{} ORDER BY v <-> query LIMIT {}").format(sql.Identifier(table), k), settings)


def knn(table: str, k: int, target: Mapping[str, float]) -> Search:
    return Search(expression("dbin_knn", table, sql.SQL("query"), k=k, **target))


def best_milliseconds(db: Connection, queries: str, searches: Sequence[Search]) -> list[float]:
    """Each search's best pass. They take turns, so that a noisy spell does not fall on one alone."""
    passes = [[search.milliseconds(db, queries) for search in searches] for _ in range(PASSES)]
    return [min(times) for times in zip(*passes, strict=True)]
