"""Minimises a smooth deviance from its exact gradient, and checks that the result is a minimum.

Progress is measured by Newton's decrement g'H^-1 g. For a deviance it is twice the squared distance to the minimum, in
standard errors, so it does not depend on the parameters' units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.numerics.differences import FORWARD_STEP, hessian_within_domain, symmetric
from glmmsae.runtime.arrays import Floats

Objective = Callable[[Floats], tuple[float, Floats]]  # an infinite value marks a point outside the domain
GiveUp = Callable[[Floats, float], bool]  # from a point and its value

SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises
ROUNDING = 1e-13  # of an objective, as a share of its size: a step may lose this much
LEAST_SEEN_CURVATURE = 1e-10  # relative; a step that saw less says nothing of the Hessian
MOST_STEPS = 200  # of one BFGS search; some tens are usual

# On the decrement.
_TOLERANCE = 1e-11  # with the Hessian of BFGS
_CONFIRMED = 1e-8  # with the true one
_ACCEPTABLE = 1e-5  # where rounding stops further progress
_MOST_ROUNDS = 6  # of BFGS, each from a fresh Hessian

# The line search.
_BACKTRACK = 0.35  # what a failed step's length is multiplied by
_MOST_BACKTRACKS = 25  # which shorten a step to 4e-12
_STILL_STEEP = 0.9  # a step that ends with this share of its first slope is too short
_EXTENSION = 3  # what its length is then multiplied by

# Curvatures, for parameters of order one.
_LEAST_CURVATURE_SHARE = 1e-11  # of the greatest
_LEAST_GREATEST_CURVATURE = 1e-3  # stands in for the greatest in a Hessian of zeros
_SADDLE_CURVATURE = -1e-5  # beyond the error of a differenced Hessian
_ESCAPE_LENGTHS = (0.3, -0.3, 0.03, -0.03, 0.003, -0.003)
_ESCAPE_GAIN = 1e-8  # beyond the rounding of a deviance


@dataclass(frozen=True)
class Minimum:
    x: Floats  # (n,)
    value: float  # infinite if the start was outside the domain
    hessian: Floats  # (n, n), by differences; not quite symmetric
    converged: bool  # False also where the search was given up


class _Point(NamedTuple):
    x: Floats
    value: float
    gradient: Floats


def _point_at(objective: Objective, x: Floats) -> _Point:
    value, gradient = objective(x)
    return _Point(x, value, gradient)


def inverse_metric(hessian: Floats) -> Floats:
    """The inverse Hessian with every curvature made positive, so that its steps go downhill."""
    values, vectors = np.linalg.eigh(symmetric(hessian))
    curvatures = np.abs(values)
    least = _LEAST_CURVATURE_SHARE * curvatures.max(initial=_LEAST_GREATEST_CURVATURE)
    return (vectors / np.maximum(curvatures, least)) @ vectors.T


def minimise(
    objective: Objective,
    x: Floats,
    leading: Floats | None = None,
    step: float = FORWARD_STEP,
    give_up: GiveUp | None = None,
) -> Minimum:
    """From the start x, whose parameters should be of order one.

    Rounds of BFGS alternate with the true Hessian, from differences of length `step`. That judges convergence, and
    reveals saddle points. `leading` approximates the Hessian's first rows and columns, which saves differencing them at
    the start. `give_up` is asked after each step.
    """
    point = _point_at(objective, x)
    if not np.isfinite(point.value):
        return Minimum(x=x, value=np.inf, hessian=np.eye(len(x)), converged=False)
    hessian = _first_hessian(objective, point, leading, step)
    decrement = np.inf
    for _ in range(_MOST_ROUNDS):
        point = _descend(objective, point, hessian, give_up)
        if give_up is not None and give_up(point.x, point.value):
            return Minimum(x=point.x, value=point.value, hessian=hessian, converged=False)
        hessian = hessian_within_domain(objective, point.x, point.gradient, step)
        decrement = float(point.gradient @ inverse_metric(hessian) @ point.gradient)
        escape = _leave_saddle(objective, point, hessian)
        if escape is not None:
            point = _point_at(objective, escape)
            decrement = np.inf
        elif decrement < _CONFIRMED:
            break
    return Minimum(x=point.x, value=point.value, hessian=hessian, converged=bool(decrement < _ACCEPTABLE))


def _first_hessian(objective: Objective, point: _Point, leading: Floats | None, step: float) -> Floats:
    if leading is None:
        return hessian_within_domain(objective, point.x, point.gradient, step)
    known = len(leading)
    hessian = np.zeros((len(point.x), len(point.x)))
    hessian[known:] = hessian_within_domain(objective, point.x, point.gradient, step, first=known)
    hessian[:known, :known] = leading
    hessian[:known, known:] = hessian[known:, :known].T
    return hessian


def _descend(objective: Objective, point: _Point, hessian: Floats, give_up: GiveUp | None) -> _Point:
    """BFGS from a guess at the Hessian.

    scipy's BFGS is not used: it stops on the gradient's size, which depends on units, and fails at infinite values.
    """
    inverse = inverse_metric(hessian)
    for _ in range(MOST_STEPS):
        direction = -inverse @ point.gradient
        decrement = float(-direction @ point.gradient)
        if not decrement > _TOLERANCE:
            break
        found = _line_search(objective, point, direction, decrement)
        if found is None:
            break
        length, reached = found
        step = length * direction
        change = reached.gradient - point.gradient
        if step @ change > LEAST_SEEN_CURVATURE * length * decrement:
            inverse = _updated_inverse(inverse, step, change)
        has_stalled = reached.value >= point.value and decrement < _CONFIRMED
        point = reached
        if has_stalled or (give_up is not None and give_up(point.x, point.value)):
            break
    return point


def _line_search(
    objective: Objective, start: _Point, direction: Floats, decrement: float
) -> tuple[float, _Point] | None:
    """A length that gains enough, and the point that it reaches. The slope along `direction` is minus `decrement`."""
    x = start.x
    # At first no parameter moves by more than one, or by more than its own size.
    largest_move = float((np.abs(direction) / np.maximum(1.0, np.abs(x))).max())
    length = min(1.0, 1 / largest_move)
    for _ in range(_MOST_BACKTRACKS):
        trial = _point_at(objective, x + length * direction)
        if trial.value <= start.value - SUFFICIENT_GAIN * length * decrement + ROUNDING * abs(start.value):
            break
        length *= _BACKTRACK
    else:
        return None
    while trial.gradient @ direction < -_STILL_STEEP * decrement:
        if not length * np.abs(direction).max() < max(1.0, np.abs(x).max()):
            break
        further = _point_at(objective, x + _EXTENSION * length * direction)
        if not further.value < trial.value:
            break
        length *= _EXTENSION
        trial = further
    return length, trial


def _updated_inverse(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS for the inverse Hessian B, from a step s and the gradient's change y:

    B + (s s' (1 + y'B y / s'y) - s y'B - B y s') / s'y.
    """
    seen = step @ change
    image = inverse @ change
    along_step = step * (1 + change @ image / seen) - image
    return inverse + (step[:, None] * along_step - image[:, None] * step) / seen


def _leave_saddle(objective: Objective, point: _Point, hessian: Floats) -> Floats | None:
    """A lower point along the most negative curvature. A zero variance is stationary, but need not be a minimum."""
    curvatures, directions = np.linalg.eigh(symmetric(hessian))
    if not len(curvatures) or curvatures.min() > _SADDLE_CURVATURE:
        return None
    downwards = directions[:, curvatures.argmin()]
    for length in _ESCAPE_LENGTHS:
        trial = _point_at(objective, point.x + length * downwards)
        if trial.value < point.value - _ESCAPE_GAIN:
            return trial.x
    return None
