"""The types of the public API's arguments."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol

import pandas as pd
from numpy.typing import ArrayLike


class Frame(Protocol):
    """A polars frame or an Arrow table."""

    @property
    def columns(self) -> Any: ...


class Executor(Protocol):
    """A `concurrent.futures` executor or a Dask `Client`."""

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any: ...


Data = pd.DataFrame | Frame | Mapping[str, ArrayLike]
Column = str | ArrayLike  # a column's name, or one value per row
ByLabel = Mapping[Any, Any] | pd.Series | pd.DataFrame  # a frame has two columns: label and value
Neighbours = Any  # pairs, a dict of lists, a square frame or matrix, shapes, a libpysal object, or a path
Scope = str | Sequence[str] | Mapping[str, str | Sequence[str]]
FilePath = str | os.PathLike[str]
Progress = bool | Literal["auto"]

TransformName = Literal["log", "boxcox", "logit", "arcsin"]
Contrast = Literal["treatment", "sum", "helmert", "poly", "SAS"] | ArrayLike
IndicatorName = Literal["mean", "total", "rate", "gini", "quintile_share"]
MSEName = Literal[
    "auto",
    "calibrated",
    "naive",
    "taylor",
    "bootstrap",
    "double_bootstrap",
    "fast_double",
    "telescoping",
    "bootstrap_taylor",
    "fast_double_taylor",
    "telescoping_taylor",
    "jackknife",
    "tilted",
    "weighted_jackknife",
    "approximate_jackknife",
    "corrected_bootstrap",
    "residual_bootstrap",
]
IntervalName = Literal[
    "auto", "calibrated", "wald", "percentile", "pivot", "double_percentile", "double_pivot", "student"
]
