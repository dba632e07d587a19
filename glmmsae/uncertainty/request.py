"""What `small_area` asks of a model and a population, and what they hand back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.uncertainty.protocol import Problem


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `small_area` that shape the problem."""

    population: Any
    area: Any
    areas: list[Any] | None
    predictor: str
    indicators: list[Any]
    survey_weights: Any
    variance_floor: float | None  # None: from the data
    linearise: str
    draws: int
    seed: int
    with_errors: bool
    plain: bool = False  # for checking the fast routes: a unit-level model takes the plain predictor throughout


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The table has every area for the first indicator, then every area for the next."""

    areas: pd.Index
    indicators: list[str]
    combines: list[str]
    n: Floats  # per area; NaN where an area is sampled, but its size unknown
    sizes: Floats | None  # per area: its population
    direct: Floats  # per row
    direct_se: Floats
    covariates: pd.DataFrame | None = None  # the survey's covariates beside the census's
    exposure: Floats | None = None  # per area, where there is a rate
    times: pd.Index | None = None  # in a panel an "area" is one area in one period
    # What a region's direct estimate is made from. The sample's areas past the table's are not shown.
    sample: Any = None
    definitions: list[Any] | None = None
    direct_factors: Floats | None = None  # indicators by areas

    def columns_of(self, areas: Ints) -> Ints:
        return (len(self.areas) * np.arange(len(self.indicators))[:, None] + areas).ravel()

    def take(self, areas: Ints) -> "Rows":
        columns, places = self.columns_of(areas), np.full(len(self.areas), len(areas))
        places[areas] = np.arange(len(areas))
        by_area = {name: getattr(self, name) for name in ("areas", "n", "sizes", "exposure", "times")}
        by_area = {name: values[areas] for name, values in by_area.items() if values is not None}
        by_area["areas"] = by_area["areas"].infer_objects()
        return replace(
            self,
            **by_area,
            direct=self.direct[columns],
            direct_se=self.direct_se[columns],
            sample=self.sample and replace(self.sample, areas=places[self.sample.areas], n_areas=len(areas) + 1),
            direct_factors=None if self.direct_factors is None else self.direct_factors[:, areas],
        )


@dataclass(frozen=True, kw_only=True)
class SetUp:
    problem: Problem
    rows: Rows
    shown: Ints | None = None  # the areas of the table, if not all
    notes: tuple[str, ...] = ()
    # From each shown area's region, and the regions' labels, to the same problem for those regions.
    regroup: Callable[[Ints, list[Any]], "SetUp"] | None = None
