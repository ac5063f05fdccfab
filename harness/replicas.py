"""A primary, its streaming standby and a logical subscriber."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Self

from psycopg import sql

from harness.audit import wait_for
from harness.server import Connection, Server

SETTINGS = {
    "dbin.auto_maintain": "on",
    "fsync": "off",
    "autovacuum": "off",
    "jit": "off",
    "statement_timeout": "120s",
    "deadlock_timeout": "100ms",
    "wal_level": "logical",
    "wal_consistency_checking": "generic",
    "wal_retrieve_retry_interval": "50ms",
    "wal_writer_delay": "10ms",
    # A query that is in the way of recovery is ended at once.
    "max_standby_streaming_delay": "0",
}


@dataclass
class Replicas:
    primary: Server
    standby: Server
    subscriber: Server
    _numbers: Iterator[int] = field(default_factory=itertools.count)

    @classmethod
    @contextmanager
    def throwaway(cls, major: int) -> Iterator[Self]:
        with ExitStack() as servers:
            primary, subscriber = (servers.enter_context(Server.throwaway(major, SETTINGS)) for _ in range(2))
            for server in (primary, subscriber):
                with server.connect("template1") as db:
                    db.execute("CREATE EXTENSION dbin")
            yield cls(primary, servers.enter_context(Server.throwaway(major, standby_of=primary)), subscriber)

    @property
    def servers(self) -> tuple[Server, Server, Server]:
        return self.primary, self.standby, self.subscriber

    @contextmanager
    def database(self) -> Iterator[tuple[Connection, ...]]:
        """Connections to a new database on the primary, on the standby and on the subscriber."""
        name = f"replicated_{next(self._numbers)}"
        self._on_writable(f"CREATE DATABASE {name}")
        self.catch_up()
        with ExitStack() as stack:
            connections = tuple(server.connect(name) for server in self.servers)
            for connection in connections:
                stack.callback(connection.close)
            yield connections
        with self.subscriber.connect(name) as db:
            db.execute(f"DROP SUBSCRIPTION IF EXISTS {name}")
        self._on_writable(f"DROP DATABASE {name} WITH (FORCE)")

    def catch_up(self) -> None:
        """Waits until the standby has all that is committed."""
        self.standby.catch_up_with(self.primary)

    def subscribe(self, source: Connection, copy: Connection, tables: str) -> None:
        """Publishes `tables`, which is what follows FOR, and waits for the first copy of their rows."""
        name = source.info.dbname
        source.execute(f"CREATE PUBLICATION sent FOR {tables}")
        statement = sql.SQL("CREATE SUBSCRIPTION {} CONNECTION {} PUBLICATION sent")
        copy.execute(statement.format(sql.Identifier(name), self.primary.conninfo(name)))
        wait_for(lambda: not copy.execute("SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r'").rowcount)

    def wait_for_subscriber(self, source: Connection) -> None:
        """Waits until the subscriber has applied all that `source` has committed."""
        [(position,)] = source.execute("SELECT pg_current_wal_lsn()").fetchall()
        applied = "SELECT FROM pg_stat_replication WHERE application_name = current_database() AND replay_lsn >= %s"
        wait_for(lambda: source.execute(applied, [position]).rowcount, 60)

    def _on_writable(self, statement: str) -> None:
        for server in (self.primary, self.subscriber):
            with server.connect() as db:
                db.execute(statement)
