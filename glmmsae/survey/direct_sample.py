"""Direct estimates and their variances on arrays, for the observed sample or a batch of simulated ones."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from glmmsae.indicators import OTHER, Indicator, Quantile, line_columns
from glmmsae.runtime.arrays import Floats, Ints, block_starts, group_sums, ratio
from glmmsae.survey.design import Sampling, summing
from glmmsae.survey.domains import DomainVariance
from glmmsae.survey.influence import has_influence, influence, woodruff_variance

# A variance below one of these, times the squared size of the values, is rounding and not information.
_ROUNDING = 1e-22  # of centred scores
_ROUNDING_OF_TOTAL = 1e-14  # a total's scores are not centred, so its variance is a difference of large numbers


@dataclass(frozen=True, kw_only=True)
class _Ranked:
    """Areas that have equally many rows, so that they can be sorted as one array."""

    areas: Ints  # their codes
    rows: Ints  # samples by areas by rows, in ascending order of y
    y: Floats  # at those rows


@dataclass(frozen=True, kw_only=True)
class DirectSample:
    """A survey's rows. A stored result holds these fields by name."""

    y: Floats  # per row
    areas: Ints  # per row
    n_areas: int  # some may have no rows
    units: Floats  # how many a row stands for
    binary: bool = False  # y is the share of a row's units that are 1; otherwise they all have the value y
    sampling: Sampling | None = None  # None: a simple random sample within each area
    members: Floats | None = None  # what a unit counts for in the indicator, such as a household's size
    exposure: Floats | None = None  # of a unit; a mean is then a rate
    columns: dict[str, Floats] = field(default_factory=dict)  # poverty lines

    @cached_property
    def _unit_weights(self) -> Floats | None:
        """The design's weight times the members. None if all units count alike."""
        design_weights = None if self.sampling is None else self.sampling.weights
        if design_weights is None:
            return self.members
        if self.members is None:
            return design_weights
        return design_weights * self.members

    @cached_property
    def weights(self) -> Floats:
        """Of each row, with all of its units."""
        return self.units * (1.0 if self._unit_weights is None else self._unit_weights)

    @cached_property
    def _to_areas(self) -> Any:
        return summing(self.areas, self.n_areas, self.weights)

    def _weighted_sums(self, values: Floats) -> Floats:
        """From samples by rows to samples by areas."""
        return (self._to_areas @ values.T).T

    @cached_property
    def n(self) -> Floats:
        """Each area's sampled units that have any weight."""
        return group_sums(self.areas, np.where(self.weights > 0, self.units, 0.0), self.n_areas)

    @cached_property
    def sizes(self) -> Floats:
        """What each area's mean divides by: its sum of weights, or of weighted exposures."""
        return self._weighted_sums(np.ones(len(self.y)) if self.exposure is None else self.exposure)

    @cached_property
    def shares(self) -> Floats:
        """Each row's weight over its area's size."""
        return ratio(self.weights, self.sizes[self.areas])

    @cached_property
    def grouped(self) -> bool:
        return bool((self.units != 1).any())

    @cached_property
    def variance(self) -> DomainVariance:
        sampling = self.sampling
        if sampling is None:
            no_correction = np.zeros(self.n_areas)
            sampling = Sampling(weights=None, strata=self.areas, clusters=None, drawn=self.n, fractions=no_correction)
        return DomainVariance(sampling, self.areas, self.n_areas, self.units)

    def estimate(self, indicator: Indicator) -> tuple[Floats, Floats]:
        """Each area's estimate from the observed sample, and its variance. A total is treated as its mean."""
        batch_of_one = self.y[None]
        if indicator.combines == OTHER:
            (estimate,) = self.of_distribution(indicator, batch_of_one)
            return estimate, self._distribution_variance(indicator, estimate)
        (mean,), (variance,) = self.of_units(indicator, batch_of_one)
        return mean, variance

    # Means and totals

    def of_units(self, indicator: Indicator, y: Floats, with_variance: bool = True) -> tuple[Floats, Floats]:
        """Hajek's mean Σ w z / Σ w x of the units' values z, and its variance. x is the exposure, or 1.

        `y` is samples by rows, and the results are samples by areas.
        """
        shape = (len(y), self.n_areas)
        if set(line_columns([indicator])) - self.columns.keys():
            return np.full(shape, np.nan), np.full(shape, np.nan)
        values = indicator.of_unit(y, self.columns)
        mean = ratio(self._weighted_sums(values), self.sizes, np.nan)
        if not with_variance:
            return mean, np.full(shape, np.nan)
        return mean, self._mean_variance(values, mean)

    def _mean_variance(self, values: Floats, mean: Floats) -> Floats:
        """A ratio's error is, to first order, the total of the scores w (z - mean x) / Σ w x."""
        expected = np.nan_to_num(mean)[:, self.areas]
        if self.exposure is not None:
            expected = expected * self.exposure
        within: Floats | float = 0.0
        if self.binary and self.grouped:
            # A row's units each have the share s / units, and their squared deviations add up to units p (1 - p).
            within = self.shares * ratio(self.shares, self.units) * values * (1 - values)
        variance = self.variance(self.shares * (values - expected), within)
        typical_value = ratio(self._weighted_sums(np.abs(values)), self.sizes)
        variance = np.where(variance < _ROUNDING * typical_value**2, 0.0, variance)
        return np.where(self.sizes > 0, variance, np.nan)

    def weighted_total(self) -> tuple[Floats, Floats]:
        """Horvitz and Thompson's total Σ w y for each area, and its variance."""
        total = self._weighted_sums(self.y)
        (variance,) = self.variance((self.weights * self.y)[None])
        return total, np.where(variance < _ROUNDING_OF_TOTAL * total**2, 0.0, variance)

    # Quantiles, inequality and functions

    @cached_property
    def _by_size(self) -> list[tuple[Ints, Ints]]:
        """Areas with equally many rows, and those rows as areas by rows. Rows without weight are left out."""
        used = np.flatnonzero(self.weights > 0)
        order = used[np.argsort(self.areas[used], kind="stable")]
        starts = block_starts(self.areas[order], self.n_areas)
        lengths = np.diff(starts)
        groups = []
        for length in np.unique(lengths[lengths > 0]):
            areas = np.flatnonzero(lengths == length)
            groups.append((areas, order[starts[areas, None] + np.arange(length)]))
        return groups

    def _ranked(self, y: Floats) -> Iterator[_Ranked]:
        samples = np.arange(len(y))[:, None, None]
        for areas, rows in self._by_size:
            ascending = np.take_along_axis(rows[None], y[:, rows].argsort(axis=-1), axis=-1)
            yield _Ranked(areas=areas, rows=ascending, y=y[samples, ascending])

    def of_distribution(self, indicator: Indicator, y: Floats) -> Floats:
        """The indicator of each area's weighted sample. `y` is samples by rows, and the result samples by areas."""
        estimate = np.full((len(y), self.n_areas), np.nan)
        for ranked in self._ranked(y):
            weights = None if self._unit_weights is None else self.weights[ranked.rows]
            estimate[:, ranked.areas] = indicator.of_area(ranked.y, weights)
        return np.where(np.isfinite(estimate), estimate, np.nan)

    def _distribution_variance(self, indicator: Indicator, estimate: Floats) -> Floats:
        """That of the weighted mean of the units' influences. A user's function has none."""
        if not has_influence(indicator):
            return np.full(self.n_areas, np.nan)
        scores = np.zeros(len(self.y))
        distributions: list[tuple[int, Floats, Floats]] = []
        for ranked in self._ranked(self.y[None]):
            (rows,) = ranked.rows
            (y,) = ranked.y
            shares = self.shares[rows]
            influences = influence(indicator, y, shares, estimate[ranked.areas, None])
            scores[rows] = shares * (influences - np.vecdot(shares, influences)[:, None])
            distributions += zip(ranked.areas, y, shares, strict=True)
        (variance,) = self.variance(np.nan_to_num(scores)[None])
        variance[np.isnan(estimate)] = np.nan
        variance[variance < _ROUNDING] = 0.0
        if isinstance(indicator, Quantile):
            for area, y, shares in distributions:
                variance[area] = woodruff_variance(indicator.q, variance[area], y, shares)
        return np.where(self.variance.clusters > 1, variance, np.nan)
