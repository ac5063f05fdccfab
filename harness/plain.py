"""Tables of plain columns, and the points among which their distances are Euclidean, worked out in NumPy."""

import datetime
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from psycopg import sql

from harness.exact import Floats
from harness.server import Connection

DAY = datetime.timedelta(days=1)
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def _number(value: Any) -> float:
    match value:
        case None:
            return np.nan
        case datetime.datetime():
            return (value.replace(tzinfo=value.tzinfo or datetime.UTC) - EPOCH) / DAY
        case datetime.date():
            return (value - EPOCH.date()) / DAY
        case datetime.timedelta():
            return value / DAY
        case _:
            return float(value)


@dataclass(frozen=True)
class Plain:
    """Columns by name, each with its SQL type and its values. A column of strings is a category."""

    types: Mapping[str, str]
    values: Mapping[str, NDArray[np.object_]]

    @classmethod
    def of(cls, **columns: tuple[str, Sequence[Any]]) -> Self:
        values = {name: np.array(list(own), object) for name, (_, own) in columns.items()}
        return cls({name: kind for name, (kind, _) in columns.items()}, values)

    @property
    def names(self) -> list[str]:
        return list(self.types)

    def __len__(self) -> int:
        return len(self.values[self.names[0]])

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        return replace(self, values={name: own[rows] for name, own in self.values.items()})

    def only(self, names: Sequence[str]) -> Self:
        return type(self)({name: self.types[name] for name in names}, {name: self.values[name] for name in names})

    def is_category(self, name: str) -> bool:
        return any(isinstance(value, str) for value in self.values[name])

    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*self.values.values(), strict=True))

    def objects(self) -> list[str]:
        """Each row as JSON."""
        return [json.dumps(dict(zip(self.names, row, strict=True)), default=str) for row in self.rows()]

    def create(self, db: Connection, table: str, clause: str = "") -> None:
        columns = ", ".join(f"{sql.Identifier(name).as_string()} {kind}" for name, kind in self.types.items())
        db.execute(f"CREATE TABLE {table} (id integer PRIMARY KEY, {columns}) {clause}")

    def append(self, db: Connection, table: str, first_id: int = 0) -> None:
        names = sql.SQL(", ").join(map(sql.Identifier, ["id", *self.names])).as_string()
        with db.cursor().copy(f"COPY {table} ({names}) FROM STDIN") as copy:
            for number, row in enumerate(self.rows(), first_id):
                copy.write_row((number, *row))

    def load(self, db: Connection, table: str) -> None:
        self.create(db, table)
        self.append(db, table)

    def load_as_json(self, db: Connection, table: str) -> None:
        """As queries: the columns are `id` and `v`."""
        Plain.of(v=("jsonb", self.objects())).load(db, table)

    def points(
        self,
        fitted: slice = slice(None),
        standardize: bool = False,
        missing: str = "skip",
        weights: Mapping[str, float] | None = None,
    ) -> Floats:
        """Means and variances are those of the `fitted` rows. A row without a vector has NaN."""
        nulls = np.array([None in row for row in zip(*self.values.values(), strict=True)], bool)
        counted = np.zeros(len(self), bool)
        counted[fitted] = ~nulls[fitted] | (missing == "mean")
        parts = []
        for name, own in self.values.items():
            if self.is_category(name):
                _, codes = np.unique([repr(value) for value in own], return_inverse=True)
                part = np.eye(codes.max() + 1)[codes]
            else:
                numbers = np.array([_number(value) for value in own])
                mean, deviation = np.nanmean(numbers[counted]), np.nanstd(numbers[counted])
                part = np.nan_to_num(numbers - mean)[:, None] / (deviation or 1 if standardize else 1)
            parts.append(part * np.sqrt((weights or {}).get(name, 1)))
        points = np.hstack(parts)
        points[nulls & (missing == "skip")] = np.nan
        return points
