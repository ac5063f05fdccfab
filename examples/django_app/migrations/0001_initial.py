from django.db import migrations, models
from pgvector.django import VectorField

from django_app.models import DbinIndex


class Migration(migrations.Migration):
    initial = True

    operations = (
        migrations.RunSQL("CREATE EXTENSION IF NOT EXISTS dbin_vector CASCADE", migrations.RunSQL.noop),
        migrations.CreateModel(
            name="Document",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("content", models.TextField()),
                ("embedding", VectorField(dimensions=64)),
            ],
        ),
        migrations.AddIndex(
            model_name="document",
            index=DbinIndex(name="document_dbin", fields=["embedding"], opclasses=["vector_cosine_ops"]),
        ),
    )
