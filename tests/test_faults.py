"""Damage, interruptions, little memory, old processors and schedulers."""

import platform
import shutil
import struct
import threading
import time

import numpy as np
import psycopg
import pytest

import samples
from checks import CANCELLED, assert_exact_search, assert_no_thread_is_left, refused, scalar, unchanged
from harness import exact, stress, vectors
from harness.calls import call
from harness.memory import memory_growth
from harness.server import Server

PAGE, HEADER, DAMAGED = 8192, 24, "XX002"
PHASES = ["sampling rows", "fitting the mixture", "assigning and coding rows", "calibrating", "writing pages"]


@pytest.fixture
def own(server):
    with Server.throwaway(server.major, {"fsync": "off"}) as own:
        with own.connect() as db:
            db.execute("CREATE EXTENSION dbin")
        yield own


def copies_of_the_index(own, count):
    """Builds tables t0, t1, … on the same rows, and stops the server. Returns the rows and the indexes' files."""
    rows = samples.blobs(1500, 40)
    with own.connect() as db:
        for number in range(count):
            vectors.load(db, f"t{number}", rows)
            db.execute(f"CREATE INDEX i{number} ON t{number} USING dbin (v) WITH (clusters = 4)")
        files = [own.data / scalar(db, f"SELECT pg_relation_filepath('i{number}')") for number in range(count)]
    own.stop()
    return rows, files


def overwrite(file, offset, data):
    with file.open("r+b") as stored:
        stored.seek(offset)
        stored.write(data)


def test_damage_and_a_newer_format_give_errors_with_hints(own):
    cases = [
        (HEADER + 4, struct.pack("=I", 3), "0A000", "version 3"),
        (HEADER, b"nope", DAMAGED, "meta page"),
        (HEADER + 44, b"\7", DAMAGED, "meta page"),
        (PAGE, bytes(PAGE), DAMAGED, "block 1"),
        (2 * PAGE - 16, b"\1\0\0\0", DAMAGED, "block 1"),
        (-PAGE + 100, b"noise", DAMAGED, "checksum"),
    ]
    rows, files = copies_of_the_index(own, len(cases) + 2)
    for file, (offset, data, _, _) in zip(files, cases, strict=False):
        overwrite(file, offset % file.stat().st_size, data)
    first_cluster = 3 * PAGE
    first_tag = files[-1].read_bytes()[first_cluster + HEADER :][:8]
    overwrite(files[-2], first_cluster + HEADER + 8, first_tag)
    overwrite(files[-1], first_cluster + PAGE // 2, b"\xff" * 16)
    own.start()
    with own.connect() as db:
        for number, (_, _, sqlstate, mention) in enumerate(cases):
            with refused(sqlstate, f"i{number}", mention, "REINDEX"):
                call(db, "dbin_knn", f"t{number}", rows[0], k=1500)
        with refused(DAMAGED, "times"):
            call(db, "dbin_verify", f"t{len(cases)}")
        with refused(DAMAGED, "does not match"):
            call(db, "dbin_verify", f"t{len(cases) + 1}")
        for number in range(len(files)):
            db.execute(f"REINDEX INDEX i{number}")
            assert_exact_search(db, rows, rows[:1], table=f"t{number}")


def test_random_damage_never_crashes_the_server(own):
    rows, files = copies_of_the_index(own, 30)
    rng = np.random.default_rng(0)
    for file in files:
        for page in rng.integers(file.stat().st_size // PAGE, size=2):
            offset = int(rng.choice([HEADER, PAGE - 24, rng.integers(HEADER, PAGE)]))
            overwrite(file, page * PAGE + offset, rng.bytes(min(int(rng.integers(1, 3000)), PAGE - offset)))
    own.start()
    states = set()
    with own.connect() as db:
        for number in range(len(files)):
            for statement in (
                f"SELECT dbin_knn('t{number}', v, 1500) FROM t{number} LIMIT 1",
                f"SELECT dbin_knn('t{number}', v) FROM t{number} WHERE id < 20",
                f"UPDATE t{number} SET v = v || '{{}}', id = -1 - id WHERE id < 300",
                f"VACUUM (INDEX_CLEANUP ON) t{number}",
                f"SELECT dbin_verify('t{number}')",
                f"SELECT dbin_calibrate('t{number}', 't{number}', 'v')",
            ):
                try:
                    db.execute(statement)
                except psycopg.Error as error:
                    states.add(
                        (error.sqlstate, bool(error.diag.message_hint), "" if error.diag.message_hint else str(error))
                    )
        assert scalar(db, "SELECT count(*) FROM t0") == len(rows)
    assert states == {(DAMAGED, True, "")}


def when_building(db, watcher, phase, act):
    """Starts a build on `db`, and acts once it is in `phase`. Returns the build's error."""
    errors = []

    def build():
        with pytest.raises(psycopg.Error) as caught:
            db.execute("CREATE INDEX ON items USING dbin (v); SELECT pg_sleep(60)")
        errors.append(caught.value)

    builder = threading.Thread(target=build)
    builder.start()
    later = [f"building index: {name}" for name in PHASES[PHASES.index(phase) :]]
    reached = """SELECT wait_event = 'PgSleep' OR phase = ANY(%s) FROM pg_stat_activity
                 LEFT JOIN pg_stat_progress_create_index USING (pid) WHERE pid = %s"""
    while not scalar(watcher, reached, [later, db.info.backend_pid]):
        assert builder.is_alive()
    act()
    builder.join()
    return errors[0]


def test_a_cancel_or_a_termination_in_each_phase(db, connect):
    vectors.load(db, "items", samples.sheets(30_000, 32))
    with unchanged(db):
        for phase in PHASES:
            builder = connect()
            pid = builder.info.backend_pid
            assert when_building(builder, db, phase, builder.cancel_safe).sqlstate == CANCELLED
            assert_no_thread_is_left(builder)
            ended = when_building(builder, db, phase, lambda pid=pid: db.execute(f"SELECT pg_terminate_backend({pid})"))
            assert ended.sqlstate == "57P01"


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT count(*) FROM items, dbin_knn('items', v, 3000)",
        "SELECT count(*) FROM items a, LATERAL (SELECT FROM items WHERE id < 0 + a.id ORDER BY v <-> a.v LIMIT 999) b",
        "SELECT dbin_check('items', 3000, 1000)",
        "SELECT dbin_calibrate('items', 'items', 'v') FROM generate_series(1, 1000)",
    ],
)
def test_a_timeout_ends_any_statement_and_leaves_the_index_sound(db, indexed, statement):
    db.execute("SET statement_timeout = 100")
    with refused(CANCELLED, hint=False):
        db.execute(statement)
    db.execute("RESET statement_timeout")
    assert_no_thread_is_left(db)
    assert call(db, "dbin_verify", "items")[0].rows == len(indexed)


def test_a_crash_during_a_build_and_an_unlogged_table(own):
    rows = samples.sheets(30_000, 32)
    with own.connect() as db, own.connect() as watcher:
        vectors.load(db, "items", rows)
        db.execute("CREATE UNLOGGED TABLE passing (id integer PRIMARY KEY, v real[])")
        vectors.append(db, "passing", rows[:2000])
        call(db, "dbin_build", "passing", "v")
        db.execute("CHECKPOINT")
        when_building(db, watcher, "writing pages", lambda: own.stop("immediate"))
    own.start()
    with own.connect() as db:
        assert call(db, "dbin_knn", "passing", rows[0]) == []
        vectors.append(db, "passing", rows[:50])
        assert_exact_search(db, rows[:50], rows[:2], table="passing")
        db.execute("CREATE INDEX items_v_idx ON items USING dbin (v)")
        assert_exact_search(db, rows, rows[:2])


def test_a_standby_follows_maintenance_and_only_reads(server):
    settings = {"fsync": "off", "wal_consistency_checking": "generic"}
    with Server.throwaway(server.major, settings) as primary, primary.connect() as db:
        db.execute("CREATE EXTENSION dbin")
        stress.create(db)
        with Server.throwaway(server.major, {"max_standby_streaming_delay": -1}, standby_of=primary) as standby:
            rng = np.random.default_rng(0)
            with stress.running(standby.connect, [stress.compare], seed=0) as counts:
                for _ in range(6):
                    for _ in range(20):
                        stress.write(db, rng)
                    stress.vacuum(db, rng)
                    call(db, "dbin_calibrate", "items", "queries", "v")
            assert counts[0] > 0
            standby.catch_up_with(primary)
            with standby.connect() as reader:
                query = rng.normal(size=stress.DIMENSIONS)
                for function, *arguments in [
                    *(("dbin_knn", query), ("dbin_trace", query), ("dbin_fit", "v"), ("dbin_advise", "v")),
                    *(("dbin_clusters",), ("dbin_stability",), ("dbin_check", 20), ("dbin_verify",)),
                ]:
                    assert call(reader, function, "items", *arguments) == call(db, function, "items", *arguments)
                status = "SELECT to_jsonb(s) - 'maintenance' AS own FROM dbin_status s"
                assert scalar(reader, status) == scalar(db, status)
                with refused("25006", hint=False):
                    reader.execute("CALL dbin_maintain()")


@pytest.mark.on_one_version
def test_a_wide_table_builds_in_about_the_memory_allowed(server):
    settings = {"fsync": "off", "shared_buffers": "64MB", "maintenance_work_mem": "64MB", "max_wal_size": "4GB"}
    with Server.throwaway(server.major, settings) as small, small.connect() as db:
        db.execute("""CREATE EXTENSION dbin; CREATE UNLOGGED TABLE items (id integer PRIMARY KEY, v real[]);
                      ALTER TABLE items ALTER v SET STORAGE PLAIN""")
        rng = np.random.default_rng(0)
        spread = rng.standard_normal((12, 1536), np.float32)
        for start in range(0, 200_000, 10_000):
            rows = rng.standard_normal((10_000, 12), np.float32) @ spread
            vectors.append(db, "items", rows, first_id=start)
        assert memory_growth(db, lambda: db.execute("CREATE INDEX ON items USING dbin (v)")) < 1.5 * (64 << 20)
        assert call(db, "dbin_knn", "items", rows[-1], k=1)[0][:2] == ("199999", 0)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="emulates older x86 processors")
@pytest.mark.parametrize("processor", ["Nehalem", "Haswell"])
def test_an_older_processor_reads_and_writes_the_same_index(own, processor):
    rows, _ = copies_of_the_index(own, 1)
    search = "SELECT string_agg(id, ',') AS found FROM dbin_knn('{}', (SELECT v FROM t0 WHERE id = 5), tolerance => 1)"
    statements = [
        search.format("i0"),
        "INSERT INTO t0 SELECT -1, array_fill(99, ARRAY[40])",
        "CREATE INDEX emulated ON t0 USING dbin (v) WHERE id < 320",
        search.format("emulated"),
    ]
    output = own.single_user("\n".join([*statements, ""]), [shutil.which("qemu-x86_64"), "-cpu", processor])
    for among in (rows, rows[:320]):
        assert f'"{",".join(map(str, np.argsort(exact.distances(among, rows[5]))[:10]))}"' in output
    own.start()
    with own.connect() as db:
        assert [call(db, "dbin_verify", index)[0].rows for index in ("i0", "emulated")] == [1501, 321]


@pytest.mark.on_oldest_version
def test_pg_cron_runs_the_job(own):
    with own.connect() as db:
        if not db.execute("SELECT FROM pg_available_extensions WHERE name = 'pg_cron'").rowcount:
            pytest.skip("this server has no pg_cron")
    own.configure({"shared_preload_libraries": "pg_cron", "cron.host": str(own.home)})
    own.restart()
    with own.connect() as db:
        for table in ("first", "second"):
            db.execute(f"CREATE TABLE {table} (id integer, v real[]); CREATE INDEX ON {table} USING dbin (v)")
            vectors.append(db, table, samples.blobs(1000, 8))
        db.execute("CREATE EXTENSION pg_cron; SELECT cron.schedule('dbin', '* * * * *', 'CALL dbin_maintain()')")
        deadline = time.monotonic() + 120
        while scalar(db, "SELECT min(clusters) FROM dbin_status") == 0:
            assert time.monotonic() < deadline, own.log()
            time.sleep(0.2)
