"""Linearises the indicators that are not means, so that a design's formula for a total gives their variance.

A unit's influence is the derivative of the estimate in that unit's share, up to a constant. The arrays `y` and `shares`
are areas by units, in ascending order of y, and each area's shares add up to 1. `estimate` is a column.
"""

import numpy as np

from glmmsae.indicators import Gini, Indicator, Quantile, QuintileShare
from glmmsae.runtime.arrays import Floats, ratio

_WOODRUFF_CUTOFF = 1.96  # the 95% interval is the one that is read back


def has_influence(indicator: Indicator) -> bool:
    return isinstance(indicator, Quantile | Gini | QuintileShare)


def influence(indicator: Indicator, y: Floats, shares: Floats, estimate: Floats) -> Floats:
    """For a quantile, it is the influence on the share at or below it: see `woodruff_variance`."""
    if isinstance(indicator, Quantile):
        return (y <= estimate).astype(np.float64)
    if isinstance(indicator, QuintileShare):
        return _on_quintile_share(y, shares, estimate)
    return _on_gini(y, shares, estimate)


def _on_quintile_share(y: Floats, shares: Floats, estimate: Floats) -> Floats:
    """(max(y - q80, 0) - R min(y - q20, 0)) / P, for the ratio R of the richest fifth's total to the poorest's, P.

    A fifth keeps its size, so a unit that joins it pushes out one at the quantile, and adds its distance from there.
    """
    poor_line = Quantile(0.2).of_area(y, shares)[:, None]
    rich_line = Quantile(0.8).of_area(y, shares)[:, None]
    poorest_total = np.vecdot(shares, np.where(y <= poor_line, y, 0.0))[:, None]
    on_richest = np.maximum(y - rich_line, 0)
    on_poorest = np.minimum(y - poor_line, 0)
    return ratio(on_richest - estimate * on_poorest, poorest_total)


def _on_gini(y: Floats, shares: Floats, estimate: Floats) -> Floats:
    """(d(y) - G (μ + y)) / μ, from G = mean of d / 2μ, where d(y) is a unit's mean distance from all units.

    With F the share of units up to y, and T their part of the mean μ, d(y) = y (2F - 1) + μ - 2T.
    """
    mean = np.vecdot(shares, y)[:, None]
    share_up_to = np.cumsum(shares, axis=1)
    total_up_to = np.cumsum(shares * y, axis=1)
    distance = y * (2 * share_up_to - 1) + mean - 2 * total_up_to
    return ratio(distance - estimate * (mean + y), mean)


def woodruff_variance(q: float, share_variance: float, y: Floats, shares: Floats) -> float:
    """The variance of one area's quantile, from that of the share below it.

    The share's interval, q ± z se, is read back through the area's distribution function. The width of the result is
    taken as 2z standard errors. The distribution function joins the middles of its steps.
    """
    margin = _WOODRUFF_CUTOFF * np.sqrt(share_variance)
    step_middles = np.cumsum(shares) - shares / 2
    lower, upper = np.interp([q - margin, q + margin], step_middles, y)
    return ((upper - lower) / (2 * _WOODRUFF_CUTOFF)) ** 2
