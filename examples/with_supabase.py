"""The two usual shapes of Supabase's match_documents, called in SQL."""

import psycopg
from psycopg.types.json import Jsonb

from sample import DATABASE_URL, DOCUMENTS, check, embed, topic

SCHEMA = """
CREATE TABLE documents (id bigserial PRIMARY KEY, content text, metadata jsonb, embedding vector(64));
CREATE INDEX ON documents USING dbin (embedding vector_cosine_ops);

CREATE FUNCTION match_documents(query_embedding vector, match_threshold float, match_count int)
RETURNS TABLE (id bigint, content text, similarity float)
LANGUAGE sql STABLE SET dbin.tolerance = 0.99 AS $$
    SELECT d.id, d.content, 1 - (d.embedding <=> query_embedding) AS similarity FROM documents d
    WHERE 1 - (d.embedding <=> query_embedding) > match_threshold
    ORDER BY similarity DESC LIMIT least(match_count, 200)
$$;

CREATE FUNCTION match_documents_filtered(query_embedding vector, match_count int DEFAULT 10, filter jsonb DEFAULT '{}')
RETURNS TABLE (id bigint, content text, metadata jsonb, similarity float)
LANGUAGE plpgsql STABLE SET dbin.tolerance = 0.99 AS $$ BEGIN
    RETURN QUERY SELECT d.id, d.content, d.metadata, 1 - (d.embedding <=> query_embedding) FROM documents d
    WHERE d.metadata @> filter ORDER BY d.embedding <=> query_embedding LIMIT match_count;
END $$;
"""

db = psycopg.connect(DATABASE_URL, autocommit=True)
db.execute(SCHEMA)
db.cursor().executemany(
    "INSERT INTO documents (content, metadata, embedding) VALUES (%s, %s, %s)",
    [(text, Jsonb({"topic": topic(text)}), str(embed(text))) for text in DOCUMENTS],
)


def above_threshold(question: str) -> list[str]:
    found = db.execute("SELECT content FROM match_documents(%s, 0.8, 5)", [str(embed(question))])
    return [content for (content,) in found]


def filtered(question: str) -> list[str]:
    arguments = [str(embed(question)), Jsonb({"topic": "even"})]
    found = db.execute("SELECT content FROM match_documents_filtered(%s, 5, %s)", arguments)
    return [content for (content,) in found]


check(above_threshold)
check(filtered, only="even")
db.close()
