"""Which area, and which period, each row of the data describes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmmsae.area_level.labels import ROWS_LISTED, area_labels
from glmmsae.area_level.space_time.periods import clock_steps
from glmmsae.errors import InputError, listing
from glmmsae.io.frames import column_of
from glmmsae.runtime.arrays import Ints


@dataclass(frozen=True, kw_only=True)
class Panel:
    """Data without periods are a panel of one period."""

    labels: pd.Index  # of each row's area
    times: pd.Index | None  # of each row's period, as they were given
    areas: Ints  # the number of each row's area, in order of first appearance
    periods: Ints  # the number of each row's period, in order of time
    lags: Ints  # the steps from each period to the next

    @property
    def n_areas(self) -> int:
        return int(self.areas.max()) + 1

    @property
    def n_periods(self) -> int:
        return len(self.lags) + 1

    @property
    def distinct(self) -> list[object]:
        """The label of each area, by its number."""
        return self.labels.unique().tolist()

    @property
    def index(self) -> pd.Index:
        """What names each row."""
        return self.labels if self.times is None else pd.MultiIndex.from_arrays([self.labels, self.times])


def read_panel(frame: pd.DataFrame, area: str | None, time: str | None) -> Panel:
    """`area` and `time` name columns."""
    labels = area_labels(frame, area, repeats=time is not None)
    areas, _ = pd.factorize(labels)
    if time is None:
        no_lags = np.zeros(0, dtype=np.int64)
        return Panel(labels=labels, times=None, areas=areas, periods=np.zeros_like(areas), lags=no_lags)
    times = pd.Index(column_of(frame, time))
    if times.isna().any():
        rows = listing(frame.index[times.isna()], ROWS_LISTED)
        raise InputError(f"The period {time!r} is missing in row(s) {rows}.")
    if times.nunique() < 2 or labels.is_unique:
        raise InputError(f"time={time!r} needs areas that have rows in several periods, and area= to name them.")
    steps, periods = np.unique(clock_steps(times, time), return_inverse=True)
    panel = Panel(labels=labels, times=times, areas=areas, periods=periods, lags=np.diff(steps))
    repeated = pd.Index(areas * panel.n_periods + periods).duplicated()
    if repeated.any():
        rows = listing(panel.index[repeated], ROWS_LISTED)
        raise InputError(f"Each area needs one row in a period, but {rows} has several.")
    return panel
