"""The result of `small_area`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmmsae.areas.request import Rows
from glmmsae.arrays import Floats, ratio
from glmmsae.errors import InputError, require_level
from glmmsae.uncertainty.bootstrap import best_second_level
from glmmsae.uncertainty.choice import interval_option, mse_option
from glmmsae.uncertainty.intervals import Interval, Percentile, Wald
from glmmsae.uncertainty.method import MSE, Method
from glmmsae.uncertainty.replicates import Evidence

if TYPE_CHECKING:
    from glmmsae.areas.diagnostics import Diagnostics
    from glmmsae.report.text import Summary

_SAME: Any = object()


@dataclass(frozen=True)
class Settings:
    predictor: str
    mse: Method | None
    interval: Interval | None
    level: float
    replicates: int
    seed: int
    variance_floor: float
    linearise: str
    population: str
    arguments: dict[str, str]  # the others, as they would be typed
    steps: tuple[str, ...] = ()  # roll-ups and benchmarks since


class SmallAreaResults:
    """The estimates, and the replicates behind them. It is immutable: every accessor returns a copy."""

    model: Any
    settings: Settings
    _rows: Rows
    _evidence: Evidence
    _mse: MSE | None
    _table: pd.DataFrame

    def __init__(
        self,
        model: Any,
        rows: Rows,
        evidence: Evidence,
        settings: Settings,
        mse: MSE | None,
        table: pd.DataFrame | None = None,
    ) -> None:
        self.__dict__.update(model=model, settings=settings, _rows=rows, _evidence=evidence, _mse=mse)
        self.__dict__["_table"] = self._build_table() if table is None else table

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A result cannot be changed. Take a copy of its table.")

    def __reduce__(self) -> tuple[Any, ...]:
        from glmmsae.areas import storage

        return storage.restore, (storage.state_of(self),)

    def _keys(self) -> dict[str, Any]:
        rows = self._rows
        areas = rows.areas[np.tile(np.arange(len(rows.areas)), len(rows.indicators))]
        return {"area": areas.array, "indicator": pd.Index(rows.indicators).repeat(len(rows.areas)).array}

    def _interval_columns(self, method: Interval | None, level: float) -> dict[str, Floats]:
        if method is None:
            return dict.fromkeys(("lower", "upper"), np.full(len(self._evidence.estimate), np.nan))
        bounds = method.bounds(self._evidence, None if self._mse is None else self._mse.values, level)
        return {"lower": bounds.lower, "upper": bounds.upper, **bounds.columns}

    def _build_table(self) -> pd.DataFrame:
        rows, estimate = self._rows, self._evidence.estimate
        mse = np.full(len(estimate), np.nan) if self._mse is None else self._mse.values
        n = np.tile(rows.n, len(rows.indicators))
        cv = np.where((mse == 0) | np.isnan(mse), mse, ratio(np.sqrt(mse), np.abs(estimate), np.inf))
        return pd.DataFrame({
            **self._keys(), "n": n.astype(np.int64) if (n == np.rint(n)).all() else n, "direct": rows.direct,
            "direct_se": rows.direct_se, "estimate": estimate, "mse": mse, "se": np.sqrt(mse), "cv": cv,
            **self._interval_columns(self.settings.interval, self.settings.level),
        })  # fmt: skip

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def mse_method(self) -> str | None:
        return None if self.settings.mse is None else self.settings.mse.name

    @property
    def interval_method(self) -> str | None:
        return None if self.settings.interval is None else self.settings.interval.name

    @property
    def predictor(self) -> str:
        return self.settings.predictor

    @property
    def level(self) -> float:
        return self.settings.level

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def replicates(self) -> int:
        """The number of level-one bootstrap replicates; zero if there was no bootstrap."""
        ran = self._evidence.replicates is not None or (
            self._mse is not None and self._mse.counts is not None and "jackknife" not in str(self.mse_method)
        )
        return self.settings.replicates * ran

    def _counts(self) -> tuple[int, int]:
        found = self._evidence.replicates
        own = (self._mse and self._mse.counts) or (0, 0)
        return own if found is None else (max(found.failed, own[0]), found.boundary)

    @property
    def failed(self) -> int:
        """Replicate fits that failed and were left out."""
        return self._counts()[0]

    @property
    def boundary(self) -> int:
        """Replicate fits with a variance of zero. They are kept."""
        return self._counts()[1]

    def _series(self, values: Floats | None, name: str) -> pd.Series | None:
        index = pd.MultiIndex.from_frame(pd.DataFrame(self._keys()))
        return None if values is None else pd.Series(values, index=index, name=name, copy=True)

    @property
    def monte_carlo_se(self) -> pd.Series | None:
        """The simulation error of a bootstrap MSE, in the table's order."""
        return self._series(None if self._mse is None else self._mse.monte_carlo_se, "monte_carlo_se")

    @property
    def best_second_level(self) -> float | None:
        """After a classic double bootstrap: the most efficient second-level size, as the median over the table's
        rows."""
        sizes = None if self._evidence.replicates is None else best_second_level(self._evidence.replicates)
        return None if sizes is None or np.isnan(sizes).all() else float(np.nanmedian(sizes))

    def _chosen_interval(self, method: Any) -> Interval | None:
        method = interval_option(method)
        if method != "auto":
            return method
        return self.settings.interval or (Wald() if self._evidence.replicates is None else Percentile())

    def interval(self, level: float = 0.95, method: Any = "auto") -> pd.DataFrame:
        """The interval at another level, or of another kind, from the replicates already drawn."""
        return pd.DataFrame(
            {**self._keys(), **self._interval_columns(self._chosen_interval(method or "auto"), require_level(level))}
        )

    def using(self, mse: Any = _SAME, interval: Any = _SAME, level: float | None = None) -> "SmallAreaResults":
        """The result with another MSE or interval, where the replicates already drawn are enough for it."""
        settings, found = self.settings, self._mse
        if mse is not _SAME and (method := mse_option(mse)) != "auto":
            if getattr(method, "linearise", settings.linearise) != settings.linearise:
                raise InputError(
                    f"This result was computed with linearise={settings.linearise!r}. "
                    "Pass the other form to small_area()."
                )
            if getattr(method, "zero_variance", "formula") != "formula":
                raise InputError("zero_variance= needs the model itself. Pass it to small_area().")
            settings, found = (
                replace(settings, mse=method),
                None if method is None else method.from_evidence(self._evidence),
            )
        if interval is not _SAME:
            settings = replace(settings, interval=self._chosen_interval(interval))
        settings = settings if level is None else replace(settings, level=require_level(level))
        return SmallAreaResults(self.model, self._rows, self._evidence, settings, found)

    def roll_up(self, regions: Any = None, sizes: Any = None) -> "SmallAreaResults":
        """Estimates for groups of areas. `regions` and `sizes` map areas to values; None is one region of all."""
        from glmmsae.areas.aggregation import roll_up

        return roll_up(self, regions, sizes)

    def benchmark(
        self, totals: Any, regions: Any = None, method: str = "ratio", sizes: Any = None, se: Any = 0.0
    ) -> "SmallAreaResults":
        """Estimates adjusted by "ratio" or "difference" so that they roll up to the published `totals`.

        A total is on the indicator's own scale: for a mean, the region's mean. `se` is its standard error.
        """
        from glmmsae.areas.aggregation import benchmark

        return benchmark(self, totals, regions, method, sizes, se)

    def diagnostics(self) -> "Diagnostics":
        from glmmsae.areas.diagnostics import diagnose

        return diagnose(self)

    def plot(self, kind: str = "estimates", indicator: str | None = None, ax: Any = None, **options: Any) -> Any:
        """ "estimates", "direct", "cv", "qq" or "map" (with `shapes=`). Returns the matplotlib axes."""
        from glmmsae.report.plots import plot

        return plot(self, kind, indicator, ax, options)

    def report(
        self,
        path: Any,
        *,
        title: str = "Small area estimates",
        cv_limit: float = 0.3,
        call: str | None = None,
        **map_options: Any,
    ) -> None:
        """Write one self-contained HTML page. `shapes=` and `key=` add a map."""
        from glmmsae.report.page import write_report

        write_report(self, path, title, cv_limit, call, map_options)

    def save(self, path: Any) -> None:
        """Write the table as CSV, TSV, Parquet or Excel, by the path's extension."""
        from glmmsae.io.writing import write_table

        write_table(self._table, path)

    def summary(self) -> "Summary":
        from glmmsae.report.area_summary import area_summary

        return area_summary(self)

    def __repr__(self) -> str:
        return (
            f"<SmallAreaResults {len(self._rows.areas)} areas, {self._rows.indicators}, mse={self.mse_method!r}, "
            f"interval={self.interval_method!r}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()
