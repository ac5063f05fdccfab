"""Stops a server without warning and checks the index, 200 times under dbin_maintain and 200 under the worker."""

import logging
from collections.abc import Iterator

from bench import cluster
from bench.report import Row
from bench.session import Session
from harness import loading, stress, upkeep
from harness.server import Server

ROUNDS = 200
SETTINGS = {"fsync": "off", "jit": "off", **upkeep.ON}


def run(_: Session) -> Iterator[Row]:
    # psycopg warns of each connection that a stop breaks.
    logging.getLogger("psycopg").setLevel(logging.ERROR)
    with Server.throwaway(cluster.MAJOR, SETTINGS) as server:
        in_a_job = list(loading.crash_rounds(server, ROUNDS, seed=1000))
        tidied = sum(job.startswith("tidied up") for job in upkeep.jobs(server))
    yield {
        "under": "loading and repair",
        "survived": len(in_a_job),
        "said": f"{sum(in_a_job)} in a job; {tidied} tidied up",
    }
    with Server.throwaway(cluster.MAJOR, SETTINGS) as server:
        actions = list(stress.crash_rounds(server, ROUNDS, seed=1000))
    yield {
        "under": "writes and dbin_maintain",
        "survived": len(actions),
        "said": f"{sum(actions)} transactions and jobs",
    }
