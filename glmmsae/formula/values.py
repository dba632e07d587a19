"""R's three kinds of column (numeric, logical, factor), built from a pandas or polars frame."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing
from glmmsae.io.frames import aligned, column_of, plain_column
from glmmsae.io.labels import code_of, collation_key, has_names, is_literal, label_text, tidy
from glmmsae.runtime.arrays import Bools, Floats, Ints

CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")


@dataclass(frozen=True)
class Numeric:
    """A vector, or a matrix whose columns add `suffixes` to the variable's name. NaN is missing."""

    values: Floats
    suffixes: tuple[str, ...] = ("",)
    exact: "Factor | None" = None  # as labels, where the floats would lose them: dates, and codes of many digits


@dataclass(frozen=True)
class Logical:
    values: Floats  # 0, 1 or NaN


@dataclass(frozen=True)
class Factor:
    codes: Ints  # -1 is missing
    labels: tuple[Any, ...]  # the user's own
    ordered: bool = False
    from_text: bool = False
    contrast: Any = None  # from C(): one of R's by name, or formulaic's object

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return tuple(label_text(label) for label in self.labels)

    def take(self, rows: Any) -> "Factor":
        """The chosen rows, without the levels that they do not use."""
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.labels) + 1)[1:] > 0
        if used.all():
            return replace(self, codes=codes)
        labels = tuple(label for label, keep in zip(self.labels, used, strict=True) if keep)
        return replace(self, codes=np.append(np.cumsum(used) - 1, -1)[codes], labels=labels)

    @property
    def value_codes(self) -> Floats | None:
        """The numbers behind a labelled column."""
        codes = [code_of(label) for label in self.labels]
        if not has_names(self.labels) or any(isinstance(code, str) for code in codes):
            return None
        return np.array([*codes, np.nan], dtype=np.float64)[self.codes]


Value = Numeric | Logical | Factor


def factor_of(values: Any, name: str) -> Factor:
    """A factor from any one-dimensional values. A pandas categorical keeps its own order."""
    values = plain_column(values) if isinstance(values, pd.Series) else values
    if is_categorical := isinstance(values.dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        codes, labels, ordered = categorical.codes, categorical.categories.tolist(), categorical.ordered
    elif values.dtype.kind in "iufb":
        codes, uniques = pd.factorize(values, sort=True)
        if len(uniques) and values.dtype.kind == "f" and not is_literal():
            _require_whole_codes(np.asarray(uniques), name)
        return Factor(codes.astype(np.int64), tuple(uniques.tolist()))
    else:
        try:
            codes, uniques = pd.factorize(values)
        except TypeError as error:
            raise InputError(f"Column {name!r} holds lists or other objects that cannot be labels.") from error
        labels, ordered = uniques.tolist(), False
    labels = [tidy(label) for label in labels]
    distinct = [label for label in dict.fromkeys(labels) if label != "" or is_literal()]  # blank is missing
    distinct = distinct if is_categorical else sorted(distinct, key=collation_key)
    places = {label: at for at, label in enumerate(distinct)}
    recode = np.array([*(places.get(label, -1) for label in labels), -1], dtype=np.int64)
    factor = Factor(recode[codes], tuple(distinct), bool(ordered), not is_categorical)
    if len(set(factor.levels)) < len(factor.levels):
        twins = [label for label in factor.labels if factor.levels.count(label_text(label)) > 1]
        raise InputError(f"Column {name!r} holds the same label as text and as a number: {listing(twins)}.")
    return factor


def _require_whole_codes(values: Any, name: str) -> None:
    if 2.0 ** (np.finfo(values.dtype).nmant + 1) < (largest := np.abs(values).max()) < np.inf:
        raise InputError(
            f"The codes in {name!r} reach {largest:.3g}, and have lost digits by being stored as floats. Read them as "
            "text or as integers."
        )


def as_factor(value: Value, name: str) -> Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        return Factor(np.nan_to_num(value.values, nan=-1).astype(np.int64), (False, True))
    if value.values.ndim > 1:
        raise InputError(f"{name} has several columns, so it cannot be a factor.")
    if value.exact is not None:
        return value.exact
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
    if isinstance(value, Logical):
        return Logical(value.values[rows])
    return Numeric(value.values[rows], value.suffixes, value.exact and value.exact.take(rows))


def _of_times(column: pd.Series, name: str, memory: dict[str, Any]) -> Numeric:
    """As in R: days since 1970, or seconds if the fit's column has times of day."""
    if column.dtype.kind != "m":
        stamps = pd.to_datetime(column, utc=True)
        column, since = stamps if column.dtype == object else column, stamps - pd.Timestamp(0, tz="UTC")
    seconds = (column if column.dtype.kind == "m" else since).dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
    unit = memory.setdefault("unit", 1 if (seconds % 86400 > 0).any() else 86400)
    codes, uniques = pd.factorize(column, sort=True)
    return Numeric(seconds / unit, exact=Factor(codes.astype(np.int64), tuple(uniques)))


def value_of(column: pd.Series, name: str, memory: dict[str, Any] | None = None) -> Value:
    column = plain_column(column)
    kind = column.dtype.kind
    if column.dtype == object:
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        numeric = inferred in ("integer", "floating", "mixed-integer-float", "decimal", "empty")
        kind = "b" if inferred == "boolean" else "f" if numeric else "M" if inferred.startswith("date") else kind
    if kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers. Convert it to real ones.")
    if kind in "Mm":
        return _of_times(column, name, {} if memory is None else memory)
    if kind not in "iufb":
        return factor_of(column, name)
    plain = isinstance(column.dtype, np.dtype) and column.dtype != object
    values = column.to_numpy(np.float64) if plain else column.to_numpy(np.float64, na_value=np.nan)
    is_long = column.dtype.kind != "f" and (np.abs(values) >= 2.0**53).any()
    return Logical(values) if kind == "b" else Numeric(values, exact=factor_of(column, name) if is_long else None)


def numbers_of(source: Any, frame: pd.DataFrame, argument: str, where: str = "the data") -> Floats:
    """The numbers that an argument gives, as a column's name or as one value per row."""
    if isinstance(source, str):
        column, argument = column_of(frame, source, where), f"{argument} (column {source!r})"
    elif np.shape(source := aligned(source, frame.index, argument, where)) != (len(frame),):
        raise InputError(f"{argument} has shape {np.shape(source)}, but there are {len(frame)} rows in {where}.")
    else:
        column = source if isinstance(source, pd.Series) else pd.Series(np.asarray(source))
    value = value_of(column, argument)
    if not isinstance(value, Factor):
        return np.array(value.values)
    if (codes := value.value_codes) is None:
        raise InputError(f"{argument} must be numeric, but holds {listing(stray_words(value) or value.labels, 5)}.")
    if len(value.labels) == 2 and set(np.unique(codes[codes == codes])) != {0, 1}:
        raise InputError(
            f"{argument} is labelled {listing(value.labels)}, but not coded 0 and 1. Make it a True or False."
        )
    return codes


def stray_words(factor: Factor) -> list[str]:
    """The levels that do not read as numbers."""
    parsed = pd.to_numeric(pd.Series(factor.levels, dtype=object), errors="coerce")
    return [level for level, number in zip(factor.levels, parsed, strict=True) if number != number]
