"""Tables with columns to filter on, and filters that pass a given share of their rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from bench import tables, timing
from bench.datasets import Dataset
from bench.engines import K
from bench.texts import EMBEDDINGS
from harness.server import Connection

SHARES = (0.5, 0.1, 0.01, 0.001)
# dbin includes these. Each has a twin, with this suffix, that has a B-tree instead.
COLUMNS = {"random": "chance", "positional": "place", "topic": "topic"}
INDEXED = "_indexed"
TOLERANCE = {"tolerance": 0.95}


def table(db: Connection, data: Dataset, method: str, options: str = "") -> str:
    """The set under an index of that method. `meta` has a `lang` of four, and `owner` is a key of `owners`."""
    name, source = f"{data.name}_filtered_{method}", tables.plain(db, data).table
    topics = data.extra("topic").tolist() if data.name in EMBEDDINGS else []

    def fill() -> None:
        twins = ", ".join(f"{column}, {column} AS {column}{INDEXED}" for column in COLUMNS.values())
        db.execute(
            f"""CREATE TABLE {name} AS SELECT id, v, {twins}, jsonb_build_object('lang', id %% 4) AS meta,
                    CASE WHEN id %% 10000 = 0 THEN 4 ELSE id %% 4 END AS owner
                FROM {source} LEFT JOIN unnest(%s::integer[]) WITH ORDINALITY t (topic, number) ON number = id + 1
                ORDER BY id""",
            [topics],
        )
        for column in ("id", "owner", *(column + INDEXED for column in COLUMNS.values())):
            db.execute(f"CREATE INDEX ON {name} ({column})")

    included = f"INCLUDE ({', '.join(COLUMNS.values())})" if method == "dbin" else ""
    build = f"CREATE INDEX {name}_vectors ON {name} USING {method} (v vector_l2_ops) {included} {options}"
    tables.prewarm(db, tables.indexed(db, name, method, fill, build).table)
    return name


@contextmanager
def without_index(db: Connection, name: str) -> Iterator[None]:
    with db.transaction(force_rollback=True):
        db.execute(f"DROP INDEX {name}_vectors")
        yield


@dataclass(frozen=True)
class Filter:
    kind: str
    # What follows the column's name.
    test: str

    def on(self, suffix: str = "") -> str:
        return f"{COLUMNS[self.kind]}{suffix} {self.test}"


def _topics_with(topics: list[int], share: float) -> list[int]:
    """From the largest down, each topic that still fits into the share."""
    counts, room, chosen = np.bincount(topics), 1.05 * share * len(topics), []
    for topic in np.argsort(-counts):
        if 0 < counts[topic] <= room:
            chosen.append(int(topic))
            room -= counts[topic]
    return chosen


def filters(db: Connection, data: Dataset, name: str) -> Iterator[Filter]:
    for kind in ("random", "positional"):
        for share in SHARES:
            bound = f"SELECT percentile_disc({share}) WITHIN GROUP (ORDER BY {COLUMNS[kind]})::text FROM {name}"
            yield Filter(kind, f"<= '{db.execute(bound).fetchall()[0][0]}'")
    for share in SHARES if data.name in EMBEDDINGS else ():
        yield Filter("topic", f"IN ({', '.join(map(str, _topics_with(data.extra('topic').tolist(), share)))})")


def members(db: Connection, name: str, where: str) -> list[int]:
    return [row for (row,) in db.execute(f"SELECT id FROM {name} WHERE {where}")]


def beside_plain(db: Connection, queries: str, name: str, *searches: timing.Search) -> list[float]:
    """Milliseconds for a search of the table without a filter, and for each of the others."""
    plain = timing.dbin_order_by(name, K, TOLERANCE)
    return [best.mean for best in timing.best_passes(db, queries, [plain, *searches], seconds=2)]
