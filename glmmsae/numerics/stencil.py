"""The quadratic through a function's values at the fewest points around a centre."""

import numpy as np

from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats

_FURTHEST_MINIMUM = 3  # in steps along each axis; the quadratic is not trusted further from its points


class Stencil:
    """The centre, a step each way along each axis, and a step along each pair of axes.

    In k dimensions those are (k + 1)(k + 2) / 2 points, as many as a quadratic has coefficients. Values have the points
    on their first axis, and the functions on their second.
    """

    centre: Floats  # (k,)
    axes: Floats  # (k, k): each row is one step
    points: Floats  # (points, k), with the centre first

    def __init__(self, centre: Floats, axes: Floats) -> None:
        k = len(centre)
        self.centre = centre
        self.axes = axes
        self._pairs = np.triu_indices(k)  # of the axes in each product of two steps
        unit = np.eye(k)
        first, second = np.triu_indices(k, 1)
        steps = np.vstack([np.zeros(k), unit, -unit, unit[first] + unit[second]])
        self.points = centre + steps @ axes
        self._to_coefficients = np.linalg.inv(self._monomials(steps))

    def _monomials(self, steps: Floats) -> Floats:
        """For each row s: 1, each s_i, and each s_i s_j with i <= j."""
        first, second = self._pairs
        return np.column_stack([np.ones(len(steps)), steps, steps[:, first] * steps[:, second]])

    def derivatives(self, values: Floats) -> tuple[Floats, Floats]:
        """Each function's gradient and Hessian at the centre, in steps: (functions, k) and (functions, k, k)."""
        k = len(self.centre)
        at_centre = values[0]
        coefficients = (self._to_coefficients @ (values - at_centre)).T
        _, linear, quadratic = np.split(coefficients, [1, 1 + k], axis=1)
        upper = np.zeros((len(coefficients), k, k))
        upper[:, *self._pairs] = quadratic
        return linear, upper + upper.mT

    def minima(self, values: Floats) -> Floats:
        """Each function's, by one Newton step from the centre: (functions, k)."""
        gradients, hessians = self.derivatives(values)
        uphill = (positive_inverse(hessians) @ gradients[:, :, None]).squeeze(axis=2)
        return self.centre - np.clip(uphill, -_FURTHEST_MINIMUM, _FURTHEST_MINIMUM) @ self.axes

    def between(self, values: Floats, x: Floats) -> Floats:
        """Function i at x[i]. Here `values` is (points, functions, m), and the result (functions, m)."""
        steps = (x - self.centre) @ np.linalg.inv(self.axes)
        weights = self._monomials(steps) @ self._to_coefficients
        return (weights.T[:, :, None] * values).sum(axis=0)
