"""Places periods on an evenly spaced clock, however they are written."""

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing
from glmmsae.io.labels import natural_key
from glmmsae.runtime.arrays import Ints

_MONTHS_A_YEAR = 12
_QUARTERS_A_YEAR = 4
_YEAR_AND_PART = r"^(\d{4})\W?[QqMm](\d\d?)$"  # 2024Q1, 2024-M03
_SORTABLE = r"\D*\d+\D*|\d{4}\D.*"  # one number, or a year first
_PREFIX = r"^(\D*)"
_PERIODS_SHOWN = 4  # enough to see how they are written


def _of_dates(dates: pd.DatetimeIndex) -> pd.Index:
    """Months, since those differ in length; or days, if two dates share a month."""
    months = _MONTHS_A_YEAR * dates.year + dates.month
    if months.nunique() == dates.nunique():
        return months
    return (dates - dates.min()).days


def _of_numbers(numbers: pd.Index) -> Ints:
    """A step is the greatest common divisor of whole gaps, and otherwise the smallest gap."""
    elapsed = numbers.to_numpy(np.float64) - numbers.min()
    if (elapsed == np.rint(elapsed)).all():
        whole = elapsed.astype(np.int64)
        return whole // max(np.gcd.reduce(whole), 1)
    smallest_gap = np.diff(np.unique(elapsed)).min()
    return np.rint(elapsed / smallest_gap).astype(np.int64)


def _of_text(text: pd.Index, name: str) -> Ints:
    """Quarters and months keep their gaps. Other labels, such as "wave 9", are one step apart in natural order."""
    parts = text.str.extract(_YEAR_AND_PART).dropna()
    if len(parts) == len(text):
        year, part = parts.astype(np.int64).to_numpy().T
        parts_a_year = _QUARTERS_A_YEAR if "q" in text[0].lower() else _MONTHS_A_YEAR
        return year * parts_a_year + part
    prefixes = text.str.extract(_PREFIX, expand=False)
    if not text.str.fullmatch(_SORTABLE).all() or prefixes.nunique() > 1:
        raise InputError(
            f"The order of the periods in {name!r} ({listing(text.unique(), _PERIODS_SHOWN)}) is unclear. Give "
            "numbers, dates or an ordered categorical."
        )
    return pd.Index(sorted(text.unique(), key=natural_key)).get_indexer(text)


def clock_steps(times: pd.Index, name: str) -> Ints:
    """Each row's place on the clock. `name` is the column's, for messages."""
    if isinstance(times, pd.CategoricalIndex) and times.ordered:
        return times.codes.astype(np.int64)
    values = pd.Index(times.tolist())
    if isinstance(values, pd.PeriodIndex):
        return _of_numbers(pd.Index(values.asi8))
    if values.inferred_type in ("date", "datetime", "datetime64"):
        return _of_numbers(_of_dates(pd.DatetimeIndex(values)))
    if values.inferred_type == "string" and values.str.fullmatch(r"\d+").all():
        return _of_numbers(values.astype(np.int64))
    if values.dtype.kind in "iuf":
        return _of_numbers(values)
    return _of_text(values.astype(str), name)
