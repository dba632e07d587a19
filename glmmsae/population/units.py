"""The population's units, area by area, whatever they were read from."""

from dataclasses import dataclass, field
from typing import Any

from glmmsae.population.cells import CellStore
from glmmsae.runtime.arrays import Floats, Ints


@dataclass
class Population:
    """The population, area by area. An estimate is (observed total + predicted total over `units`) / `divisors`."""

    labels: list[Any]
    sample_areas: Ints  # the area of each of the sample's rows
    units: Floats
    divisors: Floats
    sizes: Floats | None  # the number of units, where that is known
    linked: bool = False  # sampled units keep their observed values
    finite: bool = False  # the target includes unit-level variation
    column_sums: Floats | None = None  # X, then the offset, summed over `units`
    store: CellStore | None = None
    level_slots: list[Ints] = field(default_factory=list)  # per term: each level code's place in a fixed order
    shift_variance: Floats | None = None  # of the error in an area's mean linear predictor
