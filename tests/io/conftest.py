import pytest

from glmmsae.io import delimited, text_blocks
from glmmsae.population import census


@pytest.fixture(autouse=True, params=["one block", "many blocks"])
def size(request, monkeypatch):
    """Every test of files also runs as if its file were large."""
    if request.param == "many blocks":
        for module, name, value in (
            (text_blocks, "BLOCK_BYTES", 700),
            (text_blocks, "TAIL_BYTES", 150),
            (delimited, "TAIL_BYTES", 150),
            (delimited, "_SAMPLE_BYTES", 3000),
            (delimited, "_WORTH_ARROW", 0),
            (census, "CHUNK_VALUES", 1),
        ):
            monkeypatch.setattr(module, name, value)
