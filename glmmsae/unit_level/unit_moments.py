"""The mean and variance of one unit's indicator, when its transformed response is normal (Molina and Rao's setting)."""

from typing import Any

import numpy as np
from scipy import special

from glmmsae.engines.families import Family
from glmmsae.engines.inversion import draw_total, gamma_quantile
from glmmsae.engines.quadrature import normal_grid
from glmmsae.indicators import Headcount, Indicator, PovertyGap
from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox, Transform

_REACH = 6.5
_LEGENDRE = special.roots_legendre(24)


def with_power(transform: Transform | None, power: float) -> Transform | None:
    return (
        BoxCox(float(power), transform.shift) if isinstance(transform, BoxCox) and transform.lam != power else transform
    )


def _threshold(transform: Transform | None, line: float) -> float:
    if transform is None:
        return line
    low, high = transform.limits
    return -np.inf if line <= low else np.inf if line >= high else float(transform.forward(np.array(line)))


def _partial_moments(transform: Transform | None, centre: Floats, sd: Any, score: Any) -> tuple[Any, Any]:
    """E y and E y^2 over the part of the distribution below the normal score `score`; with None, over all of it."""
    if transform is None:
        mass, density = (
            (1.0, 0.0) if score is None else (special.ndtr(score), np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
        )
        return centre * mass - sd * density, (centre**2 + sd**2) * mass - sd * density * (
            2 * centre + sd * (0.0 if score is None else score)
        )
    if isinstance(transform, BoxCox) and transform.lam == 0:
        mass, once, twice = (
            np.exp(k * centre + (k * sd) ** 2 / 2) * (1.0 if score is None else special.ndtr(score - k * sd))
            for k in (0, 1, 2)
        )
        return once - transform.shift * mass, twice - 2 * transform.shift * once + transform.shift**2 * mass
    once, twice = np.zeros(1), np.zeros(1)
    half = None if score is None else (np.clip(score, -_REACH, _REACH) + _REACH) / 2
    for node, weight in zip(*(normal_grid(0.5, _REACH) if half is None else _LEGENDRE), strict=True):
        if half is not None:
            node = half * (node + 1) - _REACH
            weight = weight * half * np.exp(-(node**2) / 2) / np.sqrt(2 * np.pi)
        y = transform.inverse(centre + sd * node)
        once, twice = once + weight * y, twice + weight * y**2
    return once, twice


def normal_moments(indicator: Indicator, transform: Transform | None, centre: Floats, sd: Any) -> tuple[Floats, Floats]:
    with np.errstate(over="ignore", invalid="ignore"):
        if not isinstance(indicator, Headcount):
            if transform is None:
                return centre, sd**2 + 0 * centre
            mean, square = _partial_moments(transform, centre, sd, None)
            return mean, np.maximum(square - mean**2, 0)
        score = np.clip((_threshold(transform, indicator.line) - centre) / sd, -40, 40)
        poor = special.ndtr(score)
        if not isinstance(indicator, PovertyGap):
            return poor, poor * (1 - poor)
        once, twice = _partial_moments(transform, centre, sd, score)
        mean = np.maximum(poor - once / indicator.line, 0)
        return mean, np.maximum(poor - 2 * once / indicator.line + twice / indicator.line**2 - mean**2, 0)


def draw_indicator_total(
    indicator: Indicator, transform: Transform | None, uniform: Floats, units: Floats, mean: Floats, variance: Floats
) -> Floats:
    """The sum over `units` units, with the given mean and variance and a shape that suits the indicator."""
    if isinstance(indicator, PovertyGap):
        return gamma_quantile(1 - uniform, mean, variance)
    if isinstance(indicator, Headcount):
        return draw_total(Family("binomial", "logit"), 1 - uniform, units, mean, variance)
    if isinstance(transform, BoxCox):
        finite = np.isfinite(mean + variance)
        drawn = gamma_quantile(
            uniform, np.where(finite, mean, 0) + units * transform.shift, np.where(finite, variance, 0)
        )
        return np.where(finite, drawn - units * transform.shift, np.inf)
    return mean + special.ndtri(uniform) * np.sqrt(variance)
