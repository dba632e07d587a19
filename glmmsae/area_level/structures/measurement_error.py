"""Ybarra and Lohr's (2008) model, in which some covariates are themselves estimates.

The observed x is the true one plus an error with the known covariance N. That error carries the variance
c = beta' N beta into x'beta, so y - eta has the variance A + c + D, and the weight on y is gamma = (A + c) / that.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmmsae.area_level.structures.parameters import Parameters
from glmmsae.area_level.structures.structure import AreaData, AreaSample, Posterior, Residuals, Structure
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.runtime.arrays import Bools, Floats, ratio
from glmmsae.uncertainty.protocol import Estimates, Streams, rows_of

_LEAST_RELIABILITY = 0.05  # the share of a covariate's variation that must be real, for its slope to be estimated
_MOST_SWEEPS = 300  # a few dozen are usual
_PLAIN_SWEEPS = 20  # the iteration can cycle, so later ones go half way
# Of the relative change in the weights: rounding for the observed fit, and far below a standard error for a replicate.
_TOLERANCE = 1e-13
_REPLICATE_TOLERANCE = 1e-6


class _Information(NamedTuple):
    matrix: Floats  # the sum of w (x x' - N): fits by p by p
    is_swamped: Bools  # whether N had to be scaled down to keep that positive


def _predicted(beta: Floats, X: Floats) -> Floats:
    """x'beta, where each replicate may have its own X: replicates by rows."""
    return (beta[:, None] @ X).squeeze(axis=1)


class MeasurementError(Structure):
    """The covariates X are replicates (or one) by p by rows, and weights are replicates by rows."""

    has_likelihood = False

    def __init__(self, data: AreaData, method: str, directions: Floats, noise: Floats) -> None:
        """Noisy covariate k moves the whitened columns along `directions[k]`. Its errors are independent of the
        others', and have the variances `noise[k]`, one for each row."""
        super().__init__(data, method)
        self.directions = directions
        self.noise = noise

    def _columns(self, sample: AreaSample) -> Floats:
        return self.columns[None] if sample.columns is None else sample.columns

    def carried(self, beta: Floats) -> Floats:
        """c = beta' N beta, in each row."""
        return (beta @ self.directions.T) ** 2 @ self.noise

    def _weights(self, parameters: Parameters) -> Floats:
        """w = 1 / (A + c + D), and zero where unsampled."""
        total = parameters.variance + (self.variances + self.carried(parameters.beta))
        return np.where(self.sampled, 1 / total, 0.0)

    def _information(self, X: Floats, weights: Floats) -> _Information:
        """In no direction may the errors take up more of the sum of w x x' than leaves the least reliability."""
        observed = (X * weights[:, None]) @ X.swapaxes(1, 2)
        of_errors = self.directions.T * (weights @ self.noise.T)[:, None] @ self.directions
        largest_share = np.linalg.eigvals(positive_inverse(observed) @ of_errors).real.max(axis=1)
        kept = np.minimum(ratio(1 - _LEAST_RELIABILITY, largest_share, 1.0), 1.0)
        return _Information(matrix=observed - kept[:, None, None] * of_errors, is_swamped=kept < 1)

    def is_swamped(self, values: Floats) -> bool:
        """Whether, in one fit, the errors leave too little of a covariate's variation."""
        weights = self._weights(Parameters.unpack(values[None]))
        return bool(self._information(self.columns[None], weights).is_swamped.item())

    def _given_weights(self, X: Floats, y: Floats, weights: Floats) -> Parameters:
        """beta solves sum w (x x' - N) beta = sum w x y, and A = sum ((y - x'beta)^2 - D - c) / (m - p), or zero."""
        information = self._information(X, weights).matrix
        beta = np.linalg.solve(information, X @ (weights * y)[:, :, None]).squeeze(axis=2)
        excess = (y - _predicted(beta, X)) ** 2 - (self.variances + self.carried(beta))
        variance = np.maximum(excess @ self.sampled / (self.sampled.sum() - self.p), 0.0)
        return Parameters(beta=beta, variance=variance[:, None])

    def fit(self, sample: AreaSample, near: Floats | None = None) -> Estimates:
        """From equal weights, the parameters and the weights are found from each other in turn."""
        X = self._columns(sample)
        tolerance = _TOLERANCE if near is None else _REPLICATE_TOLERANCE
        weights = rows_of(self.sampled[None].astype(np.float64), len(sample.y))
        for sweep in range(_MOST_SWEEPS):
            parameters = self._given_weights(X, sample.y, weights)
            new_weights = self._weights(parameters)
            if np.abs(ratio(new_weights - weights, new_weights)).max() < tolerance:
                break
            weights = new_weights if sweep < _PLAIN_SWEEPS else (new_weights + weights) / 2
        variance = parameters.variance.ravel()
        return Estimates(values=parameters.pack(), failed=~np.isfinite(variance), boundary=variance == 0)

    @cached_property
    def _true_columns(self) -> Floats:
        """The covariates drawn in towards their regression on the exact ones, so that they vary as the true ones do.

        Each residual is multiplied by the root of its covariate's reliability, 1 - mean error variance / Var(residual).
        """
        unmoved_directions = np.linalg.svd(self.directions).Vh[len(self.directions) :]
        exact = unmoved_directions @ self.columns
        noisy = np.linalg.pinv(self.directions).T @ self.columns
        residuals = noisy - np.linalg.lstsq(exact.T, noisy.T)[0].T @ exact
        reliability = np.clip(1 - self.noise.mean(axis=1) / residuals.var(axis=1), _LEAST_RELIABILITY, 1)
        removed = (1 - np.sqrt(reliability))[:, None] * residuals
        return self.columns - self.directions.T @ removed

    def simulate(self, values: Floats, streams: Streams) -> AreaSample:
        """theta follows the true covariates, and each replicate observes those with new errors."""
        parameters = Parameters.unpack(values)
        # Each row draws a standard normal for its effect, its sampling error, and each noisy covariate.
        shape = (2 + len(self.noise), len(self.sampled))
        normals = np.array([generator.standard_normal(shape) for generator in streams])
        for_effects, for_errors, *for_covariates = normals.swapaxes(0, 1)
        theta = parameters.beta @ self._true_columns + np.sqrt(parameters.variance) * for_effects
        covariate_errors = np.sqrt(self.noise) * np.stack(for_covariates, axis=1)
        return AreaSample(
            y=theta + np.sqrt(self.variances) * for_errors,
            theta=theta + self.offset,
            columns=self._true_columns + self.directions.T @ covariate_errors,
        )

    def _beta_covariances(self, X: Floats, parameters: Parameters) -> Floats:
        """The sandwich of the estimating equation: fits by p by p.

        Its terms are w (x (y - x'beta) + N beta). With normal errors, the variance of one is estimated by
        w x x' + w^2 (N beta)(N beta)'.
        """
        weights = self._weights(parameters)
        noisy_slopes = parameters.beta @ self.directions.T
        pulls = self.directions.T @ (noisy_slopes[:, :, None] * self.noise) * weights[:, None]  # w N beta
        meat = (X * weights[:, None]) @ X.swapaxes(1, 2) + pulls @ pulls.swapaxes(1, 2)
        bread = np.linalg.inv(self._information(X, weights).matrix)
        return bread @ meat @ bread

    def posterior(self, sample: AreaSample, values: Floats, terms: bool) -> Posterior:
        """That of the Fay-Herriot model, with A + c in place of A."""
        parameters = Parameters.unpack(values)
        X = self._columns(sample)
        carried = self.carried(parameters.beta)
        prior_variance = parameters.variance + carried
        rest = 1 / (1 + prior_variance * self.precisions)  # 1 - gamma
        centre = sample.y + rest * (_predicted(parameters.beta, X) - sample.y) + self.offset
        variance = prior_variance * rest
        if not terms:
            return Posterior(centre=centre, variance=variance)
        eta_variance = (self._beta_covariances(X, parameters) @ X * X).sum(axis=1)
        about_effects = self.precisions / (1 + carried * self.precisions)  # 1 / (c + D)
        guarded = carried + self.guarded(parameters.variance, about_effects[:, self.sampled])
        return Posterior(
            centre=centre,
            variance=variance,
            from_beta=rest**2 * eta_variance,
            rise=guarded / (1 + guarded * self.precisions) - variance,
        )

    # For one fit

    def covariance(self, sample: AreaSample, values: Floats) -> Floats:
        (covariance,) = self._beta_covariances(self.columns[None], Parameters.unpack(values[None]))
        return covariance

    def residuals(self, sample: AreaSample, values: Floats) -> Residuals:
        """y - eta, with A + D + c."""
        parameters = Parameters.unpack(values)
        total = parameters.variance + self.variances + self.carried(parameters.beta)
        return Residuals(values=sample.only_y - self.regression_of(values), variances=total)
