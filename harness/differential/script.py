"""A run as text: one statement a line, after its connection and the errors that it may end in."""

import re
from dataclasses import dataclass
from typing import Self

STANDBY = "standby"


@dataclass(frozen=True)
class Step:
    connection: str
    statement: str
    allowed: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"/* {' '.join([self.connection, *self.allowed])} */ {' '.join(self.statement.split())};"

    @classmethod
    def parse(cls, line: str) -> Self:
        found = re.fullmatch(r"/\* ([\w ]+) \*/ (.*);", line)
        if found is None:
            raise ValueError(f"not a step of a differential run: {line[:80]}")
        connection, *allowed = found[1].split()
        return cls(connection, found[2], tuple(allowed))
