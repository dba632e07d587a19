"""The Fay-Herriot model on arrays: its variance estimators, and their bias and variance.

One variance parameter t is estimated. It is the area variance, or, when that is known, the common factor of the
sampling variances (Slud and Maiti 2006, section 6). Either way, the variance of y is

    V = A + D = base + t * slope.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glmmsae.area_level.structures.parameters import TINY
from glmmsae.engines.intercept.variance_search import Regression, search_variance
from glmmsae.runtime.arrays import Floats, Ints
from glmmsae.uncertainty.protocol import variance_of_variance

METHODS = ("reml", "ml", "fh", "prasad_rao", "adjusted")


@dataclass(frozen=True, kw_only=True)
class EstimationErrors:
    """Of a batch of fits, to order 1 / m."""

    beta_covariance: Floats  # fits by p by p
    t_bias: Floats  # a column
    t_variance: Floats  # a column


@dataclass(frozen=True, kw_only=True)
class AreaRegression:
    """The sampled areas. Wherever `t` is an argument, it is a column with an entry for each fit."""

    columns: Floats  # the whitened covariates: p by areas
    given_variances: Floats  # D; or D over t, if the area variance is known
    method: str  # one of METHODS
    known_area_variance: float | None  # A, if it was given

    @cached_property
    def base(self) -> Floats:
        if self.known_area_variance is None:
            return self.given_variances
        return np.full(len(self.given_variances), self.known_area_variance)

    @cached_property
    def slope(self) -> Floats:
        if self.known_area_variance is None:
            return np.ones(len(self.given_variances))
        return self.given_variances

    def _total(self, t: Floats) -> Floats:
        """V: fits by areas."""
        return self.base + t * self.slope

    def rates(self, t: Floats) -> Floats:
        """r = d log V / dt: fits by areas."""
        return self.slope / self._total(t)

    @cached_property
    def _projection(self) -> Floats:
        """(X'X)^-1 X', which gives the least-squares coefficients: p by areas."""
        return np.linalg.solve(self.columns @ self.columns.T, self.columns)

    @cached_property
    def leverages(self) -> Floats:
        """The diagonal of least squares' hat matrix H = X (X'X)^-1 X'."""
        return np.einsum("ci,ci->i", self.columns, self._projection)

    def _cross_products(self, weights: Floats) -> Floats:
        """The sum of w x x' over the areas, for each row of weights."""
        return (self.columns * weights[:, None, :]) @ self.columns.T

    def fit(self, y: Floats, skip: Ints | None = None, held: Floats | None = None) -> Regression:
        """`y` is fits (or one) by areas. For each fit, `skip` leaves one area out, and `held` fixes t."""
        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        rough_beta = y @ self._projection.T
        residuals = y - rough_beta @ self.columns
        if held is None and self.method == "prasad_rao":
            held = self._prasad_rao(residuals, skip)
        method = self.method if held is None else "ml"
        found = search_variance(method, self.columns[None], residuals, self.base, self.slope, skip=skip, held=held)
        return replace(found, beta=found.beta + rough_beta)

    def _prasad_rao(self, residuals: Floats, skip: Ints | None) -> Floats:
        """Equates the sum of squared least-squares residuals e to its mean, the sum of (1 - H_ii) (base + t * slope).

        Deleting area u takes e_u^2 / (1 - H_uu) off that sum.
        """
        squares = (residuals**2).sum(axis=1)
        if skip is not None:
            squares = squares - residuals.ravel()[skip] ** 2 / np.maximum(1 - self.leverages[skip], TINY)
        from_base = self._mean_squares(self.base, skip)
        from_slope = self._mean_squares(self.slope, skip)
        return np.maximum((squares - from_base) / from_slope, 0.0)

    def _mean_squares(self, variances: Floats, skip: Ints | None) -> Floats:
        """The sum of (1 - H_ii) times the variances; or that sum without each area u of `skip`.

        Deleting u drops its own term, and raises every other area's leverage by H_iu^2 / (1 - H_uu).
        """
        freedom = 1 - self.leverages
        of_all = freedom @ variances
        if skip is None:
            return of_all
        projection = self._projection[:, skip]
        over_all = np.einsum("cu,cd,du->u", projection, (self.columns * variances) @ self.columns.T, projection)
        over_others = over_all - variances[skip] * self.leverages[skip] ** 2  # the sum of H_iu^2 times the variance
        return of_all - variances[skip] * freedom[skip] - over_others / np.maximum(freedom[skip], TINY)

    def beta_covariance(self, t: Floats) -> Floats:
        """(X' V^-1 X)^-1: fits by p by p."""
        return np.linalg.inv(self._cross_products(1 / self._total(t)))

    def robust_variance(self, t: Floats) -> Floats:
        """2 / sum r^2, as a column, where a few very exact areas are not allowed to make it small."""
        return variance_of_variance(self.rates(t), len(self.columns))[:, None]

    def errors(self, t: Floats) -> EstimationErrors:
        """The bias and variance of the estimate of t depend on the method. Sums run over the areas.

        method      variance                     bias                                    source
        prasad_rao  2 sum V^2 / (sum slope)^2    0                                       Prasad and Rao
        fh          2 m / (sum r)^2              2 (m sum r^2 - (sum r)^2) / (sum r)^3   Datta, Rao and Smith
        reml        2 / sum r^2                  0                                       Datta and Lahiri
        ml          the same                     -sum (r / V) x' Cov(beta) x / sum r^2   Datta and Lahiri
        adjusted    the same                     ML's, plus the variance over 2 t

        The last adds (log t) / 2 to the log-likelihood, and so 1 / 2t to the score.
        """
        beta_covariance = self.beta_covariance(t)
        total = self._total(t)
        rates = self.slope / total
        rate_squares = (rates**2).sum(axis=1, keepdims=True)
        bias = np.zeros(t.shape)
        if self.method == "prasad_rao":
            variance = 2 * (total**2).sum(axis=1, keepdims=True) / self.slope.sum() ** 2
        elif self.method == "fh":
            m = len(self.base)
            rate_sum = rates.sum(axis=1, keepdims=True)
            variance = 2 * m / rate_sum**2
            bias = 2 * (m * rate_squares - rate_sum**2) / rate_sum**3
        else:
            variance = 2 / rate_squares
        if self.method in ("ml", "adjusted"):
            trace = np.einsum("rcd,rcd->r", beta_covariance, self._cross_products(rates / total))
            bias = -trace[:, None] / rate_squares
        if self.method == "adjusted":
            bias += variance / (2 * np.maximum(t, TINY))
        return EstimationErrors(beta_covariance=beta_covariance, t_bias=bias, t_variance=variance)
