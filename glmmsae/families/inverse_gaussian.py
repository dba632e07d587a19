"""The inverse Gaussian distribution. The dispersion phi is one over the shape of a unit of weight one.

log f = -w (y - mu)^2 / (2 phi mu^2 y) - log(2 pi phi y^3 / w) / 2
"""

from typing import Any

import numpy as np
from scipy import special

from glmmsae.families.supports import Amounts
from glmmsae.families.terms import UnitTerms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import helper

# The steps of a bisection in log x. They reach exp(-40) and exp(40), and end within 1e-11.
_BISECTION_STEPS = 20 * 0.5 ** np.arange(42)


@helper
def inverse_gaussian_terms(y: float, mean: float, dispersion: float) -> UnitTerms:
    residual = y - mean
    return UnitTerms(
        is_valid=mean > 0.0,
        loglik=-0.5 * residual * residual / (dispersion * (y * mean**2)),
        residual=residual,
        variance=dispersion * mean * mean * mean,
        variance_slope=3.0 * dispersion * mean * mean,
        uses_observed=True,
        variance_power=3.0,
    )


class InverseGaussian(Amounts):
    name = "inverse_gaussian"
    title = "inverse Gaussian"
    links = ("inverse_squared", "log", "identity", "inverse")
    is_exponential = True
    statsmodels_name = "InverseGaussian"

    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        return dispersion * mean**3

    def dispersion_terms(self, y: Floats, weights: Floats, dispersion: float) -> tuple[float, float]:
        value = -0.5 * np.log(2 * np.pi * dispersion * y**3 / weights).sum()
        return value, -0.5 * len(y)

    def likelihood_constant(self, y: Floats, weights: Floats, trials: Floats) -> float:
        return 0.0

    def starting_dispersion(self, mean: float, variance: float) -> float:
        """The squared coefficient of variation is phi mu."""
        return self.starting_squared_cv(mean, variance) / mean

    def draw(self, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any) -> Floats:
        """y / mu is inverse Gaussian too, with mean one and variance mu phi / w."""
        return _quantile_at_mean_one(uniform, mean * dispersion / weights) * mean


def _quantile_at_mean_one(uniform: Floats, variance: Floats) -> Floats:
    """By bisection in t = log x. With the variance v,

    F(x) = Phi(2 sinh(t / 2) / sqrt(v)) + exp(2 / v) Phi(-2 cosh(t / 2) / sqrt(v)).
    """
    log_x = np.zeros(np.broadcast_shapes(uniform.shape, variance.shape))
    sd = np.sqrt(variance)
    for step in _BISECTION_STEPS:
        below = special.ndtr(2 * np.sinh(log_x / 2) / sd)
        below += np.exp(2 / variance + special.log_ndtr(-2 * np.cosh(log_x / 2) / sd))
        log_x += np.where(below < uniform, step, -step)
    return np.exp(log_x)
