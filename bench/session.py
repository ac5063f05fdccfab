"""What every experiment is given, and the results that experiments share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Self

from bench import cluster, datasets, engines, tables, timing
from bench.datasets import Dataset
from bench.engines import Curve, K, Peer, Point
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
    # FAISS's curves for each set, once `curves` has run.
    in_memory: dict[str, dict[str, list[Point]]] = field(default_factory=dict)
    _outcomes: dict[tuple[str, int, Target], Outcome] = field(default_factory=dict)
    _curves: dict[tuple[str, str], list[Curve]] = field(default_factory=dict)

    def sets(
        self, usual: Sequence[str] = datasets.NAMES, queries: int = datasets.QUERIES, any_metric: bool = False
    ) -> Iterator[Dataset]:
        """The chosen sets, or else the `usual` ones, loaded one at a time."""
        for source in self.sources or usual:
            data = datasets.load(source).first(min(queries, self.queries))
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
            self._curves[key] = [engines.sweep(self.db, data, peer, *each) for each in peer.indexes(self.db, data)]
        return self._curves[key]

    def best_curve(self, data: Dataset, peer: Peer, recall: float) -> Curve:
        return min(self.curves(data, peer), key=lambda curve: curve.milliseconds(recall))

    def tuned(self, data: Dataset, recall: float) -> Iterator[tuple[str, timing.Search]]:
        """dbin asked for the recall, and each peer at the least setting that its sweep says reaches it."""
        if "dbin" in self.engines:
            yield "dbin", timing.dbin_order_by(tables.with_index(self.db, data, "dbin").table, K, {"recall": recall})
        for curve in (self.best_curve(data, peer, recall) for peer in self.peers()):
            yield curve.peer.method, curve.search((engines.at_recall(curve.points, recall) or curve.points[-1]).knob)

    @contextmanager
    def restarted(self, settings: Settings) -> Iterator[None]:
        """Runs the server under other settings for a while."""

        def restart(settings: Settings) -> None:
            self.db.close()
            self.server.configure(settings)
            self.server.restart()
            self.db = self.server.connect()

        restart(settings)
        yield
        restart(cluster.SETTINGS)
