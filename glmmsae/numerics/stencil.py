"""The quadratic through a function's values at the fewest points around a centre."""

import numpy as np

from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats


class Stencil:
    """Each row of `axes` is one step. Values have the points on their first axis, and the functions on their second."""

    def __init__(self, centre: Floats, axes: Floats) -> None:
        self.centre, self.axes, self.pairs = centre, axes, np.triu_indices(len(centre))
        unit, (first, second) = np.eye(len(centre)), np.triu_indices(len(centre), 1)
        steps = np.vstack([np.zeros(len(centre)), unit, -unit, unit[first] + unit[second]])
        self.points, self.to_coefficients = centre + steps @ axes, np.linalg.inv(self._monomials(steps))

    def _monomials(self, steps: Floats) -> Floats:
        return np.column_stack([np.ones(len(steps)), steps, steps[:, self.pairs[0]] * steps[:, self.pairs[1]]])

    def derivatives(self, values: Floats) -> tuple[Floats, Floats]:
        """Each function's gradient and Hessian, in steps."""
        coefficients, k = (self.to_coefficients @ (values - values[0])).T, len(self.centre)
        upper = np.zeros((len(coefficients), k, k))
        upper[:, *self.pairs] = coefficients[:, k + 1 :]
        return coefficients[:, 1 : k + 1], upper + upper.swapaxes(1, 2)

    def minima(self, values: Floats) -> Floats:
        """At most three steps away."""
        gradients, hessians = self.derivatives(values)
        return self.centre - np.clip((positive_inverse(hessians) @ gradients[:, :, None])[:, :, 0], -3, 3) @ self.axes

    def between(self, values: Floats, x: Floats) -> Floats:
        """Function i, which has vectors as values, at x[i]."""
        weights = self._monomials((x - self.centre) @ np.linalg.inv(self.axes)) @ self.to_coefficients
        return (weights.T[:, :, None] * values).sum(axis=0)
