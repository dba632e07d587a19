"""The normal distribution. The dispersion phi is the variance of a unit of weight one.

log f = -w (y - mu)^2 / (2 phi) - log(2 pi phi / w) / 2
"""

from typing import Any

import numpy as np
from scipy import special

from glmmsae.families.dispersion import SCALE
from glmmsae.families.family import Family, QuadraticVariance, Weights
from glmmsae.families.links import IDENTITY
from glmmsae.families.terms import UnitTerms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import helper


@helper
def gaussian_terms(link: int, y: float, mean: float, dispersion: float) -> UnitTerms:
    residual = y - mean
    return UnitTerms(
        is_valid=True,
        loglik=-0.5 * residual * residual / dispersion,
        residual=residual,
        variance=dispersion,
        variance_slope=0.0,
        uses_observed=link != IDENTITY,  # under the identity the two are equal, and the mean may be zero
        variance_power=0.0,
    )


class Gaussian(Family):
    name = "gaussian"
    title = "linear"
    links = ("identity", "log", "inverse", "sqrt", "inverse_squared")
    limits = (-np.inf, np.inf)
    is_discrete = False
    is_exponential = True
    weight_meaning = Weights.PRECISIONS
    dispersion = SCALE
    statsmodels_name = "Gaussian"
    has_normal_errors = True

    def check_response(self, values: Floats, name: str) -> None:
        """Every number is in the support."""

    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        return dispersion * np.ones_like(mean)

    def quadratic_variance(self, dispersion: Any) -> QuadraticVariance:
        return QuadraticVariance(constant=dispersion)

    def dispersion_terms(self, y: Floats, weights: Floats, dispersion: float) -> tuple[float, float]:
        value = -0.5 * np.log(2 * np.pi * dispersion / weights).sum()
        return value, -0.5 * len(y)

    def likelihood_constant(self, y: Floats, weights: Floats, trials: Floats) -> float:
        return 0.0

    def starting_dispersion(self, mean: float, variance: float) -> float:
        return variance / 2

    def draw(self, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any) -> Floats:
        return mean + special.ndtri(uniform) * np.sqrt(dispersion / weights)

    def draw_total(self, uniform: Floats, units: Any, mean: Floats, variance: Floats) -> Floats:
        return mean + special.ndtri(uniform) * np.sqrt(variance)
