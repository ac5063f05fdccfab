// node-postgres, with pgvector's package to write vectors.

import pg from "pg";
import pgvector from "pgvector/pg";

import { check, documents, embed } from "./sample.mjs";

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL, options: "-c dbin.tolerance=0.99" });

await pool.query("CREATE TABLE documents (content text, embedding vector(64))");
await pool.query("CREATE INDEX ON documents USING dbin (embedding vector_cosine_ops)");
await pool.query("INSERT INTO documents SELECT * FROM unnest($1::text[], $2::vector[])", [
  documents,
  documents.map((text) => pgvector.toSql(embed(text))),
]);

async function search(question) {
  const query = pgvector.toSql(embed(question));
  const { rows } = await pool.query("SELECT content FROM documents ORDER BY embedding <=> $1 LIMIT $2", [query, 5]);
  return rows.map((row) => row.content);
}

await check(search, pool);
await pool.end();
