"""Molina and Rao's simulated predictor: for the user's functions, and for areas too small for a grid."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmsae.errors import InputError
from glmmsae.indicators import Indicator
from glmmsae.population.cells import MEMBERS, PRECISION, Cells, Task
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.runtime.random_streams import hashed, uniforms_at
from glmmsae.runtime.workers import stop_if_abandoned
from glmmsae.unit_level.general.binning import AreaSlice
from glmmsae.unit_level.sampling.unit_law import UnitLaw

_VALUES_AT_ONCE = 200_000
_UNLISTED = np.iinfo(np.int64).max


class Simulated(NamedTuple):
    """Areas by replicates by indicators."""

    mean: Floats
    variance: Floats


class _Units(NamedTuple):
    """One area's, in an order that does not depend on how the census was sorted."""

    fixed: Floats
    Z: Floats
    places: Ints
    levels: list[tuple[Ints, Ints]]  # for each column: its levels, and each unit's. Unlisted clusters are negative
    sd: Floats
    members: Floats


@dataclass(frozen=True, kw_only=True)
class SmallPopulations(Task):
    """Effects of sampled levels are their means plus `deviations`. Unlisted levels are drawn, and with `draws_new`
    so are the other new ones. All of these are standard normal on the scale of `factors`."""

    areas: AreaSlice
    indicators: tuple[Indicator, ...]
    draws: Ints  # per area; zero where it is not simulated
    law: UnitLaw
    beta: Floats
    effects: Floats
    factors: Floats
    touched: Ints  # the effects that have deviations
    deviations: Floats | None  # replicates by draws by those
    draws_new: bool
    observed: Floats
    keys: Ints
    cluster_size: float

    @property
    def nbytes(self) -> int:
        return self.observed.nbytes + (0 if self.deviations is None else self.deviations.nbytes)

    def for_areas(self, low: int, high: int) -> "SmallPopulations":
        rows = self.areas.spans(low, high)[1]
        return replace(
            self, areas=self.areas.take(low, high), draws=self.draws[low:high], observed=self.observed[:, rows]
        )

    def _units(self, cells: Cells, area: int) -> _Units:
        rows = slice(*cells.starts[area : area + 2])
        own = Cells(low=0, starts=cells.starts[:0], values=cells.values[:, rows], p=cells.p, named=cells.named)
        if np.abs(own.counts - np.rint(own.counts)).max(initial=0) > 1e-9:
            raise InputError(
                "Quantiles, the Gini coefficient and functions are simulated unit by unit, so counts must be whole "
                "numbers. For units that count for a fraction, use Census(weights=)."
            )
        Z, index, _ = self.areas.grouping.effects_of(own)
        order = np.lexsort([*own.values[: own.p + 1], *Z, *index, *own.columns.values()])
        order = np.repeat(order, np.rint(own.counts[order]).astype(np.int64))
        ones, ranks = (
            np.ones(len(own.counts)),
            np.argsort(hashed(cells.low + area, np.arange(len(order)))[: len(order)]),
        )
        clusters = (ranks / max(self.cluster_size, 1)).astype(np.int64)  # stand-ins, where they are unlisted
        return _Units(
            fixed=own.values[: own.p + 1, order],
            Z=Z[:, order],
            places=index[:, order],
            sd=(ones * own.columns.get(PRECISION, 1.0))[order] ** -0.5,
            members=(ones * own.columns.get(MEMBERS, 1.0))[order],
            levels=[
                np.unique(np.where(row == _UNLISTED, -1 - clusters, row), return_inverse=True)
                for row in index[:, order]
            ],
        )

    def sums(self, cells: Cells) -> Simulated:
        found = np.zeros((2, len(self.draws), len(self.beta), len(self.indicators)))
        for area in np.flatnonzero(self.draws).tolist():
            units = cells.cache.get(key := f"units {area}") or cells.cache.setdefault(key, self._units(cells, area))
            known = slice(*self.areas.sample_starts[area : area + 2])
            mass = np.concatenate([units.members, self.areas.sample_mass[known]])
            draws = int(self.draws[area]) if len(units.sd) else 1
            at_once = max(_VALUES_AT_ONCE // len(mass), 1)
            for low in range(0, len(self.beta), batch := max(at_once // draws, 1)):
                rows = slice(low, low + batch)
                values = np.concatenate(
                    [
                        self._values(
                            units,
                            cells.low + area,
                            rows,
                            np.arange(first, min(first + at_once, draws)),
                            self.observed[rows, known],
                            mass,
                        )
                        for first in range(0, draws, at_once)
                    ],
                    axis=1,
                )
                found[:, area, rows] = values.mean(axis=1), values.var(axis=1, ddof=int(draws > 1))
        return Simulated(*found)

    def _values(self, units: _Units, area: int, rows: slice, draws: Ints, observed: Floats, mass: Floats) -> Floats:
        """Replicates by draws by indicators."""
        stop_if_abandoned()
        law, keys, n = self.law.take(rows), hashed(self.keys[rows, None, None], area, draws[:, None]), len(units.sd)
        eta = self.beta[rows] @ units.fixed[:-1] + units.fixed[-1]
        eta += (units.Z * self.effects[rows].take(units.places, axis=1, mode="clip")).sum(axis=1)
        y = (
            law.error_quantile(uniforms_at(keys, np.arange(n))) * (np.sqrt(law.dispersion)[:, None, None] * units.sd)
            + eta[:, None]
        )
        scaled = units.Z.T @ self.factors[rows]
        for column, (levels, codes) in enumerate(units.levels):
            sampled, drawn = (
                (levels >= 0) & (levels <= self.touched.max(initial=-1)),
                np.zeros((*keys.shape[:2], len(levels))),
            )
            if self.deviations is not None:
                drawn[:, :, sampled] = self.deviations[rows][:, draws][
                    :, :, np.searchsorted(self.touched, levels[sampled])
                ]
            new = (levels < 0) | (~sampled & self.draws_new)
            drawn[:, :, new] = special.ndtri(uniforms_at(keys, column, levels[new])) if new.any() else 0.0
            y += drawn[:, :, codes] * scaled[:, None, :, column]
        y = np.concatenate(
            [law.inverse(y), np.broadcast_to(observed[:, None], (*y.shape[:2], observed.shape[1]))], axis=2
        )
        if np.ptp(mass) == 0:
            y.sort(axis=2)
            return np.stack([item.of_area(y) for item in self.indicators], axis=-1)
        order = y.argsort(axis=2)
        return np.stack(
            [item.of_area(np.take_along_axis(y, order, 2), mass[order]) for item in self.indicators], axis=-1
        )
