"""Reads an argument that gives a value for each area or region."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing
from glmmsae.io.labels import match_labels
from glmmsae.runtime.arrays import Floats


def _as_series(given: Any, argument: str) -> pd.Series:
    if isinstance(given, pd.DataFrame) and given.shape[1] == 2:
        given = given.drop_duplicates().set_index(given.columns[0]).squeeze(axis="columns")
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{argument} must be a dict, a Series indexed by label, or a frame with the two columns label and value."
        )
    series = pd.Series(given)
    if not series.index.is_unique:
        repeated = series.index[series.index.duplicated()].unique()
        raise InputError(f"{argument} gives more than one value for {listing(repeated)}.")
    return series


def looked_up(given: Any, labels: pd.Index, argument: str) -> pd.Series:
    """One value for each label, from a mapping, a Series indexed by label, or a frame of label and value."""
    series = _as_series(given, argument)
    codes, distinct = pd.factorize(labels)
    positions = match_labels(distinct.tolist(), series.index.tolist(), argument)[codes]
    absent = ~np.isin(positions, np.flatnonzero(series.notna()))
    if absent.any():
        raise InputError(f"{argument} has no value for {listing(labels[absent])}.")
    return series.iloc[positions]


def numbers_by_label(given: Any, labels: pd.Index, argument: str) -> Floats:
    """The same for numbers, where one number stands for all labels."""
    if np.isscalar(given):
        values = np.full(len(labels), given)
    else:
        values = looked_up(given, labels, argument).infer_objects().to_numpy()
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{argument} must hold finite numbers.")
    return values.astype(np.float64)
