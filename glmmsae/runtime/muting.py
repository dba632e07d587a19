"""Hides other libraries' warnings in the current thread alone.

`warnings.catch_warnings` swaps the filters of the whole process. It hides other threads' warnings while it lasts, and
two threads that overlap can leave a filter in place for good.
"""

import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_in_library: ContextVar[bool] = ContextVar("in_muted_library", default=False)


class _MatchesInLibrary(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _in_library.get()


class _WhileMuted(Warning, metaclass=_MatchesInLibrary):
    """As a filter's category, it matches nothing outside `muted_library`, so the filter need never be removed."""


@contextmanager
def muted_library(message: str = "", module: str = "") -> Iterator[None]:
    """The arguments are those of `warnings.filterwarnings`."""
    patterns = (re.compile(message, re.IGNORECASE) if message else None, re.compile(module) if module else None)
    leading = itertools.takewhile(lambda entry: entry[2] is _WhileMuted, warnings.filters)
    # Adding a filter again removes it for a moment, while another thread may be relying on it.
    if patterns not in [(entry[1], entry[3]) for entry in leading]:
        warnings.filterwarnings("ignore", message, _WhileMuted, module)
    token = _in_library.set(True)
    try:
        yield
    finally:
        _in_library.reset(token)
