"""Two psycopg clients with different tolerances. DATABASE_URL leads to a PgBouncer with pool_mode = transaction."""

import psycopg

from sample import DATABASE_URL, DOCUMENTS, check, embed

NEAREST = "SELECT content FROM documents ORDER BY embedding <=> %s LIMIT 5"

# PgBouncer carries prepared statements between server connections only from version 1.21.
careful = psycopg.connect(DATABASE_URL, autocommit=True, prepare_threshold=None)
ordinary = psycopg.connect(DATABASE_URL, autocommit=True, prepare_threshold=None)

careful.execute("CREATE TABLE documents (content text, embedding vector(64))")
careful.execute("CREATE INDEX ON documents USING dbin (embedding vector_cosine_ops)")
careful.cursor().executemany("INSERT INTO documents VALUES (%s, %s)", [(text, str(embed(text))) for text in DOCUMENTS])


def search_carefully(question: str) -> list[str]:
    with careful.transaction():
        careful.execute("SET LOCAL dbin.tolerance = 0.99")
        return [content for (content,) in careful.execute(NEAREST, [str(embed(question))])]


def search(question: str) -> list[str]:
    return [content for (content,) in ordinary.execute(NEAREST, [str(embed(question))])]


check(search_carefully)
check(search, tolerance=0.95)
careful.close()
ordinary.close()
