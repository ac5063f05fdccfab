"""Small indexes as a release wrote them. `python -m harness.pinned COMMIT` stores those of a new release."""

import hashlib
import json
import sys
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from harness import folders, vectors
from harness.calls import call
from harness.releases import installed
from harness.server import Connection, Server
from harness.vectors import Matrix

PAGE_SIZE = 8192
# A page's header starts with its position in the log, which means nothing to another server.
_LSN_SIZE = 8
_QUERIES = 20
_MAJOR = 18


@dataclass(frozen=True)
class Case:
    """A table `name (id, v)`, and the options of its index."""

    name: str
    count: int
    dimensions: int
    options: dict[str, Any] = field(default_factory=dict)

    def _noise(self, purpose: str, rows: int, columns: int) -> Matrix:
        stream = hashlib.shake_128(f"{self.name} {purpose}".encode()).digest(rows * columns)
        return np.frombuffer(stream, np.int8).reshape(rows, columns).astype(np.int64)

    def _draw(self, purpose: str, count: int) -> Matrix:
        """Near a subspace of four dimensions. Only integers are used, so every machine draws the same."""
        near = self._noise(f"{purpose} factors", count, 4) @ self._noise("basis", 4, self.dimensions)
        return np.asarray((near + 4 * self._noise(purpose, count, self.dimensions)) / 64, np.float32)

    def rows(self) -> Matrix:
        return self._draw("rows", self.count)

    def queries(self) -> Matrix:
        return self._draw("queries", _QUERIES)

    def load(self, db: Connection) -> None:
        """The rows, and one without a vector."""
        vectors.load(db, self.name, self.rows())
        db.execute(f"INSERT INTO {self.name} VALUES (-1, NULL)")

    def traces(self, db: Connection) -> list[list[list[Any]]]:
        """For each query, the cluster and the probability of each step."""
        traces = (call(db, "dbin_trace", self.name, query, k=5, tolerance=0.9) for query in self.queries())
        return [[[step.cluster_id, step.probability] for step in trace] for trace in traces]


# Codes have 8 bits up to 32 dimensions, where the calibration also reads the variances, and 4 bits beyond.
CASES = (
    Case("narrow", 3000, 6, {"clusters": 20, "seed": 7}),
    Case("wide", 3000, 35, {"clusters": 20, "metric": "cosine"}),
    Case("product", 100, 40, {"clusters": 2, "metric": "ip"}),
    Case("weighted", 100, 3, {"clusters": 2, "weights": np.array([1, 0.25, 9]), "covariance": "diagonal"}),
    Case("mixed", 100, 3, {"clusters": 2, "matrix": np.eye(3) + 0.5, "covariance": "full"}),
)


@dataclass(frozen=True)
class Stored:
    pages: bytes
    model: dict[str, Any]
    traces: list[list[list[Any]]]


def index_file(server: Server, db: Connection, index: str) -> Path:
    """With all changes written to it."""
    db.execute("CHECKPOINT")
    [(path,)] = db.execute("SELECT pg_relation_filepath(%s)", [index]).fetchall()
    return server.data / str(path)


def _archive(commit: str) -> Path:
    return folders.CHECKOUT / f"tests/data/written-by-{commit[:7]}.zip"


def read(commit: str, case: Case) -> Stored:
    with zipfile.ZipFile(_archive(commit)) as archive:
        return Stored(archive.read(f"{case.name}.pages"), **json.loads(archive.read(f"{case.name}.json")))


def write(commit: str) -> None:
    with (
        installed(commit, _MAJOR),
        Server.throwaway(_MAJOR) as server,
        server.connect() as db,
        zipfile.ZipFile(_archive(commit), "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        db.execute("CREATE EXTENSION dbin")
        for case in CASES:
            case.load(db)
            [(model,)] = call(db, "dbin_fit", case.name, "v", **case.options)
            [built] = call(db, "dbin_cluster", case.name, model)
            pages = np.fromfile(index_file(server, db, built.index), np.uint8).reshape(-1, PAGE_SIZE)
            pages[:, :_LSN_SIZE] = 0
            archive.writestr(f"{case.name}.pages", pages.tobytes())
            archive.writestr(f"{case.name}.json", json.dumps({"model": model, "traces": case.traces(db)}))


if __name__ == "__main__":
    write(sys.argv[1])
