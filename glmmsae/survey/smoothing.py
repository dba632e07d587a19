"""Direct variances made steady enough for an area-level model, by pooling over the areas.

See "Smoothed variances" in docs/methods.md. A cell is the part of a cluster that lies in one area. Without clusters,
each row is a cell. Arrays have one entry per area, unless they are said to be per row.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats, group_sums, ratio
from glmmsae.survey.direct_sample import DirectSample
from glmmsae.survey.domains import Crossing, crossing

_NO_FREEDOM = 1e-9  # degrees of freedom below this share of the weights are rounding
_LEAST_UNSAMPLED = 1e-6  # keeps the effective size of a fully sampled area finite
_LARGEST_OWN_WEIGHT = 0.99  # so that a share of 0 or 1 always gets a level inside that range
_POWERS = np.linspace(0, 2, 21)  # of the mean: from a constant variance to a constant coefficient of variation


@dataclass(frozen=True, kw_only=True)
class Smoothed:
    variance: Floats  # of the direct estimate
    effective_n: Floats  # the size of a simple random sample whose mean would be as exact


@dataclass(frozen=True, kw_only=True)
class _Components:
    """The variances that are pooled over the areas."""

    within: float  # of units within cells
    between: float  # of cells within areas

    @property
    def total(self) -> float:
        return self.within + self.between


def smooth_mean(sample: DirectSample, values: Floats, mean: Floats) -> Smoothed:
    """The unit variance over the effective size, for the `mean` of the rows' `values`.

    With s the units' shares of the area's weight, S the cells' shares, and f the share of the population sampled, the
    mean has the variance (1 - f) (within Σs² + between ΣS²). The effective size is the unit variance over that.
    Without clusters or a finite population it is Kish's, 1 / Σs².

    The unit variance follows the area's level: p (1 - p) for a share, and a fitted power of the mean for an amount.
    The level is shrunk towards the overall one, so that a share of 0 or a lucky low mean gets no tiny variance.
    """
    cells = crossing(sample.areas, None if sample.sampling is None else sample.sampling.clusters)
    unit_squares = group_sums(sample.areas, sample.shares**2, sample.n_areas)
    cell_shares = group_sums(cells.codes, sample.shares)
    cell_squares = group_sums(sample.areas[cells.first_rows], cell_shares**2, sample.n_areas)

    # Within an area these add up to Kish's size, so that an area counts for what it knows.
    weights = ratio(sample.shares, unit_squares[sample.areas])
    components = _components(sample, cells, values, weights)
    if not components.total > 0:
        raise InputError("smooth=True needs a response that varies within some area.")

    with_replacement = components.within * unit_squares + components.between * cell_squares
    effective_n = ratio(components.total, _unsampled_share(sample, unit_squares) * with_replacement, np.nan)
    level = shrunk(mean, components.total / effective_n)
    if np.isin(values, (0, 1)).all():
        unit_variance = level * (1 - level)
    else:
        unit_variance = components.total * _relative_variance(sample, values, weights, mean, level)
    return Smoothed(variance=unit_variance / effective_n, effective_n=effective_n)


def _unsampled_share(sample: DirectSample, unit_squares: Floats) -> Floats:
    """1 - f. Where an area spans strata, each counts by its part in Σs²."""
    sampling = sample.sampling
    if sampling is None:
        return np.ones(sample.n_areas)
    of_rows = 1 - sampling.fractions[sampling.strata]
    corrected_squares = group_sums(sample.areas, sample.shares**2 * of_rows, sample.n_areas)
    return np.maximum(ratio(corrected_squares, unit_squares, 1.0), _LEAST_UNSAMPLED)


def _components(sample: DirectSample, cells: Crossing, values: Floats, weights: Floats) -> _Components:
    """By weighted analysis of variance. `values` and `weights` are per row.

    A cell has the weight M and the mean m, which varies by between + within r, where r = Σw² / M². Its area has the
    weight A. The two sums of squares are set equal to their expectations:

        Σ w (y - m)²            = within Σ M (1 - r)
        Σ M (m - area's mean)²  = Σ M (1 - M / A) (between + within r)
    """
    mass = group_sums(cells.codes, weights)
    cell_means = ratio(group_sums(cells.codes, weights * values), mass)
    inverse_size = ratio(group_sums(cells.codes, weights**2), mass**2)
    negligible = _NO_FREEDOM * mass.sum()

    within_freedom = float(mass @ (1 - inverse_size))
    within = 0.0
    if within_freedom > negligible:
        within = float(weights @ (values - cell_means[cells.codes]) ** 2 / within_freedom)

    cell_areas = sample.areas[cells.first_rows]
    area_mass = group_sums(cell_areas, mass, sample.n_areas)
    area_means = ratio(group_sums(cell_areas, mass * cell_means, sample.n_areas), area_mass)
    between_squares = mass @ (cell_means - area_means[cell_areas]) ** 2
    freedom = mass * (1 - ratio(mass, area_mass[cell_areas]))
    if not freedom.sum() > negligible:
        raise InputError(
            "smooth=True needs some area with two clusters or units, to learn how they vary. Merge areas, or give "
            "fay_herriot an effective_n of your own."
        )
    between = float((between_squares - within * freedom @ inverse_size) / freedom.sum())
    return _Components(within=within, between=max(between, 0.0))


def shrunk(mean: Floats, variance: Floats) -> Floats:
    """centre + γ (mean - centre), with γ = A / (A + variance): a Fay-Herriot model without covariates.

    The variance A between areas comes from the moments. For the centre's weights the means' own variance stands in.
    """
    seen = np.isfinite(mean)
    centre = np.average(mean[seen], weights=1 / (variance[seen] + np.var(mean[seen])))
    between = max(np.mean((mean[seen] - centre) ** 2 - variance[seen]), 0.0)
    own_weight = np.minimum(between / (between + variance), _LARGEST_OWN_WEIGHT)
    return centre + own_weight * (mean - centre)


def _relative_variance(sample: DirectSample, values: Floats, weights: Floats, mean: Floats, level: Floats) -> Floats:
    """A generalised variance function: each area's unit variance over the pooled one, as c = level^power.

    An area's sum of squares Q is taken as a constant, times c, times a chi-square on its d degrees of freedom. With the
    constant profiled out, the deviance of that gamma likelihood is (Σd) log Σ(Q / c) + Σ d log c. Values that can be
    negative have no level to speak of, and get a constant variance.
    """
    if values.min() < 0:
        return np.ones(sample.n_areas)
    residuals = values - np.nan_to_num(mean)[sample.areas]
    squares = group_sums(sample.areas, weights * residuals**2, sample.n_areas)
    freedom = np.maximum(group_sums(sample.areas, weights, sample.n_areas) - 1, 0)
    relative_level = np.nan_to_num(level, nan=1.0) / np.nanmean(level)
    candidates = relative_level ** _POWERS[:, None]
    deviance = freedom.sum() * np.log((squares / candidates).sum(axis=1)) + np.log(candidates) @ freedom
    best = candidates[deviance.argmin()]
    return best / np.average(best, weights=freedom)


def smooth_other(sample: DirectSample, variance: Floats, pattern: Smoothed) -> Smoothed:
    """For a quantile, a total and the like: one multiple of the `pattern`'s variance for all areas.

    The multiple is the mean ratio of the areas' own `variance` to the pattern's, weighted by degrees of freedom.
    """
    freedom = np.where(np.isfinite(variance), sample.variance.clusters - 1, 0)
    if not np.nansum(freedom * variance) > 0:
        raise InputError("smooth=True needs a direct variance in some area, and this indicator has none.")
    multiple = np.nansum(freedom * variance / pattern.variance) / freedom.sum()
    return Smoothed(variance=multiple * pattern.variance, effective_n=pattern.effective_n)
