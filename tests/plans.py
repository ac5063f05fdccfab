"""Runs a query after asserting how it is planned."""

from harness.calls import plan_nodes


def dbin_scans(db, statement, parameters=None, analyze=False):
    nodes = plan_nodes(db, statement, parameters, analyze)
    return [node for node in nodes if node.get("Custom Plan Provider") == "dbin"]


def through_dbin(db, statement, parameters=None, scans=1):
    assert len(dbin_scans(db, statement, parameters)) == scans, plan_nodes(db, statement, parameters)
    return db.execute(statement, parameters).fetchall()


def without_dbin(db, statement, parameters=None):
    assert dbin_scans(db, statement, parameters) == []
    return db.execute(statement, parameters).fetchall()


def by_sequential_scan(db, statement, parameters=None):
    with db.transaction(force_rollback=True):
        db.execute("SET LOCAL enable_indexscan = off")
        return without_dbin(db, statement, parameters)


def assert_same_as_sequential(db, statement, parameters=None, scans=1):
    """At tolerance 1, the index gives what a sequential scan does. Returns the rows."""
    with db.transaction(force_rollback=True):
        db.execute("SET LOCAL dbin.tolerance = 1")
        found = through_dbin(db, statement, parameters, scans)
    assert [str(tuple(row)) for row in found] == [
        str(tuple(row)) for row in by_sequential_scan(db, statement, parameters)
    ]
    return found


def literal(vector, brackets="{}"):
    return f"'{brackets[0]}{','.join(map(repr, map(float, vector)))}{brackets[1]}'"
