"""What `small_area` found, as plain records."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.runtime.arrays import Floats, Ints, ratio
from glmmsae.uncertainty.bootstrap import best_second_level
from glmmsae.uncertainty.intervals import Interval
from glmmsae.uncertainty.method import MSE, Method
from glmmsae.uncertainty.replicates import Evidence
from glmmsae.uncertainty.request import Rows


@dataclass(frozen=True)
class Settings:
    """What was asked for. A stored result holds these fields by name."""

    predictor: str  # "mmse", "plugin" or "ratio"
    mse: Method | None  # the one that was used, never "auto"
    interval: Interval | None  # the same
    level: float  # of the interval
    replicates: int  # as asked for, even if no method drew any
    seed: int  # of all random numbers
    variance_floor: float  # the least area variance that replicates were drawn from
    linearise: str  # where a GLMM's Taylor MSE was expanded
    population: str  # as it would be typed
    arguments: dict[str, str]  # the others, as they would be typed
    steps: tuple[str, ...] = ()  # roll-ups and benchmarks since
    notes: tuple[str, ...] = ()  # what was assumed of the population, and what was simulated
    warnings: tuple[str, ...] = ()  # those given on the way


@dataclass(frozen=True, kw_only=True)
class Findings:
    model: Any  # the fit
    rows: Rows  # the table's areas and indicators, and what the survey says of them
    evidence: Evidence  # the estimates, their analytic terms and the replicates
    settings: Settings
    mse: MSE | None  # by `settings.mse`
    # These need the census, so a stored result lacks them.
    for_regions: Callable[[Ints, list[Any]], "Findings"] | None = None  # from each area's region, and their labels
    with_replicates: Callable[[], "Findings"] | None = None  # the same request with a bootstrap, if it had none
    with_model: Callable[[Any], "Findings"] | None = None  # the same request of another fit

    def with_warnings(self, warnings: list[str]) -> "Findings":
        distinct = tuple(dict.fromkeys([*self.settings.warnings, *warnings]))
        return replace(self, settings=replace(self.settings, warnings=distinct))

    def targets_by_indicator(self) -> dict[str, Ints]:
        """Each indicator's rows in the table."""
        rows = self.rows
        targets = np.arange(len(rows.direct)).reshape(len(rows.indicators), len(rows.areas))
        return dict(zip(rows.indicators, targets, strict=True))

    def keys(self) -> dict[str, Any]:
        """The columns that identify a row."""
        rows = self.rows
        area_of_row = np.tile(np.arange(len(rows.areas)), len(rows.indicators))
        keys = {"area": rows.areas[area_of_row].array}
        if rows.times is not None:
            keys["time"] = rows.times[area_of_row].array
        keys["indicator"] = pd.Index(rows.indicators).repeat(len(rows.areas)).array
        return keys

    def interval_columns(self, method: Interval | None, level: float) -> dict[str, Floats]:
        if method is None:
            return dict.fromkeys(("lower", "upper"), np.full(len(self.evidence.estimate), np.nan))
        bounds = method.bounds(self.evidence, None if self.mse is None else self.mse.values, level)
        return {"lower": bounds.lower, "upper": bounds.upper, **bounds.columns}

    def table(self) -> pd.DataFrame:
        rows = self.rows
        estimate = self.evidence.estimate
        mse = np.full(len(estimate), np.nan) if self.mse is None else self.mse.values
        se = np.sqrt(mse)
        n = np.tile(rows.n, len(rows.indicators))
        if (n == np.rint(n)).all():
            n = n.astype(np.int64)
        return pd.DataFrame(
            {
                **self.keys(),
                "n": n,
                "direct": rows.direct,
                "direct_se": rows.direct_se,
                "estimate": estimate,
                "mse": mse,
                "se": se,
                "cv": _coefficient_of_variation(se, estimate),
                **self.interval_columns(self.settings.interval, self.settings.level),
            }
        )

    @property
    def _own_counts(self) -> tuple[int, int] | None:
        """Of the fits that the MSE method ran by itself."""
        return None if self.mse is None else self.mse.counts

    @property
    def replicates(self) -> int:
        """How many were drawn. A jackknife's fits are no replicates."""
        jackknife = self.settings.mse is not None and "jackknife" in self.settings.mse.name
        own_bootstrap = self._own_counts is not None and not jackknife
        if self.evidence.replicates is None and not own_bootstrap:
            return 0
        return self.settings.replicates

    @property
    def failed(self) -> int:
        """Replicate fits. The method's own and the shared ones come from the same samples, so they are not added."""
        own, _ = self._own_counts or (0, 0)
        shared = self.evidence.replicates
        return own if shared is None else max(shared.failed, own)

    @property
    def boundary(self) -> int:
        """Replicate fits with a variance of zero."""
        _, own = self._own_counts or (0, 0)
        shared = self.evidence.replicates
        return own if shared is None else shared.boundary

    @property
    def best_second_level(self) -> float | None:
        """The median over the targets."""
        if self.evidence.replicates is None:
            return None
        sizes = best_second_level(self.evidence.replicates)
        if sizes is None or np.isnan(sizes).all():
            return None
        return float(np.nanmedian(sizes))


def _coefficient_of_variation(se: Floats, estimate: Floats) -> Floats:
    """se / |estimate|. At an estimate of zero it is infinite, unless the standard error is zero or missing."""
    return np.where(se > 0, ratio(se, np.abs(estimate), np.inf), se)
