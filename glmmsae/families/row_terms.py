"""One row's log-likelihood and its derivatives in the linear predictor, for every family and link."""

import math

import numpy as np

from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import assign, exp_in_place, helper, kernel, vector_log

GAUSSIAN, BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAMMA, INVERSE_GAUSSIAN = range(6)
IDENTITY, LOG, INVERSE, SQRT, INVERSE_SQUARED, LOGIT, PROBIT, CLOGLOG, LOGLOG, CAUCHIT, LOGC = range(11)


@helper
def link_terms(link: int, eta: float) -> tuple[float, float, float, float]:
    """The mean, one minus the mean, and the mean's first two derivatives. Tails are cut before they underflow."""
    if link == LOGIT:
        odds = math.exp(min(max(eta, -300.0), 300.0))
        rest = 1.0 / (1.0 + odds)
        mean = odds * rest
        return mean, rest, mean * rest, mean * rest * (rest - mean)
    if link == LOG or link == LOGC:
        power = math.exp(min(max(eta, -300.0), 300.0))
        return (power, 1.0 - power, power, power) if link == LOG else (1.0 - power, power, -power, -power)
    if link == PROBIT:
        z = min(max(eta, -26.0), 26.0)
        density = math.exp(-0.5 * z * z) * 0.3989422804014327
        return 0.5 * math.erfc(-z * 0.7071067811865476), 0.5 * math.erfc(z * 0.7071067811865476), density, -z * density
    if link == CLOGLOG or link == LOGLOG:
        rate = math.exp(min(max(eta if link == CLOGLOG else -eta, -300.0), 5.8))
        survival, slope = math.exp(-rate), rate * math.exp(-rate)
        if link == CLOGLOG:
            return -math.expm1(-rate), survival, slope, slope * (1.0 - rate)
        return survival, -math.expm1(-rate), slope, slope * (rate - 1.0)
    if link == CAUCHIT:
        slope = 1.0 / (math.pi * (1.0 + eta * eta))
        return math.atan2(1.0, -eta) / math.pi, math.atan2(1.0, eta) / math.pi, slope, -2.0 * math.pi * eta * slope**2
    if link == INVERSE:
        return 1.0 / eta, 1.0 - 1.0 / eta, -1.0 / eta**2, 2.0 / eta**3
    if link == SQRT:
        return eta * eta if eta > 0.0 else np.nan, 1.0 - eta * eta, 2.0 * eta, 2.0
    if link == INVERSE_SQUARED:
        mean = 1.0 / np.sqrt(eta)
        return mean, 1.0 - mean, -0.5 * mean**3, 0.75 * mean**5
    return eta, 1.0 - eta, 1.0, 0.0


@helper
def unit_variance(family: int, mean: float, rest: float, dispersion: float) -> tuple[float, float]:
    """The variance of a unit of weight one, and its derivative in the mean."""
    if family == BINOMIAL:
        return mean * rest, rest - mean
    if family == POISSON:
        return mean, 1.0
    if family == NEGATIVE_BINOMIAL:
        return mean + mean * mean / dispersion, 1.0 + 2.0 * mean / dispersion
    if family == GAMMA:
        return dispersion * mean * mean, 2.0 * dispersion * mean
    if family == INVERSE_GAUSSIAN:
        return dispersion * mean * mean * mean, 3.0 * dispersion * mean * mean
    return dispersion, 0.0


@helper
def row_terms(
    family: int, link: int, y: float, weight: float, eta: float, dispersion: float
) -> tuple[float, float, float, float, float]:
    """Log-likelihood without its constant, score, observed information, Laplace weight and that weight's slope.

    The Laplace weight is the expected information, as in lme4. Families with a scale use the observed information,
    as glmmTMB does, since lme4 is no reference for them.
    """
    mean, rest, slope, curve = link_terms(link, eta)
    if not (family == GAUSSIAN or (mean > 0.0 and (family != BINOMIAL or rest > 0.0))):
        return -np.inf, 0.0, 0.0, 0.0, 0.0
    residual = y - mean
    if family == BINOMIAL:
        residual = y * rest - (1.0 - y) * mean
        loglik = (y * math.log(mean) if y > 0.0 else 0.0) + ((1.0 - y) * math.log(rest) if y < 1.0 else 0.0)
    elif family == POISSON:
        loglik = y * (eta if link == LOG else math.log(mean)) - mean
    elif family == NEGATIVE_BINOMIAL:
        loglik = y * math.log(mean / (mean + dispersion)) - dispersion * math.log1p(mean / dispersion)
    elif family == GAMMA:
        loglik = -(y / mean + math.log(mean)) / dispersion
    else:
        loglik = -0.5 * residual * residual / (dispersion * (1.0 if family == GAUSSIAN else mean * mean * y))
    variance, variance_slope = unit_variance(family, mean, rest, dispersion)
    gain = slope / variance
    gain_slope = curve / variance - gain * gain * variance_slope
    observed = slope * gain - residual * gain_slope
    information, information_slope = slope * gain, curve * gain + slope * gain_slope
    if family >= GAMMA or (family == GAUSSIAN and link != IDENTITY):
        # With these power links and variances, the gain is a power of the mean.
        exponent = 2.0 * curve * mean / (slope * slope) - (
            1.0 if family == GAUSSIAN else 3.0 if family == GAMMA else 4.0
        )
        information = observed
        information_slope += gain_slope * slope * (1.0 - residual * exponent / mean)
    return (
        weight * loglik,
        weight * residual * gain,
        weight * observed,
        weight * information,
        weight * information_slope,
    )


@helper
def _canonical_terms(family: int, y: Floats, weights: Floats, eta: Floats, out: Floats) -> None:
    """`row_terms` for the logit and the Poisson log link, in short loops that vectorise."""
    n = len(y)
    loglik, score, observed, information, slope = out[0, :n], out[1, :n], out[2, :n], out[3, :n], out[4, :n]
    for j in range(len(y)):
        slope[j] = min(eta[j], 300.0) if family == POISSON else -abs(eta[j])
    exp_in_place(slope)
    if family == POISSON:
        for j in range(len(y)):
            slope[j] *= weights[j]
            loglik[j], score[j] = weights[j] * y[j] * eta[j] - slope[j], weights[j] * y[j] - slope[j]
        assign(observed, slope)
    else:
        for j in range(len(y)):
            loglik[j] = vector_log(1.0 + slope[j])
        for j in range(len(y)):
            loglik[j] = weights[j] * (min(y[j] * eta[j], (y[j] - 1.0) * eta[j]) - loglik[j])
        for j in range(len(y)):
            larger = 1.0 / (1.0 + slope[j])
            mean, rest = (larger, larger * slope[j]) if eta[j] > 0.0 else (larger * slope[j], larger)
            score[j], observed[j] = weights[j] * (y[j] * rest - (1.0 - y[j]) * mean), weights[j] * mean * rest
            slope[j] = weights[j] * mean * rest * (rest - mean)
    assign(information, observed)


@helper
def fill_row_terms(
    family: int, link: int, y: Floats, weights: Floats, eta: Floats, dispersion: float, out: Floats
) -> float:
    """Fills `out` with the five terms of each row and returns the total log-likelihood."""
    if (family == BINOMIAL and link == LOGIT) or (family == POISSON and link == LOG):
        _canonical_terms(family, y, weights, eta, out)
    else:
        for j in range(len(y)):
            out[0, j], out[1, j], out[2, j], out[3, j], out[4, j] = row_terms(
                family, link, y[j], weights[j], eta[j], dispersion
            )
    total = 0.0
    for j in range(len(y)):
        total += out[0, j]
    return total


@kernel
def all_row_terms(
    family: int, link: int, y: Floats, weights: Floats, eta: Floats, dispersion: float, out: Floats
) -> float:
    return fill_row_terms(family, link, y, weights, eta, dispersion, out)
