"""The released commits, and their builds."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from harness import folders

# Oldest first.
RELEASED = [
    line.split()[0] for line in (folders.CHECKOUT / "tests/released.txt").read_text().splitlines() if line[0] != "#"
]


def runs_on(commit: str, major: int) -> bool:
    manifest = subprocess.run(
        ["git", "show", f"{commit}:Cargo.toml"], cwd=folders.CHECKOUT, capture_output=True, check=False
    )
    # A commit that is missing is for `installed` to report.
    return manifest.returncode != 0 or f"pg{major} = ".encode() in manifest.stdout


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
