"""What a model and a population hand to `small_area`: the problem to solve, and the table's fixed columns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from glmmsae.runtime.arrays import Floats


@dataclass(frozen=True)
class Rows:
    """The table has every area for the first indicator, then every area for the next."""

    areas: pd.Index
    indicators: list[str]
    combines: list[str]
    n: Floats  # per area
    sizes: Floats | None  # per area: its population
    direct: Floats  # per row
    direct_se: Floats
    covariates: pd.DataFrame | None = None  # the survey's covariates beside the census's


@dataclass(frozen=True)
class Request:
    """The arguments of `small_area` that shape the problem."""

    population: Any
    area: Any
    predictor: str
    indicators: list[Any]
    survey_weights: Any
    variance_floor: float | None  # None: from the data
    linearise: str
    draws: int
    seed: int
