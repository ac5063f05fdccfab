"""LangChain's older store, PGVector, which keeps all collections in one table and has no call to index it."""

from langchain_core.embeddings import Embeddings
from langchain_postgres import PGVector
from sqlalchemy import create_engine, make_url, text

from sample import DATABASE_URL, DIMENSIONS, DOCUMENTS, check, embed


class StandIn(Embeddings):
    def embed_query(self, text: str) -> list[float]:
        return embed(text)

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return [embed(text) for text in texts]


url = make_url(DATABASE_URL).set(drivername="postgresql+psycopg")
engine = create_engine(url, connect_args={"options": "-c dbin.tolerance=0.99"})
store = PGVector(StandIn(), connection=engine, collection_name="documents", embedding_length=DIMENSIONS)
with engine.begin() as db:
    db.execute(text("CREATE INDEX ON langchain_pg_embedding USING dbin (embedding vector_cosine_ops)"))
store.add_texts(DOCUMENTS)


def search(question: str) -> list[str]:
    return [document.page_content for document in store.similarity_search(question, k=5)]


check(search)
