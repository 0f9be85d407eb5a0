import pytest

from paroed.notes import collect_notes
from paroed.readers.source import Source


@pytest.fixture(autouse=True)
def notes():
    with collect_notes() as collected:
        yield collected


@pytest.fixture
def saved(tmp_path):
    def save(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Source("model.file", path, **options)

    return save
