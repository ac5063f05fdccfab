"""Django with pgvector.django. The model and its migration are in django_app."""

import django
from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from pgvector.django import CosineDistance
from psycopg.conninfo import conninfo_to_dict

from sample import DATABASE_URL, DOCUMENTS, check, embed

address = conninfo_to_dict(DATABASE_URL)
database = {
    "ENGINE": "django.db.backends.postgresql",
    "NAME": address.pop("dbname"),
    "OPTIONS": {**address, "options": "-c dbin.tolerance=0.99"},
}
settings.configure(
    DATABASES={"default": database},
    INSTALLED_APPS=["django.contrib.postgres", "django_app"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
)
django.setup()
call_command("makemigrations", check=True, verbosity=0)
call_command("migrate", verbosity=0)

Document = apps.get_model("django_app", "Document")
Document.objects.bulk_create(Document(content=text, embedding=embed(text)) for text in DOCUMENTS)


def search(question: str) -> list[str]:
    found = Document.objects.annotate(distance=CosineDistance("embedding", embed(question))).order_by("distance")[:5]
    return [document.content for document in found]


check(search)
