"""LangChain's PGVectorStore."""

from langchain_core.embeddings import Embeddings
from langchain_postgres import Column, PGEngine, PGVectorStore
from langchain_postgres.v2.indexes import HNSWIndex
from sqlalchemy import make_url

from sample import DATABASE_URL, DIMENSIONS, DOCUMENTS, check, embed, topic


class StandIn(Embeddings):
    def embed_query(self, text: str) -> list[float]:
        return embed(text)

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return [embed(text) for text in texts]


url = make_url(DATABASE_URL).set(drivername="postgresql+psycopg")
engine = PGEngine.from_connection_string(url, connect_args={"options": "-c dbin.tolerance=0.99"})
engine.init_vectorstore_table("documents", DIMENSIONS, metadata_columns=[Column("topic", "text")])
store = PGVectorStore.create_sync(engine, StandIn(), "documents", metadata_columns=["topic"])
store.apply_vector_index(HNSWIndex(name="documents_dbin", index_type="dbin"))
store.add_texts(DOCUMENTS, [{"topic": topic(text)} for text in DOCUMENTS])


def search(question: str) -> list[str]:
    found = store.similarity_search(question, k=5, filter={"topic": "even"})
    return [document.page_content for document in found]


check(search, only="even")
