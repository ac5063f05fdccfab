"""Chooses a round's steps from its seed, and from the state in which each connection is."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from random import Random

from psycopg.pq import TransactionStatus

from harness.differential.runner import Difference, Runner
from harness.differential.script import STANDBY, Step
from harness.differential.table import Table
from harness.server import Server

STEPS = 250
WRITERS = ["a", "b", "c", "d"]
LEVELS = ("READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE")
TARGETS = (
    "SET dbin.tolerance = 1",
    "SET dbin.tolerance = 1; SET dbin.recall = 0.5",
    "SET dbin.tolerance = 0.5; RESET dbin.recall",
    "SET dbin.tolerance = 0.95",
    "SET dbin.audit_rate = 1",
    "SET dbin.audit_rate = 0",
    "SET dbin.enable_buffer_hints = off; SET dbin.enable_toast_reader = off",
    "SET dbin.enable_buffer_hints = on; SET dbin.enable_toast_reader = on",
    # A join has a second plan only if it may sort. Dear pages still make the search the first choice.
    "SET enable_sort = on; SET random_page_cost = 0.1; SET seq_page_cost = 10",
    "RESET enable_sort; RESET random_page_cost; RESET seq_page_cost",
)
# Serialization failures, conflicts with recovery and deadlocks can end any statement.
CONFLICTS = ("40001", "40P01")
# A cursor or a concurrent build has the table; a rollback has closed the cursor; the index was replaced meanwhile.
IN_USE, NO_CURSOR, REPLACED = "55006", "34000", "42P01"
CANCELLED = "57014"


def _choose(rng: Random, table: Table, name: str, state: TransactionStatus, held: set[str]) -> Step:
    """`held` has the savepoint and the cursor that the connection's transaction has made."""
    if state == TransactionStatus.INERROR:
        return Step(name, "ROLLBACK TO point" if "savepoint" in held and rng.random() < 0.5 else "ROLLBACK")
    weights = {"search": 30, "target": 3}
    if name != STANDBY:
        weights |= {"write": 22, "upkeep": 7, "ddl": 3}
    if state == TransactionStatus.IDLE:
        held.clear()
        weights |= {"begin": 25} | ({} if name == STANDBY else {"outside": 14})
    else:
        weights |= {"end": 12, "savepoint": 4, "cursor": 12 if "cursor" in held else 4}
    [kind] = rng.choices(list(weights), list(weights.values()))
    is_first = kind not in held
    held.add(kind)
    match kind:
        case "search":
            return Step(name, table.search())
        case "target":
            return Step(name, rng.choice(TARGETS))
        case "write":
            return Step(name, table.write())
        case "upkeep":
            return Step(name, table.upkeep(), (IN_USE, REPLACED))
        case "ddl":
            return Step(name, table.ddl(), (IN_USE,))
        case "outside":
            statement = table.outside_transactions()
            return Step(name, statement, (CANCELLED,) if "FREEZE" in statement else (IN_USE,))
        case "begin":
            return Step(name, f"BEGIN ISOLATION LEVEL {rng.choice(LEVELS[:2] if name == STANDBY else LEVELS)}")
        case "savepoint":
            return Step(name, "SAVEPOINT point" if is_first else rng.choice(["SAVEPOINT point", "ROLLBACK TO point"]))
        case "cursor" if is_first:
            return Step(name, f"DECLARE walk NO SCROLL CURSOR FOR {table.cursor()}; FETCH 1 FROM walk")
        case "cursor":
            return Step(name, f"FETCH {rng.choice([3, 40, 400])} FROM walk", (NO_CURSOR,))
    return Step(name, rng.choice(["COMMIT", "COMMIT", "COMMIT", "ROLLBACK"]))


def steps(runner: Runner, seed: int) -> Iterator[Step]:
    """Each must be run before the next is asked for."""
    rng, held = Random(seed), defaultdict[str, set[str]](set)
    has_pgvector = runner.connection("a").execute("SELECT FROM pg_extension WHERE extname = 'vector'").rowcount > 0
    tables = [Table(f"t{number}", rng, has_pgvector) for number in range(rng.choice([1, 1, 2]))]
    yield from (Step("a", statement) for table in tables for statement in table.create())
    yield from (Step(name, rng.choice(TARGETS[:4])) for name in WRITERS)
    for _ in range(STEPS):
        table = rng.choice(tables)
        free = runner.free_among(WRITERS)
        name = rng.choice(runner.free_among([*free] if table.is_unlogged else [*free, STANDBY]))
        step = _choose(rng, table, name, runner.connection(name).info.transaction_status, held[name])
        yield replace(step, allowed=CONFLICTS + step.allowed)
    unfinished = [*WRITERS, STANDBY]
    while unfinished:
        name = runner.free_among(unfinished)[0]
        unfinished.remove(name)
        yield Step(name, "COMMIT", CONFLICTS)
    for table in tables:
        for name in ["a"] if table.is_unlogged else ["a", STANDBY]:
            expected = f"SELECT count(*) FROM {table.name} WHERE {table.predicate}"
            yield Step(name, f"SELECT check_equal(sum(rows), ({expected})) FROM dbin_verify('{table.name}')")


def play(servers: tuple[Server, Server], source: int | Iterable[Step], folder: Path) -> Counter[str]:
    """Runs the round of a seed, or given steps. At a difference, it leaves the script in `folder`."""
    with closing(Runner(*servers)) as runner:
        try:
            for step in steps(runner, source) if isinstance(source, int) else source:
                runner.run(step)
            runner.finish()
        except Exception as fault:
            label = f"seed-{source}" if isinstance(source, int) else "replayed"
            file = folder / f"differential-{servers[0].major}-{label}.sql"
            file.write_text("".join(f"{step}\n" for step in runner.script))
            replay = f"make differential PG={servers[0].major} DIFFERENTIAL_ARGS='--replay {file}'"
            raise Difference(f"{label}, after {len(runner.script)} steps: {fault}\nTo replay: {replay}") from fault
        return runner.counts
