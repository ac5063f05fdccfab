"""pgvector's own Python package, through psycopg and SQLAlchemy, against a dbin index."""

import numpy as np
import psycopg
import pytest
from pgvector.psycopg import register_vector
from pgvector.sqlalchemy import VECTOR
from sqlalchemy import Index, StaticPool, create_engine, select, text
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import samples
from harness import exact, vectors
from plans import through_dbin

ROWS = samples.blobs(8000, 8)


@pytest.fixture(autouse=True)
def extension(db, require_type):
    require_type("vector")
    db.execute("CREATE EXTENSION dbin_vector; SET dbin.tolerance = 1")


def test_psycopg(db):
    register_vector(db)
    vectors.load(db, "items", ROWS, "vector")
    db.execute("CREATE INDEX ON items USING dbin (v vector_l2_ops); ANALYZE")
    # Enough runs for psycopg to prepare the statement, and for the server to weigh a generic plan.
    for query in ROWS[:15]:
        found = through_dbin(db, "SELECT id FROM items ORDER BY v <-> %s LIMIT %s", [query, 5])
        assert [row.id for row in found] == np.argsort(exact.distances(ROWS, query))[:5].tolist()


class Base(DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "items"
    id: Mapped[int] = mapped_column(primary_key=True)
    v = mapped_column(VECTOR(8))


def test_sqlalchemy(db):
    engine = create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(db.info.dsn), poolclass=StaticPool)
    Base.metadata.create_all(engine)
    vectors.append(db, "items", ROWS[1:], "vector", first_id=1)
    Index("items_v", Item.v, postgresql_using="dbin", postgresql_ops={"v": "vector_cosine_ops"}).create(engine)
    with Session(engine) as session:
        session.add(Item(id=0, v=ROWS[0]))
        session.execute(text("ANALYZE; SET LOCAL dbin.tolerance = 0.99"))
        found = session.scalars(select(Item).order_by(Item.v.cosine_distance(ROWS[0])).limit(5)).all()
        assert [item.id for item in found] == np.argsort(-ROWS @ ROWS[0] / np.linalg.norm(ROWS, axis=1))[:5].tolist()
        assert session.scalar(text("SELECT pg_stat_get_xact_numscans('items_v'::regclass)")) == 1
    engine.dispose()
