"""Groups of areas, and how the areas' values combine into theirs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmmsae.areas.by_label import looked_up, numbers_by_label
from glmmsae.errors import InputError
from glmmsae.formula.values import factor_of
from glmmsae.indicators import OTHER, RATE, SUM
from glmmsae.io.labels import sorted_positions, warn_of_twins
from glmmsae.runtime.arrays import Bools, Floats, Ints, group_sums, ratio
from glmmsae.survey.design import summing
from glmmsae.survey.direct_sample import DirectSample
from glmmsae.uncertainty.request import Rows


@dataclass(frozen=True, kw_only=True)
class RegionalDirect:
    estimate: Floats  # per regional target
    variance: Floats  # of the estimate
    sample: DirectSample | None  # the rows behind them, with regions for areas, if there are rows


class Regions:
    """A region's value is Σ a θ over its areas. The weight a is the area's share of the population for a mean, its
    share of the exposure for a rate, and 1 for a total.

    Regional targets are ordered as the table is: every region for the first indicator, then for the next. In a panel, a
    region is one in each period.
    """

    rows: Rows  # of the areas
    labels: pd.Index  # per region
    times: pd.Index | None  # per region, in a panel
    codes: Ints  # per area: its region
    sizes: Floats  # per area: its population
    exposure: Floats  # per area
    shares: Floats  # per area: its share of the region's population
    weights: Floats  # per target: a
    owners: Ints  # per target: its regional target

    def __init__(self, rows: Rows, regions: Any, sizes: Any) -> None:
        self.rows = rows
        self.codes, self.labels = _read_regions(rows, regions)
        self.times = None
        if rows.times is not None:
            self._split_by_period(rows.times)
        self.sizes = _read_sizes(rows, sizes)
        self.exposure = rows.exposure if sizes is None and rows.exposure is not None else self.sizes
        self.shares = self._share_of_region(self.sizes)
        by_kind = {SUM: np.ones(len(rows.areas)), RATE: self._share_of_region(self.exposure)}
        self.weights = np.concatenate([by_kind.get(kind, self.shares) for kind in rows.combines])
        self.owners = np.concatenate([self.codes + j * len(self.labels) for j in range(len(rows.combines))])
        self._matrix = summing(self.owners, values=self.weights)

    def _split_by_period(self, times: pd.Index) -> None:
        period_codes, periods = pd.factorize(times, sort=True)
        keys, self.codes = np.unique(self.codes * len(periods) + period_codes, return_inverse=True)
        region_of_key, period_of_key = np.divmod(keys, len(periods))
        self.labels = self.labels[region_of_key]
        self.times = periods[period_of_key]

    def _share_of_region(self, amounts: Floats) -> Floats:
        return amounts / group_sums(self.codes, amounts)[self.codes]

    def __call__(self, values: Floats) -> Floats:
        """Σ a θ. The last axis goes from targets to regional targets."""
        return (self._matrix @ values.T).T

    def variance(self, variances: Floats) -> Floats:
        """Σ a² v, as if the areas' errors were independent. Calibration adds what they share."""
        return (self._matrix.power(2) @ variances.T).T

    def to_areas(self, regional: Floats) -> Floats:
        """For each target, its region's value."""
        return regional[..., self.owners]

    @property
    def follows_from_areas(self) -> Bools:
        """Per regional target. A quantile, for one, does not."""
        return np.repeat([kind != OTHER for kind in self.rows.combines], len(self.labels))

    def labels_where(self, flags: Bools) -> pd.Index:
        """The regions that have a flagged target."""
        return self.labels[np.flatnonzero(flags) % len(self.labels)].unique()

    def direct(self) -> RegionalDirect:
        """From the survey's rows where there are any, since clusters and strata can span areas."""
        rows = self.rows
        if rows.sample is None or rows.definitions is None or rows.direct_factors is None:
            return self._direct_from_areas()
        count = len(self.labels)
        # The rows of areas that are not in the table go to one more region, which is then dropped.
        region_of_area = np.append(self.codes, count)
        sample = replace(rows.sample, areas=region_of_area[rows.sample.areas], n_areas=count + 1)
        means = np.full((len(rows.definitions), count + 1), np.nan)
        variances = means.copy()
        for j, indicator in enumerate(rows.definitions):
            if indicator is not None:
                means[j], variances[j] = sample.estimate(indicator)
        factors = self(rows.direct_factors.ravel())
        return RegionalDirect(
            estimate=means[:, :count].ravel() * factors,
            variance=variances[:, :count].ravel() * factors**2,
            sample=sample,
        )

    def _direct_from_areas(self) -> RegionalDirect:
        """The areas' direct estimates are taken as independent."""
        rows = self.rows
        estimate = self.pooled_direct(rows.direct)
        variance = self._pooling.power(2) @ np.where(np.isfinite(rows.direct), rows.direct_se**2, 0.0)
        return RegionalDirect(estimate=estimate, variance=np.where(np.isnan(estimate), np.nan, variance), sample=None)

    @cached_property
    def _pooling(self) -> Any:
        """The matrix from the areas' direct estimates d to the regions'.

        An area's d is a mean times a factor c, such as the size for a total. The region's is (Σ a c) Σ m (d / c) / Σ m,
        where the last two sums run over the areas that have a d. The mass m is the sum of the rows' weights, so that
        unit-level estimates pool as their rows do. Without rows it is the population.
        """
        rows = self.rows
        if rows.sample is None or rows.direct_factors is None:
            ones = np.ones(len(self.sizes))
            factors = np.concatenate([self.sizes if kind == SUM else ones for kind in rows.combines])
            area_mass = self.sizes
        else:
            factors = rows.direct_factors.ravel()
            area_mass = rows.sample.sizes[: len(rows.areas)]
        mass = np.where(np.isfinite(rows.direct), np.tile(area_mass, len(rows.combines)), 0.0)
        region_mass = self.to_areas(group_sums(self.owners, mass))
        coefficients = ratio(mass, region_mass * factors) * self.to_areas(self(factors))
        return summing(self.owners, values=np.nan_to_num(coefficients))

    def pooled_direct(self, direct: Floats) -> Floats:
        """The regions' direct estimates from the areas', in the sample or in replicates."""
        sampled = self._pooling.sum(axis=1) > 0
        pooled = (self._pooling @ np.nan_to_num(direct).T).T
        return np.where(sampled & self.follows_from_areas, pooled, np.nan)


def _read_regions(rows: Rows, regions: Any) -> tuple[Ints, pd.Index]:
    """Each area's code, and the regions' labels in order."""
    if regions is None:
        return np.zeros(len(rows.areas), dtype=np.int64), pd.Index(["all"])
    # Taking all rows drops the categories that no area has.
    factor = factor_of(looked_up(regions, rows.areas, "regions"), "regions").take(slice(None))
    warn_of_twins(factor.labels, "regions")
    labels, positions = sorted_positions(factor.labels)
    return positions[factor.codes], pd.Index(labels)


def _read_sizes(rows: Rows, sizes: Any) -> Floats:
    found = rows.sizes if sizes is None else numbers_by_label(sizes, rows.areas, "sizes")
    if found is None and all(kind == RATE for kind in rows.combines):
        found = rows.exposure
    if found is None or (found <= 0).any():
        raise InputError("Combining areas needs each one's population. Give sizes= as positive numbers by area.")
    return found
