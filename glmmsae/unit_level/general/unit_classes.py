"""Classes of units whose precisions and poverty lines are nearly equal, so that one table serves each class.

The classes are cells of a lattice that the sample fixes. So an odd row in the census makes a class of its own, and
moves no other unit's.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from glmmsae.population.cells import PRECISION
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.transforms import Transform

# The width of a class in log precision. Each group's mean variance is restored when it is binned, so only the spread
# within a class is lost, which moves a Gini by under 0.05%.
_PRECISION_WIDTH = 0.2
# The width of a class of lines, in the units' standard deviations. A line that is off by half of it moves the variance
# of a 10% headcount by a tenth, at the worst. Estimates use each row's own line.
_LINE_WIDTH = 1 / 12
_FARTHEST_CLASS = 1e9  # of a line that lies outside the transform's domain


@dataclass(frozen=True, kw_only=True)
class UnitClasses:
    names: tuple[str, ...]  # the columns that are cut into classes
    typical_precision: float  # the sample's median, which is the centre of a class
    transform: Transform | None  # lines are cut on the model's scale
    typical_response: float  # on that scale
    unit_sd: float  # of a unit of the typical precision

    def coordinates(self, columns: Mapping[str, Floats]) -> list[Ints]:
        """Each unit's place on the lattice: one (units,) array for each name."""
        return [self._coordinate(name, columns[name]) for name in self.names]

    def _coordinate(self, name: str, values: Floats) -> Ints:
        if name == PRECISION:
            widths = np.log(values / self.typical_precision) / _PRECISION_WIDTH
        else:
            with np.errstate(all="ignore"):
                lines = values if self.transform is None else self.transform.forward(values)
            widths = (lines - self.typical_response) / (_LINE_WIDTH * self.unit_sd)
        widths = np.clip(np.nan_to_num(widths, nan=-_FARTHEST_CLASS), -_FARTHEST_CLASS, _FARTHEST_CLASS)
        return np.rint(widths).astype(np.int64)


class ClassRanges:
    """The least and the greatest value seen at each coordinate of one column."""

    def __init__(self) -> None:
        self.ranges: dict[int, tuple[float, float]] = {}

    def add(self, coordinates: Ints, values: Floats) -> None:
        seen, codes = np.unique(coordinates, return_inverse=True)
        least = np.full(len(seen), np.inf)
        greatest = np.full(len(seen), -np.inf)
        np.minimum.at(least, codes, values)
        np.maximum.at(greatest, codes, values)
        for coordinate, low, high in zip(seen.tolist(), least, greatest, strict=True):
            earlier_low, earlier_high = self.ranges.get(coordinate, (low, high))
            self.ranges[coordinate] = (min(low, earlier_low), max(high, earlier_high))

    def middles(self, coordinates: Iterable[int]) -> Floats:
        """The value that stands for each class. It is exact where the class holds one value."""
        return np.array([sum(self.ranges[coordinate]) / 2 for coordinate in coordinates])
