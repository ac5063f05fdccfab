"""The benchmark's server. Its data outlives a run, so that loaded tables and peers' indexes are made once."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from harness import folders
from harness.server import Server

MAJOR = 18
SETTINGS = {
    "shared_buffers": "6GB",
    "maintenance_work_mem": "4GB",
    "work_mem": "64MB",
    "max_wal_size": "8GB",
    "wal_level": "minimal",
    "max_wal_senders": "0",
    "fsync": "off",
    "full_page_writes": "off",
    "autovacuum": "off",
    "autovacuum_naptime": "1s",
    "jit": "off",
    # These workers would share the processor with whatever is timed. The experiments about them turn them on.
    "dbin.audit_rate": "0",
    "dbin.auto_maintain": "off",
    "max_parallel_workers_per_gather": "0",
}


def folder() -> Path:
    path = folders.user_cache() / "bench"
    path.mkdir(exist_ok=True)
    return path


def _is_only_user(users: IO[str]) -> bool:
    try:
        fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def _turn() -> Iterator[None]:
    """Lets one process at a time arrive or leave."""
    with (folder() / "turn.lock").open("w") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        yield


@contextmanager
def running(rebuild: bool = False) -> Iterator[Server]:
    """Starts the server, or joins the runs of this checkout that are using it. The last to leave stops it."""
    server = Server(MAJOR, folder() / "server")
    with (folder() / "users.lock").open("w") as users:
        with _turn():
            if _is_only_user(users):
                server.stop()
                if rebuild:
                    server.remove()
                if not server.exists():
                    server.init()
                # VectorChord is a peer wherever it has been installed, and has to be preloaded.
                has_vchord = any(server.programs.parent.rglob("vchord.so"))
                server.configure({**SETTINGS, "shared_preload_libraries": "vchord" if has_vchord else ""})
                server.start()
            elif rebuild or not (server.data / "postmaster.opts").read_text().startswith(str(server.programs)):
                raise SystemExit(f"Another run is using {server.home}. Wait for it, or set DBIN_CACHE.")
            fcntl.flock(users, fcntl.LOCK_SH)
        try:
            yield server
        finally:
            with _turn():
                if _is_only_user(users):
                    server.stop()
                fcntl.flock(users, fcntl.LOCK_UN)
