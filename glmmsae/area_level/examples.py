"""The two non-conjugate models of Lahiri et al. (2007, section 6.2), as examples of TwoLevelModel.

Their distributions are small classes because freezing one of scipy's costs more than a whole fit.
Pickled results name _LogitNormal and _LogNormal, so those two must keep their names and fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from glmmsae.area_level.structures.parameters import Parameters
from glmmsae.area_level.structures.shares import FIT_NODES, engine_parameters
from glmmsae.area_level.two_level.best_predictor import by_quadrature
from glmmsae.area_level.two_level.model import OUT_OF_ITERATIONS, Columns, TwoLevelModel
from glmmsae.engines.intercept.engine import InterceptLikelihood
from glmmsae.errors import InputError, suggestion
from glmmsae.families.binomial import Binomial
from glmmsae.families.inversion import binomial_quantile
from glmmsae.numerics.linear_algebra import whitening
from glmmsae.runtime.arrays import Floats

# The searches start from a middling standard deviation of theta.
_LOGIT_STARTING_SD = 0.7
_LOG_STARTING_SD = 0.5
_LARGEST_LOGIT_VARIANCE = 1e3  # past this the search has run off
_SMALLEST_SD = 1e-3  # on the log scale; the score divides by it
_LARGEST_SD = 10  # on the log scale; exp(theta) stays finite on the grid
_TOLERANCE = 1e-11  # of the objective's relative change: near the quadrature's own error


@dataclass(frozen=True)
class _Normal:
    mean: Floats  # with the areas on its last axis
    variance: Any  # one for all, or one for each area

    def ppf(self, uniform: Floats) -> Floats:
        return self.mean + np.sqrt(self.variance) * special.ndtri(uniform)

    def logpdf(self, y: Floats) -> Floats:
        return -((y - self.mean) ** 2 / self.variance + np.log(2 * np.pi * self.variance)) / 2


@dataclass(frozen=True)
class _BinomialLogit:
    trials: Floats  # of each area
    logit: Floats  # of the chance, with the areas on its last axis

    def ppf(self, uniform: Floats) -> Floats:
        return binomial_quantile(uniform, self.trials, special.expit(self.logit))

    def logpmf(self, y: Floats) -> Floats:
        """The number of ways to choose y of n is 1 / ((n + 1) B(y + 1, n - y + 1))."""
        log_ways = -np.log1p(self.trials) - special.betaln(y + 1, self.trials - y + 1)
        return log_ways + y * self.logit - self.trials * np.logaddexp(0, self.logit)


def _numbers(data: Columns, name: str) -> Floats:
    if name not in data:
        raise InputError(f"There is no column {name!r} in the data. {suggestion(name, data)}")
    if data[name].dtype.kind not in "iufb":
        raise InputError(f"Column {name!r} must be numeric.")
    return data[name].astype(np.float64)


@dataclass(frozen=True)
class _Regression:
    """theta is normal about a linear predictor. The parameters are the coefficients, then the variance."""

    column: str  # of the data: the trials, or the sampling variances
    covariates: tuple[str, ...]  # the names of their columns

    def matrix(self, data: Columns) -> Floats:
        """X: areas by coefficients."""
        intercept = np.ones(len(_numbers(data, self.column)))
        X = np.column_stack([intercept, *(_numbers(data, name) for name in self.covariates)])
        if not np.isfinite(X).all():
            raise InputError("The covariates have missing or infinite values.")
        return X

    def linking(self, parameters: Floats, data: Columns) -> _Normal:
        beta, variance = Parameters.unpack(parameters)
        return _Normal(self.matrix(data) @ beta, variance.item())

    def model(self: Any, **options: Any) -> TwoLevelModel:
        coefficients = ["(Intercept)", *self.covariates]
        own = {
            "estimator": self.estimator,
            "direct": self.direct,
            "names": [*coefficients, "variance"],
            "lower_bounds": [-np.inf] * len(coefficients) + [0.0],
        }
        return TwoLevelModel(self.sampling, self.linking, **own | options)


class _LogitNormal(_Regression):
    """y is binomial, with the chance expit(theta)."""

    def sampling(self, theta: Floats, data: Columns) -> _BinomialLogit:
        return _BinomialLogit(np.nan_to_num(_numbers(data, self.column)), theta)

    def direct(self, y: Floats, data: Columns) -> Floats:
        return y / np.maximum(_numbers(data, self.column), 1)

    def estimator(self, y: Floats, data: Columns) -> Floats:
        """Maximum likelihood, as a GLMM in which each row is an area. The values are missing if it fails."""
        X = self.matrix(data)
        trials = _numbers(data, self.column)
        if not ((y >= 0) & (y <= trials) & (y == np.rint(y)) & (trials > 0)).all():
            raise InputError(f"y must be whole counts between 0 and {self.column!r}, which must be positive.")
        basis = whitening(X)
        first_rows = np.arange(len(y) + 1)
        likelihood = InterceptLikelihood(Binomial("logit"), first_rows, FIT_NODES, adjusted=False)
        fits = likelihood.maximise(
            columns=(X @ basis).T[None],
            y=(y / trials)[None],
            weights=trials[None],
            offset=np.zeros((1, len(y))),
            start=np.append(np.zeros(len(basis)), _LOGIT_STARTING_SD)[None],
        )
        whitened_beta, variance = engine_parameters(fits.parameters.ravel())
        found = Parameters(beta=basis @ whitened_beta, variance=variance).pack()
        if fits.converged.item() and variance.item() < _LARGEST_LOGIT_VARIANCE:
            return found
        return np.full(len(found), np.nan)


class _LogNormal(_Regression):
    """y is normal about exp(theta), with a known variance."""

    def sampling(self, theta: Floats, data: Columns) -> _Normal:
        return _Normal(np.exp(theta), np.nan_to_num(_numbers(data, self.column), nan=1.0))

    def direct(self, y: Floats, data: Columns) -> Floats:
        return y

    def estimator(self, y: Floats, data: Columns) -> Floats:
        """Maximum likelihood, over the whitened coefficients and the sd. The values are missing if it fails."""
        X = self.matrix(data)
        sampling_variances = _numbers(data, self.column)
        if not (sampling_variances > 0).all():
            raise InputError(f"The sampling variances in {self.column!r} must be positive.")
        basis = whitening(X)
        whitened = X @ basis
        # The mean of y may be negative, so the start is at least its standard error.
        level = np.log(max(y.mean(), np.sqrt(sampling_variances.mean() / len(y))))
        fit = optimize.minimize(
            self._objective,
            np.append(whitened.mean(axis=0) * level, _LOG_STARTING_SD),
            args=(y, whitened, data),
            jac=True,
            method="L-BFGS-B",
            bounds=[(None, None)] * len(basis) + [(_SMALLEST_SD, _LARGEST_SD)],
            options={"ftol": _TOLERANCE},
        )
        whitened_beta, sd = Parameters.unpack(fit.x)
        is_at_bound = sd <= 2 * _SMALLEST_SD
        found = Parameters(beta=basis @ whitened_beta, variance=np.where(is_at_bound, 0.0, sd**2)).pack()
        if np.isfinite(fit.fun) and fit.status != OUT_OF_ITERATIONS:
            return found
        return np.full(len(found), np.nan)

    def _objective(self, values: Floats, y: Floats, X: Floats, data: Columns) -> tuple[float, Floats]:
        """Minus the log-likelihood, and its gradient.

        The score is the posterior mean of the prior's. With z = (theta - x'beta) / sd, that is the sum of x E z / sd
        for beta, and of (E z^2 - 1) / sd for the standard deviation.
        """
        beta, (sd,) = Parameters.unpack(values)
        eta = X @ beta
        posterior = by_quadrature(
            y, linking=_Normal(eta, sd**2), sampling=lambda theta: self.sampling(theta, data), target=np.asarray
        )
        mean_z = (posterior.mean - eta) / sd
        mean_square_z = mean_z**2 + posterior.variance / sd**2
        score = np.append(mean_z @ X, (mean_square_z - 1).sum()) / sd
        return -posterior.log_marginal.sum(), -score


def binomial_logit_normal(trials: str, covariates: Sequence[str] = (), **options: Any) -> TwoLevelModel:
    """Binomial counts whose logit is normal about the covariates. The target is the probability.

    Parameters
    ----------
    trials, covariates
        Names of columns.
    **options
        Those of `TwoLevelModel`.

    Examples
    --------
    >>> fitted = gs.binomial_logit_normal("n").fit("y", {"y": [1, 9, 4, 15], "n": [20] * 4})
    >>> len(gs.small_area(fitted, mse="naive", interval="wald").table)
    4
    """
    return _LogitNormal(trials, tuple(covariates)).model(target=special.expit, limits=(0.0, 1.0), **options)


def normal_lognormal(variance: str, covariates: Sequence[str] = (), **options: Any) -> TwoLevelModel:
    """The unmatched model: y is normal about a positive value, and that value is lognormal about the covariates.

    Parameters
    ----------
    variance, covariates
        Names of columns. The sampling variances are known.
    **options
        Those of `TwoLevelModel`.

    Examples
    --------
    >>> gs.normal_lognormal("v").fit("y", {"y": [1.2, 8.5, 3.9, 14.0], "v": [0.5] * 4}).params["variance"].item() > 0
    True
    """
    return _LogNormal(variance, tuple(covariates)).model(target=np.exp, limits=(0.0, np.inf), **options)
