"""From a tenth of the rows to all: build time within n log n, memory within its limit, query time within 4 times.

Builds have 64 MB of maintenance_work_mem, the default. Queries are in the ORDER BY form at recall 0.95.
"""

import math
from collections.abc import Iterator

from bench import tables, timing
from bench.engines import K
from bench.report import MET, Row
from bench.session import Session

MEMORY = 64 << 20
TABLES = ("tenth", "three_tenths", "whole")


def run(session: Session) -> Iterator[Row]:
    for data in session.sets(("sift",), 1000):
        counts, builds = [len(data.rows) * tenths // 10 for tenths in (1, 3, 10)], []
        with tables.scratch(session.db, *TABLES):
            for table, count in zip(TABLES, counts, strict=True):
                tables.create(session.db, table, data, slice(count))
                session.db.execute(f"VACUUM (ANALYZE) {table}")
                statement = f"CREATE INDEX ON {table} USING dbin (v)"
                builds.append(tables.measure(session.db, statement, {"maintenance_work_mem": MEMORY // 1024}))
            searches = [timing.dbin_order_by(table, K, {"recall": 0.95}) for table in TABLES]
            passes = timing.best_passes(session.db, tables.queries(session.db, data), searches)
        for count, (seconds, peak), answers in zip(counts, builds, passes, strict=True):
            allowed = count * math.log(count) / (counts[0] * math.log(counts[0]))
            building, searching = seconds / builds[0][0], answers.mean / passes[0].mean
            yield {
                "set": data.name,
                "rows": count,
                "build, s": seconds,
                "growth": building,
                "n log n": allowed,
                "peak memory, MiB": peak / (1 << 20),
                "query, ms": answers.mean,
                "query growth": searching,
                MET: building <= allowed and peak <= MEMORY and searching <= 4,
            }
