"""A private PostgreSQL server, reached through a Unix socket in a folder that only its owner can enter."""

import os
import pwd
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import psycopg
from psycopg.rows import namedtuple_row

from harness import folders

Connection = psycopg.Connection[Any]
Settings = Mapping[str, str | int]
StopMode = Literal["smart", "fast", "immediate"]

SUPERUSER = "postgres"


def _forget_libpq_environment() -> None:
    """Drops PGHOSTADDR, PGSERVICE, PGOPTIONS and the like, which libpq would heed beside explicit arguments."""
    for name in [name for name in os.environ if name.startswith("PG")]:
        del os.environ[name]


def _owner() -> dict[str, Any]:
    """The arguments of `subprocess.run` that select the server's account: PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return {}
    try:
        account = pwd.getpwnam("postgres")
    except KeyError:
        raise RuntimeError("root needs the account postgres to run a server; install postgresql-common") from None
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


class Server:
    """The server whose data, log and socket are in `home`. It may or may not exist or be running yet."""

    # For every throwaway server, unless its own settings say otherwise.
    defaults: ClassVar[dict[str, str]] = {}

    def __init__(self, major: int, home: Path) -> None:
        self.major = major
        self.programs = folders.programs(major)
        self.home = home
        self.data = home / "data"
        self.log_file = home / "server.log"

    @classmethod
    @contextmanager
    def throwaway(cls, major: int, settings: Settings | None = None, standby_of: Self | None = None) -> Iterator[Self]:
        """A running server, new or a streaming standby of another, that is removed afterwards."""
        server = cls(major, Path(tempfile.mkdtemp(prefix="server-", dir=folders.checkout_cache())))
        try:
            if standby_of is None:
                server.init()
            else:
                server.init_standby(standby_of)
            server.configure({**cls.defaults, **(settings or {})})
            server.start()
            yield server
        finally:
            server.remove()

    def exists(self) -> bool:
        return (self.data / "PG_VERSION").exists()

    def is_running(self) -> bool:
        return self.exists() and self._as_owner("pg_ctl", "status", "-D", self.data, check=False).returncode == 0

    def init(self) -> None:
        self._make_home()
        options = ["--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]
        # Checksums would catch damage before the extension could, and pg_upgrade needs them alike on both sides.
        options += ["--no-data-checksums"] if self.major >= 18 else []
        self._as_owner("initdb", "-D", self.data, "-U", SUPERUSER, *options)
        self._keep_private()

    def init_standby(self, primary: Self) -> None:
        """Takes a base backup of `primary`, set up to stream from it once started."""
        self._make_home()
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
        self._as_owner("pg_basebackup", "-D", self.data, "-d", primary.conninfo(), *options)
        self._keep_private()

    def configure(self, settings: Settings) -> None:
        """Sets parameters in postgresql.conf, in place of earlier values. They apply from the next start or reload."""
        file = self.data / "postgresql.conf"
        lines = [line for line in file.read_text().splitlines() if line.partition("=")[0].strip() not in settings]
        for name, value in settings.items():
            escaped = str(value).replace("\\", "\\\\").replace("'", "''")
            lines.append(f"{name} = '{escaped}'")
        file.write_text("\n".join([*lines, ""]))

    def listen_on_loopback(self) -> int:
        """Restarts with TCP on a free port of 127.0.0.1 as well, and returns the port."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port: int = probe.getsockname()[1]
        self.configure({"listen_addresses": "127.0.0.1", "port": port})
        self.restart()
        return port

    def start(self) -> None:
        started = self._as_owner("pg_ctl", "start", "-D", self.data, "-l", self.log_file, "-t", "300", check=False)
        if started.returncode != 0:
            raise RuntimeError(f"the server did not start:\n{started.stderr}{self.log()[-4000:]}")

    def stop(self, mode: StopMode = "fast") -> None:
        if self.is_running():
            self._as_owner("pg_ctl", "stop", "-D", self.data, "-m", mode, "-t", "300")

    def restart(self, mode: StopMode = "fast") -> None:
        """Stops and starts. After an immediate stop, that is a crash and its recovery."""
        self.stop(mode)
        self.start()

    def reload(self) -> None:
        self._as_owner("pg_ctl", "reload", "-D", self.data)

    def catch_up_with(self, primary: Self, seconds: float = 60) -> None:
        """Waits until this standby has replayed all that `primary` has logged."""
        with primary.connect() as db:
            # Its commit flushes the log, which may otherwise end in the middle of a record.
            position = db.execute("SELECT pg_logical_emit_message(true, 'catch up', '')").fetchone()
        deadline = time.monotonic() + seconds
        with self.connect() as db:
            while db.execute("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", position).fetchone() != (True,):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"the standby did not catch up:\n{self.log()[-4000:]}")
                time.sleep(0.005)

    def upgrade_from(self, old: Self) -> None:
        """Stops both servers, fills this new one from `old` with pg_upgrade, and starts it."""
        old.stop()
        self.stop()
        self._as_owner("pg_upgrade", "-b", old.programs, "-d", old.data, "-D", self.data, "-U", SUPERUSER, "--no-sync")
        self.start()

    def single_user(self, statements: str, launcher: Sequence[str]) -> str:
        """Runs statements, one a line, on the stopped server's data, in a backend started through `launcher`."""
        command = [
            *launcher[1:],
            str(self.programs / "postgres"),
            "--single",
            "-D",
            str(self.data),
            "-c",
            "exit_on_error=on",
        ]
        return self._run(launcher[0], *command, "postgres", input=statements, cwd=self.home, **_owner()).stdout

    def remove(self) -> None:
        self.stop("immediate")
        if self.home.exists():
            shutil.rmtree(self.home)

    def log(self, start: int = 0) -> str:
        """The log from byte `start`, which is an earlier value of `log_size`."""
        return self.log_file.read_bytes()[start:].decode(errors="replace") if self.log_file.exists() else ""

    def log_size(self) -> int:
        return self.log_file.stat().st_size

    def conninfo(self, database: str = "postgres", user: str = SUPERUSER) -> str:
        """The connection string of the running server."""
        port = (self.data / "postmaster.pid").read_text().splitlines()[3]
        return psycopg.conninfo.make_conninfo(host=str(self.home), port=port, dbname=database, user=user)

    def connect(
        self, database: str = "postgres", user: str = SUPERUSER, settings: Settings | None = None
    ) -> Connection:
        """A connection in autocommit mode, whose rows are named tuples."""
        _forget_libpq_environment()
        options = " ".join(f"-c {name}={value}" for name, value in (settings or {}).items())
        return psycopg.connect(
            self.conninfo(database, user), options=options, autocommit=True, row_factory=namedtuple_row
        )

    def client(self, program: str, *arguments: str | Path, database: str = "postgres", stdin: str = "") -> str:
        """Runs a client such as psql or pg_dump against this server, as the calling user, and returns its output."""
        return self._run(program, "-d", self.conninfo(database), *arguments, input=stdin).stdout

    def psql(self, *arguments: str) -> int:
        """Hands the terminal to psql, and returns its exit status."""
        _forget_libpq_environment()
        # The system's psql is preferred because the wheels' have no line editing.
        command = [shutil.which("psql") or str(self.programs / "psql"), "-X", "-d", self.conninfo(), *arguments]
        with subprocess.Popen(command) as psql:
            while True:
                try:
                    return psql.wait()
                except KeyboardInterrupt:
                    continue  # Ctrl-C is for psql, which cancels its query.

    def _make_home(self) -> None:
        self.home.mkdir(mode=0o700, exist_ok=True)
        if owner := _owner():
            os.chown(self.home, owner["user"], owner["group"])

    def _keep_private(self) -> None:
        self.configure({"listen_addresses": "", "unix_socket_directories": f'"{self.home}"'})

    def _as_owner(self, program: str, *arguments: str | Path, check: bool = True) -> subprocess.CompletedProcess[str]:
        _forget_libpq_environment()
        # A server that connects to another looks for certificates in its home folder, and cannot read root's.
        environment = {**os.environ, "HOME": str(self.home), "RUST_BACKTRACE": "1"}
        return self._run(program, *arguments, check=check, cwd=self.home, env=environment, **_owner())

    def _run(
        self, program: str, *arguments: str | Path, check: bool = True, **options: Any
    ) -> subprocess.CompletedProcess[str]:
        _forget_libpq_environment()
        command = [self.programs / program, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        if check and done.returncode != 0:
            raise RuntimeError(f"{program} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
        return done
