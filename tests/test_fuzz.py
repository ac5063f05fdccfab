"""Seeded mutations of what dbin parses: a model's JSON, index options, query text and pages."""

import copy
import json
import os
import re
import struct
from random import Random

import numpy as np
import psycopg
import pytest
import xxhash
from psycopg import sql

import samples
from checks import assert_no_internal_error, refused, scalar
from harness import vectors
from harness.calls import call
from harness.server import Server

# Another seed gives other mutations.
SEED = int(os.environ.get("DBIN_FUZZ_SEED", 0))
ROWS = samples.blobs(260, 2)
NUMBERS = [0, -1, 1, 2, 0.5, 1e-320, 1e-40, 1e38, 1e100, 1e308, -1e308, 2**31, 2**64, 10**400]
ODDITIES = [None, True, "", "full", "diagonal", "shared", "cosine", "ip", "id", [], {}, [[]], [None], [[1, 0], [0, 1]]]
PIECES = [
    *'[]{}(),"\\ :=-+.eE0159é\t',
    "NaN",
    "inf",
    "NULL",
    "1e999",
    "1e-999",
    "0x1",
    "[1:2]=",
    "in comment",
    ",1" * 17000,
]


def mutate_json(rng, document):
    """Replaces, removes or repeats one value, at any depth."""
    document = copy.deepcopy(document)
    parent = document
    while True:
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.8):
            break
        parent = parent[key]
    way = rng.random()
    if way < 0.15 and len(parent) > 1:
        del parent[key]
    elif way < 0.25 and isinstance(parent, list):
        parent.append(parent[key])
    else:
        parent[key] = rng.choice(NUMBERS if way < 0.75 else ODDITIES)
    return document


def mutate_text(rng, text):
    for _ in range(rng.randint(1, 3)):
        place = rng.randint(0, len(text))
        text = text[:place] + rng.choice(["", rng.choice(PIECES)]) + text[place + rng.randint(0, 2) :]
    return text


def is_accepted(db, statement, *values):
    """Whatever index is accepted holds every row, and finds the nearest by its own distance."""
    try:
        with db.transaction(force_rollback=True):
            db.execute(sql.SQL(statement).format(*values))
            assert call(db, "dbin_verify", "items")[0].rows == len(ROWS)
            every = call(db, "dbin_knn", "items", ROWS[0], len(ROWS), 1)
            nearest = call(db, "dbin_knn", "items", ROWS[0], 3, 1)
            assert [row.distance for row in nearest] == [row.distance for row in every[:3]], values
            assert len(every) == len(ROWS) > len(call(db, "dbin_knn", "items", ROWS[0], tolerance=0.9)), values
    except psycopg.Error as error:
        assert_no_internal_error(error, f"{statement} {values}")
        return False
    return True


@pytest.fixture
def items(db):
    vectors.load(db, "items", ROWS)
    db.execute("SET dbin.audit_rate = 0")


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "diagonal", "weights": [1.0, 2.0]},
        {"covariance": "full", "matrix": np.array([[2, 1], [1, 2]])},
        {"metric": "cosine"},
        {"metric": "ip"},
    ],
)
def test_model_json(db, items, options):
    rng, [(model,)] = Random(SEED), call(db, "dbin_fit", "items", "v", 2, **options)
    accepted = 0
    for _ in range(150):
        mutant = mutate_json(rng, mutate_json(rng, model) if rng.random() < 0.3 else model)
        accepted += is_accepted(db, "SELECT dbin_cluster('items', {})", json.dumps(mutant))
    assert 10 < accepted < 140


def test_index_options(db, items):
    rng, accepted = Random(SEED), 0
    db.execute("CREATE TABLE spare AS TABLE items")
    options = {"weights": [1, 2], "matrix": [[2, 1], [1, 2]], "calibrated_on": ["public.items", "v"]}
    for _ in range(400):
        name, value = rng.choice([*options.items(), ("covariance", "full"), ("clusters", 12), ("seed", 12)])
        is_structural = name in options and rng.random() < 0.6
        text = json.dumps(mutate_json(rng, value)) if is_structural else mutate_text(rng, json.dumps(value).strip('"'))
        statement = rng.choice(
            [
                "CREATE INDEX ON items USING dbin (v) WITH ({} = {})",
                """CREATE INDEX made ON items USING dbin (v); TRUNCATE items; INSERT INTO items TABLE spare;
                   ALTER INDEX made SET ({} = {}); TABLE dbin_status; CALL dbin_maintain()""",
            ]
        )
        accepted += is_accepted(db, statement, sql.Identifier(name), text)
    assert 40 < accepted < 360


def test_query_text(db, items):
    db.execute("CREATE INDEX ON items USING dbin (v)")
    rng, accepted = Random(SEED), 0
    for _ in range(3000):
        text = mutate_text(rng, rng.choice(["[1.5,-2]", "{1.5,-2}", '{"1e1", 2}', "[0:1]={1,2}"]))
        try:
            [nearest] = call(db, "dbin_knn", "items", text, 1, 1)
        except psycopg.Error as error:
            assert_no_internal_error(error, text)
            continue
        # Between tabs a comma is a decimal one, and the name of a call may have digits.
        numbers = re.findall(r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text.split("]=", 1)[-1])
        if len(numbers) != 2 and "\t" in text:
            continue
        accepted += 1
        query = [float(number) for number in numbers]
        assert nearest.distance == pytest.approx(np.linalg.norm(ROWS - np.array(query), axis=1).min(), 1e-4, 1e-6), text
    assert 100 < accepted < 2900


PAGE, HEADER, TRAILER, META_SIZE = 8192, 24, 8168, 64
META, MODEL, CALIBRATION, DIRECTORY = (2**32 - number for number in (1, 2, 3, 4))
WORDS = [0, 1, 2, 3, 7, 255, 2**16 - 1, 2**24, 2**31, 2**32 - 1, 0x7FC00000, 0x7F800000, 0xBF800000, 0x7F7FFFFF]


class IndexFile:
    """An index's pages, with the checksums of the format, so that damage reaches the code behind them."""

    def __init__(self, path):
        self.path, self.bytes = path, bytearray(path.read_bytes())

    def blocks(self, chain=None):
        """The offsets of a chain's pages, or of the lists' pages."""
        chains = {
            start: struct.unpack_from("=I", self.bytes, start + TRAILER)[0] for start in range(0, len(self.bytes), PAGE)
        }
        return [start for start, own in chains.items() if own == chain or (chain is None and own < DIRECTORY)]

    def count(self, start):
        return struct.unpack_from("=H", self.bytes, start + TRAILER + 12)[0]

    def seal(self, start):
        check = xxhash.xxh3_64_intdigest(self.bytes[start + TRAILER : start + PAGE - 4])
        check ^= xxhash.xxh3_64_intdigest(self.bytes[HEADER : HEADER + META_SIZE]) if start == 0 else 0
        struct.pack_into("=I", self.bytes, start + PAGE - 4, check % 2**32)

    def edit_stream(self, chain, rng):
        """Changes one word of the model or the calibration, and renews the checksum of each section."""
        parts = [slice(start + HEADER, start + HEADER + self.count(start)) for start in self.blocks(chain)]
        stream = bytearray().join(self.bytes[part] for part in parts)
        running, ends = xxhash.xxh3_64(), [len(stream) - 8]
        for end in range(len(stream) - 8) if chain == MODEL else ():
            ends += [end] if struct.pack("=Q", running.intdigest()) == stream[end : end + 8] else []
            running.update(stream[end : end + 1])
        place = 4 * rng.randrange(rng.choice([20, 80, len(stream) // 4 - 2]))
        stream[place : place + 4] = struct.pack("=I", rng.choice(WORDS))
        for end in sorted(ends):
            struct.pack_into("=Q", stream, end, xxhash.xxh3_64_intdigest(stream[:end]))
        for part in parts:
            self.bytes[part], stream = stream[: part.stop - part.start], stream[part.stop - part.start :]

    def damage(self, rng):
        way = rng.choice(
            ["meta", "trailer", "trailer", "directory", "directory", "rows", "rows", "model", "calibration", "length"]
        )
        if way in ("model", "calibration"):
            self.edit_stream(MODEL if way == "model" else CALIBRATION, rng)
        elif way == "length":
            del self.bytes[rng.randrange(0, len(self.bytes), PAGE) :]
        else:
            start, first, words = {
                "meta": (0, HEADER + 8, 14),
                "trailer": (rng.randrange(0, len(self.bytes), PAGE), TRAILER + 8, 2),
                "directory": (self.blocks(DIRECTORY)[0], HEADER, 8 * 6),
                "rows": (rng.choice(self.blocks()), HEADER, rng.choice([20, 1000])),
            }[way]
            for _ in range(30 if way == "rows" else 1):
                word = rng.choice([*WORDS, start // PAGE, rng.randrange(len(self.bytes) // PAGE)])
                struct.pack_into("=I", self.bytes, start + first + 4 * rng.randrange(words), word)
            self.seal(start)
        self.path.write_bytes(self.bytes)
        return way


USES = [
    "SELECT dbin_knn('{t}', v, 1500) FROM {t} LIMIT 1",
    "SELECT dbin_knn('{t}', v, 3, 0.9) FROM {t} WHERE id < 10",
    "SELECT ARRAY(SELECT id FROM {t} ORDER BY v <-> q.v LIMIT 10) FROM {t} q WHERE id < 3",
    "SELECT dbin_clusters('{t}'), dbin_stability('{t}')",
    "SELECT dbin_index_status('{t}_v_idx')",
    "SELECT dbin_verify('{t}')",
    "UPDATE {t} SET v = v || '{{}}', id = -1 - id WHERE id < 400",
    "VACUUM (INDEX_CLEANUP ON) {t}",
    "SELECT dbin_maintain_index('{t}')",
]
DAMAGED = "XX002"
# PostgreSQL's own errors for a link that leads out of the file, as in a B-tree.
PAST_THE_END = re.compile("could not read block|could not open file")


def test_pages(server):
    rng, tables, noticed = Random(SEED), [f"t{number}" for number in range(70)], set()
    with Server.throwaway(server.major, {"fsync": "off", "statement_timeout": "30s", "dbin.audit_rate": 0}) as own:
        with own.connect() as db:
            db.execute("CREATE EXTENSION dbin")
            for table in tables:
                vectors.load(db, table, samples.blobs(600, rng.choice([4, 40])))
                db.execute(f"CREATE INDEX ON {table} USING dbin (v) WITH (clusters = 4)")
            files = [own.data / scalar(db, f"SELECT pg_relation_filepath('{table}_v_idx')") for table in tables]
        own.stop()
        ways = [IndexFile(file).damage(rng) for file in files]
        own.start()
        with own.connect() as db:
            faults = []
            for table, way in zip(tables, ways, strict=True):
                for statement in (use.format(t=table) for use in USES):
                    try:
                        db.execute(statement)
                    except psycopg.Error as error:
                        noticed.add(way)
                        if error.sqlstate != DAMAGED and not PAST_THE_END.match(str(error)):
                            faults.append(f"{way}: {statement}: {error.sqlstate} {error}")
                db.execute(f"REINDEX TABLE {table}")
                assert call(db, "dbin_verify", table)[0].rows == 600
    assert not faults, "\n".join(faults)
    # A number that has been changed under a right checksum can pass for a true one.
    assert noticed >= set(ways) - {"model", "calibration"}


def test_a_chain_that_is_a_loop(server):
    with Server.throwaway(server.major, {"fsync": "off", "statement_timeout": "30s"}) as own:
        with own.connect() as db:
            vectors.load(db, "items", samples.blobs(600, 4))
            db.execute("CREATE EXTENSION dbin; CREATE INDEX ON items USING dbin (v) WITH (clusters = 1)")
            db.execute("DELETE FROM items WHERE id = 0")
            path = own.data / scalar(db, "SELECT pg_relation_filepath('items_v_idx')")
        own.stop()
        file = IndexFile(path)
        for start in file.blocks():
            struct.pack_into("=I", file.bytes, start + TRAILER + 8, start // PAGE)
            file.seal(start)
        path.write_bytes(file.bytes)
        own.start()
        with own.connect() as db:
            for statement in (
                "SELECT dbin_knn('items', '{0,0,0,0}')",
                "VACUUM (INDEX_CLEANUP ON) items",
                "INSERT INTO items SELECT -id, v FROM items",
            ):
                with refused(DAMAGED, "loop", "REINDEX"):
                    db.execute(statement)
