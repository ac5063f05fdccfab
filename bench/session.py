"""What every experiment is given, and the results that experiments share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Self

from bench import cluster, datasets, engines, in_memory, tables, timing
from bench.datasets import Dataset
from bench.engines import Curve, K, Peer
from bench.file_columns import Options
from bench.report import progress
from harness.calls import Answers, search_all
from harness.exact import Grades
from harness.promise import Target
from harness.server import Connection, Server, Settings

# Experiments that time the peers use only so many queries.
TIMED_QUERIES = 400


@dataclass(frozen=True)
class Outcome:
    answers: Answers
    grades: Grades
    share_scanned: float

    @classmethod
    def of(cls, data: Dataset, answers: Answers, k: int) -> Self:
        return cls(answers, data.grade(answers.ids, k), float(answers.rows_scanned.mean()) / len(data.rows))


@dataclass
class Session:
    server: Server
    db: Connection
    # `None` leaves the choice to each experiment.
    sources: Sequence[str] | None
    queries: int
    engines: Sequence[str]
    file_options: Options
    _in_memory: dict[str, list[in_memory.Curve]] = field(default_factory=dict)
    _outcomes: dict[tuple[str, int, Target], Outcome] = field(default_factory=dict)
    _curves: dict[tuple[str, str], list[Curve]] = field(default_factory=dict)

    def sets(
        self, usual: Sequence[str] = datasets.NAMES, queries: int = datasets.QUERIES, any_metric: bool = False
    ) -> Iterator[Dataset]:
        """The chosen sets, or else the `usual` ones, loaded one at a time."""
        for source in self.sources or usual:
            data = datasets.load(source, self.file_options).first(min(queries, self.queries))
            if data.metric == "l2" or any_metric:
                yield data
            else:
                progress(f"{data.name}: left out, since this experiment is for Euclidean distance")

    def search(self, data: Dataset, k: int, target: Target, clusters: int | None = None) -> Outcome:
        """Runs and grades `dbin_knn` for every query, after `dbin_build`."""
        table = tables.built(self.db, data, clusters).table
        key = (table, k, target)
        if key not in self._outcomes:
            answers = search_all(self.db, table, tables.queries(self.db, data), k=k, **target.option)
            self._outcomes[key] = Outcome.of(data, answers, k)
        return self._outcomes[key]

    def peers(self) -> list[Peer]:
        """Those that were chosen and that the server has."""
        return [peer for peer in engines.PEERS if peer.method in self.engines and peer.is_installed(self.db)]

    def curves(self, data: Dataset, peer: Peer) -> list[Curve]:
        key = (data.name, peer.method)
        if key not in self._curves:
            self._curves[key] = [
                engines.sweep(self.db, data, peer, *each, tuning)
                for each in peer.indexes(self.db, data)
                for tuning in peer.tunings
            ]
        return self._curves[key]

    def best_curves(self, data: Dataset, recall: float) -> list[Curve]:
        """That of each peer which runs on the set."""
        each = filter(None, (self.curves(data, peer) for peer in self.peers()))
        return [min(own, key=lambda curve: (curve.milliseconds(recall), -curve.points[-1].recall)) for own in each]

    def faiss_curves(self, data: Dataset) -> list[in_memory.Curve]:
        """FAISS's curves, if it was chosen. Only the last set's indexes are kept."""
        if data.name not in self._in_memory and "faiss" in self.engines and len(data.rows) <= engines.LARGE:
            self._in_memory = {data.name: list(in_memory.sweeps(data))}
        return self._in_memory.get(data.name, [])

    def tuned(self, data: Dataset, recall: float) -> Iterator[tuple[str, timing.Search]]:
        """dbin asked for the recall, and each peer at the least setting that its sweep says reaches it."""
        if "dbin" in self.engines:
            yield "dbin", timing.dbin_order_by(tables.with_index(self.db, data, "dbin").table, K, {"recall": recall})
        for curve in self.best_curves(data, recall):
            yield curve.peer.method, curve.search((engines.at_recall(curve.points, recall) or curve.points[-1]).knob)

    def restart(self, settings: Settings | None = None) -> None:
        self.db.close()
        self.server.configure(settings or {})
        self.server.restart()
        self.db = self.server.connect()

    @contextmanager
    def restarted(self, settings: Settings) -> Iterator[None]:
        """Runs the server under other settings for a while."""
        self.restart(settings)
        yield
        self.restart(cluster.SETTINGS)
