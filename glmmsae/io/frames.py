"""The user's frames, as pandas frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, suggestion

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def column_of(frame: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    if not isinstance(name, str) or name not in frame.columns:
        raise InputError(f"There is no column {name!r} in {where}. {suggestion(str(name), frame.columns)}")
    column = frame[name]
    if column.ndim > 1:
        raise InputError(f"There are {column.shape[1]} columns named {name!r} in {where}. Rename or drop the others.")
    return column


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
