"""The result of `small_area`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import pandas as pd

from glmmsae.areas.benchmark import benchmark
from glmmsae.areas.change import change
from glmmsae.areas.choice import interval_option, mse_option
from glmmsae.areas.diagnostics import Diagnostics, diagnose
from glmmsae.areas.findings import Findings, Settings
from glmmsae.areas.presentation import area_summary, method_notes, page_of, plot_data
from glmmsae.areas.roll_up import roll_up
from glmmsae.areas.stored import findings_from, state_of
from glmmsae.areas.validation import validate
from glmmsae.arguments import ByLabel, FilePath, IntervalName, MSEName, Neighbours
from glmmsae.errors import InputError, recorded, require_level
from glmmsae.io.writing import write_with_notes
from glmmsae.report.page import check_report, write_report
from glmmsae.report.plots import plot
from glmmsae.report.text import Summary
from glmmsae.storage import stored
from glmmsae.uncertainty.calibrated_interval import Calibrated
from glmmsae.uncertainty.intervals import Interval, Percentile, Wald
from glmmsae.uncertainty.method import Method
from glmmsae.uncertainty.replicates import own_variance

_SAME: Any = object()  # the default of an argument for which None has a meaning


class SmallAreaResults:
    """The estimates, and the replicates behind them. It is immutable: every accessor returns a copy.

    Examples
    --------
    >>> model = gs.fit("api00 ~ meals + (1|county)", gs.datasets.california_sample())
    >>> areas = gs.small_area(model, gs.Census(gs.datasets.california_population()))
    >>> areas.roll_up().table["area"].tolist()
    ['all']
    """

    model: Any
    settings: Settings
    _findings: Findings
    _table: pd.DataFrame

    def __init__(self, findings: Findings, table: pd.DataFrame | None = None) -> None:
        if table is None:
            table = findings.table()
        vars(self).update(model=findings.model, settings=findings.settings, _findings=findings, _table=table)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A result cannot be changed. Take a copy of its table.")

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("small_areas", state_of(self._findings, self._table))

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
        return self._findings.replicates

    @property
    def failed(self) -> int:
        """Replicate fits that failed and were left out."""
        return self._findings.failed

    @property
    def boundary(self) -> int:
        """Replicate fits with a variance of zero. They are kept."""
        return self._findings.boundary

    @property
    def monte_carlo_se(self) -> pd.Series | None:
        """The simulation error of a bootstrap MSE, in the table's order."""
        mse = self._findings.mse
        if mse is None or mse.monte_carlo_se is None:
            return None
        index = pd.MultiIndex.from_frame(pd.DataFrame(self._findings.keys()))
        return pd.Series(mse.monte_carlo_se, index=index, name="monte_carlo_se", copy=True)

    @property
    def best_second_level(self) -> float | None:
        """After a classic double bootstrap: the most efficient second-level size, as the rows' median."""
        return self._findings.best_second_level

    def _chosen_interval(self, method: Any) -> Interval | None:
        """For "auto", the result's own interval; failing that, the best one that its replicates allow."""
        method = interval_option(method)
        if method != "auto":
            return method
        if self.settings.interval is not None:
            return self.settings.interval
        replicates = self._findings.evidence.replicates
        if replicates is None:
            return Wald()
        if own_variance(replicates.first) is None:
            return Percentile()
        return Calibrated()

    def interval(self, level: float = 0.95, method: IntervalName | Interval | None = "auto") -> pd.DataFrame:
        """The interval at another level, or of another kind, from the replicates already drawn."""
        chosen = self._chosen_interval(method or "auto")
        return pd.DataFrame(self._findings.keys() | self._findings.interval_columns(chosen, require_level(level)))

    def using(
        self,
        mse: MSEName | Method | None = _SAME,
        interval: IntervalName | Interval | None = _SAME,
        level: float | None = None,
    ) -> "SmallAreaResults":
        """The result with another MSE or interval, where the replicates already drawn are enough for it."""
        findings = self._findings
        if mse is not _SAME:
            method = mse_option(mse)
            if method != "auto":
                findings = _with_mse(findings, method)
        settings = findings.settings
        if interval is not _SAME:
            settings = replace(settings, interval=self._chosen_interval(interval))
        if level is not None:
            settings = replace(settings, level=require_level(level))
        return SmallAreaResults(replace(findings, settings=settings))

    def roll_up(self, regions: ByLabel | None = None, sizes: ByLabel | None = None) -> "SmallAreaResults":
        """Estimates for groups of areas. Quantiles, inequality and functions take another pass over the census.

        Parameters
        ----------
        regions
            Each area's region. None is one region of all.
        sizes
            Each area's population; by default the census's.
        """
        return _derived(partial(roll_up, self._findings, regions, sizes))

    def benchmark(
        self,
        totals: float | ByLabel | Literal["direct"],
        regions: ByLabel | None = None,
        method: Literal["ratio", "difference"] = "ratio",
        sizes: ByLabel | None = None,
        se: float | ByLabel = 0.0,
    ) -> "SmallAreaResults":
        """Estimates adjusted so that they roll up to `totals`, within the indicator's range.

        Parameters
        ----------
        totals
            On the indicator's own scale: for a mean, the region's mean. "direct" stands for the survey's own regional
            estimates, whose error the areas share. With several indicators, a dict of those to be adjusted.
        regions, sizes
            As in `roll_up`.
        method
            What is spread over the units that were predicted. Observed ones stay as they are.
        se
            The totals' standard errors, taken as independent of the sample. By default the totals are exact.
        """
        return _derived(partial(benchmark, self._findings, totals, regions, method, sizes, se))

    def change(self, start: Any, end: Any) -> "SmallAreaResults":
        """For a model with `time`: each area's estimate at `end` less that at `start`, with its own MSE and
        interval."""
        return _derived(partial(change, self._findings, start, end))

    def validate(self, folds: int = 10) -> pd.DataFrame:
        """Each sampled area, estimated by a fit that left out its fold of the areas.

        `error` is that estimate less the direct one, and `z` is the error over its standard error, which should have
        a standard deviation near 1. The result's seed decides the folds.
        """
        return validate(self._findings, folds)

    def diagnostics(self, neighbours: Neighbours | None = None) -> Diagnostics:
        """`neighbours`, as in `fay_herriot`, adds Moran's I for a model that has none of its own."""
        return diagnose(self._findings, self._table, neighbours)

    def plot(
        self,
        kind: Literal["estimates", "direct", "cv", "qq", "map"] = "estimates",
        indicator: str | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """`kind` is "estimates", "direct", "cv", "qq" or "map" (with `shapes=`). Returns the matplotlib axes."""
        return plot(plot_data(self._findings, self.table), kind, indicator, ax, options)

    def report(
        self,
        path: FilePath,
        *,
        title: str = "Small area estimates",
        cv_limit: float = 0.3,
        call: str | None = None,
        **map_options: Any,
    ) -> None:
        """Write one self-contained HTML page. `shapes=` and `key=` add maps.

        An estimate is classed as reliable up to two thirds of `cv_limit`, and as unreliable above it.
        """
        check_report(path, cv_limit, map_options)
        write_report(page_of(self._findings, self.table, call), path, title, cv_limit, map_options)

    def save(self, path: FilePath) -> None:
        """Write the table as CSV, TSV, Parquet or Excel, by the path's extension. A workbook gets a second sheet, with
        the method and the warnings."""
        write_with_notes(self._table, path, method_notes(self._findings))

    def summary(self) -> Summary:
        return area_summary(self._findings, self._table)

    def __repr__(self) -> str:
        rows = self._findings.rows
        methods = f"mse={self.mse_method!r}, interval={self.interval_method!r}"
        return f"<SmallAreaResults {len(rows.areas)} areas, {rows.indicators}, {methods}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _with_mse(findings: Findings, method: Method | None) -> Findings:
    """Refuses the options that the stored evidence cannot honour."""
    settings = findings.settings
    if getattr(method, "linearise", settings.linearise) != settings.linearise:
        raise InputError(
            f"This result was computed with linearise={settings.linearise!r}. Pass the other form to small_area()."
        )
    if getattr(method, "zero_variance", "formula") != "formula":
        raise InputError("zero_variance= needs the model itself. Pass it to small_area().")
    mse = None if method is None else method.from_evidence(findings.evidence)
    return replace(findings, settings=replace(settings, mse=method), mse=mse)


def _derived(step: Callable[[], Findings]) -> SmallAreaResults:
    """It keeps the warnings of this step too."""
    with recorded() as warnings:
        findings = step()
        table = findings.table()
    return SmallAreaResults(findings.with_warnings(warnings), table)


def restore(state: dict[str, Any]) -> SmallAreaResults:
    return SmallAreaResults(findings_from(state), state["table"])
