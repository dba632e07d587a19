"""Minimises many smooth deviances at once, so that Python's overhead is paid once for the batch.

It is for fits that start near their minimum. Each problem gets one trial step a round, where `optimise.minimise`
searches along every direction, so the two do not share their steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmmsae.numerics.differences import forward_differences, symmetric
from glmmsae.numerics.optimise import LEAST_SEEN_CURVATURE, MOST_STEPS, ROUNDING, SUFFICIENT_GAIN
from glmmsae.runtime.arrays import Bools, Floats, Ints

# From (points, n), and the numbers of the problems that they belong to, to (points,) values and (points, n) gradients.
BatchObjective = Callable[[Floats, Ints], tuple[Floats, Floats]]

_BACKTRACK = 0.3  # what a problem's reach is multiplied by when its step fails
_LEAST_REACH = 1e-8  # a problem whose steps still fail is left where it is
_ACCEPTABLE = 1e-6  # the decrement, where rounding stops further progress
_GROWTH = 2.0  # of the next step, after one that saw no positive curvature


@dataclass(frozen=True, kw_only=True)
class Minima:
    x: Floats  # (problems, n)
    values: Floats  # (problems,): infinite where the start was outside the domain
    converged: Bools  # (problems,)


def minimise_batch(objective: BatchObjective, start: Floats, inverse: Floats, tolerance: float) -> Minima:
    """BFGS, until each problem's decrement g'H^-1 g is below `tolerance`.

    `start` is (problems, n), with parameters of order one. `inverse` is a guess at the inverse Hessian, for all
    problems or for each.
    """
    n_problems, size = start.shape
    x = start.copy()
    inverse = np.array(np.broadcast_to(inverse, (n_problems, size, size)))
    values, gradients = objective(x, np.arange(n_problems))
    reach = np.ones(n_problems)  # the share of its full step that each problem tries next
    decrement = np.full(n_problems, np.inf)
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(MOST_STEPS):
        step = -_times(inverse[active], gradients[active])
        decrement[active] = -np.vecdot(step, gradients[active])
        goes_on = (decrement[active] > tolerance) & (reach[active] > _LEAST_REACH)
        if not goes_on.any():
            break
        active = active[goes_on]
        step = step[goes_on]

        # No parameter moves by more than one, or by more than its own size.
        largest_move = (np.abs(step) / np.maximum(np.abs(x[active]), 1)).max(axis=1)
        length = reach[active] / np.maximum(largest_move, 1)
        step *= length[:, None]
        trial_values, trial_gradients = objective(x[active] + step, active)
        needed_gain = SUFFICIENT_GAIN * length * decrement[active]
        is_better = trial_values <= values[active] - needed_gain + ROUNDING * np.abs(values[active])
        reach[active] = np.where(is_better, 1.0, _BACKTRACK * reach[active])

        moved = active[is_better]
        step = step[is_better]
        inverse[moved] = _updated_inverses(inverse[moved], step, trial_gradients[is_better] - gradients[moved])
        x[moved] += step
        values[moved] = trial_values[is_better]
        gradients[moved] = trial_gradients[is_better]
    return Minima(x=x, values=values, converged=decrement < max(tolerance, _ACCEPTABLE))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    """Each of (problems, n, n) times its own of (problems, n)."""
    return (matrices @ vectors[:, :, None]).squeeze(axis=2)


def _updated_inverses(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """BFGS for each inverse Hessian B, from its step s and its gradient's change y. With r = s / s'y it is

        B + r (s + r y'B y - B y)' - B y r'.

    Where a step saw no positive curvature, the next one is made longer instead.
    """
    seen = np.vecdot(step, change)
    is_curved = seen > LEAST_SEEN_CURVATURE * np.sqrt(np.vecdot(step, step) * np.vecdot(change, change))
    scaled = step / np.where(is_curved, seen, np.inf)[:, None]
    image = _times(inverse, change)
    along_step = step + scaled * np.vecdot(change, image)[:, None] - image
    updated = inverse + scaled[:, :, None] * along_step[:, None, :] - image[:, :, None] * scaled[:, None, :]
    return updated * np.where(is_curved, 1.0, _GROWTH)[:, None, None]


def difference_hessian(objective: BatchObjective, x: Floats) -> Floats:
    """Of the first problem, by forward differences of its gradient."""

    def gradients_at(points: Floats) -> Floats:
        _, gradients = objective(points, np.zeros(len(points), dtype=np.int64))
        return gradients

    return symmetric(forward_differences(gradients_at, x))
