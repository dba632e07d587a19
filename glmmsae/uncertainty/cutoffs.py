"""Cutoffs for absolute errors from the bootstrap's distributions. Equation numbers are Erciulescu's (2015).

Arrays of statistics are replicates by targets, sorted down each column. F1 and F2 are the distribution functions of
level one's and level two's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from glmmsae.runtime.arrays import Floats, ratio

RANK_ROUNDING = 1e-9  # p B can fall a rounding error short of a whole number

# Appendix B measures the statistics in halves of level one's cutoff, and looks at five points around it.
_LOCAL_POINTS = np.linspace(1.8, 2.2, 5)
_LOCAL_CENTRES = (1.9, 2.1)  # of the lower three points, and of the upper three
_LOCAL_SPAN = 0.2  # from the first of three points to the last
_LOCAL_RANGE = (1.0, 4.0)  # the lines are trusted from half of level one's cutoff to twice it

STUDENT_LEVELS = (0.90, 0.95, 0.99)  # where a t distribution is fitted to the cutoffs
_STUDENT_DF = np.geomspace(1, 1000, 400)  # from Cauchy's to all but normal, in steps of under 2%
_WEIGHTING_DF = 5  # the fit's weights are those of one moderately heavy tail, so that they are the same for all targets
_TARGETS_AT_ONCE = 4096  # keeps the table of every df by every target small


def normal(level: float) -> float:
    """The c for which a standard normal variable lies within ± c with chance `level`."""
    return special.ndtri((1 + level) / 2)


def student(df: Floats | float, level: Floats | float) -> Floats:
    """The same for Student's t."""
    return special.stdtrit(df, (1 + level) / 2)


def quantile(ordered: Floats, probability: Floats | float) -> Floats:
    """Order statistic floor(p B) + 1 (4.56), with one probability for all columns or one for each."""
    count, n_targets = ordered.shape
    below = np.floor(np.asarray(probability) * count + RANK_ROUNDING).astype(np.int64)
    return ordered[np.clip(below, 0, count - 1), np.arange(n_targets)]


def _share_below(values: Floats, cutoff: Floats) -> Floats:
    return (values < cutoff).mean(axis=0)


def _coverage_gap(first: Floats, second: Floats, cutoff: Floats) -> Floats:
    """d = F1(cutoff) - F2(cutoff), as in (4.64). F1 stands in for the level, so that ties among the errors cancel."""
    return _share_below(first, cutoff) - _share_below(second, cutoff)


def _fast(first: Floats, second: Floats, level: float) -> Floats:
    """F1⁻¹(level - d), with d taken at level one's cutoff (4.60), (4.63).

    Level two is to level one as level one is to the truth. If it covers too often, so that d is negative, the cutoff
    moves up.
    """
    gap = _coverage_gap(first, second, quantile(first, level))
    return quantile(first, level - gap)


def _averaging(first: Floats, second: Floats, level: float) -> Floats:
    """The same, with the mean of d at level one's cutoff and at the fast one (4.73)."""
    at_start = _coverage_gap(first, second, quantile(first, level))
    at_fast = _coverage_gap(first, second, quantile(first, level - at_start))
    return quantile(first, level - (at_start + at_fast) / 2)


def _normal_scores(values: Floats, unit: Floats) -> Floats:
    """At each of the five points, the normal cutoff that covers as often as the point does. Points by targets."""
    shares = np.array([_share_below(values, point * unit) for point in _LOCAL_POINTS])
    half_a_replicate = 0.5 / len(values)  # keeps the scores finite
    return special.ndtri((1 + np.clip(shares, half_a_replicate, 1 - half_a_replicate)) / 2)


def _local(first: Floats, second: Floats, level: float) -> Floats:
    """Parallel lines through both levels' normal scores, at three points near the cutoff (4.74).

    With the lines a1 + b x and a2 + b x, the truth's is taken as 2 a1 - a2 + b x, and the cutoff is where that reaches
    the normal one. For three evenly spaced points, least squares gives the mean score at the middle one, and a slope
    from the outer two.
    """
    unit = quantile(first, level) / 2
    scores_one = _normal_scores(first, unit)
    scores_two = _normal_scores(second, unit)
    middle = len(_LOCAL_POINTS) // 2
    use_lower = scores_one[middle] <= scores_two[middle]
    scores_one = np.where(use_lower, scores_one[: middle + 1], scores_one[middle:])
    scores_two = np.where(use_lower, scores_two[: middle + 1], scores_two[middle:])
    centre = np.where(use_lower, *_LOCAL_CENTRES)

    # The scores never fall, so their range is their rise.
    slope = (np.ptp(scores_one, axis=0) + np.ptp(scores_two, axis=0)) / (2 * _LOCAL_SPAN)
    at_centre = 2 * scores_one.mean(axis=0) - scores_two.mean(axis=0)
    crossing = centre + ratio(normal(level) - at_centre, slope)
    # With few replicates the lines can be flat, or nearly so.
    fitted = np.clip(crossing, *_LOCAL_RANGE) * unit
    return np.where(slope > 0, fitted, _fast(first, second, level))


# From level one's and level two's statistics, and the level, to the cutoff.
CALIBRATIONS: dict[str, Callable[[Floats, Floats, float], Floats]] = {
    "fast": _fast,
    "averaging": _averaging,
    "local": _local,
}


@dataclass(frozen=True, kw_only=True)
class _StudentGrid:
    """For each df, with t its cutoffs at STUDENT_LEVELS and P the precision of their estimates."""

    lengths: Floats  # √(t'Pt)
    directions: Floats  # Pt / √(t'Pt); df by levels


@cache
def _student_grid() -> _StudentGrid:
    """Sample quantiles at p ≤ q have a covariance proportional to p (1 - q) / (f_p f_q), with f their densities."""
    levels = np.array(STUDENT_LEVELS)
    density = (1 + student(_WEIGHTING_DF, levels) ** 2 / _WEIGHTING_DF) ** (-(_WEIGHTING_DF + 1) / 2)
    covariance = np.minimum.outer(levels, levels) * (1 - np.maximum.outer(levels, levels)) / np.outer(density, density)
    quantiles = student(_STUDENT_DF[:, None], levels)
    weighted = quantiles @ np.linalg.inv(covariance)
    lengths = np.sqrt((weighted * quantiles).sum(axis=1))
    return _StudentGrid(lengths=lengths, directions=weighted / lengths[:, None])


def student_fit(cutoffs: Floats) -> tuple[Floats, Floats]:
    """The multiplier τ and the df that minimise (c - τt)'P(c - τt) (4.67). `cutoffs`, c, is STUDENT_LEVELS by targets.

    For a given df the best τ is t'Pc / t'Pt. That leaves c'Pc - (t'Pc)² / t'Pt, so the best df has the largest
    t'Pc / √(t'Pt).
    """
    grid = _student_grid()
    starts = range(0, cutoffs.shape[1], _TARGETS_AT_ONCE)
    batches = (cutoffs[:, start : start + _TARGETS_AT_ONCE] for start in starts)
    best = np.concatenate([(grid.directions @ batch).argmax(axis=0) for batch in batches])
    multiplier = (grid.directions[best] * cutoffs.T).sum(axis=1) / grid.lengths[best]
    return multiplier, _STUDENT_DF[best]
