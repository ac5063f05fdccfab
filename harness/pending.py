"""Sends a statement without waiting for it, so that one thread can interleave several connections."""

import select
import time
from typing import Any

import psycopg
from psycopg import pq

from harness.server import Connection

_GOOD = (pq.ExecStatus.COMMAND_OK, pq.ExecStatus.TUPLES_OK, pq.ExecStatus.EMPTY_QUERY)
# The maintenance worker gives way in a moment, so a wait for that alone does not count.
_IS_BLOCKED = """SELECT FROM pg_stat_activity WHERE pid = %s AND (wait_event_type = 'BufferPin' OR EXISTS (
                     SELECT FROM pg_stat_activity other WHERE other.pid = ANY (pg_blocking_pids(pg_stat_activity.pid))
                         AND other.backend_type IS DISTINCT FROM 'dbin maintenance'))"""


class Pending:
    """A statement that is running on `db`, or has ended. Its rows are tuples of text."""

    def __init__(self, db: Connection, statement: str) -> None:
        self.db, self.statement = db, statement
        self.error: psycopg.Error | None = None
        self.rows: list[tuple[str | None, ...]] = []
        self._pid, self._has_ended = db.info.backend_pid, False
        db.pgconn.send_query(statement.encode())
        while db.pgconn.flush():
            select.select([], [db.fileno()], [])

    def has_ended(self, seconds: float = 0) -> bool:
        """Waits at most so long for the server to say more."""
        if not self._has_ended and select.select([self.db.fileno()], [], [], seconds)[0]:
            try:
                self.db.pgconn.consume_input()
            except psycopg.OperationalError as lost:
                self.error, self._has_ended = self.error or lost, True
            while not self._has_ended and not self.db.pgconn.is_busy():
                self._take(self.db.pgconn.get_result())
        return self._has_ended

    def settle(self, watcher: Connection, seconds: float = 120) -> bool:
        """Waits until the statement has ended, which gives true, or waits for another transaction."""
        deadline = time.monotonic() + seconds
        while not self.has_ended(0.005):
            if watcher.execute(_IS_BLOCKED, [self._pid]).rowcount:
                return False
            if time.monotonic() > deadline:
                raise TimeoutError(f"still running after {seconds} seconds: {self.statement}")
        return True

    def wait(self, seconds: float = 120) -> None:
        deadline = time.monotonic() + seconds
        while not self.has_ended(0.1):
            if time.monotonic() > deadline:
                raise TimeoutError(f"no end after {seconds} seconds: {self.statement}")

    def result(self) -> list[tuple[str | None, ...]]:
        """Waits for the rows, and raises the statement's error."""
        self.wait()
        if self.error:
            raise self.error
        return self.rows

    def _take(self, result: Any) -> None:
        if result is None:
            self._has_ended = True
        elif result.status not in _GOOD:
            self.error = self.error or psycopg.errors.error_from_result(result)
        elif result.status == pq.ExecStatus.TUPLES_OK:
            cells = ((result.get_value(row, field) for field in range(result.nfields)) for row in range(result.ntuples))
            self.rows = [tuple(None if cell is None else cell.decode() for cell in row) for row in cells]
