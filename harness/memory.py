"""Watches a server's processes on this machine: their time, and their private memory, without shared buffers."""

import os
import re
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from harness.server import Connection


def _status(process: int | str, field: str) -> int:
    found = re.search(rf"^{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text(), re.M)
    if found is None:
        raise ProcessLookupError(f"process {process} has ended")
    return int(found[1])


def status(db: Connection, field: str) -> int:
    """A number from the backend's /proc status."""
    return _status(db.info.backend_pid, field)


def processor_seconds(db: Connection, of_ended: bool = False) -> float:
    """The time that the backend has used; or all of the server's processes that have ended, such as its workers."""
    process = status(db, "PPid") if of_ended else db.info.backend_pid
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[13:15] if of_ended else fields[11:13])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def capped(db: Connection, room: int) -> Iterator[None]:
    """Lets the backend's address space grow by only so many bytes."""
    process = db.info.backend_pid

    def limit(size: int | str) -> None:
        # Without a capability that containers lack, even root may limit only its own account's processes.
        account = {"user": _status(process, "Uid"), "group": _status(process, "Gid")} if os.geteuid() == 0 else {}
        command = ["prlimit", f"--pid={process}", f"--as={size}:"]
        subprocess.run(command, check=True, user=account.get("user"), group=account.get("group"))

    limit(1024 * _status(process, "VmSize") + room)
    yield
    limit("unlimited")


def _with_workers(postmaster: int) -> int:
    """The bytes that all of a server's processes hold, with the segments that parallel workers share."""
    total, segments = 0, set()
    for child in Path(f"/proc/{postmaster}/task/{postmaster}/children").read_text().split():
        with suppress(OSError):
            total += 1024 * _status(child, "RssAnon")
            segments |= set(re.findall(r"/dev/shm/PostgreSQL\.\d+$", Path(f"/proc/{child}/maps").read_text(), re.M))
    for segment in segments:
        with suppress(OSError):
            total += Path(segment).stat().st_size
    return total


def memory_growth(db: Connection, work: Callable[[], object], with_workers: bool = False) -> int:
    """The most bytes by which the backend's private memory rises while `work` runs."""
    postmaster = status(db, "PPid")

    def held() -> int:
        return _with_workers(postmaster) if with_workers else 1024 * status(db, "RssAnon")

    done, samples = threading.Event(), [held()]

    def watch() -> None:
        while not done.wait(0.2 if with_workers else 0.02):
            samples.append(held())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return max(held(), *samples) - samples[0]
