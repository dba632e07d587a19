"""The mean and variance of a unit's value, where its response is h(t) for a normal t and a back-transform h.

t has the mean m, `centre`, and the standard deviation s, `sd`. φ and Φ are the standard normal's density and
distribution function. The arguments broadcast.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats
from glmmsae.transforms import BoxCox, Transform, ends

_REACH = 7.0  # standard deviations: about 1e-12 of the mass lies in each tail
_NODES, _WEIGHTS = special.roots_legendre(36)  # enough to resolve the density over twice the reach
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class UnitMoments(NamedTuple):
    """Of one unit's value."""

    mean: Floats
    variance: Floats

    @staticmethod
    def from_square(mean: Floats, mean_square: Floats) -> "UnitMoments":
        """Rounding may not make the variance negative."""
        return UnitMoments(mean=mean, variance=np.maximum(mean_square - mean**2, 0))


def of_response(transform: Transform | None, centre: Floats, sd: Any) -> UnitMoments:
    """Under the log, exp(t) has the mean M = exp(m + s²/2) and the variance M²(exp(s²) - 1)."""
    if transform is None:
        shape = np.broadcast_shapes(centre.shape, np.shape(sd))
        return UnitMoments(mean=centre, variance=np.full(shape, sd**2))
    if isinstance(transform, BoxCox) and _is_log(transform):
        shifted_mean = np.exp(centre + sd**2 / 2)
        return UnitMoments(mean=shifted_mean - transform.shift, variance=shifted_mean**2 * np.expm1(sd**2))
    low, high = ends(transform)
    return _integrated(transform.inverse, centre, sd, low, high)


def of_shortfall(transform: Transform | None, centre: Floats, sd: Any, line: Any, exponent: float) -> UnitMoments:
    """Of (1 - y/line)^exponent below the line, and 0 above it. The line is `score` standard deviations above m."""
    threshold = _on_model_scale(transform, line)
    score = (threshold - centre) / sd
    if exponent == 0:
        poor = special.ndtr(score)
        return UnitMoments.from_square(poor, poor)
    if exponent == 1 and transform is None:
        return _normal_gap(score, sd, line)
    if exponent == 1 and isinstance(transform, BoxCox) and _is_log(transform):
        return _lognormal_gap(score, centre, sd, line, transform.shift)

    def shortfall(t: Floats) -> Floats:
        y = t if transform is None else transform.inverse(t)
        return np.maximum(1 - y / line, 0) ** exponent

    low = -np.inf
    if transform is not None:
        lower_end, _ = ends(transform)
        low = np.minimum(lower_end, threshold)
    return _integrated(shortfall, centre, sd, low, threshold)


def _is_log(transform: BoxCox) -> bool:
    return not np.any(transform.lam)


def _on_model_scale(transform: Transform | None, line: Any) -> Any:
    """A line outside the transform's range has everyone on one side of it. Units that are held at the top of the
    range are not below a line that lies there."""
    if transform is None:
        return line
    low, high = transform.limits
    threshold = np.where(line > getattr(transform, "ceiling", high), np.inf, transform.forward(np.asarray(line)))
    return np.where(line <= low, -np.inf, threshold)


def _normal_gap(score: Floats, sd: Any, line: Any) -> UnitMoments:
    """The gap is (s/line) max(a - z, 0), for the score a and a standard normal z. That maximum has the mean aΦ(a) +
    φ(a), and the mean square (a² + 1)Φ(a) + aφ(a)."""
    poor = special.ndtr(score)
    density = np.exp(-(score**2) / 2) / _ROOT_TWO_PI
    mean = sd / line * (score * poor + density)
    mean_square = (sd / line) ** 2 * ((score**2 + 1) * poor + score * density)
    return UnitMoments.from_square(mean, mean_square)


def _lognormal_gap(score: Floats, centre: Floats, sd: Any, line: Any, shift: Any) -> UnitMoments:
    """The gap is (line + shift - exp(t)) / line for the poor. Over them, exp(kt) sums to exp(km + k²s²/2) Φ(a - ks)."""

    def among_poor(power: int) -> Floats:
        return np.exp(power * centre + (power * sd) ** 2 / 2 + special.log_ndtr(score - power * sd))

    poor = special.ndtr(score)
    first = among_poor(1)
    second = among_poor(2)
    shifted_line = line + shift
    mean = np.maximum(shifted_line * poor - first, 0) / line
    mean_square = (shifted_line**2 * poor - 2 * shifted_line * first + second) / line**2
    return UnitMoments.from_square(mean, mean_square)


def _integrated(function: Callable[[Floats], Floats], centre: Floats, sd: Any, low: Any, high: Any) -> UnitMoments:
    """Of a function of t that is smooth between `low` and `high`, and constant outside.

    Each tail is one point with the tail's mass. Between them is a Gauss-Legendre rule, whose ends are at the kinks.
    """
    low_score = np.clip((low - centre) / sd, -_REACH, _REACH)
    high_score = np.clip((high - centre) / sd, -_REACH, _REACH)
    mean = np.zeros(1)
    mean_square = np.zeros(1)
    for score, mass in ((low_score, special.ndtr(low_score)), (high_score, special.ndtr(-high_score))):
        value = function(centre + sd * score)
        mean = mean + mass * value
        mean_square = mean_square + mass * value**2
    half_width = (high_score - low_score) / 2
    for node, weight in zip(_NODES, _WEIGHTS / _ROOT_TWO_PI, strict=True):
        score = low_score + half_width * (node + 1)
        value = function(centre + sd * score)
        part = weight * half_width * np.exp(-(score**2) / 2) * value
        mean = mean + part
        mean_square = mean_square + part * value
    return UnitMoments.from_square(mean, mean_square)
