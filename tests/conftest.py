"""One throwaway server for the run, and a new database on it for each test."""

import itertools
import re
from contextlib import ExitStack, contextmanager

import pytest

import samples
from harness import vectors
from harness.calls import call
from harness.replicas import Replicas
from harness.server import SUPERUSER, Server

pytest.register_assert_rewrite("checks")

SETTINGS = {
    "fsync": "off",
    "autovacuum": "off",
    "jit": "off",
    "shared_buffers": "256MB",
    "statement_timeout": "120s",
    "lock_timeout": "20s",
}
SHORTCUTS = ("dbin.enable_buffer_hints", "dbin.enable_toast_reader", "dbin.enable_shared_models")
# Signs of a crash or a leak, which fail a test even where its own statements went well.
TROUBLE = re.compile(
    r"^.*(terminated by signal|PANIC:|TRAP:|WARNING: .*(leak|was not closed|still referenced|non-empty SPI)).*$", re.M
)
_database_numbers = itertools.count()


def pytest_addoption(parser):
    parser.addoption("--pg", type=int, default=15, help="the PostgreSQL version, as staged by `make stage`")
    parser.addoption("--no-shortcuts", action="store_true", help=f"turn {' and '.join(SHORTCUTS)} off on every server")
    parser.addoption("--beside", default="", help="all the versions that are being tested, which share out some tests")


def pytest_configure(config):
    # A test that is not about the worker expects an index to stay as its statements have left it.
    Server.defaults["dbin.auto_maintain"] = "off"
    if config.getoption("no_shortcuts"):
        Server.defaults.update(dict.fromkeys(SHORTCUTS, "off"))


def pytest_collection_modifyitems(config, items):
    """An unmarked test runs on the newest version, and on one of the older ones, which take turns."""
    own = config.getoption("pg")
    *older, newest = sorted(map(int, config.getoption("beside").split() or [own]))
    if not older:
        return
    turns = itertools.cycle(older)

    def versions(item):
        if item.get_closest_marker("on_every_version"):
            return [*older, newest]
        if item.get_closest_marker("on_oldest_version"):
            return older[:1]
        return [newest] if item.get_closest_marker("on_one_version") else [next(turns), newest]

    is_own = {item: own in versions(item) for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not is_own[item]])
    items[:] = [item for item in items if is_own[item]]


def pytest_report_header(config):
    return f"PostgreSQL {config.getoption('pg')}"


@pytest.fixture(scope="session")
def server(pytestconfig):
    """Has dbin, and no other extension, in every new database, and the ordinary roles alice and bob."""
    with Server.throwaway(pytestconfig.getoption("pg"), SETTINGS) as server:
        with server.connect("template1") as db:
            db.execute("CREATE EXTENSION dbin")
            db.execute("CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN; GRANT CREATE ON SCHEMA public TO alice, bob")
        yield server


@pytest.fixture(scope="module")
def replicas(server):
    with Replicas.throwaway(server.major) as replicas:
        yield replicas
        for each in replicas.servers:
            assert not TROUBLE.findall(each.log())


@contextmanager
def new_database(server):
    name = f"test_{next(_database_numbers)}"
    log_start = server.log_size()
    with server.connect() as admin:
        admin.execute(f"CREATE DATABASE {name}")
    yield name
    if trouble := TROUBLE.search(server.log(log_start)):
        server.restart("immediate")
        pytest.fail(f"the server logged: {trouble[0]}\n{server.log(log_start)[-3000:]}", pytrace=False)
    with server.connect() as admin:
        admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def connect(server):
    """Opens connections to the test's database: `connect()` as a superuser, or `connect("alice")`."""
    with new_database(server) as name, ExitStack() as connections:

        def open_connection(user=SUPERUSER):
            connection = server.connect(name, user)
            connections.callback(connection.close)
            return connection

        yield open_connection


@pytest.fixture
def db(connect):
    return connect()


@pytest.fixture(params=["on", "off"], ids="shortcuts {}".format)
def both_ways(request, db):
    """Runs a test with dbin's shortcuts round PostgreSQL, and again without, on all connections to its database."""
    for name in SHORTCUTS:
        db.execute(f"SET {name} = {request.param}; ALTER DATABASE {db.info.dbname} SET {name} = {request.param}")


@pytest.fixture
def maintained(db):
    """Turns background maintenance on, for this connection and all later ones to its database."""
    db.execute(f"SET dbin.auto_maintain = on; ALTER DATABASE {db.info.dbname} SET dbin.auto_maintain = on")


@pytest.fixture
def restored(server, tmp_path):
    """Dumps a connection's database and restores it into a new one, which has the extension. Returns a connection."""
    with ExitStack() as stack:

        def restore(db, dump_options=(), restore_options=()):
            name, folder = stack.enter_context(new_database(server)), tmp_path / f"dump_{next(_database_numbers)}"
            server.client(
                "pg_dump", "--format=directory", "--no-sync", "-f", folder, *dump_options, database=db.info.dbname
            )
            server.client("pg_restore", "--exit-on-error", *restore_options, folder, database=name)
            return stack.enter_context(server.connect(name))

        yield restore


@pytest.fixture(scope="module")
def module_db(server):
    """A database for tests that only read what their module built once."""
    with new_database(server) as name, server.connect(name) as connection:
        yield connection


@pytest.fixture
def require_type(db):
    """Makes a column type available. Skips the test where that is pgvector's and the server lacks it."""

    def require(kind):
        if kind in ("vector", "halfvec"):
            if db.execute("SELECT 1 FROM pg_available_extensions WHERE name = 'vector'").fetchone():
                db.execute("CREATE EXTENSION IF NOT EXISTS vector")
            if db.execute("SELECT to_regtype(%s)", [kind]).fetchone()[0] is None:
                pytest.skip(f"this server has no type {kind}")

    return require


@pytest.fixture
def since(server):
    """Skips the test on a PostgreSQL before the given one."""

    def require(major):
        if server.major < major:
            pytest.skip(f"this needs PostgreSQL {major}")

    return require


@pytest.fixture
def rows(db):
    """The rows of the new table `items (id, v real[])`, which has no dbin index."""
    rows = samples.blobs(3000, 8)
    vectors.load(db, "items", rows)
    return rows


@pytest.fixture
def indexed(db, rows):
    """The rows of `items`, after `dbin_build` with 12 clusters."""
    call(db, "dbin_build", "items", "v", clusters=12)
    return rows
