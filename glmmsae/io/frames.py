"""The user's frames and columns, as pandas holds them."""

from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing, suggestion
from glmmsae.io.labels import is_literal

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def column_of(frame: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    if not isinstance(name, str) or name not in frame.columns:
        raise InputError(f"There is no column {name!r} in {where}. {suggestion(str(name), frame.columns)}")
    column = frame[name]
    if column.ndim > 1:
        raise InputError(f"There are {column.shape[1]} columns named {name!r} in {where}. Rename or drop the others.")
    return column


def aligned(given: Any, index: pd.Index, argument: str, where: str = "the data") -> Any:
    """A Series or frame in the order of the rows that its index names. Anything else is taken by position."""
    if not isinstance(given, pd.Series | pd.DataFrame) or given.index.equals(index):
        return given
    if is_literal() and len(given) == len(index):  # a fit stored in format 1 took it by position
        return given
    if not given.index.is_unique or ((positions := given.index.get_indexer(index)) < 0).any():
        fault = (
            "repeats labels" if not given.index.is_unique else f"lacks the row(s) {listing(index[positions < 0], 5)}"
        )
        raise InputError(
            f"{argument} is matched to {where} by its index, which {fault}. Make it a column and name it, or give "
            ".to_numpy() if it is in the same order."
        )
    return given.iloc[positions]


def _exact_numbers(values: list[Decimal | int | None]) -> Any:
    """Whole numbers stay whole, since they may be codes."""
    if not all(value is None or value == int(value) for value in values):
        return np.array(values, dtype=np.float64)
    whole = [None if value is None else int(value) for value in values]
    if max((abs(value) for value in whole if value is not None), default=0) >= 2**63:
        return np.array(whole, dtype=object)
    return pd.array(whole, dtype="Int64") if None in whole else np.array(whole, dtype=np.int64)


def from_arrow(column: Any) -> Any:
    import pyarrow

    kind = column.type
    if pyarrow.types.is_decimal(kind):
        return _exact_numbers(column.to_pylist())
    if pyarrow.types.is_integer(kind) and column.null_count:
        return pd.arrays.IntegerArray(np.asarray(column.fill_null(0)), np.asarray(column.is_null()))
    try:
        return column.to_pandas().array
    except (ValueError, OverflowError, NotImplementedError):  # such as a date in the year 200,000
        return np.full(len(column), None)


def plain_column(column: pd.Series) -> pd.Series:
    """Without Arrow's own types, which pandas shows as mere objects."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in "iufbU" or is_literal():
        return column
    return pd.Series(from_arrow(column.array.__arrow_array__()), index=column.index, name=column.name)


def _from_narwhals(column: Any) -> Any:
    import narwhals as nw

    kind = column.dtype
    if column.implementation.is_pyarrow():
        return from_arrow(column.to_native())
    if kind == nw.Enum:
        return pd.Categorical(column.to_list(), categories=kind.categories)
    if kind in (nw.Decimal, nw.Int128, nw.UInt128) or (kind.is_integer() and column.null_count()):
        return _exact_numbers(column.to_list())
    if kind.is_nested():
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    return column.to_numpy()


def _from_mapping(data: Mapping[Any, Any], where: str) -> pd.DataFrame:
    shapes = {name: np.shape(column) for name, column in data.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"The columns of {where} must be vectors of one length; their shapes are {shapes}.")
    first = next(((name, own.index) for name, own in data.items() if isinstance(own, pd.Series)), None)
    if first is not None:
        data = {name: aligned(own, first[1], f"Column {name!r}", f"column {first[0]!r}") for name, own in data.items()}
    return pd.DataFrame({name: getattr(own, "array", own) for name, own in data.items()}, index=first and first[1])


def is_lazy(data: Any) -> bool:
    return type(data).__name__ == "LazyFrame"


def as_frame(data: Any, where: str = "data", columns: Collection[str] | None = None) -> pd.DataFrame:
    """A pandas frame that later changes to `data` cannot reach. A lazy frame computes only those `columns` it has."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        return _from_mapping(data, where)
    import narwhals as nw  # only other libraries' frames need it

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        names = frame.collect_schema().names()
        frame = frame.select([name for name in names if columns is None or name in columns] or names).collect()
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            f"{where} must be a pandas, polars or Arrow frame, or a dict of columns; got {type(data).__name__}."
        )
    return pd.DataFrame({name: _from_narwhals(frame[name]) for name in frame.columns})
