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
    notes: tuple[str, ...] = ()  # what was assumed of the population
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Findings:
    model: Any
    rows: Rows
    evidence: Evidence
    settings: Settings
    mse: MSE | None
    # These need the census, so a stored result lacks them.
    for_regions: Callable[[Ints, list[Any]], "Findings"] | None = None
    with_replicates: Callable[[], "Findings"] | None = None
    with_model: Callable[[Any], "Findings"] | None = None

    def with_warnings(self, warnings: list[str]) -> "Findings":
        settings = replace(self.settings, warnings=tuple(dict.fromkeys([*self.settings.warnings, *warnings])))
        return replace(self, settings=settings)

    def keys(self) -> dict[str, Any]:
        rows = self.rows
        each = np.tile(np.arange(len(rows.areas)), len(rows.indicators))
        times = {} if rows.times is None else {"time": rows.times[each].array}
        return {
            "area": rows.areas[each].array,
            **times,
            "indicator": pd.Index(rows.indicators).repeat(len(rows.areas)).array,
        }

    def interval_columns(self, method: Interval | None, level: float) -> dict[str, Floats]:
        if method is None:
            return dict.fromkeys(("lower", "upper"), np.full(len(self.evidence.estimate), np.nan))
        bounds = method.bounds(self.evidence, None if self.mse is None else self.mse.values, level)
        return {"lower": bounds.lower, "upper": bounds.upper, **bounds.columns}

    def table(self) -> pd.DataFrame:
        rows, estimate = self.rows, self.evidence.estimate
        mse = np.full(len(estimate), np.nan) if self.mse is None else self.mse.values
        n = np.tile(rows.n, len(rows.indicators))
        return pd.DataFrame(
            {
                **self.keys(),
                "n": n.astype(np.int64) if (n == np.rint(n)).all() else n,
                "direct": rows.direct,
                "direct_se": rows.direct_se,
                "estimate": estimate,
                "mse": mse,
                "se": np.sqrt(mse),
                "cv": np.where((mse == 0) | np.isnan(mse), mse, ratio(np.sqrt(mse), np.abs(estimate), np.inf)),
                **self.interval_columns(self.settings.interval, self.settings.level),
            }
        )

    @property
    def replicates(self) -> int:
        own_fits = self.mse is not None and self.mse.counts is not None
        jackknife = self.settings.mse is not None and "jackknife" in self.settings.mse.name
        return self.settings.replicates * (self.evidence.replicates is not None or (own_fits and not jackknife))

    @property
    def counts(self) -> tuple[int, int]:
        """Of failed and of boundary replicate fits."""
        found, own = self.evidence.replicates, (self.mse and self.mse.counts) or (0, 0)
        return own if found is None else (max(found.failed, own[0]), found.boundary)

    @property
    def best_second_level(self) -> float | None:
        sizes = None if self.evidence.replicates is None else best_second_level(self.evidence.replicates)
        return None if sizes is None or np.isnan(sizes).all() else float(np.nanmedian(sizes))
