import sys

import pytest

from jaxfields.io.read import read


@pytest.fixture
def without(monkeypatch):
    """Make libraries fail to import, as in an install that lacks their extra."""

    def block(*modules):
        for module in modules:
            monkeypatch.setitem(sys.modules, module, None)

    return block


@pytest.fixture(scope="module")
def read_text(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def write_and_read(text, name="data.txt", encoding="utf-8", **options):
        (folder / name).write_bytes(text.encode(encoding))
        return read(folder / name, **options)

    return write_and_read
