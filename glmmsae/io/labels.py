"""What a label is, when two are the same, and how they are ordered.

Two labels are the same if their text is, after padding is removed and Unicode forms are composed. A whole number's text
is its digits. A value from a labelled column answers to its code and to its name.
"""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import DataWarning, InputError, listing, warn
from glmmsae.runtime.arrays import Ints

_PUNCTUATION = "\t\n _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_INVISIBLE = "\0\u200b\u200e\u200f\u2060\ufeff"
_DIGITS = re.compile(r"(\d{1,50})", re.ASCII)
_WHOLE = re.compile(r"0*(\d+)(\.0*)?", re.ASCII)
_literal: ContextVar[bool] = ContextVar("literal", default=False)


class Labelled(str):
    """A value of a labelled column, shown by its name."""

    code: Any


class Code(int):
    """A whole number that a file holds as a label, with the name that it has there, if any."""

    name: str | None = None


def labelled(name: str, code: Any) -> Labelled:
    value = Labelled(name)
    value.code = code
    return value


def coded(code: int, name: str | None) -> Code:
    value = Code(code)
    value.name = name
    return value


@contextmanager
def taken_literally(literally: bool) -> Iterator[None]:
    """For fits stored in format 1, whose levels were told apart by every character."""
    token = _literal.set(literally)
    try:
        yield
    finally:
        _literal.reset(token)


def is_literal() -> bool:
    return _literal.get()


def tidy(label: Any) -> Any:
    if not isinstance(label, str):
        return int(label) if isinstance(label, Decimal) and label.is_finite() and label == int(label) else label
    text = label.strip().strip(_INVISIBLE).strip()
    text = text if text.isascii() else unicodedata.normalize("NFC", text)
    if text == label or is_literal():
        return label
    return labelled(text, label.code) if isinstance(label, Labelled) else text


def label_text(label: Any) -> str:
    """A label as R would name the level: 1 and 1.0 are both "1"."""
    if isinstance(label, bool | np.bool_):
        return "TRUE" if label else "FALSE"
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else f"{label:.15g}"
    if isinstance(label, datetime) and label.time() == time():
        return label.date().isoformat()
    return str(label if type(label) is int else tidy(label))


def tidy_labels(labels: pd.Index, name: str | None) -> pd.Index:
    """Labels of one row each, with near twins named."""
    if labels.dtype.kind != "O":
        return labels
    codes, distinct = pd.factorize(labels)
    old = distinct.tolist()
    new = [tidy(label) for label in old]
    warn_of_twins(new, name or "the index")
    return labels if new == old else pd.Index(np.array([*new, None], dtype=object)[codes], name=labels.name)


def _likeness(text: str) -> str:
    if whole := _WHOLE.fullmatch(text):
        return whole[1]
    return " ".join((text if text.isascii() else unicodedata.normalize("NFKC", text)).casefold().split())


def warn_of_twins(labels: Iterable[Any], name: str, known: Iterable[Any] = ()) -> None:
    """Twins among the `known` labels have been named already."""
    groups: dict[str, dict[str, None]] = {}
    earlier = dict.fromkeys(map(label_text, known))
    for text in earlier | dict.fromkeys(map(label_text, labels)):
        groups.setdefault(_likeness(text), {})[text] = None
    twins = [" and ".join(map(repr, own)) for own in groups.values() if len(own) > 1 and own.keys() - earlier.keys()]
    if twins:
        warn(
            f"In {name!r}, labels that differ only by case, spaces or zeros are kept apart: {'; '.join(twins[:5])}"
            f"{f'; and {len(twins) - 5:,} more' * (len(twins) > 5)}. If they mean the same, spell them alike.",
            DataWarning,
        )


def collation_key(label: Any) -> tuple[Any, ...]:
    """Order as R does in an English locale: numbers by size; text by letter, then accent, then lower case first."""
    if isinstance(label, numbers.Real | np.bool_):
        return (0, label)
    text = unicodedata.normalize("NFD", str(label))
    letters = [character for character in text.casefold() if not unicodedata.combining(character)]
    primary = [_PUNCTUATION.index(c) if c in _PUNCTUATION else 100 + ord(c) for c in letters]
    accents = [ord(c) if unicodedata.combining(c) else 0 for c in text]
    return (1, primary, accents, text.swapcase())


def natural_key(text: str) -> tuple[Any, ...]:
    """ "District 2" comes before "District 10"."""
    return collation_key(
        _DIGITS.sub(lambda digits: f"{len(digits[0].lstrip('0')):02}{digits[0].lstrip('0')}", text)
    ), text


def code_of(label: Any) -> Any:
    return label.code if isinstance(label, Labelled) else int(label) if isinstance(label, Code) else label


def name_of(label: Any) -> Any:
    return str(label) if isinstance(label, Labelled) else label.name or int(label) if isinstance(label, Code) else label


def shown_label(label: Any) -> str:
    """For a reader: a code with its name."""
    return f"{label.name} ({int(label)})" if isinstance(label, Code) and label.name else label_text(label)


def has_names(labels: Iterable[Any]) -> bool:
    return any(type(label) is Labelled or (type(label) is Code and label.name is not None) for label in labels)


def match_labels(new: Sequence[Any], known: Sequence[Any], name: str) -> Ints:
    """The position of each new label among the known ones, or -1.

    Two labelled columns are matched by name, since each file may number the names in its own way. One labelled column
    is matched by whichever of its codes and names the other side holds.
    """
    named = has_names(new), has_names(known)
    if not any(named):
        return _match_plain(new, known, name)
    by_name = _match_plain([name_of(label) for label in new], [name_of(label) for label in known], name)
    by_code = _match_plain([code_of(label) for label in new], [code_of(label) for label in known], name)
    if all(named):
        for at in np.flatnonzero((by_name < 0) & (by_code >= 0) & ~np.isin(by_code, by_name)).tolist():
            names = [name_of(label) for label in (new[at], known[by_code[at]])]
            if not all(isinstance(one, str) for one in names) or _likeness(names[0]) == _likeness(names[1]):
                by_name[at] = by_code[at]
        return by_name
    found = [(positions >= 0).sum() for positions in (by_name, by_code)]
    if found[0] == found[1] and not np.array_equal(by_name, by_code):
        raise InputError(
            f"The names of the labelled values of {name!r} are numbers too, so "
            f"{listing(known if named[0] else new, 5)} "
            "could be codes or names. Convert the column to one or the other."
        )
    return by_name if found[0] > found[1] else by_code


def _match_plain(new: Sequence[Any], known: Sequence[Any], name: str) -> Ints:
    """1, 1.0 and "1" are one label. "01" matches the number 1, since a reader that took codes for numbers has dropped
    their zeros, but it does not match the text "1"."""
    by_text = {label_text(label): position for position, label in enumerate(known)}
    if len(by_text) < len(known):  # levels that were taken literally
        by_text |= {f"\0{label}": position for position, label in enumerate(known)}
        return np.array(
            [by_text.get(f"\0{label}", by_text.get(label_text(label), -1)) for label in new], dtype=np.int64
        )
    positions = np.array([by_text.get(label_text(label), -1) for label in new], dtype=np.int64)
    if (positions >= 0).all():
        return positions
    by_number: dict[tuple[bool, Any], list[int]] = {}
    for position, label in enumerate(known):
        by_number.setdefault((isinstance(label, str), _as_number(label)), []).append(position)
    exact = set(positions.tolist())
    for index in np.flatnonzero(positions < 0).tolist():
        number = _as_number(new[index])
        found = [] if number is None else by_number.get((not isinstance(new[index], str), number), [])
        if len(found) > 1:
            raise InputError(f"{new[index]!r} in {name!r} could be any of {listing(known[i] for i in found)}.")
        positions[index] = found[0] if found and found[0] not in exact else -1
    shared = np.flatnonzero(np.bincount(positions + 1)[1:] > 1)
    if len(shared):
        twins = listing(label for label, position in zip(new, positions, strict=True) if position == shared[0])
        raise InputError(f"The labels {twins} in {name!r} all match {known[shared[0]]!r}. Use one type for labels.")
    return positions


def _as_number(label: Any) -> int | float | None:
    for convert in (int, float):
        try:
            return convert(label_text(label))
        except ValueError:
            continue
    return None


def area_key(label: Any) -> tuple[Any, ...]:
    """Codes sort by number whether they were read as text or not, so a seed gives the same result for both."""
    text = label_text(label)
    try:
        number = float(text)
    except ValueError:
        return 1, natural_key(text)
    return (0, number, text) if number == number else (1, natural_key(text))


def sorted_positions(labels: Sequence[Any]) -> tuple[list[Any], Ints]:
    """The labels in order, and each one's place in that order."""
    order = sorted(range(len(labels)), key=lambda index: area_key(labels[index]))
    return [labels[index] for index in order], np.argsort(np.array(order, dtype=np.int64))


def label_index(labels: Sequence[Any]) -> pd.Index:
    """For a table. A file's codes are numbers if all of them are, and otherwise text."""
    if has_names(labels):
        return pd.Index(labels, dtype=object)
    as_text = any(isinstance(label, str) for label in labels)
    return pd.Index(
        [(str if as_text else int)(label) if isinstance(label, Code) else label for label in labels],
        tupleize_cols=False,
    )


def chosen_positions(wanted: Any, labels: Sequence[Any], name: str) -> Ints:
    """Of the areas in `areas=`, in the table's order."""
    positions = match_labels(wanted, labels, name)
    if (positions < 0).any():
        absent = [label for label, position in zip(wanted, positions, strict=True) if position < 0]
        raise InputError(f"areas= has {listing(absent)}, but the labels of {name!r} look like {listing(labels[:3])}.")
    return np.sort(positions)
