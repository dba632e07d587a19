"""What a pickle of a result holds: a kind, a format number, and plain values.

Pickles name `load`, so it must stay here and keep reading every earlier format. Frames are stored as numpy arrays and
lists, which need no optional package and no particular pandas.
"""

import importlib
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from glmmsae import transforms
from glmmsae.errors import InputError
from glmmsae.io.labels import Code, Labelled, code_of, coded, labelled

FORMAT = 2
_RESTORERS = {
    "fit": "mixed.results.restore",
    "model": "mixed.model.model_from",
    "marginal_means": "mixed.views.marginal_means.restore",
    "bootstrap": "mixed.inference.bootstrap.restore",
    "random_effects": "mixed.random_effects.restore_effects",
    "variance_components": "mixed.random_effects.restore_components",
    "fay_herriot": "area_level.fay_herriot.call.restore",
    "two_level": "area_level.two_level.model.restore",
    "two_level_model": "area_level.two_level.model.restore_model",
    "small_areas": "areas.result.restore",
    "diagnostics": "areas.diagnostics.restore",
}
_TAG = "glmmsae.stored"  # the key that marks a dict as standing for something else


def stored(kind: str, state: dict[str, Any]) -> tuple[Any, ...]:
    """What a result's `__reduce__` returns."""
    return load, (kind, FORMAT, _plain(state))


def load(kind: str, version: int, state: dict[str, Any]) -> Any:
    if version > FORMAT or kind not in _RESTORERS:
        raise InputError(f"This result was stored in format {version} by a later glmmsae. Upgrade to open it.")
    module, _, function = _RESTORERS[kind].rpartition(".")
    return getattr(importlib.import_module(f"glmmsae.{module}"), function)(_revived(state))


def _tagged(kind: str, **parts: Any) -> dict[str, Any]:
    return {_TAG: kind, **{name: _plain(part) for name, part in parts.items()}}


def _plain(value: Any) -> Any:
    if type(value) in (Labelled, Code):
        return _tagged(
            type(value).__name__, name=str(value) if isinstance(value, str) else value.name, code=code_of(value)
        )
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) is dict:
        return {key: _plain(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(part) for part in value)
    if isinstance(value, pd.DataFrame):
        columns = [column.array for _, column in value.items()]
        return _tagged("frame", columns=columns, names=value.columns, index=value.index, attrs=value.attrs)
    if isinstance(value, pd.Series):
        return _tagged("series", values=value.array, name=value.name, index=value.index)
    if isinstance(value, pd.Index):
        return _plain_index(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _plain_array(value)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        return _tagged("objects", values=value.tolist())
    if isinstance(value, transforms.Transform):
        options = {field.name: getattr(value, field.name) for field in fields(value)}
        return _tagged("transform", name=type(value).__name__, options=options)
    return _plain_cell(value)


def _plain_cell(value: Any) -> Any:
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return value.to_pydatetime(warn=False) if isinstance(value, pd.Timestamp) else value.to_pytimedelta()
    if isinstance(value, pd.Interval):
        return _tagged("interval", left=value.left, right=value.right, closed=value.closed)
    if isinstance(value, pd.Period):
        return _tagged("period", ordinal=value.ordinal, freq=value.freqstr)
    if hasattr(value, "wkt"):  # a shape, which would need shapely
        return value.wkt
    if type(value).__module__.startswith(("polars", "pyarrow")):
        return np.asarray(value)
    return value


def _plain_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return _tagged("range", start=index.start, stop=index.stop, step=index.step, name=index.name)
    if isinstance(index, pd.MultiIndex):
        return _tagged("levels", levels=[index.get_level_values(j) for j in range(index.nlevels)])
    return _tagged("index", values=index.array, name=index.name)


def _plain_array(array: Any) -> Any:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _tagged("factor", codes=array.codes, categories=array.categories, ordered=array.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _tagged("zoned", values=np.asarray(array.tz_convert(None)), zone=str(dtype.tz))
    if isinstance(dtype, pd.StringDtype) or dtype.kind == "U":
        codes, labels = pd.factorize(array)
        return _tagged("text", codes=codes.astype(np.int32), labels=list(labels), nullable=dtype.na_value is pd.NA)
    if getattr(dtype, "na_value", None) is pd.NA and dtype.kind in "iufb":
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _tagged("masked", values=values, missing=np.asarray(array.isna()))
    return _plain(np.asarray(array))


def _objects(values: list[Any]) -> Any:
    return np.fromiter(values, dtype=object, count=len(values))


def _text(codes: Any, labels: list[str], nullable: bool) -> Any:
    return pd.Series(_objects([*labels, None])[codes], dtype="string" if nullable else None).values


def _masked(values: Any, missing: Any) -> Any:
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _series(values: Any, name: Any = None, index: Any = None) -> pd.Series:
    return pd.Series(values, index=index, name=name, dtype=values.dtype, copy=False)


def _frame(columns: list[Any], names: pd.Index, index: pd.Index, attrs: dict[str, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), index=pd.RangeIndex(len(index)))
    frame.columns, frame.index, frame.attrs = names, index, attrs
    return frame


def _index(values: Any, name: Any) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return pd.IntervalIndex(index) if index.inferred_type == "interval" else index


def _transform(name: str, options: dict[str, Any]) -> transforms.Transform:
    return transforms.Log(options["shift"]) if name == "Log" else getattr(transforms, name)(**options)


_REVIVERS: dict[str, Any] = {
    "Labelled": labelled,
    "Code": coded,
    "frame": _frame,
    "series": _series,
    "index": _index,
    "range": pd.RangeIndex,
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "objects": _objects,
    "text": _text,
    "masked": _masked,
    "factor": pd.Categorical.from_codes,
    "zoned": lambda values, zone: pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone).array,
    "interval": pd.Interval,
    "period": pd.Period,
    "transform": _transform,
}


def _revived(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_revived(part) for part in value)
    if type(value) is not dict:
        return value
    parts = {key: _revived(part) for key, part in value.items()}
    return _REVIVERS[parts.pop(_TAG)](**parts) if _TAG in parts else parts
