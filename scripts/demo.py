"""Indexes and searches Fashion-MNIST on a private server, which is kept for `make psql`."""

import argparse
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bench import datasets, report, timing
from bench.datasets import Dataset
from harness import folders, vectors
from harness.calls import search_all
from harness.promise import TARGETS
from harness.server import Connection, Server

MAJOR = 18
SETTINGS = {"shared_buffers": "768MB", "maintenance_work_mem": "512MB", "max_wal_size": "2GB", "jit": "off"}
K = 10
QUERIES = 1000
SEQUENTIAL_QUERIES = 10

BUILD = "SELECT * FROM dbin_build('pictures', 'v');"
SEARCH = "SELECT * FROM dbin_knn('pictures', (SELECT v FROM queries WHERE id = 0), k => 5, tolerance => 0.99);"


def say(text: str) -> None:
    print(f"\n{text}", flush=True)


def show(db: Connection, statement: str) -> None:
    say(f"=> {statement}\n")
    report.print_table(row._asdict() for row in db.execute(statement))


def load(db: Connection, data: Dataset) -> None:
    say(f"Loading {len(data.rows):,} pictures of {data.rows.shape[1]} pixels, and {QUERIES:,} others as queries.")
    db.execute("CREATE EXTENSION vector")
    db.execute("CREATE EXTENSION dbin")
    vectors.load(db, "pictures", data.rows, "vector")
    vectors.load(db, "queries", data.queries, "vector")
    db.execute("VACUUM ANALYZE")


def time_sequential_scan(db: Connection, data: Dataset) -> float:
    vectors.load(db, "few_queries", data.queries[:SEQUENTIAL_QUERIES], "vector")
    [best] = timing.best_passes(db, "few_queries", [timing.order_by("pictures", K, {})])
    db.execute("DROP TABLE few_queries")
    return best.mean


def measure(db: Connection, data: Dataset, sequential_milliseconds: float) -> Iterator[report.Row]:
    for target in TARGETS:
        answers = search_all(db, "pictures", "queries", k=K, **target.option)
        milliseconds = timing.best_passes(db, "queries", [timing.knn("pictures", K, target.option)])[0].mean
        yield {
            "asked": str(target),
            "delivered": f"{target.delivered(data.grade(answers.ids, K)):.3f}",
            "rows scanned": f"{answers.rows_scanned.mean() / len(data.rows):.1%}",
            "ms a query": f"{milliseconds:.2f}",
            "speed-up": f"{sequential_milliseconds / milliseconds:,.0f} times",
        }


@contextmanager
def running(server: Server) -> Iterator[None]:
    """Leaves the server as it was found, so that closing a second psql does not end the first."""
    if server.is_running():
        yield
        return
    try:
        server.start()
        yield
    finally:
        server.stop()


def demonstrate(server: Server) -> None:
    data = datasets.load("fashion").first(QUERIES)
    server.remove()
    server.init()
    server.configure(SETTINGS)
    with running(server), server.connect() as db:
        load(db, data)
        sequential = time_sequential_scan(db, data)
        say(f"Without an index, finding the {K} nearest pictures takes {sequential:.0f} ms.")

        start = time.perf_counter()
        db.add_notice_handler(
            lambda notice: print(f"{time.perf_counter() - start:5.1f} s  {notice.message_primary}", flush=True)
        )
        show(db, BUILD)
        show(db, SEARCH)

        say(f"The {K} nearest for each of {QUERIES:,} queries, against exact answers and the sequential scan.")
        print("Tolerance is the share of answers that are wholly right; recall is the share of rows that are.\n")
        report.print_table(measure(db, data, sequential))

    say("To open psql on the tables pictures and queries:  make psql")
    print(f"To remove them, with the server in {server.home}:  make clean-demo")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", nargs="?", choices=["run", "psql", "remove"], default="run")
    action = parser.parse_args().action
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))

    server = Server(MAJOR, folders.checkout_cache() / "demo")
    if action == "run":
        demonstrate(server)
    elif action == "remove":
        server.remove()
    elif server.exists():
        say(f"Try: {SEARCH}\n")
        with running(server):
            return server.psql()
    else:
        sys.exit("There is no demo data yet. Run make demo first.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
