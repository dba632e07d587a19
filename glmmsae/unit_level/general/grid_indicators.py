"""Quantiles, the Gini coefficient and the quintile share, from an area's distribution function on a grid.

A finite area's distribution function is the expected one plus noise of variance V(x). Evaluating an indicator at
F + sqrt(V) and F - sqrt(V) gives its bias to order 1/N, and a quantile's variance too.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from glmmsae.indicators import Gini, Indicator, Quantile
from glmmsae.runtime.arrays import Floats


class Scale(NamedTuple):
    """Arrays broadcast against (replicates, areas, variants, points)."""

    y: Floats  # the response at each point
    dy: Floats  # its slope per step
    size: Floats  # the area's effective number of units
    equal: Floats  # whether they have equal weights


def _at(values: Floats, points: Floats) -> Floats:
    return np.take_along_axis(np.broadcast_to(values, (*points.shape[:-1], values.shape[-1])), points, axis=-1)


def _quantile(F: Floats, q: Floats, scale: Scale) -> Floats:
    below = np.clip(np.count_nonzero(q > F, axis=-1, keepdims=True) - 1, 1, F.shape[-1] - 3)
    # Normal scores are nearly linear between points.
    low, high = np.moveaxis(special.ndtri(np.clip(_at(F, below + np.arange(2)), 1e-12, 1 - 1e-12)), -1, 0)
    f = np.clip((special.ndtri(q[..., 0]) - low) / np.maximum(high - low, 1e-12), 0, 1)
    before, start, end, after = np.moveaxis(_at(scale.y, below + np.arange(-1, 3)), -1, 0)
    return start + f * (end - start) + f * (f - 1) * (before - start - end + after) / 4


def _poorest(area_below: Floats, q: Floats, scale: Scale) -> Floats:
    """The total of the lowest share q, per unit: the maximum over y of q y less the area under F."""
    gains = q * scale.y - area_below
    best = np.clip(gains.argmax(axis=-1, keepdims=True), 1, gains.shape[-1] - 2)
    before, middle, after = np.moveaxis(_at(gains, best + np.arange(-1, 2)), -1, 0)
    return middle + (after - before) ** 2 / np.maximum(
        8 * (2 * middle - before - after), 4 * np.abs(after - before) + 1e-300
    )


def _fifths(scale: Scale) -> list[Floats]:
    """The shares of the units at or below the 20% and 80% quantiles."""
    n = np.maximum(scale.size, 5)
    return [np.where(scale.equal, (np.floor(q * (n - 1) + 1e-9) + 1) / n, q + 0.5 / n) for q in (0.2, 0.8)]


def value_of(indicator: Indicator, F: Floats, mean: Floats, scale: Scale) -> tuple[Floats, Floats | None]:
    """The indicator for each variant of F; and, but for a quantile, its derivative in the last variant's values."""
    if isinstance(indicator, Quantile):
        # An interpolated quantile sits between order statistics, a little nearer the middle.
        return _quantile(F, indicator.q + scale.equal * (0.5 - indicator.q) / np.maximum(scale.size, 2), scale), None
    last, dy = F[:, :, -1], scale.dy[:, :, 0]
    if isinstance(indicator, Gini):
        value = np.vecdot(F - F * F, scale.dy) / mean
        return value, (1 + value[:, :, -1:] - 2 * last) * dy / mean[:, :, -1:]
    heights, (low, high) = F * scale.dy, _fifths(scale)
    area_below = np.cumsum(heights, axis=-1) - heights / 2 - np.gradient(heights, axis=-1) / 12
    bottom = _poorest(area_below, low, scale)
    value = (mean - _poorest(area_below, high, scale)) / bottom
    steps = np.maximum(np.gradient(last, axis=-1), 1e-12)
    poor, rich = (np.clip(0.5 + sign * (q[:, :, 0] - last) / steps, 0, 1) for q, sign in ((low, 1), (high, -1)))
    return value, (value[:, :, -1:] * poor - rich) * dy / bottom[:, :, -1:]
