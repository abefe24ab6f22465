import pytest

from kmlsh._files import read_vectors


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Save text or bytes under a name, and read the file back."""
    folder = tmp_path_factory.mktemp("files")

    def save_and_read(content, name="table.csv", **options):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_vectors(path, **options)

    return save_and_read
