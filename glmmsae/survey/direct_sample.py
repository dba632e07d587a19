"""Direct estimates and their variances on arrays, for the observed sample or a batch of simulated ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from glmmsae.indicators import OTHER, Gini, Indicator, Quantile, QuintileShare, line_columns
from glmmsae.runtime.arrays import Floats, Ints, block_starts, group_sums, ratio
from glmmsae.survey.design import DomainVariance, Sampling, summing

_ROUNDING = 1e-22  # a variance below this times the values' mean square is rounding, not information


@dataclass(frozen=True, kw_only=True)
class DirectSample:
    """A row stands for `units` units: binary ones of which y is the share, or else ones that all have the value y."""

    y: Floats
    areas: Ints
    n_areas: int
    units: Floats
    binary: bool = False
    sampling: Sampling | None = None  # None: a simple random sample within each area
    members: Floats | None = None  # what a unit counts for in the indicator, such as a household's size
    exposure: Floats | None = None  # of a unit; a mean is then a rate
    columns: dict[str, Floats] = field(default_factory=dict)  # poverty lines

    @cached_property
    def _unit_weights(self) -> Floats | None:
        parts = [
            part
            for part in (None if self.sampling is None else self.sampling.weights, self.members)
            if part is not None
        ]
        return np.prod(parts, axis=0) if parts else None

    @cached_property
    def weights(self) -> Floats:
        return self.units * (1.0 if self._unit_weights is None else self._unit_weights)

    @cached_property
    def _to_areas(self) -> Any:
        return summing(self.areas, self.n_areas, self.weights)

    @cached_property
    def n(self) -> Floats:
        return group_sums(self.areas, self.units * (self.weights > 0), self.n_areas)

    @cached_property
    def sizes(self) -> Floats:
        """What each area's mean divides by."""
        return self._to_areas @ (np.ones(len(self.y)) if self.exposure is None else self.exposure)

    @cached_property
    def variance(self) -> DomainVariance:
        sampling = self.sampling or Sampling(
            weights=None, strata=self.areas, clusters=None, drawn=self.n, fractions=np.zeros(self.n_areas)
        )
        return DomainVariance(sampling, self.areas, self.n_areas, self.units)

    def estimate(self, indicator: Indicator) -> tuple[Floats, Floats]:
        """The Hajek estimate and its variance. A total is treated as its mean."""
        if indicator.combines == OTHER:
            estimate = self.of_distribution(indicator, self.y[None])[0]
            return estimate, self._distribution_variance(indicator, estimate)
        mean, variance = self.of_units(indicator, self.y[None])
        return mean[0], variance[0]

    def of_units(self, indicator: Indicator, y: Floats, with_variance: bool = True) -> tuple[Floats, Floats]:
        if set(line_columns([indicator])) - self.columns.keys():
            return (np.full((len(y), self.n_areas), np.nan),) * 2
        values = indicator.of_unit(y, self.columns)
        mean = ratio((self._to_areas @ values.T).T, self.sizes, np.nan)
        if not with_variance:
            return mean, mean * np.nan
        shares = ratio(self.weights, self.sizes[self.areas])
        expected = np.nan_to_num(mean)[:, self.areas] * (1.0 if self.exposure is None else self.exposure)
        within = shares * ratio(shares, self.units) * values * (1 - values) if self.binary and self.grouped else 0.0
        variance = self.variance(shares * (values - expected), within)
        scale = ratio((self._to_areas @ np.abs(values).T).T, self.sizes) ** 2
        return mean, np.where(self.sizes > 0, np.where(variance < _ROUNDING * scale, 0.0, variance), np.nan)

    @cached_property
    def grouped(self) -> bool:
        return bool((self.units != 1).any())

    def weighted_total(self) -> tuple[Floats, Floats]:
        total, variance = self._to_areas @ self.y, self.variance((self.weights * self.y)[None])[0]
        return total, np.where(variance < 1e-14 * total**2, 0.0, variance)

    @cached_property
    def _by_size(self) -> list[tuple[Ints, Ints]]:
        """Areas with equally many rows, and those rows."""
        used = np.flatnonzero(self.weights > 0)
        order = used[np.argsort(self.areas[used], kind="stable")]
        starts = block_starts(self.areas[order], self.n_areas)
        groups = [(size, np.flatnonzero(np.diff(starts) == size)) for size in np.unique(np.diff(starts)) if size]
        return [(areas, order[starts[areas, None] + np.arange(size)]) for size, areas in groups]

    def _ranked(self, y: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        for areas, rows in self._by_size:
            rows = np.take_along_axis(rows[None], y[:, rows].argsort(axis=-1), axis=-1)
            yield areas, rows, y[np.arange(len(y))[:, None, None], rows]

    def of_distribution(self, indicator: Indicator, y: Floats) -> Floats:
        estimate = np.full((len(y), self.n_areas), np.nan)
        for areas, rows, ordered in self._ranked(y):
            estimate[:, areas] = indicator.of_area(ordered, None if self._unit_weights is None else self.weights[rows])
        return np.where(np.isfinite(estimate), estimate, np.nan)

    def _distribution_variance(self, indicator: Indicator, estimate: Floats) -> Floats:
        if not isinstance(indicator, Quantile | Gini | QuintileShare):
            return np.full(self.n_areas, np.nan)
        scores, ranked = np.zeros(len(self.y)), list[Any]()
        for areas, (rows,), (y,) in self._ranked(self.y[None]):
            shares = self.weights[rows] / self.sizes[areas, None]
            influence = _influence(indicator, y, shares, estimate[areas, None])
            scores[rows] = shares * (influence - np.vecdot(shares, influence)[:, None])
            ranked += zip(areas, y, shares, strict=True)
        variance = np.where(np.isnan(estimate), np.nan, self.variance(np.nan_to_num(scores)[None])[0])
        variance[variance < _ROUNDING] = 0.0
        if isinstance(indicator, Quantile):
            # Woodruff: the interval for the share below the quantile, read back through the distribution.
            for area, y, shares in ranked:
                ends = indicator.q + np.array([-1.96, 1.96]) * np.sqrt(variance[area])
                variance[area] = (np.ptp(np.interp(ends, np.cumsum(shares) - shares / 2, y)) / 3.92) ** 2
        return np.where(self.variance.clusters > 1, variance, np.nan)


def _influence(indicator: Indicator, y: Floats, shares: Floats, estimate: Floats) -> Floats:
    """Each unit's effect on the estimate, up to a constant; for a quantile, on the share below it."""
    if isinstance(indicator, Quantile):
        return (y <= estimate) * 1.0
    if isinstance(indicator, QuintileShare):
        low, high = (Quantile(q).of_area(y, shares)[:, None] for q in (0.2, 0.8))
        poorest = np.vecdot(shares, y * (y <= low))[:, None]
        return ratio(np.maximum(y - high, 0) - estimate * np.minimum(y - low, 0), poorest)
    mean = np.vecdot(shares, y)[:, None]
    distance = y * (2 * np.cumsum(shares, axis=1) - 1) + mean - 2 * np.cumsum(shares * y, axis=1)
    return ratio(distance - estimate * (mean + y), mean)
