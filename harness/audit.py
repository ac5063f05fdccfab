"""Waits for the audit's background worker, and reads what it found."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from harness.server import Connection

T = TypeVar("T")

WORKERS = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'dbin audit' AND datname = current_database()"
# Longer than a worker takes to appear once it has been called for.
_START_SECONDS = 1.0


def wait_for(condition: Callable[[], T], seconds: float = 120) -> T:
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} seconds in vain")
        time.sleep(0.02)
    return value


def settle(db: Connection, seconds: float = 600) -> None:
    """Waits until the worker has done all that the searches so far have given it, and has left."""
    start = time.monotonic()
    wait_for(lambda: db.execute(WORKERS).fetchall() or time.monotonic() > start + _START_SECONDS)
    wait_for(lambda: not db.execute(WORKERS).fetchall(), seconds)


def accuracy(db: Connection, table: str, target: str = "tolerance") -> Any:
    """The table's row of `dbin_accuracy`, or `None`."""
    statement = "SELECT * FROM dbin_accuracy WHERE relation = %s::regclass AND target = %s"
    return db.execute(statement, [table, target]).fetchone()
