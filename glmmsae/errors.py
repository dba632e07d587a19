"""Errors, warnings and the helpers that word them."""

import difflib
import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType
from typing import Any

_record: ContextVar[tuple[list[str], ...]] = ContextVar("record", default=())
_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The data, formula or arguments cannot give a trustworthy answer."""


class ReplicateError(RuntimeError):
    """Too many bootstrap or jackknife fits failed."""


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed."""


class GlmmsaeWarning(UserWarning):
    """Base class of this package's warnings."""


class SingularFitWarning(GlmmsaeWarning):
    """A variance is zero, or a correlation is one."""


class ConvergenceWarning(GlmmsaeWarning):
    """The estimates may not be a maximum of the likelihood."""


class DroppedRowsWarning(GlmmsaeWarning):
    """Rows were left out."""


class AliasedColumnsWarning(GlmmsaeWarning):
    """Columns that repeat other columns were left out."""


class DataWarning(GlmmsaeWarning):
    """The data are usable but look unlike what was meant."""


class UncertaintyWarning(GlmmsaeWarning):
    """An MSE or interval needed a fallback, or rests on too few replicates."""


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Collects this thread's warnings, which are given as usual too."""
    messages: list[str] = []
    token = _record.set((*_record.get(), messages))
    try:
        yield messages
    finally:
        _record.reset(token)


def warn(message: str, category: type[GlmmsaeWarning]) -> None:
    """Warn, pointing at the first line outside this package."""
    if is_muted(category):
        return
    for record in _record.get():
        record += [message] * (message not in record)
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


FEW_NAMED = 5  # rows or labels that a message gives as examples of a fault


def listing(items: Iterable[Any], most: int = 10) -> str:
    """A short list of labels for a message."""
    values = list(items)
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in values[:most])
    return shown + (f" and {len(values) - most} more" if len(values) > most else "")


def suggestion(name: str, known: Iterable[Any]) -> str:
    """A 'did you mean' sentence, or the known names when none is close."""
    names = [str(item) for item in known]
    close = [item for item in names if item.strip().lower() == name.lower()]
    close = close or difflib.get_close_matches(name, names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Available: {listing(names, 20)}."


def require_choice(argument: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument}={value!r} is not known. Choose from: {listing(choices, 30)}.")


def require_integer(argument: str, value: Any, lowest: int, highest: float = float("inf")) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or not lowest <= value <= highest:
        allowed = f"at least {lowest}" if highest == float("inf") else f"from {lowest} to {highest:,}"
        raise InputError(f"{argument} must be a whole number, {allowed}; got {value!r}.")
    return int(value)


def require_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {name.split('.')[0]}, which is in the extra glmmsae[{extra}]. "
            f'In a clone of glmmsae, run: pip install ".[{extra}]"'
        ) from error


_categories: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted_categories", default=())


@contextmanager
def muted(category: type[Warning]) -> Iterator[None]:
    """Hides this package's own warnings, in the current thread alone."""
    token = _categories.set((*_categories.get(), category))
    try:
        yield
    finally:
        _categories.reset(token)


def is_muted(category: type[Warning]) -> bool:
    return issubclass(category, _categories.get())
