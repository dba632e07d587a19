"""Solves with the covariance of a panel: an effect u of each area, plus an AR(1) effect v of each period within it.

The covariance of y is V = Z (A C^-1) Z' + R, where Z gives each row its area's effect and R is the covariance of
v + e. R has one block for each area, which a Kalman filter over the periods turns into independent innovations:

    a' R^-1 b = sum over periods of weight * innovation(a) * innovation(b).

That leaves one equation for each area. With J = Z' R^-1 Z and M = (C / A + J)^-1, Woodbury's identity gives

    V^-1 = R^-1 - R^-1 Z M Z' R^-1.

Without periods v is zero, and the filter only weights the rows. A cell without data has a precision 1 / D of zero.
Arrays are periods by parameter sets by columns by areas, unless a docstring says otherwise.
"""

from functools import cached_property

import numpy as np

from glmmsae.area_level.space_time.area_effects import AreaPosterior, Autoregression
from glmmsae.area_level.space_time.parameters import SpaceTime
from glmmsae.runtime.arrays import Floats, Ints


def _carried_shares(time_rho: Floats, lags: Ints) -> Floats:
    """c = phi^lag: the share of each period's effect that lasts to the next. Nothing follows the last period."""
    carry = np.zeros((len(lags) + 1, len(time_rho)))
    carry[: len(lags)] = (time_rho[:, None] ** lags).T
    return carry[:, :, None, None]


def _predicted_variances(stationary_variance: Floats, carry: Floats, precisions: Floats) -> Floats:
    """P: the variance of a period's effect, given the area's earlier periods.

    It starts at S. The period's own data lower it to F = P / (1 + P / D), and the next is c^2 F + (1 - c^2) S.
    """
    n_periods, n_areas = precisions.shape
    stationary = stationary_variance[:, None, None]
    predicted = np.empty((n_periods, len(stationary), 1, n_areas))
    variance = stationary
    for period, precision in enumerate(precisions):
        predicted[period] = variance
        filtered = variance / (1 + precision * variance)
        variance = stationary + carry[period] ** 2 * (filtered - stationary)
    return predicted


class PanelCovariance:
    """V for a batch of parameters. `precisions` is periods by areas, and `lags` has the steps between periods."""

    def __init__(self, parameters: SpaceTime, precisions: Floats, lags: Ints, prior: Autoregression | None) -> None:
        self._carry = _carried_shares(parameters.time_rho, lags)
        self._predicted = _predicted_variances(parameters.stationary_variance, self._carry, precisions)
        cell_precisions = precisions[:, None, None]
        self._noise_share = 1 / (1 + cell_precisions * self._predicted)  # D / (P + D), of an innovation's variance
        self._weights = cell_precisions * self._noise_share  # 1 / (P + D)
        self._ones = self._innovations(np.ones((len(precisions), 1, 1, 1)))  # of Z's columns
        self.information = (self._weights * self._ones**2).sum(axis=0).squeeze(axis=1)  # J: sets by areas
        self._areas = AreaPosterior(prior, parameters.area_variance, parameters.rho, self.information)

    @cached_property
    def log_determinant(self) -> Floats:
        """log |V| - sum log D, for each set. The periods' part is log |R| = sum log(P + D)."""
        return self._areas.log_determinant - np.log(self._noise_share).sum(axis=(0, 2, 3))

    def _innovations(self, columns: Floats) -> Floats:
        """Each value less its prediction from the area's earlier periods.

        The filtered effect is the value less the noise's share of its innovation, and c times that predicts the next.
        """
        innovations = np.empty(np.broadcast_shapes(columns.shape, self._noise_share.shape))
        prediction = 0.0
        for period, values in enumerate(columns):
            np.subtract(values, prediction, out=innovations[period])
            if period + 1 < len(columns):
                prediction = self._carry[period] * (values - self._noise_share[period] * innovations[period])
        return innovations

    def _less_area_effects(self, innovations: Floats) -> Floats:
        """From the innovations of a, those of a - Z u, where u = M Z' R^-1 a is the areas' predicted effects."""
        scores = (self._weights * self._ones * innovations).sum(axis=0)
        return innovations - self._ones * self._areas.times(scores)

    def cross_products(self, columns: Floats) -> Floats:
        """a' V^-1 b = (a - Z u)' R^-1 b for each pair of columns: sets by columns by columns."""
        innovations = self._innovations(columns)
        weighted = self._weights * self._less_area_effects(innovations)
        products = (weighted @ innovations.swapaxes(2, 3)).sum(axis=0)
        return (products + products.swapaxes(1, 2)) / 2

    def _less_period_effects(self, innovations: Floats) -> Floats:
        """From the innovations of a, a less its smoothed period effects (de Jong 1989).

        Going back in time, r = weight * innovation + c * noise share * (the next period's r). The smoothed effect is
        the prediction plus P r.
        """
        remainders = np.empty(innovations.shape)
        score = 0.0
        for period in reversed(range(len(innovations))):
            passed_back = self._carry[period] * self._noise_share[period]
            score = self._weights[period] * innovations[period] + passed_back * score
            remainders[period] = innovations[period] - self._predicted[period] * score
        return remainders

    def unexplained(self, columns: Floats) -> Floats:
        """The columns less the best linear prediction of both effects from them."""
        return self._less_period_effects(self._less_area_effects(self._innovations(columns)))

    @cached_property
    def variances(self) -> Floats:
        """g1 = Var(u + v | y), as one column.

        Given u, the variance of v is P (1 - P N), where N = weight + (c * noise share)^2 * (the next period's N). An
        error in u adds its own variance, times the square of the share of it that the smoothed v does not make up for.
        """
        variances = self._less_period_effects(self._ones) ** 2 * self._areas.variances()[:, None]
        score_variance = 0.0
        for period in reversed(range(len(variances))):
            passed_back = self._carry[period] * self._noise_share[period]
            score_variance = self._weights[period] + passed_back**2 * score_variance
            predicted = self._predicted[period]
            variances[period] += predicted * np.maximum(1 - predicted * score_variance, 0)
        return variances
