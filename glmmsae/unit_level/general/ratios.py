"""Floors for the denominators of the Gini coefficient and the quintile share.

Where the model allows values of zero or less, a denominator can come arbitrarily near zero. The ratio then has no mean
and no variance, and a simulation gives whatever its most extreme draw says. So the denominator is held off zero, alike
in every route and every replicate.
"""

from dataclasses import dataclass

import numpy as np

from glmmsae.runtime.arrays import Bools, Floats, ratio
from glmmsae.transforms import BoxCox, Logit, Transform

_ARCSIN_POWER = 0.5  # near zero, asin(sqrt(y)) is sqrt(y)
_FLOOR_SHARE = 0.25  # of the denominator's estimate
# Distances of the floor from the estimate, in posterior standard deviations.
_FAR = 4.0  # nearer than this, the ratio is too curved in the effects for quadrature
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


def can_reach_zero(transform: Transform | None) -> bool:
    """Whether a Gaussian model can give a unit a value of zero or less."""
    if isinstance(transform, BoxCox):
        return transform.shift > 0 or (transform.shift == 0 and _power(transform) > 0)
    return not isinstance(transform, Logit)


def _power(transform: Transform) -> float:
    """Near the least value, the model's scale is this power of the distance from it. Zero stands for the log."""
    return float(transform.lam or 0.0) if isinstance(transform, BoxCox) else _ARCSIN_POWER


def denominator_floors(estimate: Floats, variance: Floats, share: float, transform: Transform | None) -> Floors:
    """From the posterior means and variances of denominators that are totals over this share of the units.

    Without a transform the floor is a quarter of the estimate. A transform gives the denominator a least value. If that
    is negative, the floor is still a quarter, but never above the least value's size, since a denominator that large
    owes little to negative values. If a positive power reaches the least value, the floor is at least a quarter of the
    way from there on the model's scale. Distances are on that scale too, where the denominator is nearly normal.
    """
    floors = _FLOOR_SHARE * estimate
    gap = np.abs(estimate - floors)
    if transform is not None:
        least = share * transform.limits[0]
        power = _power(transform)
        positive_floors = np.minimum(floors, -least)
        if power > 0:
            positive_floors = np.maximum(positive_floors, least + (estimate - least) * _FLOOR_SHARE ** (1 / power))
        floors = np.where(estimate > 0, positive_floors, floors)
        scale = BoxCox(power)
        with np.errstate(all="ignore"):
            moved = scale.forward(estimate - least) - scale.forward(floors - least)
            gap = np.nan_to_num(np.abs(moved) / scale.slope(estimate - least), posinf=np.inf)
    return Floors(values=floors, distance=ratio(gap, np.sqrt(variance), np.inf))
