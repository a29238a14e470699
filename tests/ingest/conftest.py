import pytest

from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest import read_export


@pytest.fixture
def write(tmp_path):
    def write(content, name="export.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Reads a file's content, or a drop given as contents by name."""

    def read(content, remembered=None, **settings):
        files = content if isinstance(content, dict) else {"export.csv": content}
        paths = [write(one, name) for name, one in files.items()]
        return read_export(paths, ExportSettings(**settings), remembered and remembered.reading)

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, remembered=None, **settings):
        with pytest.raises(InputError) as caught:
            read(content, remembered, **settings)
        return str(caught.value)

    return refusal
