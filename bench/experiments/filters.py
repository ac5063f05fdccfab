"""Times filters that are random or follow position or topic, beside the peers, and checks the tolerance under each.

A positional filter keeps one end of the direction in which the rows spread most. dbin is asked for tolerance 0.95.
On an included column it may take 3 times as long as with no filter; on one with a B-tree, 5 times, plus the making of
the bitmap; and 1.5 times as long as with no dbin index. The peers have the B-tree too, and the knob that gives recall
0.99 with no filter. HNSW scans iteratively in strict order, and VectorChord filters first.
"""

import math
from collections.abc import Iterator
from functools import partial

from bench import engines, filtered, tables, timing, tolerances
from bench.datasets import OPERATOR_TIE, Dataset
from bench.engines import K, Peer
from bench.filtered import INDEXED, TOLERANCE, Filter
from bench.report import MET, Row
from bench.session import TIMED_QUERIES, Session
from harness.calls import plan_nodes
from harness.promise import Target
from harness.server import Connection, Settings

FOR_FILTERS = {"hnsw": {"hnsw.iterative_scan": "strict_order"}, "vchordrq": {"vchordrq.prefilter": "on"}}
MOST_INCLUDED, MOST_INDEXED, MOST_OVER_NO_INDEX = 3, 5, 1.5


def _tuned(db: Connection, data: Dataset, peer: Peer) -> tuple[str, Settings]:
    lists = engines.list_counts(data)[0]
    table = filtered.table(db, data, peer.method, peer.options(lists) if peer.options else "")
    allowed = range(1, lists + 1) if peer.options else range(K, 1001)
    points = engines.sweep(db, data, peer, tables.Indexed(table, 0, 0, 0), allowed).points
    knob = (engines.at_recall(points, max(engines.RECALLS)) or points[-1]).knob
    return table, {peer.knob: math.ceil(knob), **FOR_FILTERS[peer.method]}


def _bitmap_milliseconds(db: Connection, table: str, where: str) -> float:
    with db.transaction():
        db.execute("SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = off")
        runs = [plan_nodes(db, f"SELECT id FROM {table} WHERE {where} LIMIT 1", analyze=True) for _ in range(5)]
    return min(float(nodes[-1]["Actual Total Time"]) for nodes in runs)


def _ours(db: Connection, passing: Dataset, table: str, own: Filter) -> Row:
    def search(suffix: str, target: Target) -> timing.Search:
        return timing.dbin_order_by(table, K, target.option, own.on(suffix))

    queries = tables.queries(db, passing.first(TIMED_QUERIES))
    timed = [timing.dbin_order_by(table, K, TOLERANCE, own.on(suffix)) for suffix in ("", INDEXED)]
    plain, included, indexed = filtered.beside_plain(db, queries, table, *timed)
    bitmap = _bitmap_milliseconds(db, table, own.on(INDEXED))
    with filtered.without_index(db, table):
        no_btree, no_index = (search.run(db, queries, 1).mean for search in timed)
    checks = [tolerances.check(db, passing, partial(search, suffix)) for suffix in ("", INDEXED)]
    exact = [f"{target.level}: exact" for target in tolerances.TARGETS]
    is_quick = included <= MOST_INCLUDED * plain and indexed <= MOST_INDEXED * plain + bitmap
    return {
        "plain, ms": plain,
        "included, ms": included,
        "B-tree, ms": indexed,
        "bitmap, ms": bitmap,
        "included, no index, ms": no_btree,
        "B-tree, no index, ms": no_index,
        **{name: min(float(check[name] or 0) for check in checks) for name in exact},
        "kept": all(check[MET] for check in checks),
        "quick": is_quick and max(included / no_btree, indexed / no_index) <= MOST_OVER_NO_INDEX,
    }


def _theirs(db: Connection, passing: Dataset, method: str, search: timing.Search) -> Row:
    answers = search.run(db, tables.queries(db, passing), 2)
    exact = float(passing.grade(answers.ids, K, OPERATOR_TIE).exact.mean())
    return {f"{method}: ms": answers.mean, f"{method}: exact": exact}


def run(session: Session) -> Iterator[Row]:
    db = session.db
    for data in session.sets(("sift", "minilm"), 1000):
        peers = {peer.method: _tuned(db, data, peer) for peer in session.peers() if peer.method in FOR_FILTERS}
        table = filtered.table(db, data, "dbin")
        for own in filtered.filters(db, data, table):
            members = filtered.members(db, table, own.on())
            passing = data.among(members, K)
            row = Row({"set": data.name, "filter": own.kind, "passes, %": 100 * len(members) / len(data.rows)})
            row |= _ours(db, passing, table, own)
            for method, (theirs, settings) in peers.items():
                row |= _theirs(db, passing, method, timing.order_by(theirs, K, settings, own.on(INDEXED)))
            yield row | {MET: bool(row["kept"] and row["quick"])}
