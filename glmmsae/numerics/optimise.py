"""Minimises a smooth deviance from its exact gradient, and checks that the result is a minimum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmsae.numerics.differences import (
    FORWARD_STEP,
    hessian_within_domain,
    symmetric,
)
from glmmsae.runtime.arrays import Floats

Objective = Callable[[Floats], tuple[float, Floats]]  # an infinite value marks a point outside the domain
GiveUp = Callable[[Floats, float], bool]

_TOLERANCE = 1e-11  # on g' H^-1 g: twice the squared distance to the minimum, in standard errors
_ACCEPTABLE = 1e-5  # the same, where rounding stops further progress


@dataclass(frozen=True)
class Minimum:
    x: Floats
    value: float
    hessian: Floats
    converged: bool


def inverse_metric(hessian: Floats) -> Floats:
    """The inverse Hessian with every curvature made positive."""
    values, vectors = np.linalg.eigh(symmetric(hessian))
    return (vectors / np.maximum(np.abs(values), 1e-11 * np.abs(values).max(initial=1e-3))) @ vectors.T


def descend(
    objective: Objective, x: Floats, value: float, gradient: Floats, hessian: Floats, give_up: GiveUp | None
) -> tuple[Floats, float, Floats, float]:
    """BFGS from a guess at the Hessian. Returns the point, value, gradient and last decrement.

    scipy's BFGS is not used: it stops on the gradient's size, which depends on units, and fails at infinite values.
    """
    inverse, decrement = inverse_metric(hessian), np.inf
    for _ in range(200):
        step = -inverse @ gradient
        decrement = float(-step @ gradient)
        if not decrement > _TOLERANCE:
            break
        length = min(1.0, 1 / float((np.abs(step) / np.maximum(1.0, np.abs(x))).max()))
        for _ in range(25):
            trial_value, trial_gradient = objective(x + length * step)
            if trial_value <= value - 1e-4 * length * decrement + 1e-13 * abs(value):
                break
            length *= 0.35
        else:
            break
        while trial_gradient @ step < -0.9 * decrement and length * np.abs(step).max() < max(1.0, np.abs(x).max()):
            further = objective(x + 3 * length * step)
            if not further[0] < trial_value:
                break
            length, (trial_value, trial_gradient) = 3 * length, further
        step, change = length * step, trial_gradient - gradient
        if (seen := step @ change) > 1e-10 * length * decrement:
            image = inverse @ change
            inverse = (
                inverse + (step[:, None] * (step * (1 + change @ image / seen) - image) - image[:, None] * step) / seen
            )
        stalled = trial_value >= value and decrement < _ACCEPTABLE * 1e-3
        x, value, gradient = x + step, trial_value, trial_gradient
        if stalled or (give_up is not None and give_up(x, value)):
            break
    return x, value, gradient, decrement


def minimise(
    objective: Objective,
    x: Floats,
    leading: Floats | None = None,
    step: float = FORWARD_STEP,
    give_up: GiveUp | None = None,
) -> Minimum:
    """`leading` approximates the Hessian's first rows and columns, which saves differencing them at the start.

    Parameters should be of order one. Convergence is judged with the true Hessian, which also reveals saddle points.
    """
    value, gradient = objective(x)
    if not np.isfinite(value):
        return Minimum(x, np.inf, np.eye(len(x)), False)
    known = 0 if leading is None else len(leading)
    hessian = np.zeros((len(x), len(x)))
    hessian[known:] = hessian_within_domain(objective, x, gradient, step, known)
    hessian[:known, :known], hessian[:known, known:] = leading, hessian[known:, :known].T
    decrement = np.inf
    for _ in range(6):
        x, value, gradient, _ = descend(objective, x, value, gradient, hessian, give_up)
        if give_up is not None and give_up(x, value):
            return Minimum(x, value, hessian, False)
        hessian = hessian_within_domain(objective, x, gradient, step)
        decrement = float(gradient @ inverse_metric(hessian) @ gradient)
        if (escape := _leave_saddle(objective, x, value, hessian)) is not None:
            x, (value, gradient), decrement = escape, objective(escape), np.inf
        elif decrement < 1e3 * _TOLERANCE:
            break
    return Minimum(x, value, hessian, bool(decrement < _ACCEPTABLE))


def _leave_saddle(objective: Objective, x: Floats, value: float, hessian: Floats) -> Floats | None:
    """A zero variance is always a stationary point, but need not be a minimum."""
    values, vectors = np.linalg.eigh(symmetric(hessian))
    if not len(x) or values[0] > -1e-5:
        return None
    trials = (x + length * vectors[:, 0] for length in (0.3, -0.3, 0.03, -0.03, 0.003, -0.003))
    return next((trial for trial in trials if objective(trial)[0] < value - 1e-8), None)
