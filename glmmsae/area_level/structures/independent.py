"""Independent normal area effects: Fay and Herriot's model, and Ybarra and Lohr's with noisy covariates."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from glmmsae.area_level.structures import formulas
from glmmsae.area_level.structures.estimation import AreaRegression
from glmmsae.area_level.structures.structure import AreaSample, Posterior, Structure
from glmmsae.engines.intercept.variance_search import Regression
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Floats, floats, ratio
from glmmsae.runtime.random_streams import uniforms
from glmmsae.uncertainty.distributions import Quantiles
from glmmsae.uncertainty.protocol import Estimates, Streams, rows_of


def estimates_of(found: Regression) -> Estimates:
    return Estimates(np.column_stack([found.beta, found.t]), found.failed, found.t == 0)


class Independent(Structure):
    """With a known area variance, the parameter is the factor of the sampling variances."""

    known_area_variance: float | None = None

    @cached_property
    def regression(self) -> AreaRegression:
        columns = self.columns if self.sampled.all() else floats(self.columns[:, self.sampled])
        return AreaRegression(columns, self.variances[self.sampled], self.method, self.known_area_variance)

    def shrinkage(self, t: Floats) -> formulas.Shrinkage:
        return formulas.shrinkage(t, self.variances, self.sampled, self.known_area_variance)

    def prior_variance(self, values: Floats) -> float:
        return float(self.known_area_variance or values[-1])

    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        return estimates_of(self.regression.fit(sample.y if self.sampled.all() else sample.y[:, self.sampled]))

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        s, eta = self.shrinkage(values[:, -1:]), values[:, :-1] @ self.columns
        return Posterior(centre=eta + s.gamma * (sample.y - eta) + self.offset, variance=s.g1)

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        return self.regression.beta_covariance(values[-1:])[0]

    def residuals(self, sample: AreaSample, values: Floats) -> tuple[Floats, Floats]:
        return sample.y[0] - values[:-1] @ self.columns, self.shrinkage(values[None, -1:]).total[0]

    def simulate(
        self, values: Floats, streams: Streams, laws: Sequence[Quantiles] = (special.ndtri,) * 2
    ) -> AreaSample:
        """`laws` are the quantile functions of the standardised effects and errors."""
        s, eta = self.shrinkage(values[:, -1:]), values[:, :-1] @ self.columns
        drawn = np.array([uniforms(generator, (2, len(self.sampled))) for generator in streams])
        theta = eta + np.sqrt(s.area_variance) * laws[0](drawn[:, 0])
        return AreaSample(theta + np.sqrt(s.total - s.area_variance) * laws[1](drawn[:, 1]), theta + self.offset)


class MeasurementError(Structure):
    """Ybarra and Lohr (2008). Noisy covariate k moves the whitened columns along `directions[k]`, and its error has the
    variances `noise[k]`."""

    has_likelihood = False
    directions: Floats
    noise: Floats

    def _columns(self, sample: AreaSample) -> Floats:
        return self.columns[None] if sample.columns is None else sample.columns

    def _carried(self, beta: Floats) -> Floats:
        """The variance that the covariates' errors bring into x'beta."""
        return (beta @ self.directions.T) ** 2 @ self.noise

    def _information(self, X: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The sum of w (x x' - C), and how much of C had to be left out to keep it positive."""
        seen = (X * weights[:, None]) @ X.swapaxes(1, 2)
        noise = self.directions.T * (weights @ self.noise.T)[:, None] @ self.directions
        share = np.linalg.eigvals(positive_inverse(seen) @ noise).real.max(axis=1)
        kept = np.minimum(ratio(0.95, share, 1.0), 1.0)
        return seen - kept[:, None, None] * noise, 1 - kept

    def is_swamped(self, values: Floats) -> bool:
        total = self.residuals(AreaSample(self.offset[None]), values)[1]
        return bool(self._information(self.columns[None], (self.sampled / total)[None])[1][0] > 0)

    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        y, X = sample.y, self._columns(sample)
        weights, spare = rows_of(self.sampled[None] * 1.0, len(y)), self.sampled.sum() - self.p
        for sweep in range(300):
            beta = np.linalg.solve(self._information(X, weights)[0], X @ (weights * y)[:, :, None])[:, :, 0]
            known = self.variances + self._carried(beta)
            t = np.maximum(((y - (beta[:, None] @ X)[:, 0]) ** 2 - known) @ self.sampled / spare, 0.0)
            new = self.sampled / (t[:, None] + known)
            if np.abs(ratio(new - weights, new)).max() < (1e-13 if near is None else 1e-6):
                break
            weights = new if sweep < 20 else (new + weights) / 2  # the plain iteration can cycle
        return Estimates(np.column_stack([beta, t]), ~np.isfinite(t), t == 0)

    @cached_property
    def _true_columns(self) -> Floats:
        """The covariates drawn in towards their regression on the exact ones, so that they vary as the true ones do."""
        exact = np.linalg.svd(self.directions)[2][len(self.directions) :] @ self.columns
        noisy = np.linalg.pinv(self.directions).T @ self.columns
        spread = noisy - np.linalg.lstsq(exact.T, noisy.T)[0].T @ exact
        reliability = np.clip(1 - self.noise.mean(axis=1) / spread.var(axis=1), 0.05, 1)
        return self.columns - self.directions.T @ ((1 - np.sqrt(reliability))[:, None] * spread)

    def simulate(self, values: Floats, streams: Streams) -> AreaSample:
        drawn = np.array([generator.standard_normal((2 + len(self.noise), len(self.sampled))) for generator in streams])
        theta = values[:, :-1] @ self._true_columns + np.sqrt(values[:, -1:]) * drawn[:, 0]
        columns = self._true_columns + self.directions.T @ (np.sqrt(self.noise) * drawn[:, 2:])
        return AreaSample(theta + np.sqrt(self.variances) * drawn[:, 1], theta + self.offset, columns)

    def _covariances(self, X: Floats, values: Floats) -> Floats:
        """The sandwich of the estimating equation, whose terms are w (x (y - x'beta) + C beta)."""
        beta = values[:, :-1]
        weights = self.sampled / (values[:, -1:] + self.variances + self._carried(beta))
        pulls = self.directions.T @ ((beta @ self.directions.T)[:, :, None] * self.noise) * weights[:, None]
        bread = np.linalg.inv(self._information(X, weights)[0])
        return bread @ ((X * weights[:, None]) @ X.swapaxes(1, 2) + pulls @ pulls.swapaxes(1, 2)) @ bread

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        return self._covariances(self.columns[None], values[None])[0]

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        X, t, carried, precisions = (
            self._columns(sample),
            values[:, -1:],
            self._carried(values[:, :-1]),
            self.precisions,
        )
        eta, rest = (values[:, None, :-1] @ X)[:, 0], 1 / (1 + (t + carried) * precisions)
        centre, variance = sample.y + rest * (eta - sample.y) + self.offset, (t + carried) * rest
        if not terms:
            return Posterior(centre=centre, variance=variance)
        lifted = carried + self.guarded(t, (precisions / (1 + carried * precisions))[:, self.sampled])
        return Posterior(
            centre=centre,
            variance=variance,
            from_beta=rest**2 * (self._covariances(X, values) @ X * X).sum(axis=1),
            rise=lifted / (1 + lifted * precisions) - variance,
        )

    def residuals(self, sample: AreaSample, values: Floats) -> tuple[Floats, Floats]:
        return sample.y[0] - values[:-1] @ self.columns, values[-1] + self.variances + self._carried(values[:-1])
