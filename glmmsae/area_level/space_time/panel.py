"""Which area, and which period, each row of the data describes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmsae.errors import InputError, listing
from glmmsae.io.frames import column_of
from glmmsae.io.labels import natural_key, tidy_labels
from glmmsae.runtime.arrays import Ints


@dataclass(frozen=True, kw_only=True)
class Panel:
    labels: pd.Index  # of each row's area
    times: pd.Index | None
    areas: Ints  # in order of first appearance
    periods: Ints
    lags: Ints  # the steps from each period to the next

    @property
    def distinct(self) -> list[object]:
        return self.labels.unique().tolist()

    @property
    def index(self) -> pd.Index:
        return self.labels if self.times is None else pd.MultiIndex.from_arrays([self.labels, self.times])


def area_labels(frame: pd.DataFrame, area: str | None, repeats: bool = False) -> pd.Index:
    labels = tidy_labels(frame.index.to_flat_index() if area is None else pd.Index(column_of(frame, area)), area)
    if labels.isna().any():
        raise InputError(f"The area label is missing in row(s) {listing(frame.index[labels.isna()], 5)}.")
    if not (labels.is_unique or repeats):
        source = "The index repeats" if area is None else f"{area!r} repeats"
        raise InputError(
            f"{source} {listing(labels[labels.duplicated()].unique(), 5)}, but each area needs one row of its own. "
            "For several periods, give time=."
        )
    return labels


def _steps(times: pd.Index, name: str) -> Ints:
    """Each row's place on an evenly spaced clock."""
    if isinstance(times, pd.CategoricalIndex) and times.ordered:
        return times.codes.astype(np.int64)
    values = pd.Index(times.tolist())
    if isinstance(values, pd.PeriodIndex):
        values = pd.Index(values.asi8)
    if values.inferred_type in ("date", "datetime", "datetime64"):
        dates = pd.DatetimeIndex(values)
        values = 12 * dates.year + dates.month
        values = values if values.nunique() == dates.nunique() else (dates - dates.min()).days
    if values.inferred_type == "string" and values.str.fullmatch(r"\d+").all():
        values = values.astype(np.int64)
    if values.dtype.kind in "iuf":
        gaps = values.to_numpy(np.float64) - values.min()
        if (gaps == np.rint(gaps)).all():
            return gaps.astype(np.int64) // max(np.gcd.reduce(gaps.astype(np.int64)), 1)
        return np.rint(gaps / np.diff(np.unique(gaps)).min()).astype(np.int64)
    text = values.astype(str)
    if len(parts := text.str.extract(r"^(\d{4})\W?[QqMm](\d\d?)$").dropna()) == len(text):
        year, within = parts.astype(np.int64).to_numpy().T
        return year * (4 if "q" in text[0].lower() else 12) + within
    if not text.str.fullmatch(r"\D*\d+\D*|\d{4}\D.*").all() or text.str.extract(r"^(\D*)")[0].nunique() > 1:
        raise InputError(
            f"The order of the periods in {name!r} ({listing(text.unique(), 4)}) is unclear. Give numbers, dates or "
            "an ordered categorical."
        )
    return pd.Index(sorted(text.unique(), key=natural_key)).get_indexer(text)


def read_panel(frame: pd.DataFrame, area: str | None, time: str | None) -> Panel:
    labels = area_labels(frame, area, repeats=time is not None)
    areas = pd.factorize(labels)[0]
    if time is None:
        return Panel(labels=labels, times=None, areas=areas, periods=0 * areas, lags=areas[:0])
    times = pd.Index(column_of(frame, time))
    if times.isna().any():
        raise InputError(f"The period {time!r} is missing in row(s) {listing(frame.index[times.isna()], 5)}.")
    if times.nunique() < 2 or labels.is_unique:
        raise InputError(f"time={time!r} needs areas that have rows in several periods, and area= to name them.")
    steps, periods = np.unique(_steps(times, time), return_inverse=True)
    panel = Panel(labels=labels, times=times, areas=areas, periods=periods, lags=np.diff(steps))
    if (twice := pd.Index(areas * len(steps) + periods).duplicated()).any():
        raise InputError(f"Each area needs one row in a period, but {listing(panel.index[twice], 5)} has several.")
    return panel
