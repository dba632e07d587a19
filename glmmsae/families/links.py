"""Links: their names, the means that they can give, and the inverse link's derivatives."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import helper, kernel

LinkName = Literal[
    "identity", "log", "inverse", "sqrt", "inverse_squared", "logit", "probit", "cloglog", "loglog", "cauchit", "logc"
]

IDENTITY, LOG, INVERSE, SQRT, INVERSE_SQUARED, LOGIT, PROBIT, CLOGLOG, LOGLOG, CAUCHIT, LOGC = range(11)

# Tails are cut before a mean, or its square, underflows or overflows.
LARGEST_EXPONENT = 300.0
_LARGEST_NORMAL_SCORE = 26.0  # the normal tail there is about exp(-342)
_LARGEST_LOG_RATE = 5.8  # exp(-exp(5.8)) is about exp(-330)

_NORMAL_PEAK = 0.3989422804014327  # 1 / sqrt(2 pi)
_ROOT_HALF = 0.7071067811865476


@dataclass(frozen=True, kw_only=True)
class Link:
    code: int  # what the kernels know it by
    statsmodels_name: str  # its class in statsmodels
    means: tuple[float, float] | None  # the range of the inverse link; None if it is undefined for some predictors


LINKS = {
    "identity": Link(code=IDENTITY, statsmodels_name="Identity", means=(-np.inf, np.inf)),
    "log": Link(code=LOG, statsmodels_name="Log", means=(0.0, np.inf)),
    "inverse": Link(code=INVERSE, statsmodels_name="InversePower", means=None),
    "sqrt": Link(code=SQRT, statsmodels_name="Sqrt", means=None),
    "inverse_squared": Link(code=INVERSE_SQUARED, statsmodels_name="InverseSquared", means=None),
    "logit": Link(code=LOGIT, statsmodels_name="Logit", means=(0.0, 1.0)),
    "probit": Link(code=PROBIT, statsmodels_name="Probit", means=(0.0, 1.0)),
    "cloglog": Link(code=CLOGLOG, statsmodels_name="CLogLog", means=(0.0, 1.0)),
    "loglog": Link(code=LOGLOG, statsmodels_name="LogLog", means=(0.0, 1.0)),
    "cauchit": Link(code=CAUCHIT, statsmodels_name="Cauchy", means=(0.0, 1.0)),
    "logc": Link(code=LOGC, statsmodels_name="LogC", means=(-np.inf, 1.0)),
}


@helper
def link_terms(link: int, eta: float) -> tuple[float, float, float, float]:
    """The mean mu, 1 - mu, and the first two derivatives of mu in the linear predictor eta.

    1 - mu has a formula of its own, since the subtraction would lose it where mu is near one.
    """
    if link == LOGIT:  # mu = exp(eta) / (1 + exp(eta))
        odds = math.exp(min(max(eta, -LARGEST_EXPONENT), LARGEST_EXPONENT))
        rest = 1.0 / (1.0 + odds)
        mean = odds * rest
        return mean, rest, mean * rest, mean * rest * (rest - mean)
    if link == LOG or link == LOGC:  # mu = exp(eta), or 1 - exp(eta)
        power = math.exp(min(max(eta, -LARGEST_EXPONENT), LARGEST_EXPONENT))
        if link == LOG:
            return power, 1.0 - power, power, power
        return 1.0 - power, power, -power, -power
    if link == PROBIT:  # mu = Phi(eta)
        z = min(max(eta, -_LARGEST_NORMAL_SCORE), _LARGEST_NORMAL_SCORE)
        density = math.exp(-0.5 * z * z) * _NORMAL_PEAK
        return 0.5 * math.erfc(-z * _ROOT_HALF), 0.5 * math.erfc(z * _ROOT_HALF), density, -z * density
    if link == CLOGLOG or link == LOGLOG:  # mu = 1 - exp(-exp(eta)), or exp(-exp(-eta))
        log_rate = eta if link == CLOGLOG else -eta
        rate = math.exp(min(max(log_rate, -LARGEST_EXPONENT), _LARGEST_LOG_RATE))
        survival = math.exp(-rate)
        slope = rate * survival
        if link == CLOGLOG:
            return -math.expm1(-rate), survival, slope, slope * (1.0 - rate)
        return survival, -math.expm1(-rate), slope, slope * (rate - 1.0)
    if link == CAUCHIT:  # mu = 1/2 + arctan(eta) / pi
        slope = 1.0 / (math.pi * (1.0 + eta * eta))
        return math.atan2(1.0, -eta) / math.pi, math.atan2(1.0, eta) / math.pi, slope, -2.0 * math.pi * eta * slope**2
    if link == INVERSE:  # mu = 1 / eta
        return 1.0 / eta, 1.0 - 1.0 / eta, -1.0 / eta**2, 2.0 / eta**3
    if link == SQRT:  # mu = eta^2, for a positive eta
        mean = eta * eta if eta > 0.0 else np.nan
        return mean, 1.0 - eta * eta, 2.0 * eta, 2.0
    if link == INVERSE_SQUARED:  # mu = 1 / sqrt(eta)
        mean = 1.0 / np.sqrt(eta)
        return mean, 1.0 - mean, -0.5 * mean**3, 0.75 * mean**5
    if link == IDENTITY:
        return eta, 1.0 - eta, 1.0, 0.0
    return np.nan, np.nan, np.nan, np.nan


@helper
def _third_derivative(link: int, eta: float, mean: float, slope: float) -> float:
    """Of the mean in eta, from the mean and its first derivative."""
    if link == LOGIT:
        return slope * (1.0 - 6.0 * slope)
    if link == LOG or link == LOGC:
        return slope
    if link == PROBIT:
        return slope * (eta * eta - 1.0)
    if link == CLOGLOG or link == LOGLOG:
        log_rate = eta if link == CLOGLOG else -eta
        rate = math.exp(min(log_rate, _LARGEST_LOG_RATE))
        return slope * ((1.0 - rate) ** 2 - rate)
    if link == CAUCHIT:
        return slope * (6.0 * eta * eta - 2.0) / (1.0 + eta * eta) ** 2
    if link == INVERSE:
        return -6.0 * mean**4
    if link == INVERSE_SQUARED:
        return -1.875 * mean**7
    if link == IDENTITY or link == SQRT:
        return 0.0
    return np.nan


class InverseLink(NamedTuple):
    """The inverse link and its derivatives in the linear predictor. Each array has an entry for each row."""

    mean: Floats
    rest: Floats  # 1 - mean
    first: Floats
    second: Floats
    third: Floats


@kernel
def _fill_inverse_link(
    link: int, eta: Floats, mean: Floats, rest: Floats, first: Floats, second: Floats, third: Floats
) -> None:
    for j in range(len(eta)):
        mean[j], rest[j], first[j], second[j] = link_terms(link, eta[j])
        third[j] = _third_derivative(link, eta[j], mean[j], first[j])


def inverse_link(link: str, eta: Floats) -> InverseLink:
    found = InverseLink(*np.empty((len(InverseLink._fields), len(eta))))
    _fill_inverse_link(LINKS[link].code, eta, *found)
    return found
