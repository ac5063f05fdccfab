"""Searches WordNet's definitions of animals by meaning, with the model all-MiniLM-L6-v2."""

import os
import sys
import textwrap
import time
from pathlib import Path
from typing import Any

import numpy as np
import psycopg
from fastembed import TextEmbedding
from fastembed.common.model_description import ModelSource, PoolingType
from pgvector.psycopg import register_vector
from psycopg.rows import namedtuple_row

NOUNS = Path("/usr/share/wordnet/data.noun")
ANIMALS = "05"  # The number of the lexicographer file noun.animal.

MODEL = "Xenova/all-MiniLM-L6-v2"
TextEmbedding.add_custom_model(MODEL, PoolingType.MEAN, normalization=True, sources=ModelSource(hf=MODEL), dim=384)
model = TextEmbedding(MODEL)

animals = []
for line in NOUNS.read_text().splitlines():
    head, _, definition = line.partition(" | ")
    if definition and head.split()[1] == ANIMALS:
        animals.append((head.split()[4].replace("_", " "), definition.strip()))
# A batch is padded to its longest text, so texts of like length are embedded faster together.
animals.sort(key=lambda animal: len(animal[1]))
embeddings = list(model.embed([f"{name}: {definition}" for name, definition in animals], batch_size=32))

db: psycopg.Connection[Any] = psycopg.connect(os.environ["DATABASE_URL"], autocommit=True, row_factory=namedtuple_row)
register_vector(db)
db.execute("CREATE TABLE animals (id integer PRIMARY KEY, name text, definition text, embedding vector(384))")
with db.cursor().copy("COPY animals FROM STDIN") as copy:
    for number, (name, definition) in enumerate(animals):
        copy.write_row((number, name, definition, embeddings[number]))
db.execute("CREATE INDEX ON animals USING dbin (embedding vector_cosine_ops)")
print(f"{len(animals)} definitions")

[question] = model.embed(["Which bird cannot fly and lives in the cold?"])
answer = db.execute(
    """SELECT (item).name, (item).definition, distance, confidence, rows_scanned
       FROM dbin_knn_rows(NULL::animals, %s, k => 3, tolerance => 0.95)""",
    [question],
).fetchall()
for row in answer:
    print(f"{row.distance:.2f}  {row.name}: {textwrap.shorten(row.definition, 90)}")
print(f"confidence {answer[0].confidence:.2f}, share of rows scanned {answer[0].rows_scanned / len(animals):.2f}")

questions = list(model.embed([f"What kind of animal is the {name}?" for name, _ in animals[::15]]))
db.execute("SET dbin.tolerance = 0.95; SET dbin.audit_rate = 1")
nearest = "SELECT id FROM animals ORDER BY embedding <=> %s LIMIT 3"
found = [{row.id for row in db.execute(nearest, [each])} for each in questions]

for _attempt in range(600):
    [audit] = db.execute("SELECT searches, audited, asked, delivered FROM dbin_accuracy")
    if audit.audited == audit.searches > len(questions):
        break
    time.sleep(0.1)
else:
    sys.exit(f"The audit has not checked every search: {audit}")
print(f"{audit.searches} searches, {audit.audited} audited: asked {audit.asked:.2f}, delivered {audit.delivered:.2f}")

truths = np.argsort(-np.array(questions) @ np.array(embeddings).T)[:, :3]
exact = np.mean([ids == set(truth) for ids, truth in zip(found, truths, strict=True)])
print(f"exact by NumPy: {exact:.2f}")
db.close()
