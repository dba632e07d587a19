"""Overlaps reading a file with the work on what has been read."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items and errors in the same order, with the next one made on a thread meanwhile. None is no item.

    The first is made by the caller's thread, since libraries that read a whole file may not be thread-safe.
    """
    item, context = next(items, None), copy_context()
    with ThreadPoolExecutor(1) as thread:
        while item is not None:
            coming = thread.submit(context.run, lambda: next(items, None))
            yield item
            item = coming.result()
