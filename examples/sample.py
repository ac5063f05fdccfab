"""What the recipes share: stand-in documents and embeddings, and a check of their answers against NumPy."""

import hashlib
import os
import sys
import time
from collections.abc import Callable

import numpy as np
import psycopg

DATABASE_URL = os.environ["DATABASE_URL"]
DIMENSIONS = 64
# Enough to calibrate for a tolerance of 0.99, wherever in the load the worker last does so.
DOCUMENTS = [f"document {number}" for number in range(8000)]
QUESTIONS = [f"question {number}" for number in range(200)]


def embed(text: str) -> list[float]:
    """A stand-in for a model: it bends three numbers from the text's hash into 64 dimensions."""
    a, b, c = np.frombuffer(hashlib.sha256(text.encode()).digest(), "<u4", count=3) / 2**32
    i = np.arange(DIMENSIONS)
    return [float(value) for value in np.sin(a * i / 9 + b * (i % 7) + c * (i % 5))]


def topic(text: str) -> str:
    return "odd" if int(text.split()[1]) % 2 else "even"


def wait_for_worker() -> None:
    """Only a test needs this: searches keep their tolerance before the index is fitted, too."""
    with psycopg.connect(DATABASE_URL, autocommit=True, prepare_threshold=None) as db:
        for _ in range(600):
            if db.execute("SELECT FROM dbin_status WHERE maintenance LIKE 'Last %'").rowcount:
                return
            time.sleep(0.1)
    sys.exit("The background worker has not fitted the index.")


def check(search: Callable[[str], list[str]], tolerance: float = 0.99, only: str | None = None) -> None:
    """Exits unless `search` finds the five nearest documents, of the topic `only`, as often as `tolerance` says."""
    answers = [search(question) for question in QUESTIONS[:50]]
    wait_for_worker()
    answers += [search(question) for question in QUESTIONS[50:]]

    texts = [text for text in DOCUMENTS if only in (None, topic(text))]
    rows = np.array([embed(text) for text in texts])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    nearest = [{texts[row] for row in np.argsort(-rows @ embed(question))[:5]} for question in QUESTIONS]
    exact = sum(sorted(answer) == sorted(truth) for answer, truth in zip(answers, nearest, strict=True))

    # The tolerance is a share of many searches, so a sample may fall short by chance, but hardly by five deviations.
    needed = int(len(QUESTIONS) * tolerance - 5 * np.sqrt(len(QUESTIONS) * tolerance * (1 - tolerance)))
    if exact < needed:
        sys.exit(f"Only {exact} of {len(QUESTIONS)} answers are exact.")
    print(f"At least {needed} of {len(QUESTIONS)} answers are exact.")
