"""Supabase's Python client, vecs."""

import vecs
from sqlalchemy import make_url, text

from sample import DATABASE_URL, DIMENSIONS, DOCUMENTS, check, embed, topic

client = vecs.create_client(make_url(DATABASE_URL).update_query_dict({"options": "-c dbin.tolerance=0.99"}))
documents = client.get_or_create_collection("documents", dimension=DIMENSIONS)
with client.engine.begin() as db:
    # vecs knows an index by its name, and warns at each query if it finds none.
    db.execute(text("CREATE INDEX ix_vector_cosine_ops_dbin ON vecs.documents USING dbin (vec vector_cosine_ops)"))
documents.upsert([(document, embed(document), {"topic": topic(document)}) for document in DOCUMENTS])


def search(question: str) -> list[str]:
    return list(documents.query(embed(question), limit=5, filters={"topic": {"$eq": "even"}}))


check(search, only="even")
client.disconnect()
