"""Calls of the extension's functions, with Python's values spelled as SQL literals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from psycopg import sql
from psycopg.types.json import Jsonb

from harness.exact import Floats
from harness.server import Connection


def _literal(value: object) -> sql.Composable:
    """A string stays untyped, an array becomes float8[], a dict jsonb, and `sql.SQL` is taken as written."""
    match value:
        case sql.Composable():
            return value
        case np.ndarray():
            return sql.Literal(value.astype(np.float64).tolist())
        case dict():
            return sql.Literal(Jsonb(value))
        case [str(), *_]:
            return sql.SQL("{}::text[]").format(value)
        case _:
            return sql.Literal(value)


def expression(function: str, *arguments: object, **named: object) -> sql.Composed:
    """`function(arguments, name => value)`."""
    by_name = [sql.SQL("{} => {}").format(sql.Identifier(name), _literal(value)) for name, value in named.items()]
    return sql.SQL("{}({})").format(sql.Identifier(function), sql.SQL(", ").join([*map(_literal, arguments), *by_name]))


def call(db: Connection, function: str, *arguments: object, **named: object) -> list[Any]:
    """The rows of `SELECT * FROM function(...)`."""
    return db.execute(sql.SQL("SELECT * FROM {}").format(expression(function, *arguments, **named))).fetchall()


@dataclass(frozen=True)
class Answers:
    """One entry a query, with its rows in the order in which they came."""

    ids: list[list[int]]
    distances: list[list[float]]
    confidence: Floats
    rows_scanned: Floats


def search_all(db: Connection, table: str, queries: str, **options: object) -> Answers:
    """Runs `dbin_knn` on `table` for each row of the table `queries`, in the order of their `id`."""
    statement = sql.SQL(
        """SELECT answer.* FROM {queries} q, LATERAL (
               SELECT coalesce(array_agg(n.id::integer ORDER BY ordinality), '{{}}') AS ids,
                      coalesce(array_agg(n.distance ORDER BY ordinality), '{{}}') AS distances,
                      min(n.confidence), max(n.rows_scanned)
               FROM {search} WITH ORDINALITY n
           ) answer ORDER BY q.id"""
    ).format(queries=sql.Identifier(queries), search=expression("dbin_knn", table, sql.SQL("q.v"), **options))
    ids, distances, confidence, scanned = zip(*db.execute(statement), strict=True)
    return Answers(list(ids), list(distances), np.array(confidence, np.float64), np.array(scanned, np.float64))


def plan_nodes(db: Connection, statement: str, parameters: Any = None, analyze: bool = False) -> list[dict[str, Any]]:
    """Every node of the statement's plan, from the top down."""
    [([report],)] = db.execute(f"EXPLAIN (FORMAT JSON, VERBOSE, ANALYZE {analyze}) {statement}", parameters).fetchall()
    nodes = [report["Plan"]]
    for node in nodes:
        nodes.extend(node.get("Plans", []))
    return nodes
