"""Runs the manual's examples in psql. `python -m harness.manual [PAGE...]` writes their output into the pages.

An example is a block of `sql`, and its output the block of `text` that follows it, if it prints anything but the
commands' tags. In a block of `text varies` only the words must match. A page that links `sample.sql` starts with that.
"""

import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isclose
from pathlib import Path
from typing import IO, cast

from harness.folders import CHECKOUT
from harness.server import Server

# The version whose output is shown.
MAJOR = 18
PAGES = [CHECKOUT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")] + sorted(
    (CHECKOUT / "docs").glob("*.md")
)
SAMPLE = CHECKOUT / "docs/sample.sql"

_EXAMPLE = re.compile(
    r"^```sql\n(?P<sql>[^`]*?)^```\n(?:\n```text(?P<varies> varies)?\n(?P<output>.*?)^```\n)?", re.M | re.S
)
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_END = "-- end of the example --"


@dataclass(frozen=True)
class Example:
    sql: str
    output: str
    varies: bool
    span: tuple[int, int]

    def shows(self, output: str) -> bool:
        """Widths of columns do not count, nor do the last digits of a number."""
        own, other = (re.sub(r"-{2,}|\s+", " ", text) for text in (self.output, output))
        numbers = zip(_NUMBER.findall(own), _NUMBER.findall(other), strict=True)
        return _NUMBER.sub("#", own).split() == _NUMBER.sub("#", other).split() and (
            self.varies or all(isclose(float(a), float(b), rel_tol=1e-6) for a, b in numbers)
        )

    def written_with(self, output: str) -> str:
        shown = f"\n```text{' varies' * self.varies}\n{output}\n```\n" if output else ""
        return f"```sql\n{self.sql}```\n{shown}"


def examples(page: Path) -> list[Example]:
    found = _EXAMPLE.finditer(page.read_text())
    return [Example(own["sql"], own["output"] or "", bool(own["varies"]), own.span()) for own in found]


@dataclass(frozen=True)
class Psql:
    input: IO[str]
    output: IO[str]

    def run(self, statements: str) -> str:
        print(statements, f"\\echo '{_END}'", sep="\n", file=self.input, flush=True)
        lines = []
        while (line := self.output.readline()) != f"{_END}\n":
            if not line:
                raise RuntimeError(f"psql ended at:\n{statements}")
            lines.append(re.sub(r"^psql:<stdin>:\d+: ", "", line.rstrip()))
        return "\n".join(lines).strip("\n")

    def replay(self, example: Example, seconds: float) -> str:
        """A look at a background worker's results is repeated for a while, until it shows what the page does."""
        deadline, output = time.monotonic() + seconds, self.run(example.sql)
        looks = re.fullmatch(r"SELECT [^;]* FROM dbin_(accuracy|status)\b[^;]*;\n", example.sql)
        while looks and not example.shows(output) and time.monotonic() < deadline:
            time.sleep(0.2)
            output = self.run(example.sql)
        return output


@contextmanager
def psql_for(page: Path, server: Server, database: str) -> Iterator[Psql]:
    """The database is empty."""
    command = [str(server.programs / "psql"), "-X", "--quiet", "-d", server.conninfo(database)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        psql = Psql(cast(IO[str], process.stdin), cast(IO[str], process.stdout))
        if f"]({SAMPLE.name})" in page.read_text() and "ERROR" in (said := psql.run(SAMPLE.read_text())):
            raise RuntimeError(said)
        yield psql


def rewrite(page: Path, server: Server, database: str) -> None:
    """An output that still matches is left as it is."""
    text, parts, done = page.read_text(), [], 0
    with psql_for(page, server, database) as psql:
        for example in examples(page):
            output = psql.replay(example, seconds=5)
            if not example.shows(output):
                parts += [text[done : example.span[0]], example.written_with(output)]
                done = example.span[1]
    page.write_text("".join([*parts, text[done:]]))


if __name__ == "__main__":
    with Server.throwaway(MAJOR, {"fsync": "off", "jit": "off", "autovacuum": "off"}) as own, own.connect() as admin:
        for number, page in enumerate([Path(name) for name in sys.argv[1:]] or PAGES):
            admin.execute(f"CREATE DATABASE page_{number}")
            rewrite(page, own, f"page_{number}")
