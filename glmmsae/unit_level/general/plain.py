"""The plain predictor (Molina and Rao 2010): draw the effects, draw every unit, and call the indicator.

It is slow, and needs nothing of the model but a way to draw a unit. It is the reference for the fast routes, and serves
every area and indicator that they cannot vouch for.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmmsae.indicators import Indicator, Ratio, held_off_zero
from glmmsae.population.cells import Cells, Task
from glmmsae.runtime.arrays import Bools, Floats, Ints
from glmmsae.runtime.random_streams import hashed, uniforms_at
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.unit_level.general.area_units import AreaUnits, area_units
from glmmsae.unit_level.general.effect_draws import EffectDraws, stand_in_levels
from glmmsae.unit_level.general.grids import unit_of
from glmmsae.unit_level.general.grouping import UNLISTED, AreaSlice
from glmmsae.unit_level.general.moments import Simulated, dominance
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_VALUES_AT_ONCE = 200_000  # units times draws, which then stay in the processor's cache
_UNIT_STREAM = 1
# A slope is a central difference, with the same random numbers on both sides. The step is in the distance over which a
# unit's value bends, and is long enough for a headcount to move.
_SLOPE_STEP = 0.25
_DRAWS_PER_SLOPE_DRAW = 12  # a slope only scales a small part of the MSE, so it gets few draws


class _Values(NamedTuple):
    """Each (fits, draws, indicators), or (rows, indicators) where a row is one draw of one fit."""

    values: Floats
    unit_variances: Floats  # of a sum whose units were not drawn


@dataclass(frozen=True, kw_only=True)
class Plain(Task):
    """It needs each area whole."""

    areas: AreaSlice
    indicators: tuple[Indicator, ...]
    wanted: Bools  # (areas, indicators)
    floors: Floats  # (areas, indicators): see `held_off_zero`
    draws: Ints  # (areas,)
    one_by_one: Bools  # (areas,): whether units are drawn. Otherwise only sums are wanted, and are taken over cells
    cluster_size: float  # units in each unlisted cluster
    law: UnitLaw
    beta: Floats  # (fits, p)
    effects: EffectDraws
    observed: Floats  # (fits, sampled units that keep their values)
    with_slope: bool

    @property
    def nbytes(self) -> int:
        results = len(Simulated._fields) * 8 * len(self.beta) * self.wanted[self.wanted.any(axis=1)].size
        return results + self.observed.nbytes + self.effects.nbytes

    def for_areas(self, low: int, high: int) -> "Plain":
        own = slice(low, high)
        return replace(
            self,
            areas=self.areas.take(low, high),
            wanted=self.wanted[own],
            floors=self.floors[own],
            draws=self.draws[own],
            one_by_one=self.one_by_one[own],
            effects=self.effects.for_areas(low, high),
            observed=self.observed[:, self.areas.sample_of(low, high)],
        )

    def sums(self, cells: Cells) -> Simulated:
        served = np.flatnonzero(self.wanted.any(axis=1))
        found = np.zeros((len(Simulated._fields), len(served), len(self.beta), len(self.indicators)))
        for place, area in enumerate(served.tolist()):
            units = area_units(cells, area, self.areas.grouping, self.cluster_size, bool(self.one_by_one[area]))
            found[:, place] = self._summary(units)
        return Simulated(*found)

    def _summary(self, units: AreaUnits) -> Simulated:
        """Each (fits, indicators)."""
        is_random = units.count > 0 and (units.one_by_one or self.effects.are_random)
        n_draws = int(self.draws[units.area]) if is_random else 1
        drawn = self._simulate(units, n_draws)
        mean = drawn.values.mean(axis=1)
        slope = np.zeros(mean.shape)
        if self.with_slope:
            few = -(-n_draws // _DRAWS_PER_SLOPE_DRAW)
            step = _SLOPE_STEP * unit_of(self.law)
            rise = self._simulate(units, few, step).values - self._simulate(units, few, -step).values
            slope = rise.mean(axis=1) / (2 * step[:, None])
        return Simulated(
            mean=mean,
            effect_variance=drawn.values.var(axis=1, ddof=min(n_draws - 1, 1)),
            unit_variance=drawn.unit_variances.mean(axis=1),
            slope=slope,
            dominance=dominance(drawn.values),
        )

    def _simulate(self, units: AreaUnits, n_draws: int, steps: Floats | None = None) -> _Values:
        """The first draws of every fit, with any (fits,) steps added to the linear predictor."""
        n_fits = len(self.beta)
        at_once = max(_VALUES_AT_ONCE // max(units.count, 1), 1)
        parts = []
        for low in range(0, n_fits * n_draws, at_once):
            stop_if_abandoned()
            fits, draws = np.divmod(np.arange(low, min(low + at_once, n_fits * n_draws)), n_draws)
            eta = self._linear_predictors(units, fits, draws)
            if steps is not None:
                eta += steps[fits, None]
            parts.append((self._of_units if units.one_by_one else self._of_cells)(units, eta, fits, draws))
        return _Values(*(np.concatenate(part).reshape(n_fits, n_draws, -1) for part in zip(*parts, strict=True)))

    def _linear_predictors(self, units: AreaUnits, fits: Ints, draws: Ints) -> Floats:
        """(rows, units)"""
        first = fits[0]
        eta = units.mean(self.beta[first : fits[-1] + 1])[fits - first]
        eta += self.effects.shift_of(units.area, fits)[:, None]
        for term in units.terms:
            effects = self.effects.at(term.span, term.levels, fits, draws)
            if len(term.levels) == 1:
                eta += effects[:, 0] @ term.Z
                continue
            for column, z in enumerate(term.Z):
                eta += effects[:, :, column].take(term.codes, axis=1) * z
        return eta

    def _of_units(self, units: AreaUnits, eta: Floats, fits: Ints, draws: Ints) -> _Values:
        keys = hashed(self.effects.keys[fits, None], _UNIT_STREAM, units.label, draws[:, None])
        y = self.law.take(fits).draw(eta, uniforms_at(keys, np.arange(units.count)), units.columns)
        values = np.zeros((len(y), len(self.indicators)))
        whole = None
        for j in np.flatnonzero(self.wanted[units.area]):
            item = self.indicators[j]
            if not item.is_of_distribution:
                values[:, j] = item.of_unit(y, units.columns) @ units.mass
                continue
            if whole is None:
                whole = self._with_observed(units, y, fits)
            values[:, j] = _of_area(item, *whole, self.floors[units.area, j])
        return _Values(values, np.zeros(values.shape))

    def _with_observed(self, units: AreaUnits, y: Floats, fits: Ints) -> tuple[Floats, Floats | None]:
        """All of the area's values in ascending order, and their weights unless those are equal."""
        sampled = self.areas.sample_of(units.area, units.area + 1)
        y = np.concatenate([y, self.observed[fits, sampled]], axis=1)
        mass = np.concatenate([units.mass, self.areas.sample_mass[sampled]])
        if np.ptp(mass) == 0:
            y.sort(axis=1)
            return y, None
        order = y.argsort(axis=1)
        return np.take_along_axis(y, order, axis=1), mass[order]

    def _of_cells(self, units: AreaUnits, eta: Floats, fits: Ints, draws: Ints) -> _Values:
        """Sums over cells that are too large to draw, or stand for endlessly many units: their mean and variance given
        the effects. Unlisted clusters move the area a little, and otherwise spread its units out."""
        share = self.areas.cluster_shares[units.area]
        spread = np.zeros(eta.shape)
        for t, term in enumerate(units.terms):
            if UNLISTED in term.levels:
                level = stand_in_levels(units.label, t, np.zeros(1, dtype=np.int64))
                eta += np.sqrt(share) * self.effects.at(term.span, level, fits, draws)[:, 0] @ term.Z
                spread += (1 - share) * ((self.effects.factors[fits, term.span, term.span].mT @ term.Z) ** 2).sum(
                    axis=1
                )
        law = self.law.take(fits)
        found = _Values(*np.zeros((2, len(eta), len(self.indicators))))
        for j in np.flatnonzero(self.wanted[units.area]):
            mean, variance = law.moments(self.indicators[j], eta, spread, units.columns)
            law.require_valid(mean)
            found.values[:, j] = mean @ units.mass
            found.unit_variances[:, j] = variance @ units.squared_mass
        return found


def _of_area(indicator: Indicator, y: Floats, weights: Floats | None, floor: float) -> Floats:
    if not isinstance(indicator, Ratio):
        return indicator.of_area(y, weights)
    numerator, denominator = indicator.parts(y, weights)
    with np.errstate(all="ignore"):
        return numerator / held_off_zero(denominator, floor)
