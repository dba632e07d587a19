"""The Fay-Herriot model on arrays: its variance estimators, and their bias and variance.

One variance parameter t is estimated. It is the area variance, or, when that is known, the common factor of the
sampling variances (Slud and Maiti 2006, section 6).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmmsae.engines.intercept.variance_search import Regression, search_variance
from glmmsae.runtime.arrays import Floats, Ints

METHODS = ("reml", "ml", "fh", "prasad_rao", "adjusted")


@dataclass(frozen=True)
class AreaRegression:
    """The sampled areas. `columns` is (p, areas), whitened."""

    columns: Floats
    given_variances: Floats
    method: str
    known_area_variance: float | None

    @cached_property
    def base(self) -> Floats:
        known = self.known_area_variance
        return self.given_variances if known is None else np.full(len(self.given_variances), known)

    @cached_property
    def slope(self) -> Floats:
        return np.ones(len(self.given_variances)) if self.known_area_variance is None else self.given_variances

    @cached_property
    def _projection(self) -> Floats:
        return np.linalg.solve(self.columns @ self.columns.T, self.columns)

    @cached_property
    def leverages(self) -> Floats:
        return np.einsum("ci,ci->i", self.columns, self._projection)

    def fit(self, y: Floats, skip: Ints | None = None, held: Floats | None = None) -> Regression:
        """`y` is (fits or 1, areas). `skip` leaves one area out of each fit; `held` fixes t."""
        # Least-squares residuals in place of y keep a large mean from swamping the sums of squares.
        rough = y @ self._projection.T
        residuals = y - rough @ self.columns
        if held is None and self.method == "prasad_rao":
            held = self._prasad_rao(residuals, skip)
        method = "ml" if held is not None else self.method
        found = search_variance(method, self.columns[None], residuals, self.base, self.slope, skip=skip, held=held)
        return Regression(
            t=found.t,
            beta=found.beta + rough,
            unscaled_covariance=found.unscaled_covariance,
            residual=found.residual,
            failed=found.failed,
        )

    def _prasad_rao(self, residuals: Floats, skip: Ints | None) -> Floats:
        """Equates the least-squares residual sum of squares to its expectation."""
        free = 1 - self.leverages
        squares, expected = (residuals**2).sum(axis=1), [free @ self.base, free @ self.slope]
        if skip is not None:
            # Deleting area u raises area i's leverage by h_iu^2 / (1 - h_uu).
            rest, row = np.maximum(free[skip], 1e-300), self._projection[:, skip]
            squares = squares - residuals[0, skip] ** 2 / rest
            for j, part in enumerate((self.base, self.slope)):
                spread = np.einsum("cu,cd,du->u", row, (self.columns * part) @ self.columns.T, row)
                expected[j] = (
                    expected[j] - part[skip] * free[skip] - (spread - part[skip] * self.leverages[skip] ** 2) / rest
                )
        return np.maximum((squares - expected[0]) / expected[1], 0.0)

    def beta_covariance(self, t: Floats) -> Floats:
        weights = 1 / (self.base + t[:, None] * self.slope)
        return np.linalg.inv((self.columns * weights[:, None, :]) @ self.columns.T)

    def moments(self, t: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """The bias and variance of the estimate of t, to order 1/m."""
        total, m = self.base + t[:, None] * self.slope, len(self.base)
        rates = self.slope / total
        if self.method == "prasad_rao":  # Prasad and Rao
            return np.zeros(len(t)), 2 * (total**2).sum(axis=1) / self.slope.sum() ** 2
        first, second = rates.sum(axis=1), (rates**2).sum(axis=1)
        if self.method == "fh":  # Datta, Rao and Smith
            return 2 * (m * second - first**2) / first**3, 2 * m / first**2
        variance = 2 / second  # Datta and Lahiri
        if self.method == "reml":
            return np.zeros(len(t)), variance
        change = (self.columns * (rates / total)[:, None, :]) @ self.columns.T
        bias = -np.einsum("rcd,rcd->r", covariance, change) / second
        return bias + (variance / (2 * np.maximum(t, 1e-300)) if self.method == "adjusted" else 0.0), variance
