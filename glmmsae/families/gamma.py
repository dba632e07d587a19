"""The gamma distribution. The dispersion phi is one over the shape of a unit of weight one.

With the shape a = w / phi:  log f = -a (y / mu + log mu) + a log(a y) - log Gamma(a) - log y
"""

import math
from typing import Any

import numpy as np
from scipy import special

from glmmsae.families.family import QuadraticVariance
from glmmsae.families.supports import Amounts
from glmmsae.families.terms import UnitTerms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import helper

_LEAST_DRAW = 1e-300  # under a small shape a quantile can underflow to zero, which is outside the support


@helper
def gamma_terms(y: float, mean: float, dispersion: float) -> UnitTerms:
    return UnitTerms(
        is_valid=mean > 0.0,
        loglik=-(y / mean + math.log(mean)) / dispersion,
        residual=y - mean,
        variance=dispersion * mean * mean,
        variance_slope=2.0 * dispersion * mean,
        uses_observed=True,
        variance_power=2.0,
    )


class Gamma(Amounts):
    name = "gamma"
    title = "Gamma"
    links = ("inverse", "log", "identity", "sqrt", "inverse_squared")
    is_exponential = True
    statsmodels_name = "Gamma"

    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        return dispersion * mean**2

    def quadratic_variance(self, dispersion: Any) -> QuadraticVariance:
        return QuadraticVariance(square=dispersion)

    def dispersion_terms(self, y: Floats, weights: Floats, dispersion: float) -> tuple[float, float]:
        """The slope of the shape a in log dispersion is -a."""
        shape = weights / dispersion
        values = shape * np.log(shape * y) - special.gammaln(shape) - np.log(y)
        by_shape = np.log(shape * y) + 1 - special.digamma(shape)
        return values.sum(), -(shape * by_shape).sum()

    def likelihood_constant(self, y: Floats, weights: Floats, trials: Floats) -> float:
        return 0.0

    def starting_dispersion(self, mean: float, variance: float) -> float:
        return self.starting_squared_cv(mean, variance)

    def draw(self, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any) -> Floats:
        """A standard gamma variable of shape a, times mu / a."""
        standard = np.maximum(special.gammaincinv(weights / dispersion, uniform), _LEAST_DRAW)
        return standard * mean * dispersion / weights

    def named_parameters(self, dispersion: float) -> dict[str, float]:
        return {"shape": 1 / dispersion}
