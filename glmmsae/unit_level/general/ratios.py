"""Floors for the denominators of the Gini coefficient and the quintile share.

Where the model allows negative values, a denominator can come arbitrarily near zero. The ratio then has no mean and no
variance, and a simulation gives whatever its most extreme draw says. So the denominator is held off zero, alike in
every route and every replicate.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.runtime.arrays import Bools, Floats, ratio
from glmmsae.transforms import BoxCox, Transform

_FLOOR_SHARE = 0.25  # of the denominator's estimate
# Distances of the floor from the estimate, in posterior standard deviations.
_FAR = 4.0  # nearer than this, the ratio is too curved for a grid
_DOUBTFUL_INTERVAL = 1.645  # the floor is reached with a chance of 5%
_DOUBTFUL_ESTIMATE = 0.84  # and of 20%, when it also moves the estimate


@dataclass(frozen=True, kw_only=True)
class Floors:
    """Arrays have one shape."""

    values: Floats  # see `held_off_zero`
    distance: Floats  # from the denominator's estimate, in its standard deviations

    @property
    def are_near(self) -> Bools:
        return self.distance < _FAR

    def are_doubtful(self, with_errors: bool) -> Bools:
        return self.distance < (_DOUBTFUL_INTERVAL if with_errors else _DOUBTFUL_ESTIMATE)


def denominator_floors(estimate: Floats, variance: Floats, least: float, transform: Transform | None) -> Floors:
    """From the denominators' posterior means and variances. `least` is the lowest value that one can take, which is
    negative, and is minus infinity without a transform.

    A floor is never above -least, since a denominator that large owes little to negative values. Under a transform the
    distance is taken on the model's scale, where the denominator is nearly normal.
    """
    floors = np.where(estimate > 0, np.minimum(_FLOOR_SHARE * estimate, -least), _FLOOR_SHARE * estimate)
    gap = np.abs(estimate - floors)
    if isinstance(transform, BoxCox):
        above_least = BoxCox(transform.lam)
        with np.errstate(all="ignore"):
            moved = above_least.forward(estimate - least) - above_least.forward(floors - least)
            gap = np.nan_to_num(np.abs(moved) / above_least.slope(estimate - least))
    return Floors(values=floors, distance=ratio(gap, np.sqrt(variance), np.inf))
