"""Runs steps on a primary and its standby, and keeps the script of what it ran."""

import itertools
import re
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

from harness.differential.script import STANDBY, Step
from harness.pending import Pending
from harness.server import Connection, Server

SETTINGS = {
    "fsync": "off",
    "autovacuum": "off",
    "jit": "off",
    "deadlock_timeout": "20ms",
    "wal_consistency_checking": "generic",
    "max_standby_streaming_delay": "0",
    "max_wal_size": "256MB",
    "wal_keep_size": "256MB",
    "dbin.tolerance": "1",
    "dbin.auto_maintain": "on",
    # Wherever a dbin scan can give the order, it does.
    "enable_sort": "off",
}
# A background worker's errors reach no client.
_TROUBLE = re.compile(
    r"^.*(terminated by signal|PANIC:|dbin failed at|maintenance failed"
    r"|WARNING: .*(leak|not closed|still referenced)).*$",
    re.M,
)
_SECONDS = 120
# PostgreSQL detects no deadlock through VACUUM FREEZE's wait for the page that a cursor is on.
_END_PIN_WAITS = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event_type = 'BufferPin'"
_database_numbers = itertools.count()


class Difference(Exception):
    """A statement ended in an error that it does not allow, or never ended, or a server logged a crash."""


@contextmanager
def servers(major: int) -> Iterator[tuple[Server, Server]]:
    with Server.throwaway(major, SETTINGS) as primary:
        with primary.connect("template1") as db:
            db.execute("CREATE EXTENSION dbin")
            if db.execute("SELECT FROM pg_available_extensions WHERE name = 'vector'").rowcount:
                db.execute("CREATE EXTENSION dbin_vector CASCADE")
            db.execute(Path(__file__).with_name("checks.sql").read_text())
        with Server.throwaway(major, standby_of=primary) as standby:
            yield primary, standby


class Runner:
    """Has a new database until it is closed."""

    def __init__(self, primary: Server, standby: Server) -> None:
        self.script: list[Step] = []
        # Statements that "succeeded", that "waited" for a lock, and that ended in each SQLSTATE.
        self.counts: Counter[str] = Counter()
        self._primary, self._standby = primary, standby
        self._log_starts = {server: server.log_size() for server in (primary, standby)}
        self._database = f"differential_{next(_database_numbers)}"
        self._watchers = {server: server.connect() for server in (primary, standby)}
        self._watchers[primary].execute(f"CREATE DATABASE {self._database}")
        self._connections: dict[str, Connection] = {}
        self._running: dict[str, tuple[Step, Pending]] = {}

    def close(self) -> None:
        for db in self._connections.values():
            db.close()
        with suppress(psycopg.OperationalError):
            self._watchers[self._primary].execute(f"DROP DATABASE {self._database} WITH (FORCE)")
        for db in self._watchers.values():
            db.close()

    def connection(self, name: str) -> Connection:
        """The standby ends a connection that is in the way of recovery, and then a new one is made."""
        if name == STANDBY:
            self._standby.catch_up_with(self._primary)
        if name not in self._connections or self._connections[name].closed:
            self._connections[name] = self._server(name).connect(self._database)
        return self._connections[name]

    def free_among(self, names: list[str]) -> list[str]:
        """Waits until one of the connections has no statement running."""
        start = time.monotonic()
        while not (free := [name for name in names if name not in self._running]):
            if time.monotonic() > start + _SECONDS:
                raise Difference("these never end:\n" + "\n".join(str(step) for step, _ in self._running.values()))
            if time.monotonic() > start + 1:
                self._watchers[self._primary].execute(_END_PIN_WAITS)
            self._settle()
        return free

    def run(self, step: Step) -> None:
        self.free_among([step.connection])
        self.script.append(step)
        self._running[step.connection] = step, Pending(self.connection(step.connection), step.statement)
        self._settle()
        self.counts["waited"] += step.connection in self._running

    def finish(self) -> None:
        for name in list(self._running):
            self.free_among([name])
        for server, start in self._log_starts.items():
            if trouble := _TROUBLE.search(server.log(start)):
                raise Difference(f"the server logged: {trouble[0]}")

    def _server(self, name: str) -> Server:
        return self._standby if name == STANDBY else self._primary

    def _settle(self) -> None:
        """One statement's end can free others, in turn."""
        while ended := [
            name for name, (_, each) in self._running.items() if each.settle(self._watchers[self._server(name)])
        ]:
            for name in ended:
                step, pending = self._running.pop(name)
                # Recovery can close a connection before its message is read. A crash would show in the log.
                lost = "40001" if name == STANDBY else "lost"
                outcome = (pending.error.sqlstate or lost) if pending.error else "succeeded"
                self.counts[outcome] += 1
                if outcome not in ("succeeded", *step.allowed):
                    raise Difference(f"{step}\nended in {outcome}: {str(pending.error)[:2000]}")
