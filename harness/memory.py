"""Watches the private memory of a backend on this machine, which leaves out shared buffers."""

import re
import threading
from collections.abc import Callable
from pathlib import Path

from harness.server import Connection


def status(db: Connection, field: str) -> int:
    """A number from the backend's /proc status."""
    found = re.search(rf"^{field}:\s*(\d+)", Path(f"/proc/{db.info.backend_pid}/status").read_text(), re.M)
    assert found, field
    return int(found[1])


def memory_growth(db: Connection, work: Callable[[], object]) -> int:
    """The most bytes by which the backend's private memory rises while `work` runs."""
    done, samples = threading.Event(), [status(db, "RssAnon")]

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(status(db, "RssAnon"))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return 1024 * (max(status(db, "RssAnon"), *samples) - samples[0])
