"""When a fit may have missed a higher peak, and where to look for one. Factors are on the whitened scale."""

from collections.abc import Sequence

import numpy as np

from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Bools, Floats

RESTART_ROWS = 5_000  # a larger sample is not restarted: that is slow, and its likelihood seldom has two peaks
_WEAK_ERRORS = 1.8  # a standard deviation within this many errors of zero calls for restarts

# Standard deviations to start from.
ORDINARY_SD = 0.6
_TINY_SD = 0.05
_SMALL_SD = 0.1
_LARGE_SD = 3.0

# Starts at which a term's effects are nearly collinear, in either direction: a size, and the entry below the diagonal.
_TILTS = ((2.0, 1.0), (2.0, -1.0), (0.7, 0.5), (0.7, -0.5))
_TILTED_DIAGONAL = 0.15  # after the first entry
_MOST_LEADING_TERMS = 4  # how many terms get a start at which they have nearly all of the variance


def is_near_zero(x: Floats, hessian: Floats) -> Bools:
    """For each parameter. The Hessian is a deviance's, so the covariance is twice its inverse."""
    errors = np.sqrt(2 * positive_inverse(hessian).diagonal())
    return np.abs(x) < _WEAK_ERRORS * errors


def spherical_factors(widths: Sequence[int], sd: float) -> list[Floats]:
    return [sd * np.eye(width) for width in widths]


def other_starts(widths: Sequence[int]) -> list[list[Floats]]:
    """Each start has a factor for each term."""
    starts = [spherical_factors(widths, _TINY_SD), spherical_factors(widths, _LARGE_SD)]
    if max(widths) > 1:
        for size, tilt in _TILTS:
            starts.append([size * _tilted_factor(width, tilt) for width in widths])
    if len(widths) > 1:
        for leading in range(min(_MOST_LEADING_TERMS, len(widths))):
            factors = spherical_factors(widths, _SMALL_SD)
            factors[leading] = _LARGE_SD * np.eye(widths[leading])
            starts.append(factors)
    return starts


def _tilted_factor(width: int, tilt: float) -> Floats:
    factor = np.tril(np.full((width, width), tilt))
    np.fill_diagonal(factor, _TILTED_DIAGONAL)
    factor[0, 0] = 1.0
    return factor
