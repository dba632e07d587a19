import pytest

from glmmsae.errors import DataWarning, InputError, recorded, warn
from glmmsae.runtime.read_ahead import read_ahead


def test_items_warnings_and_errors_reach_the_caller_in_order():
    def chunks():
        yield from (0, 1)
        warn("late in the file", DataWarning)
        yield 2
        raise InputError("damaged")

    seen = []
    with pytest.warns(DataWarning), recorded() as messages, pytest.raises(InputError, match="damaged"):
        seen.extend(read_ahead(chunks()))
    assert seen == [0, 1, 2] and messages == ["late in the file"]
