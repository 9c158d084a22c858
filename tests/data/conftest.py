import pytest


@pytest.fixture
def write(tmp_path):
    """Save text, in which | ends a line, and return the path."""

    def save(text, encoding="utf-8"):
        path = tmp_path / "input.csv"
        path.write_bytes(text.replace("|", "\n").encode(encoding))
        return path

    return save
