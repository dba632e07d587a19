"""Draws by inversion. The same uniforms give nearly the same sample under nearby parameters, which telescoping
needs."""

import math
from typing import Any

import numpy as np
from scipy import special

from glmmsae.families.family import Family
from glmmsae.runtime.arrays import Floats, floats
from glmmsae.runtime.jit import kernel

_LARGEST_SUMMED_SD = 300.0


@kernel
def _sum_to_quantile(uniform: Floats, mean: Floats, excess: Floats, out: Floats) -> None:
    """Quantiles of the count with variance mean (1 + excess mean): binomial if negative, Poisson if zero, else
    negative binomial. All three have P(k + 1) / P(k) = mean (1 + excess k) / ((1 + excess mean) (k + 1))."""
    for j in range(len(out)):
        m, e = mean[j], excess[j]
        rate = m / (1.0 + e * m)
        k = 0.0 if m < 80.0 else max(0.0, np.floor(m - 9.0 * math.sqrt(m * (1.0 + e * m))))
        if e == 0.0:
            log_mass = -m + (k * math.log(m) - math.lgamma(k + 1.0) if k > 0.0 else 0.0)
        else:
            size = 1.0 / e
            log_mass = -size * math.log1p(e * m)
            if k > 0.0:
                ways = (
                    math.lgamma(size + k) - math.lgamma(size)
                    if e > 0.0
                    else math.lgamma(1.0 - size) - math.lgamma(1.0 - size - k)
                )
                log_mass += ways - math.lgamma(k + 1.0) + k * math.log(rate * abs(e))
        mass = math.exp(log_mass)
        rest = uniform[j] - mass
        while rest > 0.0 and (mass > 1e-17 or k < m) and 1.0 + e * k > 1e-12:
            mass *= rate * (1.0 + e * k) / (k + 1.0)
            rest -= mass
            k += 1.0
        out[j] = k


def count_quantile(uniform: Any, mean: Any, excess: Any) -> Floats:
    uniform, mean, excess = (
        np.array(part, dtype=np.float64, order="C") for part in np.broadcast_arrays(uniform, mean, excess)
    )
    counts = np.empty(mean.shape)
    variance = mean * (1 + excess * mean)
    wide = ~(variance < _LARGEST_SUMMED_SD**2)
    _sum_to_quantile(uniform.ravel(), floats(np.where(wide, 0.0, mean).ravel()), excess.ravel(), counts.ravel())
    if wide.any():
        # Too many terms to sum. At this spread the rounded gamma with the first three moments is as good.
        m, v = mean[wide], variance[wide]
        skewness = np.maximum((1 + 2 * excess[wide] * m) / np.sqrt(v), 1e-4)
        standard = (special.gammaincinv(4 / skewness**2, uniform[wide]) - 4 / skewness**2) * skewness / 2
        counts[wide] = np.maximum(np.rint(m + np.sqrt(v) * standard), 0)
    return counts


def binomial_quantile(uniform: Any, trials: Any, probability: Any) -> Floats:
    flipped = probability > 0.5
    rare = np.where(flipped, 1 - probability, probability)
    counts = count_quantile(np.where(flipped, 1 - uniform, uniform), trials * rare, -1 / np.maximum(trials, 1))
    return np.where(flipped, trials - counts, counts)


def draw_response(
    family: Family, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any
) -> Floats:
    """A response on the scale of `Response.y`."""
    if family.name == "binomial":
        if (trials == 1).all():
            return (uniform > 1 - mean).astype(np.float64)
        whole = np.maximum(np.rint(trials), 1)
        return binomial_quantile(uniform, whole, mean) / whole
    if family.name == "gaussian":
        return mean + special.ndtri(uniform) * np.sqrt(dispersion / weights)
    if family.name == "gamma":
        return np.maximum(special.gammaincinv(weights / dispersion, uniform), 1e-300) * mean * dispersion / weights
    if family.name == "inverse_gaussian":
        return _inverse_gaussian_quantile(uniform, mean * dispersion / weights) * mean
    return count_quantile(uniform, mean, 0.0 if family.name == "poisson" else 1 / dispersion)


def draw_total(family: Family, uniform: Floats, units: Any, mean: Floats, variance: Floats) -> Floats:
    """The sum of `units` independent responses, from one uniform, with exactly the given mean and variance.

    The distribution is exact for Poisson and Gaussian units, and for identical units of the other families.
    """
    if family.name == "gaussian":
        return mean + special.ndtri(uniform) * np.sqrt(variance)
    if family.is_positive:
        return gamma_quantile(uniform, mean, variance)
    if family.name != "binomial":
        return count_quantile(
            uniform, mean, np.maximum(variance - mean, 0) / (mean**2 + 1e-300) * (family.name != "poisson")
        )
    flipped = mean > units / 2
    rare = np.maximum(np.where(flipped, units - mean, mean), 1e-100)
    # A binomial with this many trials has the right variance. Mixing its two neighbouring whole numbers keeps that.
    trials = np.clip(rare**2 / np.maximum(rare - variance, 1e-300), 1, np.maximum(units, 1))
    fewer = np.floor(trials)
    chance_of_more = np.where(fewer < rare, 1.0, (1 / fewer - 1 / trials) * fewer * (fewer + 1))
    trials = fewer + (uniform * 2**20 % 1 < chance_of_more)
    counts = binomial_quantile(np.where(flipped, 1 - uniform, uniform), trials, np.minimum(rare / trials, 1))
    return np.where(flipped, units - counts, counts)


def gamma_quantile(uniform: Floats, mean: Floats, variance: Floats) -> Floats:
    usable = (mean > 0) & (variance > 0)
    shape = np.clip(np.where(usable, mean**2, 1) / np.where(usable, variance, 1), 1e-8, 1e14)
    return np.where(usable, special.gammaincinv(shape, uniform) * mean / shape, mean)


def _inverse_gaussian_quantile(uniform: Floats, variance: Floats) -> Floats:
    """Of mean one, by bisection on the log scale."""
    log_x, sd = np.zeros(np.broadcast_shapes(uniform.shape, variance.shape)), np.sqrt(variance)
    for width in 20 * 0.5 ** np.arange(42):
        below = special.ndtr(2 * np.sinh(log_x / 2) / sd)
        below += np.exp(2 / variance + special.log_ndtr(-2 * np.cosh(log_x / 2) / sd))
        log_x += np.where(below < uniform, width, -width)
    return np.exp(log_x)
