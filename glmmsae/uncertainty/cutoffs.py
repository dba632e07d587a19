"""Cutoffs for absolute errors from the bootstrap's distributions. Equation numbers are Erciulescu's (2015).

Arrays are replicates by targets, sorted down each column.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats, ratio

STUDENT_LEVELS = (0.90, 0.95, 0.99)
CALIBRATIONS = ("fast", "averaging", "local")


def quantile(ordered: Floats, probability: Any) -> Floats:
    """Order statistic floor(p B) + 1, with one probability for all columns or one for each."""
    count, width = ordered.shape
    rank = np.clip(np.floor(np.asarray(probability) * count + 1e-9).astype(np.int64), 0, count - 1)
    return ordered[rank, np.arange(width)]


def _share_below(values: Floats, cutoff: Floats) -> Floats:
    return (values < cutoff).mean(axis=0)


def calibrated(first: Floats, second: Floats, level: float, calibration: str) -> Floats:
    """The level-one cutoff, moved by how far level two's distribution lies from level one's."""
    start = quantile(first, level)
    if calibration == "local":
        return _local_fit(first, second, level, start)
    # Shares are compared with level one's own, so that ties among the errors cancel.
    gap = _share_below(first, start) - _share_below(second, start)
    moved = quantile(first, level - gap)  # (4.60), (4.63)
    if calibration == "fast":
        return moved
    return quantile(first, level - (gap + _share_below(first, moved) - _share_below(second, moved)) / 2)  # appendix B


def _local_fit(first: Floats, second: Floats, level: float, start: Floats) -> Floats:
    """Appendix B: parallel lines through both distributions' normal scores, at three points near the cutoff."""
    points, edge = np.linspace(1.8, 2.2, 5), 0.5 / len(first)
    one, two = (
        special.ndtri((1 + np.clip([_share_below(values, point * start / 2) for point in points], edge, 1 - edge)) / 2)
        for values in (first, second)
    )
    lower = one[2] <= two[2]
    one, two = np.where(lower, one[:3], one[2:]), np.where(lower, two[:3], two[2:])
    slope = (one[2] - one[0] + two[2] - two[0]) / 0.4
    shift = ratio(special.ndtri((1 + level) / 2) - 2 * one.mean(axis=0) + two.mean(axis=0), slope)
    # With few replicates the lines can be flat, or nearly so.
    fitted = np.clip(np.where(lower, 1.9, 2.1) + shift, 1.0, 4.0) * start / 2
    return np.where(slope > 0, fitted, calibrated(first, second, level, "fast"))


@cache
def _student_grid() -> tuple[Floats, Floats, Floats]:
    levels = np.array(STUDENT_LEVELS)
    df = np.geomspace(1, 1000, 400)
    # The covariance of sample quantiles (4.67), taken at five degrees of freedom.
    density = (1 + special.stdtrit(5, (1 + levels) / 2) ** 2 / 5) ** -3
    covariance = np.minimum.outer(levels, levels) * (1 - np.maximum.outer(levels, levels)) / np.outer(density, density)
    return df, special.stdtrit(df[:, None], (1 + levels) / 2), np.linalg.inv(covariance)


def student_fit(cutoffs: Floats) -> tuple[Floats, Floats]:
    """The multiplier and degrees of freedom of the t distribution nearest to the cutoffs at STUDENT_LEVELS (4.67)."""
    df, quantiles, precision = _student_grid()
    weighted = quantiles @ precision
    lengths = np.sqrt((weighted * quantiles).sum(axis=1))
    directions = weighted / lengths[:, None]
    best = np.concatenate(
        [(directions @ cutoffs[:, low : low + 4096]).argmax(axis=0) for low in range(0, cutoffs.shape[1], 4096)]
    )
    return (directions[best] * cutoffs.T).sum(axis=1) / lengths[best], df[best]
