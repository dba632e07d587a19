"""Minimises many smooth deviances at once, so that Python's overhead is paid once for the batch.

It is for fits that start near their minimum. Each problem gets one trial step a round, where `optimise.descend`
searches along every direction, so the two do not share their steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmsae.numerics.differences import (
    forward_differences,
    symmetric,
)
from glmmsae.runtime.arrays import Bools, Floats, Ints

# From points, and the numbers of the problems that they belong to, to values and gradients.
BatchObjective = Callable[[Floats, Ints], tuple[Floats, Floats]]


@dataclass(frozen=True, kw_only=True)
class Minima:
    x: Floats
    values: Floats
    converged: Bools


def minimise_batch(objective: BatchObjective, start: Floats, inverse: Floats, tolerance: float) -> Minima:
    """BFGS from a guess at the inverse Hessian, until g' H^-1 g is below `tolerance`. Parameters are of order one."""
    x, inverse = start.copy(), np.array(np.broadcast_to(inverse, (*start.shape, start.shape[1])))
    values, gradients = objective(x, np.arange(len(x)))
    reach, decrement = np.ones(len(x)), np.full(len(x), np.inf)
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(200):
        step = -(inverse[active] @ gradients[active, :, None])[:, :, 0]
        decrement[active] = -np.vecdot(step, gradients[active])
        going = (decrement[active] > tolerance) & (reach[active] > 1e-8)
        if not going.any():
            break
        active, step = active[going], step[going]
        length = reach[active] / np.maximum((np.abs(step) / np.maximum(np.abs(x[active]), 1)).max(axis=1), 1)
        step *= length[:, None]
        trial, trial_gradients = objective(x[active] + step, active)
        better = trial <= values[active] - 1e-4 * length * decrement[active] + 1e-13 * np.abs(values[active])
        reach[active] = np.where(better, 1.0, 0.3 * reach[active])
        moved, step = active[better], step[better]
        inverse[moved] = _updated(inverse[moved], step, trial_gradients[better] - gradients[moved])
        x[moved], values[moved], gradients[moved] = x[moved] + step, trial[better], trial_gradients[better]
    return Minima(x=x, values=values, converged=decrement < max(tolerance, 1e-6))


def _updated(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """Where a step saw no positive curvature, the next one is made longer instead."""
    seen = np.vecdot(step, change)
    curved = seen > 1e-10 * np.sqrt(np.vecdot(step, step) * np.vecdot(change, change))
    scaled = step / np.where(curved, seen, np.inf)[:, None]
    image = (inverse @ change[:, :, None])[:, :, 0]
    own = step + scaled * np.vecdot(change, image)[:, None] - image
    updated = inverse + scaled[:, :, None] * own[:, None, :] - image[:, :, None] * scaled[:, None, :]
    return updated * np.where(curved, 1.0, 2.0)[:, None, None]


def difference_hessian(objective: BatchObjective, x: Floats) -> Floats:
    """Of the first problem, by forward differences of its gradient."""

    def gradients_at(points: Floats) -> Floats:
        _, gradients = objective(points, np.zeros(len(points), dtype=np.int64))
        return gradients

    return symmetric(forward_differences(gradients_at, x))
