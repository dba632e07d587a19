"""Quantile functions that several families draw from. All arguments broadcast.

Draws by inversion give nearly the same sample for the same uniforms under nearby parameters, which telescoping needs.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats, floats
from glmmsae.runtime.jit import kernel

_LARGEST_SUMMED_SD = 300.0  # a wider count has too many terms to sum
_SUMMED_FROM_ZERO = 80.0  # below this mean, no count lies far enough under it to be skipped
_SKIPPED_SDS = 9.0  # the mass further below the mean than this is under 1e-18
_NEGLIGIBLE_MASS = 1e-17  # adds nothing to a sum near one
_NO_TRIALS_LEFT = 1e-12  # 1 + excess k, which is zero but for rounding once a binomial count has reached its trials
_LEAST_SKEWNESS = 1e-4  # a gamma variable of this skewness is a normal one
_GAMMA_SHAPES = (1e-8, 1e14)  # where scipy's inverse is reliable


@kernel
def _sum_to_quantile(uniform: Floats, mean: Floats, excess: Floats, out: Floats) -> None:
    """Adds up the probabilities until they pass the uniform. With the mean m and the excess e, all three counts have

    P(k + 1) / P(k) = r (1 + e k) / (k + 1),  where r = m / (1 + e m),

    and P(0) = (1 + e m)^(-1 / e), or exp(-m) at e = 0. So P(k) = P(0) r^k prod_{i < k} (1 + e i) / k!.
    """
    for j in range(len(out)):
        m = mean[j]
        e = excess[j]
        rate = m / (1.0 + e * m)
        k = 0.0
        if m >= _SUMMED_FROM_ZERO:
            k = max(0.0, np.floor(m - _SKIPPED_SDS * math.sqrt(m * (1.0 + e * m))))
        if e == 0.0:
            log_mass = -m
            if k > 0.0:
                log_mass += k * math.log(m) - math.lgamma(k + 1.0)
        else:
            size = 1.0 / e
            log_mass = -size * math.log1p(e * m)
            if k > 0.0:
                if e > 0.0:
                    log_ways = math.lgamma(size + k) - math.lgamma(size)
                else:
                    log_ways = math.lgamma(1.0 - size) - math.lgamma(1.0 - size - k)
                log_mass += log_ways - math.lgamma(k + 1.0) + k * math.log(rate * abs(e))
        mass = math.exp(log_mass)
        rest = uniform[j] - mass
        while rest > 0.0 and (mass > _NEGLIGIBLE_MASS or k < m) and 1.0 + e * k > _NO_TRIALS_LEFT:
            mass *= rate * (1.0 + e * k) / (k + 1.0)
            rest -= mass
            k += 1.0
        out[j] = k


def count_quantile(uniform: Any, mean: Any, excess: Any) -> Floats:
    """Of the count with the variance mean (1 + excess mean).

    It is binomial with -1 / excess trials if the excess is negative, Poisson if it is zero, and otherwise negative
    binomial with the size 1 / excess.
    """
    uniform, mean, excess = (
        np.array(part, dtype=np.float64, order="C") for part in np.broadcast_arrays(uniform, mean, excess)
    )
    counts = np.empty(mean.shape)
    variance = mean * (1 + excess * mean)
    wide = ~(variance < _LARGEST_SUMMED_SD**2)
    summed_mean = np.where(wide, 0.0, mean)
    _sum_to_quantile(uniform.ravel(), floats(summed_mean.ravel()), excess.ravel(), counts.ravel())
    if wide.any():
        counts[wide] = _wide_count_quantile(uniform[wide], mean[wide], variance[wide], excess[wide])
    return counts


def _wide_count_quantile(uniform: Floats, mean: Floats, variance: Floats, excess: Floats) -> Floats:
    """The rounded, shifted gamma variable with the count's first three moments.

    The count's skewness is (1 + 2 excess mean) / sd, and a gamma variable's is 2 / sqrt(shape).
    """
    sd = np.sqrt(variance)
    skewness = np.maximum((1 + 2 * excess * mean) / sd, _LEAST_SKEWNESS)
    shape = 4 / skewness**2
    standard = (special.gammaincinv(shape, uniform) - shape) * skewness / 2
    return np.maximum(np.rint(mean + sd * standard), 0)


def binomial_quantile(uniform: Any, trials: Any, probability: Any) -> Floats:
    """The number of successes. The rarer outcome is counted, which needs fewer terms."""
    counts_failures = probability > 0.5
    rare = np.where(counts_failures, 1 - probability, probability)
    level = np.where(counts_failures, 1 - uniform, uniform)
    counts = count_quantile(level, trials * rare, excess=-1 / np.maximum(trials, 1))
    return np.where(counts_failures, trials - counts, counts)


def gamma_quantile(uniform: Floats, mean: Floats, variance: Floats) -> Floats:
    """Of the gamma variable with these moments, whose shape is mean^2 / variance. Where there is none, the mean."""
    usable = (mean > 0) & (variance > 0)
    shape = np.clip(np.where(usable, mean**2, 1) / np.where(usable, variance, 1), *_GAMMA_SHAPES)
    return np.where(usable, special.gammaincinv(shape, uniform) * mean / shape, mean)
