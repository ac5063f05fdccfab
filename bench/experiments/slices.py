"""The rows that shells save: those in the clusters that a search opens, against those that it scores."""

from collections.abc import Iterator

from bench import tables
from bench.report import Row
from bench.session import TIMED_QUERIES, Session

_TOTALS = """
    WITH sizes AS MATERIALIZED (SELECT cluster_id, count(*) FROM {table} GROUP BY 1)
    SELECT avg(opened)::float8 AS opened, avg(scored)::float8 AS scored FROM (
        SELECT sum(count) AS opened, max(rows_scanned) AS scored
        FROM {queries} q, dbin_trace('{table}', q.v, 10, %s) JOIN sizes USING (cluster_id) GROUP BY q.id
    ) searches"""


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(queries=TIMED_QUERIES // 4):
        statement = _TOTALS.format(table=tables.built(db, data).table, queries=tables.queries(db, data))
        for tolerance in (0.95, 1.0):
            [(opened, scored)] = db.execute(statement, [tolerance]).fetchall()
            yield {
                "set": data.name,
                "tolerance": tolerance,
                "rows in the clusters": round(opened),
                "rows scored": round(scored),
                "saved, %": 100 * (1 - scored / opened),
            }
