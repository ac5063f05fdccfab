"""SQLAlchemy's ORM with pgvector.sqlalchemy."""

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import Index, create_engine, make_url, select, text
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from sample import DATABASE_URL, DIMENSIONS, DOCUMENTS, check, embed


class Base(DeclarativeBase):
    pass


class Document(Base):
    __tablename__ = "documents"
    id: Mapped[int] = mapped_column(primary_key=True)
    content: Mapped[str]
    embedding: Mapped[list[float]] = mapped_column(VECTOR(DIMENSIONS))


Index("documents_dbin", Document.embedding, postgresql_using="dbin", postgresql_ops={"embedding": "vector_cosine_ops"})

engine = create_engine(make_url(DATABASE_URL).set(drivername="postgresql+psycopg"))
Base.metadata.create_all(engine)
with Session(engine) as session, session.begin():
    session.add_all(Document(content=content, embedding=embed(content)) for content in DOCUMENTS)


def search(question: str) -> list[str]:
    with Session(engine) as session:
        session.execute(text("SET LOCAL dbin.tolerance = 0.99"))
        nearest = select(Document).order_by(Document.embedding.cosine_distance(embed(question))).limit(5)
        return [document.content for document in session.scalars(nearest)]


check(search)
