"""Spreads a table over other servers on loopback, through postgres_fdw."""

from collections.abc import Sequence

import numpy as np

from harness import vectors
from harness.server import SUPERUSER, Connection, Server


def spread(db: Connection, table: str, rows: vectors.Matrix, homes: Sequence[Server], kind: str) -> None:
    """Makes `table` in `db`, with one range of ids on each server under a dbin index."""
    extensions = ["dbin"] if kind == "real[]" else ["dbin", "vector", "dbin_vector"]
    for extension in ["postgres_fdw", *extensions]:
        db.execute(f"CREATE EXTENSION IF NOT EXISTS {extension}")
    db.execute(f"CREATE TABLE {table} (id integer, v {kind}) PARTITION BY RANGE (id)")
    bounds = np.linspace(0, len(rows), len(homes) + 1).astype(int).tolist()
    for home, start, end in zip(homes, bounds, bounds[1:], strict=False):
        port, name = home.listen_on_loopback(), f"{table}_{start}"
        with home.connect() as shard:
            for extension in extensions:
                shard.execute(f"CREATE EXTENSION {extension}")
            shard.execute(f"CREATE TABLE {name} (id integer, v {kind})")
            vectors.append(shard, name, rows[start:end], kind, first_id=start)
            shard.execute(f"CREATE INDEX ON {name} USING dbin (v); ANALYZE {name}")
        db.execute(f"""
            CREATE SERVER {name} FOREIGN DATA WRAPPER postgres_fdw
                OPTIONS (host '127.0.0.1', port '{port}', dbname 'postgres', extensions '{",".join(extensions)}');
            CREATE USER MAPPING FOR CURRENT_USER SERVER {name} OPTIONS (user '{SUPERUSER}');
            CREATE FOREIGN TABLE {name} PARTITION OF {table} FOR VALUES FROM ({start}) TO ({end}) SERVER {name}""")
    db.execute(f"CREATE INDEX ON {table} USING dbin (v)")
