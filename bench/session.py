"""What every experiment is given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from bench import datasets, tables
from bench.datasets import Dataset
from harness.calls import Answers, search_all
from harness.exact import Grades
from harness.promise import Target
from harness.server import Connection, Server


@dataclass(frozen=True)
class Outcome:
    answers: Answers
    grades: Grades
    share_scanned: float


@dataclass(frozen=True)
class Session:
    server: Server
    db: Connection
    set_names: Sequence[str]
    queries: int
    _outcomes: dict[tuple[str, int, Target], Outcome] = field(default_factory=dict)

    def sets(self) -> Iterator[Dataset]:
        """The chosen sets, loaded one at a time."""
        return (datasets.load(name, self.queries) for name in self.set_names)

    def search(self, data: Dataset, k: int, target: Target, clusters: int | None = None) -> Outcome:
        """Runs and grades `dbin_knn` for every query. Experiments that ask for the same searches share them."""
        table = tables.dbin(self.db, data, clusters).table
        key = (table, k, target)
        if key not in self._outcomes:
            answers = search_all(self.db, table, tables.queries(self.db, data), k=k, **target.option)
            share = float(answers.rows_scanned.mean()) / len(data.rows)
            self._outcomes[key] = Outcome(answers, data.grade(answers.ids, k), share)
        return self._outcomes[key]
