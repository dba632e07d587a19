"""The embedded R: starting it, calling the functions of functions.R, and passing values as data."""

import os
import shutil
import threading
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.errors import InputError
from glmmsae.formula.values import Factor, Logical, Numeric, value_of

_INSTALL = (
    "Install R with lme4 (Debian, Ubuntu: apt install r-base-dev libtirpc-dev r-cran-lme4; elsewhere see "
    'r-project.org), then in a clone of glmmsae run: pip install ".[r]". With R older than 4.5, '
    "also run: pip install rpy2==3.5.17"
)
_LOCK = threading.RLock()  # R has one thread


class RNotAvailable(InputError, ImportError):
    """R, rpy2 or an R package is missing."""


class RError(InputError):
    """R refused the model or the file."""


@cache
def _functions() -> Any:
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface

        rinterface.initr()
    except Exception as error:  # rpy2 raises several kinds, depending on what is missing
        cause = (
            "rpy2 is not installed"
            if isinstance(error, ModuleNotFoundError)
            else f"rpy2 cannot load R ({str(error)[:200]})"
        )
        cause = "R is not installed" if shutil.which("R") is None else cause
        raise RNotAvailable(f"r_compare needs R, and {cause}. {_INSTALL}") from error
    finally:
        # rpy2 exports R's library path. Python processes started later would load the system's libpython from it.
        os.environ.pop("LD_LIBRARY_PATH", None)
        os.environ.update({} if library_path is None else {"LD_LIBRARY_PATH": library_path})
    base = rinterface.baseenv
    environment = base["new.env"](parent=base["asNamespace"]("stats"))
    source = resources.files("r_compare").joinpath("functions.R").read_text(encoding="utf-8")
    base["eval"](rinterface.parse(source), environment)
    # Returning the message keeps R from printing it as well.
    guard = "function(f, arguments) tryCatch(list(in_unicode(do.call(f, arguments))), error = conditionMessage)"
    return environment, base["eval"](rinterface.parse(guard), environment)


def r_available() -> bool:
    try:
        call("need", "lme4")
    except RNotAvailable:
        return False
    return True


def to_r_value(value: Any) -> Any:
    from rpy2 import rinterface as r

    base = r.baseenv
    if value is None:
        return r.NULL
    if isinstance(value, Factor):
        codes = r.IntSexpVector([r.NA_Integer if code < 0 else code + 1 for code in value.codes.tolist()])
        kinds = r.StrSexpVector(["ordered"] * value.ordered + ["factor"])
        return base["structure"](codes, **{"levels": r.StrSexpVector(value.levels), "class": kinds})
    if isinstance(value, Numeric):  # dates
        in_days = np.nanmax(np.abs(value.values)) < 1e6
        kinds = r.StrSexpVector(["Date"] if in_days else ["POSIXct", "POSIXt"])
        return base["structure"](to_r_value(value.values), **{"class": kinds} | ({} if in_days else {"tzone": "UTC"}))
    if isinstance(value, Logical):
        return base["as.logical"](to_r_value(value.values))
    if isinstance(value, pd.DataFrame):
        matrix = base["matrix"](to_r_value(value.to_numpy(np.float64).ravel("F")), len(value))
        return (
            matrix
            if isinstance(value.columns, pd.RangeIndex)
            else base["colnames<-"](matrix, to_r_value(list(map(str, value.columns))))
        )
    if isinstance(value, Mapping):
        present = {name: part for name, part in value.items() if part is not None}
        listed = r.ListSexpVector([to_r_value(part) for part in present.values()])
        listed.do_slot_assign("names", r.StrSexpVector(list(present)))
        return listed
    if isinstance(value, str) or (isinstance(value, list) and all(isinstance(item, str) for item in value)):
        return r.StrSexpVector([value] if isinstance(value, str) else value)
    array = np.atleast_1d(value)
    return (
        r.BoolSexpVector(array.tolist())
        if array.dtype == bool
        else r.FloatSexpVector(array.astype(np.float64).tolist())
    )


def _from_r_value(value: Any) -> Any:
    from rpy2 import rinterface as r

    if value.typeof == r.RTYPES.NILSXP:
        return None
    if value.typeof == r.RTYPES.VECSXP:
        parts, names = [_from_r_value(part) for part in value], r.baseenv["names"](value)
        return parts if names.typeof == r.RTYPES.NILSXP else dict(zip(names, parts, strict=True))
    if not len(value) and value.typeof != r.RTYPES.STRSXP:
        return np.zeros(0)
    return (
        list(value)
        if value.typeof == r.RTYPES.STRSXP
        else np.array(r.baseenv["as.numeric"](value).memoryview(), dtype=np.float64)
    )


def call(function: str, *arguments: Any, convert: bool = True) -> Any:
    """Numbers come back as arrays, text as lists, and named lists as dicts."""
    with _LOCK:
        environment, guard = _functions()
        from rpy2 import rinterface as r

        found = guard(environment[function], r.ListSexpVector([to_r_value(argument) for argument in arguments]))
        if found.typeof != r.RTYPES.STRSXP:
            return _from_r_value(found[0]) if convert else found[0]
    if found[0].startswith("missing package: "):
        package = found[0].split()[-1]
        raise RNotAvailable(
            f"R lacks the package {package}. Install r-cran-{package.lower()}, or in R: install.packages({package!r})"
        )
    raise RError(f"R says: {found[0]}")


def columns_for_r(frame: pd.DataFrame, names: list[str]) -> dict[str, Any]:
    values = {name: value_of(frame[name], name) for name in names}
    return {name: value if isinstance(value, Factor | Logical) else value.values for name, value in values.items()}


def frame_from_r(columns: Mapping[str, Any]) -> pd.DataFrame:
    def convert(column: Mapping[str, Any]) -> Any:
        if "codes" in column:
            return pd.Categorical.from_codes(
                np.nan_to_num(column["codes"]).astype(int) - 1, column["levels"], bool(column["ordered"][0])
            )
        values = np.where(np.isnan(column["values"]), np.nan, column["values"])  # R's NA is a signalling NaN
        return pd.array(values, dtype="Float64").astype("boolean") if column["logical"][0] else values

    return pd.DataFrame({name: convert(column) for name, column in columns.items()})


def r_dataset(name: str, package: str = "lme4") -> pd.DataFrame:
    """One of R's data sets, with its factors' level order."""
    return frame_from_r(call("dataset", name, package))
