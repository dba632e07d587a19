"""The Poisson distribution. It has no dispersion.

log f = y log mu - mu - log y!
"""

import math
from typing import Any

import numpy as np
from scipy import special

from glmmsae.families.family import QuadraticVariance
from glmmsae.families.inversion import count_quantile
from glmmsae.families.links import LOG
from glmmsae.families.supports import Counts
from glmmsae.families.terms import UnitTerms
from glmmsae.runtime.arrays import Floats
from glmmsae.runtime.jit import helper


@helper
def poisson_terms(link: int, y: float, eta: float, mean: float) -> UnitTerms:
    log_mean = eta if link == LOG else math.log(mean)
    return UnitTerms(
        is_valid=mean > 0.0,
        loglik=y * log_mean - mean,
        residual=y - mean,
        variance=mean,
        variance_slope=1.0,
        uses_observed=False,
        variance_power=np.nan,
    )


class Poisson(Counts):
    name = "poisson"
    title = "Poisson"
    is_exponential = True
    dispersion = None
    statsmodels_name = "Poisson"
    is_divisible = True

    @property
    def laplace_uses_observed(self) -> bool:
        """The weight is the expected information, which equals the observed one under the canonical link."""
        return self.link == "log"

    def variance(self, mean: Floats, dispersion: Any) -> Floats:
        return mean

    def quadratic_variance(self, dispersion: Any) -> QuadraticVariance:
        return QuadraticVariance(linear=1.0)

    def likelihood_constant(self, y: Floats, weights: Floats, trials: Floats) -> float:
        return -weights @ special.gammaln(y + 1)

    def draw(self, uniform: Floats, mean: Floats, weights: Floats, trials: Floats, dispersion: Any) -> Floats:
        return count_quantile(uniform, mean, excess=0.0)

    def draw_total(self, uniform: Floats, units: Any, mean: Floats, variance: Floats) -> Floats:
        """A sum of Poisson counts is one, so its variance is its mean."""
        return count_quantile(uniform, mean, excess=0.0)
