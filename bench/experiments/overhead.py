"""Checks that the audit, once settled, costs under 3% of the searches a second of two clients that fill the processor.

Short passes with the audit on and off take turns. A worker may spill into the pass after its own, and passes are noisy,
so the workers' processor time is given too, as a share of the time that the audited searches took.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from bench import tables, timing
from bench.engines import K
from bench.report import MET, Row
from bench.session import Session
from harness import audit
from harness.server import Server

ALLOWED_LOSS = 0.03
CLIENTS, ROUNDS, SETTLING_SEARCHES = 2, 30, 10_000


def _seconds_of_ended_processes(server: Server) -> float:
    postmaster = (server.data / "postmaster.pid").read_text().split()[0]
    fields = Path(f"/proc/{postmaster}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def run(session: Session) -> Iterator[Row]:
    db, server = session.db, session.server
    for data in session.sets(("census", "wordnet")):
        table, queries = tables.with_index(db, data, "dbin").table, tables.queries(db, data)
        off = timing.order_by(table, K, {"dbin.audit_rate": 0})
        on = replace(off, settings={"dbin.audit_rate": -1})
        for _ in range(SETTLING_SEARCHES // len(data.queries)):
            on.run(db, queries)
            audit.settle(db)
        clients, seconds = [server.connect() for _ in range(CLIENTS)], [0.0, 0.0]
        audited, before = audit.accuracy(db, table).audited, _seconds_of_ended_processes(server)
        with ThreadPoolExecutor(CLIENTS) as threads:
            # Off, on, on, off: a steady drift in the machine's speed then cancels.
            for is_on in (0, 1, 1, 0) * (ROUNDS // 2):
                passes = threads.map((off, on)[is_on].run, clients, [queries] * CLIENTS)
                seconds[is_on] += sum(float(each.milliseconds.sum()) for each in passes) / 1000
        audit.settle(db)
        share, loss = (_seconds_of_ended_processes(server) - before) / seconds[1], 1 - seconds[0] / seconds[1]
        for client in clients:
            client.close()
        yield {
            "set": data.name,
            "searches": ROUNDS * CLIENTS * len(data.queries),
            "audited": audit.accuracy(db, table).audited - audited,
            "throughput lost, %": 100 * loss,
            "workers' time, %": 100 * share,
            MET: max(loss, share) < ALLOWED_LOSS,
        }
