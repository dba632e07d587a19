"""Equally spaced linear predictors, with each unit-level function tabulated on them.

All grids of one fit lie on one lattice, whose origin is the sample's mean predictor and whose step follows the units'
standard deviation. Each area gets the shortest window on it that holds its own units. So an extreme row widens its own
area's window, and no other.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from glmmsae.indicators import Indicator, Mean
from glmmsae.population.cells import PRECISION
from glmmsae.runtime.arrays import Floats, Ints, floats
from glmmsae.unit_level.sampling.unit_law import UnitLaw

MOST_POINTS = 1600  # a window that needs more gets a longer step
_GROWTH = 1.6  # from one reach to the next. Few distinct windows keep the batches large
_LONGEST_REACH = 1e30  # in ordinary ones, which keeps the number of growths within a byte
_MARGIN = 3  # points at each end, for the four-point stencils
_FEWEST_DIGITS = 14  # of a chance. Smaller ones become subnormal in products, which are slow


class Window(NamedTuple):
    """The fields are whole numbers; or (rows, areas) arrays of them, for a window each."""

    below: Any  # how many times the ordinary reach was grown on that side
    above: Any
    refinement: Any = 1  # into how many parts the lattice's step is cut


@dataclass(frozen=True, kw_only=True)
class Lattice:
    """Distances are in steps from the origin."""

    steps_per_unit: float  # a unit is the distance over which a unit's value bends: see `unit_of`
    reach_below: float  # of the ordinary window, which holds an area like the sample
    reach_above: float

    def windows(self, lowest: Floats, highest: Floats) -> Window:
        """The shortest that hold these spans."""
        below = _growths(-lowest / self.reach_below)
        return Window(below, _growths(highest / self.reach_above), np.ones_like(below))

    def reaches(self, window: Window) -> tuple[Floats, Floats]:
        return np.ceil(self.reach_below * _GROWTH**window.below), np.ceil(self.reach_above * _GROWTH**window.above)

    def points(self, window: Window) -> Floats:
        """Its length, at the lattice's own step."""
        below, above = self.reaches(window)
        return below + above


def _growths(times: Floats) -> Any:
    """How many times a reach must grow to be this many times as long."""
    times = np.clip(np.nan_to_num(times, nan=1.0), 1.0, _LONGEST_REACH)
    return np.ceil(np.log(times) / np.log(_GROWTH)).astype(np.uint8)


# Under a logit or log link, a quarter of the predictor's own scale resolves the mean: three steps to this unit.
_LINK_UNIT = 0.75


def unit_of(law: UnitLaw) -> Floats:
    """(fits,): the distance in the linear predictor over which a unit's expected value bends."""
    if law.family.is_linear:
        return np.sqrt(law.dispersion)
    return np.full(len(law.dispersion), _LINK_UNIT)


def five_point_slope(values: Floats) -> Floats:
    """Along the last axis, per step, for all but two points at each end. Its error is of the fourth order."""
    return (8 * (values[..., 3:-1] - values[..., 1:-3]) - values[..., 4:] + values[..., :-4]) / 12


class Tabulated(NamedTuple):
    """Sums over an area's units of the functions that a grid tabulates. The last axis is the indicators."""

    mean: Floats  # of a unit's value
    variance: Floats
    slope: Floats  # of the mean in the linear predictor
    curve: Floats  # its second derivative


class ErrorMatrices(NamedTuple):
    """How the units' errors spread the mass at each class and point over the points."""

    below: Floats  # (classes * points, points): the chance that a unit falls below each point
    variance: Floats  # the same shape: below (1 - below)
    density: Floats  # (points, classes * points): the chance that it falls within half a step of each


class Grid:
    """One window, for a batch of fits."""

    def __init__(self, grids: "Grids", window: Window) -> None:
        below, above = grids.lattice.reaches(window)
        spacing = max((below + above) / MOST_POINTS, 1.0) / window.refinement  # in the lattice's steps
        first = np.ceil(below / spacing) + _MARGIN
        self.size = int(first + np.ceil(above / spacing) + _MARGIN + 1)
        self.step = spacing * grids.step  # (fits,)
        self.origin = grids.centre - first * self.step  # (fits,): the first point
        self.law = grids.law
        self.unit_steps = grids.lattice.steps_per_unit / spacing  # the units' standard deviation, at a precision of 1
        self.tables = self._tables(grids)  # (fits, classes, points, 4 * indicators), in the order of Tabulated
        if grids.with_distribution:
            y = self.law.inverse(self._predictors(np.arange(-2, self.size + 2)))
            self.y = y[:, 2:-2]  # (fits, points): the response at each point
            self.dy = five_point_slope(y)  # per step

    def _predictors(self, points: Ints) -> Floats:
        return self.origin[:, None] + self.step[:, None] * points

    def _tables(self, grids: "Grids") -> Floats:
        n_fits = len(self.step)
        eta = np.tile(self._predictors(np.arange(self.size)), grids.n_classes)
        columns = {name: np.repeat(values, self.size) for name, values in grids.class_columns.items()}
        moments = np.array([self.law.moments(item, eta, 0.0, columns) for item in grids.tabulated])
        # (indicators, fits, classes, points) each. A value that overflows lies where no area has mass.
        moments = np.nan_to_num(moments, posinf=0.0).reshape(len(moments), 2, n_fits, grids.n_classes, self.size)
        mean, variance = moments.swapaxes(0, 1)
        step = self.step[:, None, None]
        slope = np.gradient(mean, axis=-1) / step
        curve = np.gradient(slope, axis=-1) / step
        tables = np.array(Tabulated(mean=mean, variance=variance, slope=slope, curve=curve))
        return floats(tables.transpose(2, 3, 4, 0, 1).reshape(n_fits, grids.n_classes, self.size, -1))

    def error_matrices(self, precisions: Floats) -> ErrorMatrices:
        """For classes of these precisions. The step follows the units' standard deviation, so they serve every fit."""
        distances = np.arange(1 - self.size, self.size)
        sd = self.unit_steps / np.sqrt(precisions)[:, None]
        source_to_target = self.size - 1 + np.arange(self.size) - np.arange(self.size)[:, None]

        def chance_below(offset: float) -> Floats:
            return self.law.error_share_below((distances + offset) / sd).round(_FEWEST_DIGITS)

        def matrix(by_distance: Floats) -> Floats:
            return by_distance[:, source_to_target].reshape(-1, self.size)

        below = chance_below(0.0)
        return ErrorMatrices(
            below=matrix(below),
            variance=matrix(below * (1 - below)),
            density=matrix(chance_below(0.5) - chance_below(-0.5)).T,
        )


@dataclass(frozen=True, kw_only=True)
class Grids:
    """The grids of a batch of fits, each made when it is first needed."""

    lattice: Lattice
    law: UnitLaw
    centre: Floats  # (fits,): the lattice's origin
    class_columns: dict[str, Floats]  # (classes,) each
    sums: tuple[Indicator, ...]  # the indicators that are sums over units
    with_distribution: bool  # whether other indicators are wanted too
    made: dict[Window, Grid] = field(default_factory=dict)

    @property
    def step(self) -> Floats:
        """(fits,)"""
        return unit_of(self.law) / self.lattice.steps_per_unit

    @property
    def n_classes(self) -> int:
        return max((len(values) for values in self.class_columns.values()), default=1)

    @property
    def precisions(self) -> Floats:
        """(classes,)"""
        return self.class_columns.get(PRECISION, np.ones(self.n_classes))

    @property
    def tabulated(self) -> tuple[Indicator, ...]:
        return (*self.sums, Mean()) if self.with_distribution else self.sums

    @property
    def nbytes(self) -> int:
        return sum(grid.tables.nbytes for grid in self.made.values())

    def make(self, window: Window) -> Grid:
        if window not in self.made:
            self.made[window] = Grid(self, window)
        return self.made[window]
