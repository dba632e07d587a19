"""The two non-conjugate models of Lahiri et al. (2007, section 6.2), as examples of TwoLevelModel.

Their distributions are small classes because freezing one of scipy's costs more than a whole fit.
Pickled results name _LogitNormal and _LogNormal, so those two must keep their names and fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from glmmsae.area_level.two_level.model import Columns, TwoLevelModel
from glmmsae.engines.intercept.engine import InterceptLikelihood
from glmmsae.errors import InputError, suggestion
from glmmsae.families.binomial import Binomial
from glmmsae.families.inversion import binomial_quantile
from glmmsae.numerics.linear_algebra import whitening
from glmmsae.runtime.arrays import Floats

_SMALLEST_SD = 1e-3


@dataclass(frozen=True)
class _Normal:
    mean: Floats
    variance: Any

    def ppf(self, uniform: Floats) -> Floats:
        return self.mean + np.sqrt(self.variance) * special.ndtri(uniform)

    def logpdf(self, y: Floats) -> Floats:
        return -((y - self.mean) ** 2 / self.variance + np.log(2 * np.pi * self.variance)) / 2


@dataclass(frozen=True)
class _BinomialLogit:
    trials: Floats
    logit: Floats

    def ppf(self, uniform: Floats) -> Floats:
        return binomial_quantile(uniform, self.trials, special.expit(self.logit))

    def logpmf(self, y: Floats) -> Floats:
        ways = -np.log1p(self.trials) - special.betaln(y + 1, self.trials - y + 1)
        return ways + y * self.logit - self.trials * np.logaddexp(0, self.logit)


def _numbers(data: Columns, name: str) -> Floats:
    if name not in data:
        raise InputError(f"There is no column {name!r} in the data. {suggestion(name, data)}")
    if data[name].dtype.kind not in "iufb":
        raise InputError(f"Column {name!r} must be numeric.")
    return data[name].astype(np.float64)


@dataclass(frozen=True)
class _Regression:
    """theta is normal about a linear predictor. The parameters are the coefficients, then the variance."""

    column: str
    covariates: tuple[str, ...]

    def matrix(self, data: Columns) -> Floats:
        X = np.column_stack(
            [np.ones(len(_numbers(data, self.column))), *(_numbers(data, name) for name in self.covariates)]
        )
        if not np.isfinite(X).all():
            raise InputError("The covariates have missing or infinite values.")
        return X

    def linking(self, parameters: Floats, data: Columns) -> _Normal:
        return _Normal(self.matrix(data) @ parameters[:-1], parameters[-1])

    def model(self: Any, **options: Any) -> TwoLevelModel:
        names = ["(Intercept)", *self.covariates, "variance"]
        bounds = [-np.inf] * (len(names) - 1) + [0.0]
        own = {"estimator": self.estimator, "direct": self.direct, "names": names, "lower_bounds": bounds}
        return TwoLevelModel(self.sampling, self.linking, **own | options)


class _LogitNormal(_Regression):
    def sampling(self, theta: Floats, data: Columns) -> _BinomialLogit:
        return _BinomialLogit(np.nan_to_num(_numbers(data, self.column)), theta)

    def direct(self, y: Floats, data: Columns) -> Floats:
        return y / np.maximum(_numbers(data, self.column), 1)

    def estimator(self, y: Floats, data: Columns) -> Floats:
        X, trials = self.matrix(data), _numbers(data, self.column)
        if not ((y >= 0) & (y <= trials) & (y == np.rint(y)) & (trials > 0)).all():
            raise InputError(f"y must be whole counts between 0 and {self.column!r}, which must be positive.")
        basis = whitening(X)
        likelihood = InterceptLikelihood(Binomial("logit"), np.arange(len(y) + 1), 15, False)
        start = np.append(np.zeros(X.shape[1]), 0.7)[None]
        fits = likelihood.maximise((X @ basis).T[None], (y / trials)[None], trials[None], np.zeros((1, len(y))), start)
        found = np.append(basis @ fits.parameters[0, :-1], fits.parameters[0, -1] ** 2)
        return found if fits.converged[0] and found[-1] < 1e3 else found * np.nan


class _LogNormal(_Regression):
    def sampling(self, theta: Floats, data: Columns) -> _Normal:
        return _Normal(np.exp(theta), np.nan_to_num(_numbers(data, self.column), nan=1.0))

    def direct(self, y: Floats, data: Columns) -> Floats:
        return y

    def estimator(self, y: Floats, data: Columns) -> Floats:
        """Maximum likelihood. The score follows from the posterior mean and variance of theta."""
        X, variance = self.matrix(data), _numbers(data, self.column)
        if not (variance > 0).all():
            raise InputError(f"The sampling variances in {self.column!r} must be positive.")
        basis = whitening(X)
        X = X @ basis
        model = TwoLevelModel(
            self.sampling, lambda values, _: _Normal(X @ values[:-1], values[-1] ** 2), self.estimator
        )

        def objective(values: Floats) -> tuple[float, Floats]:
            found, sd = model.by_quadrature(y, values, data), values[-1]
            z = (found.mean - X @ values[:-1]) / sd
            return -found.log_marginal.sum(), -np.append(z @ X, (z**2 + found.variance / sd**2 - 1).sum()) / sd

        level = np.log(max(y.mean(), np.sqrt(variance.mean() / len(y))))
        start, bounds = np.append(X.mean(axis=0) * level, 0.5), [(None, None)] * X.shape[1] + [(_SMALLEST_SD, 10)]
        fit = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-11})
        found = np.append(basis @ fit.x[:-1], fit.x[-1] ** 2 * (fit.x[-1] > 2 * _SMALLEST_SD))
        return found if np.isfinite(fit.fun) and fit.status != 1 else found * np.nan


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
