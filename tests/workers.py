"""What the tests of the audit's worker and of the maintenance worker share."""

from harness.audit import wait_for

LETTING_GO = ["DROP DATABASE doomed", "CREATE DATABASE copied TEMPLATE doomed"]


def index_through(db, in_worker):
    """Indexes `items` on an expression that runs the PL/pgSQL `in_worker` for each row that a worker reads."""
    db.execute(
        f"""CREATE FUNCTION key(v real[]) RETURNS real[] IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
                IF current_setting('test.client', true) IS NULL THEN {in_worker}; END IF;
                RETURN v;
            END $$;
            SET test.client = 1; CREATE INDEX items_index ON items USING dbin (key(v))"""
    )


def sleeping(db, workers):
    """The process of the first worker to sleep in that expression."""
    return wait_for(lambda: db.execute(f"{workers} AND wait_event = 'PgSleep'").fetchall())[0].pid


def assert_lets_go_of_its_database(server, db, statement, keep_busy):
    db.execute("CREATE DATABASE doomed")
    with server.connect("doomed") as doomed:
        keep_busy(doomed)
    db.execute(statement)
    for name in ("doomed", "copied"):
        db.execute(f"DROP DATABASE IF EXISTS {name}")
