"""R's three kinds of column (numeric, logical, factor), built from a pandas or polars frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing
from glmmsae.io.frames import column_of
from glmmsae.io.labels import collation_key, label_text
from glmmsae.runtime.arrays import Bools, Floats, Ints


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
