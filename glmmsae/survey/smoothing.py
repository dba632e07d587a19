"""Direct variances made steady enough for an area-level model, by pooling over the areas."""

from dataclasses import dataclass

import numpy as np

from glmmsae.errors import InputError
from glmmsae.runtime.arrays import Floats, Ints, group_sums, ratio
from glmmsae.survey.direct_sample import DirectSample


@dataclass(frozen=True, kw_only=True)
class Smoothed:
    variance: Floats
    effective_n: Floats


def _concentrations(sample: DirectSample, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Each area's sum of squared shares, of units and of clusters; and the share that a correction for a finite
    population leaves."""
    sampling, areas, m = sample.sampling, sample.areas, sample.n_areas
    units = group_sums(areas, shares**2, m)
    if sampling is None:
        return units, units, np.ones(m)
    rest = ratio(group_sums(areas, shares**2 * (1 - sampling.fractions[sampling.strata]), m), units, 1.0)
    first, cells = _cells(sample)
    return units, group_sums(areas[first], group_sums(cells, shares) ** 2, m), rest


def _cells(sample: DirectSample) -> tuple[Ints, Ints]:
    """The clusters within areas: one row of each, and each row's."""
    clusters = None if sample.sampling is None else sample.sampling.clusters
    keys = np.arange(len(sample.y)) if clusters is None else sample.areas * (clusters.max() + 1) + clusters
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def _components(sample: DirectSample, values: Floats, weights: Floats) -> tuple[float, float]:
    """The variance of units within clusters, and of clusters within areas, by weighted analysis of variance."""
    first, cells = _cells(sample)
    owner, mass = sample.areas[first], group_sums(cells, weights)
    means, inverse_size = (
        ratio(group_sums(cells, weights * values), mass),
        ratio(group_sums(cells, weights**2), mass**2),
    )
    freedom = float(mass @ (1 - inverse_size))
    within = float(weights @ (values - means[cells]) ** 2 / freedom) if freedom > 1e-9 * mass.sum() else 0.0
    total = group_sums(owner, mass, sample.n_areas)
    spread = mass @ (means - ratio(group_sums(owner, mass * means, sample.n_areas), total)[owner]) ** 2
    loading = mass * (1 - ratio(mass, total[owner]))
    if not loading.sum() > 1e-9 * mass.sum():
        raise InputError(
            "smooth=True needs some area with two clusters or units, to learn how they vary. Merge areas, or give "
            "fay_herriot an effective_n of your own."
        )
    return within, max(float((spread - within * loading @ inverse_size) / loading.sum()), 0.0)


def smooth_mean(sample: DirectSample, values: Floats, mean: Floats, weights: Floats) -> Smoothed:
    """Kish's effective size, with an intracluster correlation and a unit variance that are pooled over the areas.

    The unit variance follows the area's level: p(1 - p) for a share, and a fitted power of the mean for an amount.
    The level is shrunk towards the overall one, so that a share of 0 or a lucky low mean gets no tiny variance.
    """
    shares = ratio(weights, sample.sizes[sample.areas])
    of_units, of_clusters, rest = _concentrations(sample, shares)
    # Within an area the weights add up to its effective size, so that an area counts for what it knows.
    scaled = ratio(shares, of_units[sample.areas])
    within, between = _components(sample, values, scaled)
    if not within + between > 0:
        raise InputError("smooth=True needs a response that varies within some area.")
    effective_n = ratio(within + between, np.maximum(rest, 1e-6) * (within * of_units + between * of_clusters), np.nan)
    level = shrunk(mean, (within + between) / effective_n)
    if np.isin(values, (0, 1)).all():
        return Smoothed(variance=level * (1 - level) / effective_n, effective_n=effective_n)
    return Smoothed(
        variance=(within + between) * _by_level(sample, values, mean, level, scaled) / effective_n,
        effective_n=effective_n,
    )


def shrunk(mean: Floats, variance: Floats) -> Floats:
    seen = np.isfinite(mean)
    centre = np.average(mean[seen], weights=1 / (variance[seen] + np.var(mean[seen])))
    between = max(np.mean((mean[seen] - centre) ** 2 - variance[seen]), 0.0)
    return centre + np.minimum(between / (between + variance), 0.99) * (mean - centre)


def _by_level(sample: DirectSample, values: Floats, mean: Floats, level: Floats, weights: Floats) -> Floats:
    """A generalised variance function: each area's unit variance, relative to the pooled one, as a power of its
    level. The power, from 0 to 2, is fitted by the gamma likelihood."""
    if values.min() < 0:
        return np.ones(len(mean))
    squares = group_sums(sample.areas, weights * (values - np.nan_to_num(mean)[sample.areas]) ** 2, len(mean))
    freedom = np.maximum(group_sums(sample.areas, weights, len(mean)) - 1, 0)
    candidates = (np.nan_to_num(level, nan=1.0) / np.nanmean(level)) ** np.linspace(0, 2, 21)[:, None]
    deviance = freedom.sum() * np.log((squares / candidates).sum(axis=1)) + np.log(candidates) @ freedom
    best = candidates[deviance.argmin()]
    return best / np.average(best, weights=freedom)


def smooth_other(sample: DirectSample, variance: Floats, of_mean: Smoothed) -> Smoothed:
    """For a quantile, a total and the like: a pooled multiple of the mean's variance, by degrees of freedom."""
    freedom = np.where(np.isfinite(variance), sample.variance.clusters - 1, 0)
    if not np.nansum(freedom * variance) > 0:
        raise InputError("smooth=True needs a direct variance in some area, and this indicator has none.")
    factor = np.nansum(freedom * variance / of_mean.variance) / freedom.sum()
    return Smoothed(variance=factor * of_mean.variance, effective_n=of_mean.effective_n)
