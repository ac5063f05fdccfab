"""The released commits, and their builds."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from harness import folders

# Oldest first.
RELEASED = [
    line.split()[0] for line in (folders.CHECKOUT / "tests/released.txt").read_text().splitlines() if line[0] != "#"
]


@contextmanager
def installed(commit: str, major: int) -> Iterator[None]:
    """Puts that commit's build into this checkout's private PostgreSQL for a while."""
    if subprocess.run(["git", "cat-file", "-e", commit], cwd=folders.CHECKOUT, check=False).returncode:
        raise RuntimeError(f"this copy of the source lacks the released commit {commit}; use a full git clone")
    scripts, pg_config = folders.CHECKOUT / "scripts", folders.programs(major) / "pg_config"
    folder = subprocess.check_output([scripts / "earlier", commit, str(major)], text=True).strip()
    try:
        subprocess.run([f"{folder}/scripts/install", pg_config], check=True)
        yield
    finally:
        subprocess.run([scripts / "install", pg_config], check=True)
