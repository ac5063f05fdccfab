"""This code reads the bytes that each release wrote as that release did, and from the same model writes the same."""

import struct
from collections import defaultdict

import numpy as np
import pytest

from checks import ids
from harness import exact, pinned
from harness.calls import call
from harness.pinned import CASES, PAGE_SIZE
from harness.releases import RELEASED
from harness.server import Server

HEADER_SIZE = 24
OPAQUE = struct.Struct("=IIIHHII")
META, MODEL, CALIBRATION, DIRECTORY = (2**32 - 1 - i for i in range(4))

DIRECTORY = CALIBRATION - 1
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def chains(pages):
    """The count and the body of each page, by its chain."""
    found = defaultdict(list)
    for start in range(0, len(pages), PAGE_SIZE):
        page = pages[start : start + PAGE_SIZE]
        chain, _, _, count, *_ = OPAQUE.unpack(page[-OPAQUE.size :])
        found[chain].append((count, page[HEADER_SIZE : -OPAQUE.size]))
    return found


def outline(value):
    """JSON with its numbers' values left out."""
    if isinstance(value, dict):
        return {key: outline(item) for key, item in value.items()}
    return [outline(item) for item in value] if isinstance(value, list) else value if isinstance(value, str) else 0


@pytest.fixture(scope="module", params=RELEASED)
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def stored_db(server, commit):
    """A database whose index files are those that the release wrote."""
    with Server.throwaway(server.major, {"fsync": "off", "autovacuum": "off"}) as own:
        with own.connect() as db:
            db.execute("CREATE EXTENSION dbin")
            files = []
            for case in CASES:
                case.load(db)
                [built] = call(db, "dbin_cluster", case.name, pinned.read(commit, case).model)
                files.append(pinned.index_file(own, db, built.index))
        own.stop()
        for case, file in zip(CASES, files, strict=True):
            file.write_bytes(pinned.read(commit, case).pages)
        own.start()
        with own.connect(settings={"dbin.audit_rate": 0}) as db:
            yield db


@each_case
def test_each_stored_code_decodes_to_its_row(stored_db, case):
    assert call(stored_db, "dbin_verify", case.name)[0].rows == case.count + 1


@each_case
def test_a_stored_index_finds_the_nearest_rows(stored_db, case):
    rows, queries = case.rows().astype(np.float64), case.queries().astype(np.float64)
    found = [ids(call(stored_db, "dbin_knn", case.name, query, tolerance=1)) for query in queries]
    matrix = case.options.get("matrix", np.diag(case.options.get("weights", np.ones(case.dimensions))))
    rows, queries = rows @ np.linalg.cholesky(matrix), queries @ np.linalg.cholesky(matrix)
    metric = case.options.get("metric", "l2")
    truth = exact.nearest_distances(rows, queries, 10, metric)
    assert exact.grade(rows, queries, found, truth, metric=metric).exact.all()


@each_case
def test_the_stored_model_is_that_of_the_stored_json(stored_db, commit, case):
    clusters = call(stored_db, "dbin_clusters", case.name)
    for cluster, written in zip(clusters, pinned.read(commit, case).model["clusters"], strict=True):
        assert cluster.weight == pytest.approx(written["weight"])
        assert cluster.mean[: case.dimensions] == pytest.approx(written["mean"][: case.dimensions])


@pytest.mark.parametrize("case", CASES[:2], ids=lambda case: case.name)
def test_stored_coefficients_give_the_probabilities_that_they_did(stored_db, commit, case):
    """They would not if one of the regression's inputs had changed."""
    pairs = [
        (now, then)
        for trace, stored in zip(case.traces(stored_db), pinned.read(commit, case).traces, strict=True)
        for now, then in zip(trace[1:], stored[1:], strict=False)
    ]
    assert sum(0.01 < then[1] < 0.99 for _, then in pairs) >= 10
    for now, then in pairs:
        assert now == pytest.approx(then, rel=1e-3)


@each_case
def test_the_same_model_gives_the_same_pages(server, db, case):
    stored = pinned.read(RELEASED[-1], case)
    case.load(db)
    assert outline(call(db, "dbin_fit", case.name, "v", **case.options)[0][0]) == outline(stored.model)
    [built] = call(db, "dbin_cluster", case.name, stored.model)
    now, then = chains(pinned.index_file(server, db, built.index).read_bytes()), chains(stored.pages)
    # The meta page has a random number, and the calibration a version of its own. Since version 1, the directory has
    # longer entries, the null list marks its NULLs, and that and the uncoded list come before the clusters'.
    clusters = len(stored.model["clusters"])
    renumbered = {chain: (chain + 2) % (clusters + 2) for chain in range(clusters + 2)}
    for chain in then.keys() - {META, CALIBRATION, DIRECTORY, clusters + 1}:
        assert now[renumbered.get(chain, chain)] == then[chain], f"chain {chain:#x}"
