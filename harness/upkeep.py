"""Waits for the maintenance worker, and reads what it did from the server's log. It calls none of dbin's functions."""

import re
import time

from harness.audit import wait_for
from harness.server import Connection, Server

ON = {"dbin.auto_maintain": "on"}
WORKERS = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'dbin maintenance' AND datname = current_database()"
# Longer than a worker takes to appear, or to take over from another.
_START_SECONDS = 0.3


def settle(db: Connection, seconds: float = 600) -> None:
    """Waits until no worker is in the database, or on its way."""
    seen_at = time.monotonic()

    def has_left() -> bool:
        nonlocal seen_at
        seen_at = time.monotonic() if db.execute(WORKERS).fetchall() else seen_at
        return time.monotonic() > seen_at + _START_SECONDS

    wait_for(has_left, seconds)


def jobs(server: Server, log_start: int = 0) -> list[str]:
    """What each job said of itself."""
    return re.findall(r"LOG: +dbin index \S+: (.* of processor time\))", server.log(log_start))
