"""Stops a server without warning 200 times under writes, VACUUM and maintenance, and checks the index each time."""

import logging
from collections.abc import Iterator

from bench import cluster
from bench.report import Row
from bench.session import Session
from harness.server import Server
from harness.stress import crash_rounds

ROUNDS = 200


def run(_: Session) -> Iterator[Row]:
    # psycopg warns of each connection that a stop breaks.
    logging.getLogger("psycopg").setLevel(logging.ERROR)
    with Server.throwaway(cluster.MAJOR, {"fsync": "off", "jit": "off"}) as server:
        actions = list(crash_rounds(server, ROUNDS, seed=1000))
    yield {"crashes survived": len(actions), "transactions and jobs completed": sum(actions)}
