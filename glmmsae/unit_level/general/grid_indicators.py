"""Quantiles, the Gini coefficient and the quintile share, from an area's distribution function F on a grid.

Arrays are (fits, areas, variants, points), or broadcast against that. The variants are versions of one area's F.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmsae.indicators import (
    ALL_BUT_RICHEST_FIFTH,
    POOREST_FIFTH,
    BottomFifth,
    Gini,
    Indicator,
    Quantile,
    QuintileShare,
    held_off_zero,
)
from glmmsae.runtime.arrays import Bools, Floats, Ints

_LEAST_CHANCE = 1e-12  # keeps normal scores, and quotients of F's steps, finite
ON_GRID = (Quantile, Gini, QuintileShare, BottomFifth)  # any other indicator of a distribution is simulated


@dataclass(frozen=True, kw_only=True)
class Distributions:
    F: Floats  # (fits, areas, variants, points)
    mean: Floats  # (fits, areas, variants): of the response
    central: int  # the variant at which gradients are taken
    y: Floats  # the response at each point
    dy: Floats  # its slope, per step
    size: Floats  # the area's effective number of units
    equal: Bools  # whether they have equal weights

    def centre(self, values: Floats) -> Floats:
        """The central variant of (fits, areas, variants) values, as (fits, areas, 1)."""
        return values[:, :, self.central, None]

    @property
    def central_F(self) -> Floats:
        """(fits, areas, points)"""
        return self.F[:, :, self.central]

    @property
    def widths(self) -> Floats:
        """dy, as (fits, 1, points)."""
        return self.dy[:, :, 0]


class OnGrid(NamedTuple):
    values: Floats  # (fits, areas, variants)
    gradient: Floats | None  # (fits, areas, points): in F at each point. A quantile has none that is smooth


def value_of(indicator: Indicator, found: Distributions, floor: Floats) -> OnGrid:
    """`floor` holds a ratio's denominator off zero, and is (areas, 1)."""
    if isinstance(indicator, Quantile):
        # R's quantile of n units lies at the order statistic 1 + q (n - 1), whose F is q + (1/2 - q) / n on average
        # once the noise in F is allowed for. With weights it is not interpolated.
        nearer_the_middle = np.where(found.equal, (0.5 - indicator.q) / np.maximum(found.size, 2), 0.0)
        return OnGrid(_quantile(found, indicator.q + nearer_the_middle), None)
    if isinstance(indicator, Gini):
        return _ratio(_half_mean_difference(found), _mean(found), found, floor)
    areas_below = _areas_below(found)
    bottom = _total_of_poorest(found, areas_below, POOREST_FIFTH)
    if isinstance(indicator, BottomFifth):
        return bottom
    whole = _mean(found)
    others = _total_of_poorest(found, areas_below, ALL_BUT_RICHEST_FIFTH)
    assert whole.gradient is not None and others.gradient is not None
    top = OnGrid(whole.values - others.values, whole.gradient - others.gradient)
    return _ratio(top, bottom, found, floor)


def _ratio(numerator: OnGrid, denominator: OnGrid, found: Distributions, floor: Floats) -> OnGrid:
    """The quotient rule. A denominator that is held at its floor does not move."""
    assert numerator.gradient is not None and denominator.gradient is not None
    held = held_off_zero(denominator.values, floor)
    values = numerator.values / held
    is_free = found.centre(held) == found.centre(denominator.values)
    gradient = numerator.gradient - np.where(is_free, found.centre(values), 0.0) * denominator.gradient
    return OnGrid(values, gradient / found.centre(held))


def _mean(found: Distributions) -> OnGrid:
    """The mean is a constant less the integral of F."""
    return OnGrid(found.mean, -found.widths)


def _half_mean_difference(found: Distributions) -> OnGrid:
    """E|Y - Y'| / 2, which is the integral of F (1 - F)."""
    values = np.vecdot(found.F - found.F * found.F, found.dy)
    return OnGrid(values, (1 - 2 * found.central_F) * found.widths)


def _at(values: Floats, points: Ints) -> Floats:
    """Some points of each variant, on a new first axis."""
    every = np.broadcast_to(values, (*points.shape[:-1], values.shape[-1]))
    return np.moveaxis(np.take_along_axis(every, points, axis=-1), -1, 0)


def _quantile(found: Distributions, q: Floats) -> Floats:
    """Interpolates F's normal score, which is nearly linear between points, and then y by a parabola."""
    last_below = np.count_nonzero(q > found.F, axis=-1, keepdims=True) - 1
    last_below = np.clip(last_below, 1, found.F.shape[-1] - 3)
    chances = np.clip(_at(found.F, last_below + np.arange(2)), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
    low_score, high_score = special.ndtri(chances)
    part = (special.ndtri(q[..., 0]) - low_score) / np.maximum(high_score - low_score, _LEAST_CHANCE)
    part = np.clip(part, 0, 1)
    before, start, end, after = _at(found.y, last_below + np.arange(-1, 3))
    second_difference = (before - start - end + after) / 2
    return start + part * (end - start) + part * (part - 1) * second_difference / 2


def _areas_below(found: Distributions) -> Floats:
    """The integral of F up to each point: the trapezoid rule, with Euler and Maclaurin's correction at the end."""
    heights = found.F * found.dy
    return np.cumsum(heights, axis=-1) - heights / 2 - np.gradient(heights, axis=-1) / 12


def _share_at_or_below(found: Distributions, q: float) -> Floats:
    """Of the units at or below the q quantile: exactly, if their weights are equal, and else on average."""
    size = np.maximum(found.size, 1 / POOREST_FIFTH)
    whole_units = np.floor(q * (size - 1) + 1e-9) + 1  # the margin keeps a whole number from rounding down
    return np.where(found.equal, whole_units / size, q + 0.5 / size)


def _total_of_poorest(found: Distributions, areas_below: Floats, q: float) -> OnGrid:
    """The total of the units at or below the q quantile, per unit of the area.

    For a share s, it is the maximum over y of s y less the integral of F up to y, which is reached at F(y) = s. By the
    envelope theorem, its gradient in F is -dy below that point, and zero above.
    """
    share = _share_at_or_below(found, q)
    gains = share * found.y - areas_below
    best = np.clip(gains.argmax(axis=-1, keepdims=True), 1, gains.shape[-1] - 2)
    before, middle, after = _at(gains, best + np.arange(-1, 2))
    # The top of the parabola through the three, taken no more than a step away.
    rise = after - before
    curvature = np.maximum(2 * middle - before - after, np.abs(rise) / 2 + np.finfo(float).tiny)
    values = middle + rise**2 / (8 * curvature)
    F = found.central_F
    steps = np.maximum(np.gradient(F, axis=-1), _LEAST_CHANCE)
    part_below = np.clip(0.5 + (share[:, :, 0] - F) / steps, 0, 1)
    return OnGrid(values, -part_below * found.widths)
