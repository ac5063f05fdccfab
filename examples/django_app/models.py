from django.contrib.postgres.indexes import PostgresIndex
from django.db import models
from pgvector.django import VectorField


class DbinIndex(PostgresIndex):
    suffix = "dbin"


class Document(models.Model):
    content = models.TextField()
    embedding = VectorField(dimensions=64)

    class Meta:
        indexes = (DbinIndex(name="document_dbin", fields=["embedding"], opclasses=["vector_cosine_ops"]),)
