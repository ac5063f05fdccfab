"""LlamaIndex's PGVectorStore."""

from llama_index.core import MockEmbedding, QueryBundle, VectorStoreIndex
from llama_index.core.schema import TextNode
from llama_index.vector_stores.postgres import PGVectorStore
from sqlalchemy import make_url, text

from sample import DATABASE_URL, DIMENSIONS, DOCUMENTS, check, embed

url = make_url(DATABASE_URL)
store = PGVectorStore.from_params(
    connection_string=url.set(drivername="postgresql+psycopg2").render_as_string(hide_password=False),
    async_connection_string=url.set(drivername="postgresql+asyncpg").render_as_string(hide_password=False),
    table_name="documents",
    embed_dim=DIMENSIONS,
)
store.add([])  # The store makes its table on first use.
with store.client.begin() as db:
    db.execute(text("CREATE INDEX ON data_documents USING dbin (embedding vector_cosine_ops)"))
    db.execute(text("ALTER ROLE CURRENT_USER SET dbin.tolerance = 0.99"))
store.client.dispose()  # A role's settings reach only new connections.

# The nodes and the questions bring their own embeddings, so the model is never called.
index = VectorStoreIndex.from_vector_store(store, embed_model=MockEmbedding(embed_dim=DIMENSIONS))
index.insert_nodes([TextNode(text=document, embedding=embed(document)) for document in DOCUMENTS])
retriever = index.as_retriever(similarity_top_k=5)


def search(question: str) -> list[str]:
    return [node.text for node in retriever.retrieve(QueryBundle(question, embedding=embed(question)))]


check(search)
