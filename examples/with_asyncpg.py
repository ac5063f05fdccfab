"""asyncpg with a pool, binary vectors and prepared statements."""

import asyncio

import asyncpg
from pgvector.asyncpg import register_vector

from sample import DATABASE_URL, DOCUMENTS, check, embed


async def main() -> None:
    pool = await asyncpg.create_pool(DATABASE_URL, init=register_vector, server_settings={"dbin.tolerance": "0.99"})
    await pool.execute("CREATE TABLE documents (content text, embedding vector(64))")
    await pool.execute("CREATE INDEX ON documents USING dbin (embedding vector_cosine_ops)")
    await pool.copy_records_to_table("documents", records=[(text, embed(text)) for text in DOCUMENTS])

    async def search(question: str) -> list[str]:
        rows = await pool.fetch("SELECT content FROM documents ORDER BY embedding <=> $1 LIMIT $2", embed(question), 5)
        return [row["content"] for row in rows]

    loop = asyncio.get_running_loop()
    await asyncio.to_thread(check, lambda question: asyncio.run_coroutine_threadsafe(search(question), loop).result())
    await pool.close()


asyncio.run(main())
