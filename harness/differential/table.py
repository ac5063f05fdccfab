"""A random table with a dbin index, and random statements on it."""

from random import Random

OPERATORS = {"l2": "<->", "cosine": "<=>", "ip": "<#>"}
FILTERS = (
    *("true", "true", "tag < 5", "tag = 3", "id % 97 = 0", "note IS NULL", "tag > 10", "tag IN (1, 8) AND note > '3'"),
    *(
        "(note < '5' OR note IS NULL)",
        "id BETWEEN 0 AND 500",
        "id < 30",
        "(id < 300 OR tag = 2)",
        "noise(id, 1) < 0.01",
    ),
)
INCLUDED = ((), ("tag",), ("tag", "note"), ("note", "id"))
# The rows -5 to -1 have vectors, and are in every committed state of the table.
FIXED_ROWS = 5


class Table:
    def __init__(self, name: str, rng: Random, has_pgvector: bool) -> None:
        self.name, self.rng = name, rng
        self.metric = rng.choice(list(OPERATORS))
        self.dimensions = rng.choices([2, 8, 40, 520], [3, 3, 3, 1])[0]
        self.size = rng.choice([40, 700, 700, 1500]) // (3 if self.dimensions > 100 else 1)
        self.grain = rng.choice([1, 1000, 1000])
        self.kind = "vector" if has_pgvector and rng.random() < 0.3 else "real[]"
        self.is_unlogged = rng.random() < 0.1
        self.partitions = [f"{name}_{number}" for number in range(rng.choice([0, 0, 0, 2]))]
        self.style = rng.choice(["plain", "plain", "partial", "expression", "built", "built"])
        self.key = f"(coalesce(v, NULL)::{self.kind})" if self.style == "expression" else "v"
        self.predicate = "tag <> 7" if self.style == "partial" else "true"
        self.has_operator = rng.random() < 0.8
        self.index_name = f"{name}_dbin_idx"

    def create(self) -> list[str]:
        columns = f"(id integer PRIMARY KEY, v {self.kind}, tag integer, note text)"
        create = f"CREATE {'UNLOGGED' if self.is_unlogged else ''} TABLE"
        fill = f"WITH (fillfactor = {self.rng.choice([50, 100])})"
        made = [f"{create} {self.name} {columns} {fill}"]
        if self.partitions:
            made = [f"CREATE TABLE {self.name} {columns} PARTITION BY hash (id)"]
            for number, part in enumerate(self.partitions):
                made.append(
                    f"{create} {part} PARTITION OF {self.name} FOR VALUES WITH (MODULUS 2, REMAINDER {number}) {fill}"
                )
        made += [f"ALTER TABLE {self.name} ALTER v SET STORAGE EXTERNAL", self._fixed_rows()]
        made += self.rng.sample([self._rows(0, self.size), self._index()], 2)
        queries = f"SELECT point(i, {self.dimensions}, 1000) AS v FROM generate_series(-150, -1) i"
        return [*made, f"CREATE TABLE {self.name}_queries AS {queries}", f"ANALYZE {self.name}"]

    def write(self) -> str:
        rng, first = self.rng, self.rng.randrange(2 * self.size)
        last = first + rng.choice([1, 5, 30, self.size // 3, self.size])
        some = rng.choice([f"id BETWEEN {first} AND {last}"] * 4 + [f"id >= 0 AND id % 3 = {first % 3}"])
        nearest = (
            f"SELECT id FROM {self.name} WHERE id >= 0 AND {self.predicate} ORDER BY {self._distance(self._query())}"
        )
        return rng.choice(
            [
                f"{self._rows(first, last)} ON CONFLICT DO NOTHING",
                f"{self._rows(first, last)} ON CONFLICT (id) DO UPDATE SET v = excluded.v",
                f"UPDATE {self.name} SET v = {self._vector('id')} WHERE {some}",
                f"UPDATE {self.name} SET note = {rng.choice(['NULL', repr(str(first))])} WHERE {some}",
                f"UPDATE {self.name} SET tag = (tag + 1) % 10 WHERE {some}",
                f"DELETE FROM {self.name} WHERE {some}",
                f"DELETE FROM {self.name} WHERE id IN ({nearest} LIMIT 5 FOR UPDATE SKIP LOCKED)",
            ]
        )

    def search(self) -> str:
        rng, query = self.rng, self._query()
        k, distance = rng.choice([1, 2, 10, 10, 60, 1200]), self._distance(query)
        form = rng.choice(
            ["order", "order", "order", "lateral", "window", "join", "knn", "rows", "many", "count", "shape", "shape"]
        )
        if form == "shape":
            return self._shape(distance, k)
        if form == "count":
            return f"SELECT check_count(count(*), {FIXED_ROWS}) FROM dbin_knn('{self.name}', {query}, {FIXED_ROWS})"
        if form in ("knn", "rows", "many"):
            k, many, outer = min(k, 60) if form == "many" else k, "", ""
            if form == "many":
                queries, query = f"{self.name}_queries", "q.v"
                many = f"WITH many AS MATERIALIZED (SELECT * FROM dbin_knn_join('{queries}', 'v', '{self.name}', {k}))"
                outer = f"FROM (SELECT ctid::text AS name, v FROM {queries} OFFSET {rng.randrange(140)} LIMIT 8) q"
            found = {
                "many": "SELECT (id::bigint, distance)::hit FROM many WHERE query_id = q.name",
                "knn": f"SELECT (id::bigint, distance)::hit FROM dbin_knn('{self.name}', {query}, {k})",
                "rows": f"SELECT ((item).id, distance)::hit FROM dbin_knn_rows(NULL::{self.name}, {query}, {k})",
            }[form]
            # The functions compute in double precision, as the operators on arrays do and pgvector's do not.
            distance = f"(v::real[] {OPERATORS[self.metric]} {query}::real[])"
            visible = self._visible(distance, f"{self.predicate} AND {distance} <> 'NaN'")
            return f"{many} SELECT check_answer(ARRAY({found}), {visible}, {k}, 0) {outer}"
        where = f"{self.predicate} AND {rng.choice(FILTERS)}"
        outer, skipped = "", rng.choice([0, 0, 0, 7])
        # A row is seldom missed, so these forms are tried on several queries.
        if form != "order":
            distance = self._distance(f"q.v::{self.kind}")
            outer = f"FROM (TABLE {self.name}_queries OFFSET {rng.randrange(140)} LIMIT {8 if k < 100 else 2}) q"
        if form == "window":
            counted = f"SELECT count(*) OVER () FROM {self.name} WHERE {where} ORDER BY {distance} LIMIT 1"
            expected = f"SELECT count(*) FROM {self.name} WHERE {where}"
            return f"SELECT check_equal(coalesce(({counted}), 0), ({expected})) {outer}"
        if form == "join":
            # A snapshot can see two rows of one key, so the planner must not know that the join is on one.
            others = f"generate_series(-400, {4 * self.size}, {rng.choice([10, 50, 400])}) i ON i = id + 0"
            found = f"SELECT (id, {distance})::hit FROM {self.name} JOIN {others} WHERE {where}"
            return f"SELECT check_answer(ARRAY({found} ORDER BY {distance} LIMIT {k}), ARRAY({found}), {k}, 0) {outer}"
        found = f"SELECT (id, {distance})::hit FROM {self.name} WHERE {where} ORDER BY {distance}"
        found += f" LIMIT {k} OFFSET {skipped}"
        return f"SELECT check_answer(ARRAY({found}), {self._visible(distance, where)}, {k}, {skipped}) {outer}"

    def _shape(self, distance: str, k: int) -> str:
        """A radius, a similarity, row numbers, ties or groups. No index can serve `greatest` of a distance."""
        where, hidden = f"{self.predicate} AND {self.rng.choice(FILTERS)}", f"greatest({distance}, NULL)"
        rows = f"FROM {self.name} WHERE {where}"
        radius = f"(SELECT {hidden} {rows} ORDER BY 1 LIMIT 1 OFFSET {self.rng.choice([0, 5, 200])})"
        within = self.rng.choice(["{} <= {}", "{} < {}", "1 - {} >= 1 - {}"])
        inside, truly_inside = (f"{rows} AND {within.format(each, radius)}" for each in (distance, hidden))
        group = self.rng.choice(["id / 3", "tag", "note"])
        found, visible, limit = self.rng.choice(
            [
                (
                    f"SELECT h FROM (SELECT (id, {distance})::hit AS h {inside} OFFSET 0) s ORDER BY (h).distance",
                    f"SELECT (id, {distance})::hit {truly_inside}",
                    10**6,
                ),
                (
                    f"SELECT h FROM (SELECT (id, {distance})::hit AS h, row_number() OVER (ORDER BY {distance}) AS r "
                    f"{rows} ORDER BY r LIMIT {k}) s",
                    f"SELECT (id, {distance})::hit {rows}",
                    k,
                ),
            ]
        )
        exactly = "current_setting('dbin.tolerance')::float8 = 1"
        least = f"SELECT min({{0}}) {rows} GROUP BY {group} ORDER BY 1 LIMIT {k}"
        nearest = f"SELECT 1 - {{0}} {{1}} ORDER BY 1 DESC LIMIT {k}"
        tied = f"SELECT id {rows} ORDER BY {{0}}, note, -id LIMIT {k}"
        joined = f"FROM {self.name} JOIN (VALUES (3), (8), (11)) t (wanted) ON wanted = tag WHERE {where}"
        pair = self.rng.choice(
            [
                (tied.format(distance), tied.format(hidden)),
                (nearest.format(distance, joined), nearest.format(hidden, joined)),
                (least.format(distance), least.format(hidden)),
                (nearest.format(distance, rows), nearest.format(hidden, rows)),
                (nearest.format(distance, inside), nearest.format(hidden, truly_inside)),
            ]
        )
        if self.rng.random() < 0.5:
            return f"SELECT check_equal(ARRAY({pair[0]}), ARRAY({pair[1]})) WHERE {exactly}"
        return f"SELECT check_answer(ARRAY({found}), ARRAY({visible}), {limit}, 0)"

    def cursor(self) -> str:
        """A query with no LIMIT, which checks each row as it is fetched."""
        distance, rows = self._distance(self._query()), f"FROM {self.name} WHERE {self.predicate}"
        expected = f"(SELECT array_agg({distance} ORDER BY greatest({distance}, NULL)) {rows})"
        found = f"(SELECT {distance} AS distance {rows} ORDER BY 1) found"
        return f"SELECT check_equal(distance, {expected}[row_number() OVER ()]) FROM {found}"

    def upkeep(self) -> str:
        part = self._part()
        return self.rng.choice(
            [
                f"SELECT dbin_maintain_index('{part}')",
                f"SELECT dbin_maintain_index('{part}')",
                f"SELECT dbin_calibrate('{self.name}', '{self.name}_queries', 'v')",
                f"SELECT dbin_verify('{self.name}')",
                f"SELECT * FROM dbin_status WHERE relation = '{part}'::regclass",
                f"ANALYZE {self.name}",
            ]
        )

    def ddl(self) -> str:
        name, rng = self.name, self.rng
        drop = f"SELECT dbin_drop('{name}')" if self.style == "built" else f"DROP INDEX {self.index_name}"
        return rng.choice(
            [
                f"LOCK {name}; {drop}; CALL drop_invalid_indexes('{name}'); {self._index()}",
                f"LOCK {name}; TRUNCATE {name}; {self._fixed_rows()}; {self._rows(0, rng.choice([0, self.size]))}",
                f"ALTER TABLE {name} ALTER tag TYPE {rng.choice(['integer', 'bigint'])} USING tag + 0",
                f'ALTER TABLE {name} ALTER note TYPE text COLLATE "{rng.choice(["C", "POSIX", "default"])}"',
                f"ALTER TABLE {name} DROP IF EXISTS extra, ADD extra integer DEFAULT 1",
                f"REINDEX TABLE {self._part()}",
                f"CLUSTER {(part := self._part())} USING {part}_pkey",
                self._index() if self.style == "built" else f"ALTER TABLE {self._part()} SET (fillfactor = 70)",
            ]
        )

    def outside_transactions(self) -> str:
        return self.rng.choice(
            [
                *[f"VACUUM (INDEX_CLEANUP ON) {self.name}"] * 3,
                f"VACUUM (FREEZE) {self.name}",
                f"VACUUM (FULL) {self.name}",
                f"REINDEX TABLE CONCURRENTLY {self._part()}",
                f"CALL dbin_maintain('{self.name}')",
                f"CALL dbin_maintain('{self.name}', rewrite => true)",
            ]
        )

    def _part(self) -> str:
        return self.rng.choice(self.partitions or [self.name])

    def _index(self) -> str:
        clusters = self.rng.choice(["", "", "4", "20"])
        covariance = self.rng.choice(["shared", "shared", "diagonal"])
        included = ", ".join(self.rng.choice(INCLUDED))
        if self.style == "built":
            options = (
                f"{clusters or 'NULL'}, '{self.metric}', covariance => '{covariance}', filters => '{{{included}}}'"
            )
            return f"SELECT dbin_build('{self.name}', 'v', {options})"
        key = f"{self.key} {'vector' if self.kind == 'vector' else 'array'}_{self.metric}_ops"
        options = f"covariance = {covariance}" + (clusters and f", clusters = {clusters}")
        include = included and f"INCLUDE ({included})"
        where = f"WHERE {self.predicate}" if self.style == "partial" else ""
        return f"CREATE INDEX {self.index_name} ON {self.name} USING dbin ({key}) {include} WITH ({options}) {where}"

    def _vector(self, number: str) -> str:
        """Sometimes many rows are copies of a few."""
        seed = f"{number} % {self.rng.choice([20, 10**6, 10**6])} + {self.rng.randrange(10**6)}"
        return f"stored({seed}, {self.dimensions}, {self.grain})::{self.kind}"

    def _rows(self, first: int, end: int) -> str:
        values = f"i, {self._vector('i')}, i % 10 FROM generate_series({first}, {end - 1}) i"
        return f"INSERT INTO {self.name} (id, v, tag) SELECT {values}"

    def _fixed_rows(self) -> str:
        values = f"-i, point(i, {self.dimensions}, 1000)::{self.kind}, 0 FROM generate_series(1, {FIXED_ROWS}) i"
        return f"INSERT INTO {self.name} (id, v, tag) SELECT {values}"

    def _query(self) -> str:
        return f"point({self.rng.randrange(50)}, {self.dimensions}, 1000)::{self.kind}"

    def _distance(self, query: str) -> str:
        by_operator = f"({self.key} {OPERATORS[self.metric]} {query})"
        return by_operator if self.has_operator else f"dbin_distance({self.name}, {query})"

    def _visible(self, distance: str, where: str) -> str:
        """With no ORDER BY, no dbin index can serve this."""
        return f"ARRAY(SELECT (id, {distance})::hit FROM {self.name} WHERE {where})"
