"""Solves with the covariance of a panel: an effect of each area, plus an AR(1) effect of each period within it.

A Kalman filter removes the periods' effects, which leaves one equation for each area. Without periods it only weights
the rows. Arrays are periods by parameter sets by columns by areas.
"""

from functools import cached_property

import numpy as np

from glmmsae.area_level.space_time.area_effects import AreaPosterior, Autoregression
from glmmsae.runtime.arrays import Floats, Ints


class Covariance:
    """`parameters` has the columns area variance, rho, time variance and time rho. `precisions` is periods by areas."""

    def __init__(self, parameters: Floats, precisions: Floats, lags: Ints, prior: Autoregression | None) -> None:
        variance, rho, innovation, time_rho = parameters.T
        stationary = (innovation / (1 - time_rho**2))[:, None, None]
        self.carry = np.append(time_rho[:, None] ** lags, 0 * time_rho[:, None], axis=1).T[:, :, None, None]
        self.predicted = np.empty((len(precisions), len(parameters), 1, precisions.shape[1]))
        state = stationary
        for t, precision in enumerate(precisions):
            self.predicted[t] = state
            state = stationary + self.carry[t] ** 2 * (state / (1 + precision * state) - stationary)
        self.rest = 1 / (1 + precisions[:, None, None] * self.predicted)
        self.weights = precisions[:, None, None] * self.rest
        self.ones = self._innovations(np.ones((len(precisions), 1, 1, 1)))
        self.information = (self.weights * self.ones**2).sum(axis=0)[:, 0]
        self.areas = AreaPosterior(prior, variance, rho, self.information)

    @cached_property
    def log_determinant(self) -> Floats:
        """Less that of the sampling variances."""
        return self.areas.log_determinant - np.log(self.rest).sum(axis=(0, 2, 3))

    def _innovations(self, columns: Floats) -> Floats:
        found, state = np.empty(np.broadcast_shapes(columns.shape, self.rest.shape)), 0.0
        for t, own in enumerate(columns):
            np.subtract(own, state, out=found[t])
            if t + 1 < len(columns):
                state = self.carry[t] * (own - self.rest[t] * found[t])
        return found

    def _less_areas(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """The innovations, the same after the areas' predicted effects are taken off, and those effects."""
        innovations = self._innovations(columns)
        effects = self.areas.times((self.weights * self.ones * innovations).sum(axis=0))
        return innovations, innovations - self.ones * effects, effects

    def cross_products(self, columns: Floats) -> Floats:
        """Z' V^-1 Z."""
        innovations, rest, _ = self._less_areas(columns)
        found = ((self.weights * rest) @ innovations.swapaxes(2, 3)).sum(axis=0)
        return (found + found.swapaxes(1, 2)) / 2

    def _unexplained(self, innovations: Floats) -> Floats:
        """The columns less their smoothed period effects (de Jong 1989)."""
        found, later = np.empty(innovations.shape), 0.0
        for t in reversed(range(len(found))):
            later = self.weights[t] * innovations[t] + self.carry[t] * self.rest[t] * later
            found[t] = innovations[t] - self.predicted[t] * later
        return found

    def unexplained(self, columns: Floats) -> Floats:
        """The columns less their best linear prediction."""
        return self._unexplained(self._less_areas(columns)[1])

    @cached_property
    def variances(self) -> Floats:
        """Of the sum of both effects, given the data."""
        found, later = self._unexplained(self.ones) ** 2 * self.areas.variances()[:, None], 0.0
        for t in reversed(range(len(found))):
            later = self.weights[t] + (self.carry[t] * self.rest[t]) ** 2 * later
            found[t] += self.predicted[t] * np.maximum(1 - self.predicted[t] * later, 0)
        return found
