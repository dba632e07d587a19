"""R's three kinds of column (numeric, logical, factor), built from a pandas or polars frame."""

import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.arrays import Bools, Floats, Ints
from glmmsae.errors import InputError, listing, suggestion

_PUNCTUATION = "\t\n _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True)
class Numeric:
    """A vector, or a matrix whose columns add `suffixes` to the variable's name. NaN is missing."""

    values: Floats
    suffixes: tuple[str, ...] = ("",)


@dataclass(frozen=True)
class Logical:
    values: Floats  # 0, 1 or NaN


@dataclass(frozen=True)
class Factor:
    codes: Ints  # -1 is missing
    labels: tuple[Any, ...]  # the user's own
    ordered: bool = False
    from_text: bool = False

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return tuple(label_text(label) for label in self.labels)

    def take(self, rows: Any) -> "Factor":
        """The chosen rows, without the levels that they do not use."""
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.labels) + 1)[1:] > 0
        if used.all():
            return Factor(codes, self.labels, self.ordered, self.from_text)
        labels = tuple(label for label, keep in zip(self.labels, used, strict=True) if keep)
        return Factor(np.append(np.cumsum(used) - 1, -1)[codes], labels, self.ordered, self.from_text)


Value = Numeric | Logical | Factor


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


def factor_of(values: Any, name: str) -> Factor:
    """A factor from any one-dimensional values. A pandas categorical keeps its own order."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        factor = Factor(categorical.codes.astype(np.int64), tuple(categorical.categories.tolist()), categorical.ordered)
    elif values.dtype.kind in "iufb":
        codes, uniques = pd.factorize(values, sort=True)
        return Factor(codes.astype(np.int64), tuple(uniques.tolist()))
    else:
        try:
            codes, uniques = pd.factorize(values)
        except TypeError as error:
            raise InputError(f"Column {name!r} holds lists or other objects that cannot be labels.") from error
        labels = uniques.tolist()
        order = sorted(range(len(labels)), key=lambda index: collation_key(labels[index]))
        recode = np.append(np.argsort(np.array(order, dtype=np.int64)), -1)
        factor = Factor(recode[codes], tuple(labels[index] for index in order), from_text=True)
    if len(set(factor.levels)) < len(factor.levels):
        twins = [label for label in factor.labels if factor.levels.count(label_text(label)) > 1]
        raise InputError(f"Column {name!r} holds the same label as text and as a number: {listing(twins)}.")
    return factor


def as_factor(value: Value, name: str) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        return Factor(np.nan_to_num(value.values, nan=-1).astype(np.int64), (False, True))
    if value.values.ndim > 1:
        raise InputError(f"{name} has several columns, so it cannot be a factor.")
    factor = factor_of(value.values, name)
    return Factor(factor.codes, tuple(int(x) if x.is_integer() else x for x in factor.labels))


def missing(value: Value) -> Bools:
    if isinstance(value, Factor):
        return value.codes < 0
    absent = np.isnan(value.values)
    return absent if absent.ndim == 1 else np.asarray(absent.any(axis=1))


def take(value: Value, rows: Any) -> Value:
    if isinstance(value, Factor):
        return value.take(rows)
    return Logical(value.values[rows]) if isinstance(value, Logical) else Numeric(value.values[rows], value.suffixes)


def value_of(column: pd.Series, name: str) -> Value:
    kind = column.dtype.kind
    if column.dtype == object:
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        numeric = inferred in ("integer", "floating", "mixed-integer-float", "decimal", "empty")
        kind = "b" if inferred == "boolean" else "f" if numeric else "M" if inferred.startswith("date") else kind
    if kind in "Mmc":
        raise InputError(f"Column {name!r} holds dates, durations or complex numbers. Convert it to numbers or text.")
    if kind not in "iufb":
        return factor_of(column, name)
    plain = isinstance(column.dtype, np.dtype) and column.dtype != object
    values = column.to_numpy(np.float64) if plain else column.to_numpy(np.float64, na_value=np.nan)
    return Logical(values) if kind == "b" else Numeric(values)


def column_of(frame: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    if not isinstance(name, str) or name not in frame.columns:
        raise InputError(f"There is no column {name!r} in {where}. {suggestion(str(name), frame.columns)}")
    column = frame[name]
    if column.ndim > 1:
        raise InputError(f"There are {column.shape[1]} columns named {name!r} in {where}. Rename or drop the others.")
    return column


def numbers_of(source: Any, frame: pd.DataFrame, argument: str, where: str = "the data") -> Floats:
    """The numbers that an argument gives, as a column's name or as one value per row."""
    if isinstance(source, str):
        column, argument = column_of(frame, source, where), f"{argument} (column {source!r})"
    elif np.shape(source) != (len(frame),):
        raise InputError(f"{argument} has shape {np.shape(source)}, but there are {len(frame)} rows in {where}.")
    else:
        column = source if isinstance(source, pd.Series) else pd.Series(np.asarray(source))
        reordered = not column.index.equals(frame.index) and column.index.isin(frame.index).all()
        if reordered and isinstance(source, pd.Series) and not isinstance(column.index, pd.RangeIndex):
            raise InputError(f"{argument} has the rows of {where} in another order. Make it a column and name it.")
    value = value_of(column, argument)
    if isinstance(value, Factor):
        raise InputError(f"{argument} must be numeric, but holds {listing(stray_words(value) or value.labels, 5)}.")
    return np.array(value.values)


def stray_words(factor: Factor) -> list[str]:
    """The levels that do not read as numbers."""
    parsed = pd.to_numeric(pd.Series(factor.levels, dtype=object), errors="coerce")
    return [level for level, number in zip(factor.levels, parsed, strict=True) if number != number]


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return column.to_numpy()


def as_frame(data: Any, where: str = "data") -> pd.DataFrame:
    """A pandas frame that later changes to `data` cannot reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if not isinstance(data, Mapping):
        raise InputError(f"{where} must be a pandas or polars frame, or a dict of columns; got {type(data).__name__}.")
    shapes = {name: np.shape(column) for name, column in data.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"The columns of {where} must be vectors of one length; their shapes are {shapes}.")
    return pd.DataFrame({name: getattr(column, "array", column) for name, column in data.items()})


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
