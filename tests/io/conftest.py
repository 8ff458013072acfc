import pytest

from jaxkf.io.recording import read_recording
from jaxkf.io.settings import Settings


@pytest.fixture
def read(tmp_path):
    def read(content, **settings):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, Settings(**settings))

    return read
