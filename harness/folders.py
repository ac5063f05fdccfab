"""Where things are kept. The shell scripts decide, so that make and Python agree."""

import subprocess
from functools import cache
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent


@cache
def _ask(script: str, *arguments: str) -> Path:
    answer = subprocess.run([CHECKOUT / "scripts" / script, *arguments], check=True, stdout=subprocess.PIPE, text=True)
    return Path(answer.stdout.strip())


def user_cache() -> Path:
    """The folder that all of this user's checkouts share."""
    return _ask("cache")


def checkout_cache() -> Path:
    """This checkout's own folder, which a server can read even where it cannot read the checkout."""
    return _ask("cache", "--checkout")


def programs(major: int) -> Path:
    """The `bin` folder of this checkout's private PostgreSQL, into which `make stage` installs the extension."""
    return _ask("postgres", str(major), "--private").parent.resolve()
