"""One unit's distribution given its linear predictor, and the mean and variance of its part in an indicator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from glmmsae.errors import InputError
from glmmsae.families.binomial import Binomial
from glmmsae.families.family import Family
from glmmsae.families.inversion import gamma_quantile
from glmmsae.indicators import Headcount, Indicator
from glmmsae.numerics.quadrature import normal_grid
from glmmsae.population.cells import PRECISION
from glmmsae.runtime.arrays import Floats, ratio
from glmmsae.transforms import BoxCox, Transform, bounded, ends
from glmmsae.unit_level.sampling.residuals import resampled

_REACH = 7.0
_NODES, _WEIGHTS = special.roots_legendre(36)
_MOST_ERRORS = 300


@dataclass(frozen=True, kw_only=True)
class UnitLaw:
    """For a batch of parameters. Arrays have the batch on their first axis."""

    family: Family
    transform: Transform | None
    largest: float
    dispersion: Floats
    unknown: Floats
    errors: Floats | None = None  # standardised, in place of normal ones

    def take(self, rows: Any) -> "UnitLaw":
        return replace(self, dispersion=self.dispersion[rows], unknown=self.unknown[rows])

    def scale(self, dimensions: int) -> Transform | None:
        return bounded(self.transform, self.largest, self.unknown.reshape(-1, *[1] * (dimensions - 1)))

    def inverse(self, values: Floats) -> Floats:
        transform = self.scale(values.ndim)
        return values if transform is None else transform.inverse(values)

    def draw(self, eta: Floats, uniforms: Floats, columns: Mapping[str, Any]) -> Floats:
        """A value for each unit, on the response's own scale. `eta` and `uniforms` are (parameters, units)."""
        one = np.ones(1)
        precision = columns.get(PRECISION, one)
        dispersion = self.dispersion[:, None]
        if self.errors is not None:
            return self.inverse(eta + resampled(self.errors, uniforms) * np.sqrt(dispersion / precision))
        return self.inverse(self.family.draw(uniforms, self.family.mean(eta), precision, one, dispersion))

    def require_valid(self, means: Floats) -> None:
        """`means` are from `moments`."""
        if not self.family.accepts_any_predictor and np.isnan(means).any():
            raise InputError(
                f"Under the {self.family.link} link some units of the population get an impossible mean. Use another "
                "link."
            )

    def error_share_below(self, scores: Floats) -> Floats:
        return special.ndtr(scores) if self.errors is None else np.searchsorted(self.errors, scores) / len(self.errors)

    def moments(
        self, indicator: Indicator, centre: Floats, extra: Any, columns: Mapping[str, Any]
    ) -> tuple[Floats, Floats]:
        """`centre` is parameters by units. A normal effect of variance `extra` is integrated out."""
        dispersion = self.dispersion[:, None] / columns.get(PRECISION, 1.0)
        if not self.family.is_linear:
            return self._of_mean(centre, extra, dispersion)
        sd, transform = np.sqrt(dispersion + extra), self.scale(2)
        with np.errstate(all="ignore"):
            if self.errors is not None:
                values = [indicator.of_unit(self.inverse(centre + sd * error), columns) for error in self._few_errors()]
                return np.mean(values, axis=0), np.var(values, axis=0)
            if isinstance(indicator, Headcount):
                mean, square = _shortfall(transform, centre, sd, indicator.line_in(columns), indicator.exponent)
            elif transform is None:
                return centre, sd**2 + 0 * centre
            elif _is_log(transform):
                mean = np.exp(centre + sd**2 / 2)
                return mean + transform.limits[0], mean**2 * np.expm1(sd**2)
            else:
                mean, square = _integrated(transform.inverse, centre, sd, *ends(transform))
            return mean, np.maximum(square - mean**2, 0)

    def _few_errors(self) -> Floats:
        assert self.errors is not None
        means = np.array([part.mean() for part in np.array_split(self.errors, min(len(self.errors), _MOST_ERRORS))])
        return (means - means.mean()) / means.std()

    def _of_mean(self, centre: Floats, extra: Any, dispersion: Floats) -> tuple[Floats, Floats]:
        """NaN where a restricting link gives no valid mean."""
        family, sd = self.family, np.sqrt(extra)
        if family.link == "log":
            mean = np.exp(np.minimum(centre + extra / 2, 150))
        elif np.any(extra):
            nodes, weights = normal_grid(min(0.8, (0.5 if family.link == "logit" else 0.25) / np.max(sd)), 5.6)
            mean = sum(weight * family.mean(centre + sd * node) for node, weight in zip(nodes, weights, strict=True))
        else:
            mean = family.mean(centre)
        if not family.accepts_any_predictor:
            mean = np.where(family.is_valid_mean(mean) & np.isfinite(mean), mean, np.nan)
        return mean, family.variance(mean, dispersion)

    def draw_total(
        self, indicator: Indicator, uniform: Floats, units: Floats, grain: Floats, mean: Floats, variance: Floats
    ) -> Floats:
        """The sum over `units`, in steps of about `grain`, with the given mean and variance and a shape that suits
        it."""
        units, mean, variance = ratio(units, grain), ratio(mean, grain), ratio(variance, grain**2)
        transform = self.scale(2)
        if not self.family.is_linear:
            return grain * self.family.draw_total(uniform, units, mean, variance)
        if isinstance(indicator, Headcount) and indicator.exponent:
            return grain * gamma_quantile(1 - uniform, mean, variance)
        if isinstance(indicator, Headcount):
            return grain * Binomial("logit").draw_total(1 - uniform, units, mean, variance)
        if isinstance(transform, BoxCox):
            return grain * (gamma_quantile(uniform, mean + units * transform.shift, variance) - units * transform.shift)
        return grain * (mean + special.ndtri(uniform) * np.sqrt(variance))


def _is_log(transform: Transform | None) -> bool:
    return isinstance(transform, BoxCox) and not np.any(transform.lam)


def _integrated(
    function: Callable[[Floats], Floats], centre: Floats, sd: Any, low: Any, high: Any
) -> tuple[Floats, Floats]:
    """E f and E f^2 for a normal variable, where f is smooth between `low` and `high` and constant outside."""
    first, last = (np.clip((end - centre) / sd, -_REACH, _REACH) for end in (low, high))
    half, once, twice = (last - first) / 2, np.zeros(1), np.zeros(1)
    for score, mass in ((first, special.ndtr(first)), (last, special.ndtr(-last))):
        value = function(centre + sd * score)
        once, twice = once + mass * value, twice + mass * value**2
    for node, weight in zip(_NODES, _WEIGHTS / np.sqrt(2 * np.pi), strict=True):
        score = first + half * (node + 1)
        value = function(centre + sd * score)
        part = weight * half * np.exp(-(score**2) / 2) * value
        once, twice = once + part, twice + part * value
    return once, twice


def _shortfall(
    transform: Transform | None, centre: Floats, sd: Any, line: Any, exponent: float
) -> tuple[Floats, Floats]:
    """E f and E f^2 for f = (1 - y / line)^exponent below the line."""
    threshold = line
    if transform is not None:
        low, high = transform.limits
        threshold = np.where(line <= low, -np.inf, np.where(line >= high, np.inf, transform.forward(np.asarray(line))))
    score = np.clip((threshold - centre) / sd, -40, 40)
    poor = special.ndtr(score)
    if exponent == 0:
        return poor, poor
    if exponent == 1 and transform is None:
        density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        return sd / line * (score * poor + density), (sd / line) ** 2 * ((score**2 + 1) * poor + score * density)
    if exponent == 1 and transform is not None and _is_log(transform):
        top = line - transform.limits[0]
        once, twice = (np.exp(k * centre + (k * sd) ** 2 / 2 + special.log_ndtr(score - k * sd)) for k in (1, 2))
        return np.maximum(top * poor - once, 0) / line, (top**2 * poor - 2 * top * once + twice) / line**2

    def shortfall(value: Floats) -> Floats:
        return np.maximum(1 - (value if transform is None else transform.inverse(value)) / line, 0) ** exponent

    lowest = -np.inf if transform is None else np.minimum(ends(transform)[0], threshold)
    return _integrated(shortfall, centre, sd, lowest, threshold)
