"""What a label is, when two are the same, and how they are ordered."""

import numbers
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from glmmsae.errors import InputError, listing
from glmmsae.runtime.arrays import Ints

_PUNCTUATION = "\t\n _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"


def label_text(label: Any) -> str:
    """A label as R would name the level: 1 and 1.0 are both "1"."""
    if isinstance(label, str):
        return label
    if isinstance(label, bool | np.bool_):
        return "TRUE" if label else "FALSE"
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else f"{label:.15g}"
    return str(label)


def collation_key(label: Any) -> tuple[Any, ...]:
    """Order as R does in an English locale: numbers by size; text by letter, then accent, then lower case first."""
    if isinstance(label, numbers.Real | np.bool_):
        return (0, label)
    text = unicodedata.normalize("NFD", str(label))
    letters = [character for character in text.casefold() if not unicodedata.combining(character)]
    primary = [_PUNCTUATION.index(c) if c in _PUNCTUATION else 100 + ord(c) for c in letters]
    accents = [ord(c) if unicodedata.combining(c) else 0 for c in text]
    return (1, primary, accents, text.swapcase())


def match_labels(new: Sequence[Any], known: Sequence[Any], name: str) -> Ints:
    """The position of each new label among the known ones, or -1.

    1, 1.0 and "1" are one label. "01" matches the number 1, since a reader that took codes for numbers has dropped
    their zeros, but it does not match the text "1".
    """
    by_text = {label_text(label): position for position, label in enumerate(known)}
    positions = np.array([by_text.get(label_text(label), -1) for label in new], dtype=np.int64)
    if (positions >= 0).all():
        return positions
    by_number: dict[tuple[bool, Any], list[int]] = {}
    for position, label in enumerate(known):
        by_number.setdefault((isinstance(label, str), _as_number(label)), []).append(position)
    for index in np.flatnonzero(positions < 0).tolist():
        number = _as_number(new[index])
        found = [] if number is None else by_number.get((not isinstance(new[index], str), number), [])
        if len(found) > 1:
            raise InputError(f"{new[index]!r} in {name!r} could be any of {listing(known[i] for i in found)}.")
        positions[index] = found[0] if found else -1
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
        return 1, collation_key(text)
    return (0, number, text) if number == number else (1, collation_key(text))


def sorted_positions(labels: Sequence[Any]) -> tuple[list[Any], Ints]:
    """The labels in order, and each one's place in that order."""
    order = sorted(range(len(labels)), key=lambda index: area_key(labels[index]))
    return [labels[index] for index in order], np.argsort(np.array(order, dtype=np.int64))


def chosen_positions(wanted: Any, labels: Sequence[Any], name: str) -> Ints:
    """Of the areas in `areas=`, in the table's order."""
    positions = match_labels(wanted, labels, name)
    if (positions < 0).any():
        absent = [label for label, position in zip(wanted, positions, strict=True) if position < 0]
        raise InputError(f"areas= has {listing(absent)}, but the labels of {name!r} look like {listing(labels[:3])}.")
    return np.sort(positions)
