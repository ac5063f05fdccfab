"""What the experiments of the paper's section 6 share: tolerance 0.99, asked under both rules."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from bench import tables
from bench.datasets import Dataset
from harness import exact, vectors
from harness.calls import search_all
from harness.exact import Grades
from harness.promise import Target
from harness.server import Connection
from harness.synthetic import Mixture, table_size

TARGET = Target("tolerance", 0.99)
RULES = ("calibrated", "paper")
TABLE, QUERIES = "mixture", "mixture_queries"


@dataclass(frozen=True)
class Run:
    grades: Grades
    share: float

    @property
    def accuracy(self) -> float:
        return TARGET.delivered(self.grades)


@contextmanager
def drawn(db: Connection, mixture: Mixture, queries: int) -> Iterator[tuple[Dataset, vectors.Matrix]]:
    """Fills the two tables, with as many rows as the paper drew. Also yields the Gaussian that made each row."""
    (rows, which), (held_out, _) = mixture.draw(table_size(mixture.means.shape[1]), 0), mixture.draw(queries, 1)
    with tables.scratch(db, TABLE, QUERIES):
        vectors.load(db, TABLE, rows)
        vectors.load(db, QUERIES, held_out)
        yield Dataset(TABLE, rows, held_out, exact.nearest_distances(rows, held_out, 50)), which


def both_rules(db: Connection, data: Dataset, k: int, table: str = TABLE, queries: str = QUERIES) -> list[Run]:
    runs = []
    for rule in RULES:
        with db.transaction():
            db.execute(f"SET LOCAL dbin.rule = {rule}")
            answers = search_all(db, table, queries, k=k, **TARGET.option)
        runs.append(Run(data.grade(answers.ids, k), float(answers.rows_scanned.mean()) / len(data.rows)))
    return runs


def columns(runs: list[Run]) -> dict[str, float]:
    return {
        f"{rule}: {name}, %": 100 * value
        for rule, run in zip(RULES, runs, strict=True)
        for name, value in (("exact", run.accuracy), ("scanned", run.share))
    }
